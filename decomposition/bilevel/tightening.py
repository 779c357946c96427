"""Narrow the blocks' exchanges to what a solution better than the best known could use.

Prices give every solution's cost as the bound plus terms that are never negative: one per block, and one per
master column and row that leaves its limit. So no term can exceed the gap. That confines every block, and the
master's rows pass the confinement on to exchanges that are nearly fixed by others, such as a voltage. Their
blocks' convex hulls then shrink all at once, where branching would have to try them in every combination.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from decomposition.errors import SolverError
from decomposition.highs import Solver
from decomposition.pool import Pool
from decomposition.problem import Floats, Ints, LinearProblem
from decomposition.progress import Control, Effort, work_of
from decomposition.sealed import Sealed

NEGLIGIBLE_PRICE = 1e-6
SAFETY = 1e-6  # ranges come from LPs, so they are widened by more than those may err
EXCHANGES_PER_TASK = 24


def narrowed_by_master(
    master: LinearProblem,
    prices: Floats,
    gap: float,
    rows: Ints,
    ranges: tuple[Floats, Floats],
    wanted: Ints,
    pool: Pool,
    control: Control,
    effort: Effort,
) -> tuple[Floats, Floats]:
    """The least and most of the ``wanted`` exchanges, if each exchange k adds to ``rows[k]`` within its range."""
    lower, upper = _near_limits(master.lower, master.upper, master.cost - master.matrix.T @ prices, gap)
    row_lower, row_upper = _near_limits(master.row_lower, master.row_upper, prices, gap)
    exchanges = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (master.row_count, len(rows)))
    size = master.column_count + len(rows)
    problem = replace(
        master,
        cost=np.zeros(size),
        offset=0.0,
        matrix=sparse.hstack([master.matrix, exchanges], format="csr"),
        row_lower=row_lower,
        row_upper=row_upper,
        lower=np.append(lower, ranges[0] - SAFETY),
        upper=np.append(upper, ranges[1] + SAFETY),
        integer=np.zeros(size, dtype=bool),
        column_names=(),
        row_names=(),
    )
    parts = np.array_split(master.column_count + wanted, math.ceil(len(wanted) / EXCHANGES_PER_TASK))
    sealed, control = Sealed(problem), control.finer(1)
    found, work = zip(*pool.map(_narrowed_columns, [(sealed, part, control) for part in parts]), strict=True)
    effort.spend(sum(work))
    least, most = np.hstack(found)
    return least - SAFETY, most + SAFETY


def _near_limits(lower: Floats, upper: Floats, price: Floats, gap: float) -> tuple[Floats, Floats]:
    """A positive price holds its column or row near the lower limit, and a negative one near the upper."""
    room = gap / np.maximum(np.abs(price), NEGLIGIBLE_PRICE) + SAFETY
    return (
        np.where((price < -NEGLIGIBLE_PRICE) & np.isfinite(upper), np.maximum(lower, upper - room), lower),
        np.where((price > NEGLIGIBLE_PRICE) & np.isfinite(lower), np.minimum(upper, lower + room), upper),
    )


def _narrowed_columns(task: tuple[Sealed[LinearProblem], Ints, Control]) -> tuple[Floats, float]:
    """Their least and their most, and the work that it took."""
    problem, columns, control = task[0].value, *task[1:]
    solver = Solver(problem, simplex_strategy=0)
    ranges = np.array([problem.lower[columns], problem.upper[columns]])
    reached, work = np.zeros(ranges.shape, dtype=bool), 0.0
    for end, sign in enumerate((1.0, -1.0)):
        for place in range(len(columns)):
            if reached[end, place] or control.expired:
                continue
            solver.set_costs(columns, sign * (np.arange(len(columns)) == place))
            with suppress(SolverError):  # the range then stays as it is
                if solver.solve() == "optimal":
                    values = solver.x[columns]
                    ranges[end, place] = values[place]
                    # A column seen at the end of its range cannot be narrowed there, and needs no LP.
                    reached |= np.abs(values - ranges) <= SAFETY
            work += work_of(problem) + solver.pivot_work
    return ranges, work
