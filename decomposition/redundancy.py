"""Find the inequalities that can bind."""

import numpy as np
from scipy import sparse

from decomposition.highs import Solver
from decomposition.problem import Floats, Ints, LinearProblem

TOLERANCE = 1e-9


def rows_within_reach(matrix: Floats, limit: Floats, lower: Floats, upper: Floats) -> Ints:
    """The rows of ``matrix @ x <= limit`` that some point of the box breaks."""
    return np.flatnonzero(np.maximum(matrix * lower, matrix * upper).sum(axis=1) > limit + TOLERANCE)


def essential_rows(matrix: Floats, limit: Floats, lower: Floats, upper: Floats) -> Ints | None:
    """A least set of rows that describes the same part of the box; None if that part is empty."""
    rows = rows_within_reach(matrix, limit, lower, upper)
    solver = Solver(inequalities(np.zeros(len(lower)), matrix[rows], limit[rows], lower, upper), presolve="off")
    if solver.solve() != "optimal":
        return None
    columns, essential = np.arange(len(lower)), []
    for place, row in enumerate(rows.tolist()):
        here, no_limit = np.array([place]), np.array([np.inf])
        solver.set_costs(columns, -matrix[row])
        solver.set_row_bounds(here, -no_limit, no_limit)
        solver.solve_to_optimality("a row's largest value")
        if -solver.objective > limit[row] + TOLERANCE:
            solver.set_row_bounds(here, -no_limit, limit[row : row + 1])
            essential.append(row)
    return np.array(essential, dtype=np.int64)


def inequalities(cost: Floats, matrix: Floats, limit: Floats, lower: Floats, upper: Floats) -> LinearProblem:
    """The LP with dense rows ``matrix @ x <= limit``."""
    return LinearProblem(
        cost=cost,
        matrix=sparse.csr_array(matrix),
        row_lower=np.full(len(limit), -np.inf),
        row_upper=limit,
        lower=lower,
        upper=upper,
        integer=np.zeros(len(cost), dtype=bool),
    )
