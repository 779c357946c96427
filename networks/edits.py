"""Changes to a copy of a pandapower network: ratings, size, and an operating point to replay."""

import numpy as np
import pandas as pd

from networks.from_pandapower import DEFAULT_MAX_VM_PU, DEFAULT_MIN_VM_PU, Net


def branches_between(net: Net, bus_a: int, bus_b: int) -> list[tuple[str, int]]:
    """The lines and transformers that join two buses, as (table, index)."""
    found = []
    for table, one, other in (("line", "from_bus", "to_bus"), ("trafo", "hv_bus", "lv_bus")):
        one_end, other_end = net[table][one].to_numpy(), net[table][other].to_numpy()
        joins = ((one_end == bus_a) & (other_end == bus_b)) | ((one_end == bus_b) & (other_end == bus_a))
        found += [(table, int(index)) for index in net[table].index[joins]]
    return found


def set_rating(net: Net, table: str, index: int, rating_mva: float) -> None:
    """Rate a branch so that 100% loading is ``rating_mva`` at nominal voltage. Its impedance stays."""
    branch = net[table]
    per_unit_mva = rating_mva / branch.at[index, "parallel"]
    branch.loc[index, ["df", "max_loading_percent"]] = [1.0, 100.0]
    if table == "line":
        branch.at[index, "max_i_ka"] = per_unit_mva / (np.sqrt(3) * net.bus.vn_kv.at[branch.at[index, "from_bus"]])
        return
    # A transformer's impedance is given relative to its rating.
    ratio = per_unit_mva / branch.at[index, "sn_mva"]
    branch.loc[index, ["sn_mva", "vk_percent", "vkr_percent"]] *= ratio
    branch.at[index, "i0_percent"] /= ratio


def set_voltage_limits(net: Net, min_vm_pu: float | None, max_vm_pu: float | None) -> None:
    """Give every bus these limits; for None keep the bus's own, or the default where it has none."""
    for column, given, default in (
        ("min_vm_pu", min_vm_pu, DEFAULT_MIN_VM_PU),
        ("max_vm_pu", max_vm_pu, DEFAULT_MAX_VM_PU),
    ):
        own = net.bus[column].astype(float) if column in net.bus else pd.Series(np.nan, net.bus.index)
        net.bus[column] = own.fillna(default) if given is None else given


def scale_net(net: Net, factor: float) -> None:
    """As ``Grid.scaled``: the same per-unit network at ``factor`` times the power."""
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] /= factor
    net.line[["c_nf_per_km", "g_us_per_km", "max_i_ka"]] *= factor
    net.trafo[["sn_mva", "pfe_kw"]] *= factor
    for table in ("load", "sgen", "storage", "shunt"):
        net[table][["p_mw", "q_mvar"]] *= factor
