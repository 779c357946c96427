"""The parts of a linearized AC optimal power flow, each added to a Pyomo block for one interval.

The physics is the ``LinearFlows`` passed in: ``decoupled`` gives model (2), and ``taylor`` model (1).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from decomposition.problem import Floats, Ints
from networks.costs import CostCurves
from networks.grid import Grid
from networks.linearization import LinearFlows
from networks.polygon import Polygons

Term = Any  # a number or a linear Pyomo expression


def add_voltages(block: pyo.Block, grid: Grid) -> None:
    """``vs`` (squared magnitude) and ``angle`` at each bus."""
    buses = range(grid.bus_count)
    block.vs = pyo.Var(buses)
    block.angle = pyo.Var(buses)
    block.angle[grid.reference_bus].fix(0.0)


def add_generators(block: pyo.Block, grid: Grid, curves: CostCurves) -> None:
    """``p_mw`` and ``q_mvar`` within their limits, (2f) and (2g), and ``generation_cost`` per hour."""
    units = grid.generators
    indices = range(len(units))
    block.p_mw = pyo.Var(indices)
    block.q_mvar = pyo.Var(indices, bounds=lambda _, unit: (units.min_q_mvar[unit], units.max_q_mvar[unit]))
    block.segment_mw = pyo.Var(range(len(curves.unit)), bounds=lambda _, segment: (0.0, curves.width_mw[segment]))

    def output(_: pyo.Block, unit: int) -> Term:
        segments = np.flatnonzero(curves.unit == unit).tolist()
        return block.p_mw[unit] - sum(block.segment_mw[k] for k in segments) == float(units.min_p_mw[unit])

    block.output = pyo.Constraint(indices, rule=output)
    running = _weighted_sum(curves.price_per_mwh.tolist(), list(block.segment_mw.values()))
    block.generation_cost = pyo.Expression(expr=running + float(curves.at_minimum.sum()))


def generator_supply(block: pyo.Block, grid: Grid) -> tuple[list[Term], list[Term]]:
    """The generators' active and reactive power by bus, as lists to which other supply can be added."""
    supply_p: list[Term] = [0.0] * grid.bus_count
    supply_q: list[Term] = [0.0] * grid.bus_count
    for unit, bus in enumerate(grid.generators.bus.tolist()):
        supply_p[bus] = supply_p[bus] + block.p_mw[unit]
        supply_q[bus] = supply_q[bus] + block.q_mvar[unit]
    return supply_p, supply_q


def add_power_balance(
    block: pyo.Block, grid: Grid, flows: LinearFlows, supply_p: Sequence[Term], supply_q: Sequence[Term]
) -> None:
    """(1d), (1e), (2d), (2e): what a bus is supplied, net of its load, enters its branches and shunts.

    The dual of ``balance_p[bus]`` is the bus's price.
    """
    state = [*block.vs.values(), *block.angle.values()]
    constant = grid.at_buses(grid.branches.near, flows.constant).tolist()
    slopes: list[dict[int, complex]] = [{} for _ in range(grid.bus_count)]
    for bus, variable, slope in zip(*(part.tolist() for part in flows.injection_slopes(grid)), strict=True):
        slopes[bus][variable] = slopes[bus].get(variable, 0j) + slope

    def balance(supply: Sequence[Term], part: Callable[[complex], float]) -> pyo.Constraint:
        def rule(_: pyo.Block, bus: int) -> Term:
            entering = _weighted_sum([part(s) for s in slopes[bus].values()], [state[k] for k in slopes[bus]])
            return (supply[bus] - entering, part(constant[bus]))

        return pyo.Constraint(range(grid.bus_count), rule=rule)

    block.balance_p = balance(supply_p, lambda power: power.real)
    block.balance_q = balance(supply_q, lambda power: power.imag)


def add_voltage_limits(block: pyo.Block, grid: Grid, buses: Ints) -> None:
    """(1h), (2h) at these buses."""
    low, high = buses[grid.min_vm_pu[buses] > 0], buses[np.isfinite(grid.max_vm_pu[buses])]
    block.lowest_voltage = pyo.Constraint(low.tolist(), rule=lambda _, bus: block.vs[bus] >= grid.min_vm_pu[bus] ** 2)
    block.highest_voltage = pyo.Constraint(high.tolist(), rule=lambda _, bus: block.vs[bus] <= grid.max_vm_pu[bus] ** 2)


def add_branch_limits(block: pyo.Block, grid: Grid, flows: LinearFlows, sides: Polygons | None = None) -> None:
    """(1i), (1j), (2i), (2j): the ratings as polygons, by default inside their circles."""
    polygons, ends = sides or Polygons.of(grid, flows.vm_pu), grid.branches

    def limit(_: pyo.Block, side: int) -> Term:
        end, normal = polygons.end[side], polygons.normal[side]
        near, far = int(ends.near[end]), int(ends.far[end])
        by_near, by_far, by_angle, constant = (
            float((normal * values[end]).real)
            for values in (flows.by_near, flows.by_far, flows.by_angle, flows.constant)
        )
        used = _weighted_sum(
            [by_near - float(polygons.by_vs[side]), by_far, by_angle, -by_angle],
            [block.vs[near], block.vs[far], block.angle[near], block.angle[far]],
        )
        return (None, used, float(polygons.constant[side]) - constant)

    block.branch_limit = pyo.Constraint(range(len(polygons.end)), rule=limit)


def add_angle_limits(block: pyo.Block, grid: Grid) -> None:
    """For each branch that has them."""
    ends, block.angle_limit = grid.branches, pyo.ConstraintList()
    for sign, limits in ((1.0, ends.max_angle_rad), (-1.0, ends.min_angle_rad)):
        for branch in np.flatnonzero(np.isfinite(limits)).tolist():
            difference = block.angle[int(ends.near[branch])] - block.angle[int(ends.far[branch])]
            block.angle_limit.add(sign * difference <= sign * limits[branch])


def values_of(variables: pyo.Var) -> Floats:
    """A solved indexed variable as an array; 0 where no constraint used it."""
    return np.array([variable.value or 0.0 for variable in variables.values()], dtype=float)


def _weighted_sum(weights: Sequence[float], variables: Sequence[Term]) -> Term:
    return pyo.quicksum(weight * variable for weight, variable in zip(weights, variables, strict=True) if weight)
