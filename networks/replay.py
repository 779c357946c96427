"""Put a dispatch into a pandapower network, run its AC power flow, and read the limits off the result."""

import math
from collections.abc import Sequence

import numpy as np
import pandapower as pp

from decomposition.problem import Floats, Ints
from networks.from_pandapower import Net
from networks.grid import Complexes, Grid

LOSS_PASSES = 3


def set_outputs(net: Net, grid: Grid, output_mw: Floats) -> None:
    """An external grid has no set point: it takes up what is left."""
    for name, p_mw in zip(grid.generators.names, output_mw, strict=True):
        table, label = name.split()
        if table == "gen":
            net.gen.loc[int(label), ["p_mw", "scaling"]] = [p_mw, 1.0]


def add_injections(net: Net, grid: Grid, buses: Ints, power_mva: Complexes, names: Sequence[str]) -> None:
    if len(buses):
        pp.create_sgens(net, [grid.label_of[bus] for bus in buses.tolist()], power_mva.real, power_mva.imag, name=names)


def run_ac(net: Net) -> bool:
    """Whether the power flow converged."""
    try:
        # A DC start crosses phase shifts, but divides by each reactance.
        start = "dc" if net.line.x_ohm_per_km.all() else "flat"
        pp.runpp(net, numba=False, calculate_voltage_angles=True, init=start, max_iteration=30)
    except pp.LoadflowNotConverged:
        return False
    return True


def share_losses(net: Net, grid: Grid, lossless_mw: Floats) -> bool:
    """Run the AC power flow of a lossless dispatch. Generators make up the losses by the room that they have left."""
    room_mw = np.maximum(grid.generators.max_p_mw - lossless_mw, 0.0)
    for _ in range(LOSS_PASSES):
        if not run_ac(net):
            return False
        losses_mw = net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw.sum() - lossless_mw.sum()
        set_outputs(net, grid, lossless_mw + room_mw * min(losses_mw / (room_mw.sum() or 1.0), 1.0))
    return run_ac(net)


def loading_percent(net: Net, grid: Grid) -> Floats:
    """By branch, as a share of what it may carry; 0 where it has no rating."""

    def of_limit(table: str, label: int) -> float:
        allowed = net[table].at[label, "max_loading_percent"] if "max_loading_percent" in net[table] else math.nan
        return net[f"res_{table}"].at[label, "loading_percent"] * (100 / allowed if allowed > 0 else 1.0)

    rated = np.isfinite(grid.branches.rating_mva).reshape(2, -1).any(axis=0)
    return np.where(rated, [of_limit(table, label) for table, label in grid.branches.elements], 0.0)


def voltage_excess_pu(net: Net, grid: Grid) -> float:
    """The most by which a bus leaves the limits in the network's own table."""
    labels = list(grid.bus_of)
    actual, limits = net.res_bus.vm_pu[labels], net.bus.loc[labels]
    return float(max(0.0, (limits.min_vm_pu - actual).max(), (actual - limits.max_vm_pu).max()))
