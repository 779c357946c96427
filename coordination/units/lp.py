"""The units' constraints as a batch of LPs. ``statement.py`` says the same in Pyomo, and tests compare the two."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from coordination.units.limits import Limits
from decomposition.batch import Batch
from decomposition.highs import Solver, solve_linear
from decomposition.problem import Bools, Floats, Ints, LinearProblem

VARIABLES = ("charge_kw", "discharge_kw", "deviation", "intensity", "unease")
CONSTRAINTS = ("state", "intensity", "upper_bound", "lower_bound", "unease_above", "unease_below", "step")
CHARGE, DISCHARGE, DEVIATION, INTENSITY, UNEASE = range(len(VARIABLES))
NEGLIGIBLE_KW = 1e-7


def unit_batch(limits: Limits, charge_cost: Floats, discharge_cost: Floats) -> Batch:
    """One LP per unit. Its columns are each of VARIABLES over all intervals, and its rows each of CONSTRAINTS."""
    storage, feeling, above, below = limits.storage, limits.discomfort, limits.above, limits.below
    shape, intervals = limits.max_charge_kw.shape, limits.max_charge_kw.shape[1]
    kept, gain, loss, leak, step = (
        values[:, None]
        for values in (
            storage.kept,
            storage.soc_per_charge_kw,
            storage.soc_per_discharge_kw,
            storage.leak,
            storage.max_step,
        )
    )
    hot, cold = feeling.per_soc_above[:, None], feeling.per_soc_below[:, None]
    up, down = above.per_discomfort, below.per_discomfort
    now, before = 0, 1
    # Per constraint: its lower limit, its terms as (variable, when, coefficient), and its upper limit.
    constraints: list[tuple[Floats | float, list[tuple[int, int, Floats | float]], Floats | float]] = [
        (
            -leak,
            [(DEVIATION, now, 1.0), (DEVIATION, before, -kept), (CHARGE, now, -gain), (DISCHARGE, now, loss)],
            -leak,
        ),
        (
            0.0,
            [
                (INTENSITY, now, 1.0),
                (INTENSITY, before, -1.0),
                (CHARGE, now, -feeling.per_charge_kw[:, None]),
                (DISCHARGE, now, -feeling.per_discharge_kw[:, None]),
            ],
            0.0,
        ),
        (-np.inf, [(DEVIATION, now, 1.0), (INTENSITY, now, up), (UNEASE, now, up)], above.at_ease),
        (-np.inf, [(DEVIATION, now, -1.0), (INTENSITY, now, down), (UNEASE, now, down)], below.at_ease),
        (-np.inf, [(DEVIATION, now, hot), (UNEASE, now, -1.0)], hot * feeling.band),
        (-np.inf, [(DEVIATION, now, -cold), (UNEASE, now, -1.0)], cold * feeling.band),
        (-step, [(DEVIATION, now, 1.0), (DEVIATION, before, -1.0)], step),
    ]
    rows, columns, entries = [], [], []
    for number, (_, terms, _) in enumerate(constraints):
        for variable, lag, coefficient in terms:
            rows.append(number * intervals + np.arange(lag, intervals))
            columns.append(variable * intervals + np.arange(intervals - lag))
            entries.append(np.broadcast_to(coefficient, shape)[:, lag:])
    order = np.argsort(np.concatenate(rows), kind="stable")

    def joined(*parts: Floats | float) -> Floats:
        return np.hstack([np.broadcast_to(part, shape) for part in parts])

    free_until_the_end = 1.0 * (np.arange(intervals) < intervals - 1)
    return Batch(
        rows=np.concatenate(rows)[order],
        columns=np.concatenate(columns)[order],
        entries=np.hstack(entries)[:, order],
        cost=joined(charge_cost, discharge_cost, 0.0, 0.0, 0.0),
        row_lower=joined(*(lower for lower, _, _ in constraints)),
        row_upper=joined(*(upper for _, _, upper in constraints)),
        lower=joined(0.0, 0.0, -free_until_the_end, 0.0, 0.0),
        upper=joined(limits.max_charge_kw, limits.max_discharge_kw, free_until_the_end, np.inf, np.inf),
    )


def cheapest_schedules(limits: Limits, charge_cost: Floats, discharge_cost: Floats) -> tuple[Floats, Floats]:
    """Each unit's best charging and discharging at these costs per kW, never both at once."""
    batch, intervals = unit_batch(limits, charge_cost, discharge_cost), limits.max_charge_kw.shape[1]
    powers = np.maximum(batch.solve()[:, : 2 * intervals], 0.0)
    charge, discharge = powers[:, :intervals], powers[:, intervals:]
    for unit in np.flatnonzero((np.minimum(charge, discharge) > NEGLIGIBLE_KW).any(axis=1)):
        if burning_pays(limits.take(np.array([unit])), charge_cost[[unit]], discharge_cost[[unit]]).any():
            problem = with_directions(batch.together(np.array([unit])), *np.arange(2 * intervals).reshape(2, -1))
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
