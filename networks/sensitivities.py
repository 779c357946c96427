"""A feeder's Taylor model with its voltages and flows eliminated: limits as rows over its inputs alone."""

from dataclasses import dataclass, replace

import numpy as np

from decomposition.problem import Floats, Ints
from networks.grid import Complexes, Grid
from networks.linearization import Voltages, ac_flows_mva, taylor
from networks.polygon import Polygons
from networks.power_flow import PowerFlow, head_of, voltage_changes


@dataclass(frozen=True, eq=False)
class LimitRows:
    """``slope @ change <= room`` for each limit.

    ``element`` numbers the buses' lower limits, then their upper limits, then the branches. ``per_excess`` is
    how far a row's left side moves per unit of voltage or of loading.
    """

    slope: Floats
    room: Floats
    element: Ints
    per_excess: Floats


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """Slopes, one row per input: first each injection, then the squared voltage at the feeder's head."""

    grid: Grid
    around: PowerFlow
    vs: Floats
    flows_mva: Complexes
    import_mva: Complexes

    @staticmethod
    def of(grid: Grid, around: PowerFlow, buses: Ints, injection_mva: Complexes) -> "Sensitivities":
        """One unit of input k injects ``injection_mva[k]`` at ``buses[k]``."""
        inputs, head = len(buses) + 1, grid.reference_bus
        injections = np.zeros((inputs, grid.bus_count), dtype=complex)
        injections[np.arange(len(buses)), buses] = injection_mva
        head_vs = np.zeros((inputs, grid.bus_count))
        head_vs[-1, head] = 1.0
        flows = taylor(grid, around.voltages)
        vs, angle = voltage_changes(grid, flows, head_of(grid), injections, head_vs)
        flows_mva = flows.change(grid, vs, angle)
        into_grid = flows_mva[:, grid.branches.near == head].sum(axis=1) + grid.y_shunt[head].conj() * vs[:, head]
        return Sensitivities(grid, around, vs, flows_mva, into_grid - injections[:, head])

    def predict(self, change: Floats) -> tuple[Voltages, Complexes]:
        """Voltage magnitudes and flows after this change of the inputs; angles are left as they were."""
        before = self.around.voltages
        flows_mva = ac_flows_mva(self.grid, before) + change @ self.flows_mva
        return Voltages(before.vs + change @ self.vs, before.angle_rad), flows_mva

    def limit_rows(self, margins: Floats | None = None) -> LimitRows:
        """(1h) to (1j). The head's voltage is not the feeder's to keep, so it has no row."""
        grid, state = self.grid if margins is None else tightened(self.grid, margins), self.around.voltages
        buses = np.flatnonzero(~head_of(grid))
        low, high = buses[grid.min_vm_pu[buses] > 0], buses[np.isfinite(grid.max_vm_pu[buses])]
        polygons = Polygons.of(grid, state.vm_pu)
        used = polygons.left_side(ac_flows_mva(grid, state), state.vs)
        reach = polygons.constant + polygons.by_vs * state.vs[polygons.bus]
        return LimitRows(
            slope=np.hstack([-self.vs[:, low], self.vs[:, high], polygons.left_side(self.flows_mva, self.vs)]).T,
            room=np.concatenate(
                [
                    state.vs[low] - grid.min_vm_pu[low] ** 2,
                    grid.max_vm_pu[high] ** 2 - state.vs[high],
                    polygons.constant - used,
                ]
            ),
            element=np.concatenate(
                [low, grid.bus_count + high, 2 * grid.bus_count + polygons.end % len(grid.branches)]
            ),
            per_excess=np.concatenate([2 * grid.min_vm_pu[low], 2 * grid.max_vm_pu[high], reach]),
        )


def excesses(grid: Grid, vm_pu: Floats, loading: Floats, *, except_head: bool = False) -> Floats:
    """By how much each limit is exceeded, in the order of ``LimitRows.element``; negative where it holds."""
    by_bus = np.where(head_of(grid) & except_head, -1.0, [grid.min_vm_pu - vm_pu, vm_pu - grid.max_vm_pu])
    return np.maximum(np.append(by_bus, loading - 1.0), -1.0)


def angle_usage(grid: Grid, voltages: Voltages) -> Floats:
    """By branch, on the scale of a loading: 1 at a limit on its angle."""
    ends = grid.branches
    difference = (voltages.angle_rad[ends.near] - voltages.angle_rad[ends.far])[: len(ends)]
    return 1 + np.maximum(ends.min_angle_rad - difference, difference - ends.max_angle_rad) / _angle_scale(grid)


def _angle_scale(grid: Grid) -> Floats:
    limits = np.abs([grid.branches.min_angle_rad, grid.branches.max_angle_rad])
    return np.where(np.isfinite(limits), limits, 0.0).max(axis=0).clip(min=0.01)


def tightened(grid: Grid, margins: Floats) -> Grid:
    """The grid with its limits narrowed, in per unit of voltage or of loading, in the order of ``excesses``."""
    low, high, branch = np.split(margins, [grid.bus_count, 2 * grid.bus_count])
    ends, turn = grid.branches, branch * _angle_scale(grid)
    branches = replace(
        ends,
        rating_mva=ends.rating_mva / np.tile(1 + branch, 2),
        min_angle_rad=ends.min_angle_rad + turn,
        max_angle_rad=ends.max_angle_rad - turn,
    )
    return replace(grid, min_vm_pu=grid.min_vm_pu + low, max_vm_pu=grid.max_vm_pu - high, branches=branches)


def describe_limit(grid: Grid, element: int) -> str:
    if element >= 2 * grid.bus_count:
        ends, branch = grid.branches, element - 2 * grid.bus_count
        turns = np.isfinite([ends.min_angle_rad[branch], ends.max_angle_rad[branch]]).any()
        return f"the rating{' or angle limit' * bool(turns)} of {ends.names[branch]}"
    side = "lower" if element < grid.bus_count else "upper"
    return f"the {side} voltage limit of bus {grid.bus_names[element % grid.bus_count]}"
