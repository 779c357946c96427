import numpy as np
import pandapower as pp
import pytest

from networks import grid_from_pandapower
from networks.dc import ShiftFactors, fixed_demand_mw
from networks.nets import built_in_net


def test_flows_equal_rundcpp_with_taps_a_phase_shift_and_a_shunt():
    net = built_in_net("ieee39")
    net.trafo.loc[net.trafo.hv_bus == 12, "shift_degree"] = [4.0, 0.0]
    pp.create_shunt(net, 4, q_mvar=0, p_mw=30)
    grid = grid_from_pandapower(net)
    factors, units = ShiftFactors.of(grid), grid.generators
    pp.rundcpp(net)
    expected = np.append(net.res_line.p_from_mw, net.res_trafo.p_hv_mw)
    injection = np.bincount(units.bus, units.p_mw, grid.bus_count) - fixed_demand_mw(grid)
    assert factors.idle_mw + factors.per_mw @ injection == pytest.approx(expected, abs=1e-6)
