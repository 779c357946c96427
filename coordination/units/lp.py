"""The units' constraints as a batch of LPs. ``statement.py`` says the same in Pyomo, and tests compare the two."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from coordination.units.limits import Bound, Limits
from decomposition.batch import Batch
from decomposition.highs import Solver, solve_linear
from decomposition.problem import Bools, Floats, Ints, LinearProblem

VARIABLES = ("charge_kw", "discharge_kw", "deviation", "intensity", "unease")
CONSTRAINTS = ("state", "intensity", "upper_bound", "lower_bound", "unease_above", "unease_below", "step")
CHARGE, DISCHARGE, DEVIATION, INTENSITY, UNEASE = range(len(VARIABLES))
NOW, BEFORE = 0, 1
NEGLIGIBLE_KW, NEGLIGIBLE_EXCESS = 1e-7, 1e-7

# A lower limit, terms as (variable, when, coefficient), and an upper limit. Arrays are by unit and interval.
Constraint = tuple[Floats | float, list[tuple[int, int, Floats | float]], Floats | float]


def unit_batch(limits: Limits, charge_cost: Floats, discharge_cost: Floats) -> Batch:
    """One LP per unit. Its columns are each of VARIABLES over all intervals, and its rows each of CONSTRAINTS."""
    feeling, up, down = limits.discomfort, limits.above.per_discomfort, limits.below.per_discomfort
    hot, cold = feeling.per_soc_above[:, None], feeling.per_soc_below[:, None]
    bounds: list[Constraint] = [
        (-np.inf, [(DEVIATION, NOW, 1.0), (INTENSITY, NOW, up), (UNEASE, NOW, up)], limits.above.at_ease),
        (-np.inf, [(DEVIATION, NOW, -1.0), (INTENSITY, NOW, down), (UNEASE, NOW, down)], limits.below.at_ease),
        (-np.inf, [(DEVIATION, NOW, hot), (UNEASE, NOW, -1.0)], hot * feeling.band),
        (-np.inf, [(DEVIATION, NOW, -cold), (UNEASE, NOW, -1.0)], cold * feeling.band),
    ]
    return _batch_with(bounds, len(VARIABLES), limits, charge_cost, discharge_cost)


def _relaxed_batch(limits: Limits, charge_cost: Floats, discharge_cost: Floats) -> Batch:
    """Without the unease, the greatest of three terms. Each bound keeps the one that holds where it usually binds."""
    feeling = limits.discomfort

    def relaxed(sign: float, bound: Bound, per_soc: Floats) -> Constraint:
        slope = bound.per_discomfort * per_soc[:, None] * (bound.at_ease > feeling.band)
        limit = bound.at_ease + slope * feeling.band
        return -np.inf, [(DEVIATION, NOW, sign * (1 + slope)), (INTENSITY, NOW, bound.per_discomfort)], limit

    bounds = [relaxed(1.0, limits.above, feeling.per_soc_above), relaxed(-1.0, limits.below, feeling.per_soc_below)]
    return _batch_with(bounds, UNEASE, limits, charge_cost, discharge_cost)


def _batch_with(
    bounds: list[Constraint], variables: int, limits: Limits, charge_cost: Floats, discharge_cost: Floats
) -> Batch:
    """These bounds among the other constraints, on the first so many VARIABLES."""
    storage, feeling = limits.storage, limits.discomfort
    shape, intervals = limits.max_charge_kw.shape, limits.max_charge_kw.shape[1]
    kept, leak, step = storage.kept[:, None], storage.leak[:, None], storage.max_step[:, None]
    gain, loss = storage.soc_per_charge_kw[:, None], storage.soc_per_discharge_kw[:, None]
    charging, discharging = feeling.per_charge_kw[:, None], feeling.per_discharge_kw[:, None]
    constraints: list[Constraint] = [
        (
            -leak,
            [(DEVIATION, NOW, 1.0), (DEVIATION, BEFORE, -kept), (CHARGE, NOW, -gain), (DISCHARGE, NOW, loss)],
            -leak,
        ),
        (
            0.0,
            [
                (INTENSITY, NOW, 1.0),
                (INTENSITY, BEFORE, -1.0),
                (CHARGE, NOW, -charging),
                (DISCHARGE, NOW, -discharging),
            ],
            0.0,
        ),
        *bounds,
        (-step, [(DEVIATION, NOW, 1.0), (DEVIATION, BEFORE, -1.0)], step),
    ]
    rows, columns, entries = [], [], []
    for number, (_, terms, _) in enumerate(constraints):
        for variable, lag, coefficient in terms:
            rows.append(number * intervals + np.arange(lag, intervals))
            columns.append(variable * intervals + np.arange(intervals - lag))
            entries.append(np.broadcast_to(coefficient, shape)[:, lag:])
    order = np.argsort(np.concatenate(rows), kind="stable")

    def joined(parts: Sequence[Floats | float]) -> Floats:
        return np.hstack([np.broadcast_to(part, shape) for part in parts])

    free_until_the_end = 1.0 * (np.arange(intervals) < intervals - 1)
    return Batch(
        rows=np.concatenate(rows)[order],
        columns=np.concatenate(columns)[order],
        entries=np.hstack(entries)[:, order],
        cost=joined((charge_cost, discharge_cost, 0.0, 0.0, 0.0)[:variables]),
        row_lower=joined([lower for lower, _, _ in constraints]),
        row_upper=joined([upper for _, _, upper in constraints]),
        lower=joined((0.0, 0.0, -free_until_the_end, 0.0, 0.0)[:variables]),
        upper=joined((limits.max_charge_kw, limits.max_discharge_kw, free_until_the_end, np.inf, np.inf)[:variables]),
    )


def cheapest_schedules(limits: Limits, charge_cost: Floats, discharge_cost: Floats) -> tuple[Floats, Floats]:
    """Each unit's best charging and discharging at these costs per kW, never both at once."""
    intervals = limits.max_charge_kw.shape[1]

    def own(units: Ints) -> tuple[Limits, Floats, Floats]:
        return limits.take(units), charge_cost[units], discharge_cost[units]

    # The relaxation is quicker, and its schedule keeps all limits unless a unit is worked very hard.
    powers = np.maximum(_relaxed_batch(limits, charge_cost, discharge_cost).solve()[:, : 2 * intervals], 0.0)
    charge, discharge = powers[:, :intervals], powers[:, intervals:]
    excess = np.max(list(limits.excesses(charge, discharge).values()), axis=0)
    if len(broken := np.flatnonzero(excess > NEGLIGIBLE_EXCESS)):
        powers[broken] = np.maximum(unit_batch(*own(broken)).solve()[:, : 2 * intervals], 0.0)
    for unit in np.flatnonzero((np.minimum(charge, discharge) > NEGLIGIBLE_KW).any(axis=1)):
        if burning_pays(*(alone := own(np.array([unit])))).any():
            problem = unit_batch(*alone).together(np.array([0]))
            problem = with_directions(problem, *np.arange(2 * intervals).reshape(2, -1))
            if (solution := solve_linear(problem)).x is None:
                raise Solver(problem).failure(
                    f"HiGHS found a unit {solution.status} once it had to choose a direction."
                )
            powers[unit] = np.maximum(solution.x[: 2 * intervals], 0.0)
    return limits.storage.one_way(charge, discharge)


def burning_pays(limits: Limits, charge_cost: Floats, discharge_cost: Floats) -> Bools:
    """Where a unit would earn by charging and discharging at once. The paper assumes that it never does."""
    storage = limits.storage
    round_trip = (storage.soc_per_charge_kw / storage.soc_per_discharge_kw)[:, None]
    return charge_cost + round_trip * discharge_cost < -1e-12


def with_directions(problem: LinearProblem, charge: Ints, discharge: Ints) -> LinearProblem:
    """With a binary for each pair of these columns, which allows charging at 1 and discharging at 0."""
    count, powers = len(charge), np.concatenate([charge, discharge])
    picked = sparse.csr_array((np.ones(2 * count), (np.arange(2 * count), powers)), (2 * count, problem.column_count))
    places = (np.arange(2 * count), np.tile(np.arange(count), 2))
    switches = sparse.csr_array(
        (np.append(-problem.upper[charge], problem.upper[discharge]), places), (2 * count, count)
    )
    names = [problem.column_names[column] for column in powers if problem.column_names]
    zeros, ones = np.zeros(count), np.ones(count)
    return replace(
        problem,
        cost=np.append(problem.cost, zeros),
        matrix=sparse.block_array([[problem.matrix, None], [picked, switches]], format="csr"),
        row_lower=np.append(problem.row_lower, np.full(2 * count, -np.inf)),
        row_upper=np.concatenate([problem.row_upper, zeros, problem.upper[discharge]]),
        lower=np.append(problem.lower, zeros),
        upper=np.append(problem.upper, ones),
        integer=np.append(problem.integer, ones > 0),
        column_names=problem.column_names + tuple(f"{name}.allowed" for name in names[:count]),
        row_names=problem.row_names + tuple(f"{name}.one_way" for name in names),
    )
