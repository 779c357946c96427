"""Small dense convex problems with a separable quadratic cost, solved warm again and again.

DAQP's dual active set stays a good start when bounds or costs change. HiGHS's QP solver must then start from cold,
and can cycle.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import daqp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from decomposition.conic import ConicProblem, solve_conic
from decomposition.errors import SolverError
from decomposition.highs import Solver
from decomposition.problem import Floats, Ints, LinearProblem

TOLERANCE = 1e-7
_OPTIMAL, _EQUALITY, _HUGE = 1, 5, 1e30
_SETTINGS = {"primal_tol": TOLERANCE / 10, "eps_prox": 0.0, "eq_reduction": -1, "cycle_tol": 100}


@dataclass(frozen=True, eq=False, kw_only=True)
class QuadraticProblem:
    """As ``LinearProblem``, with a dense matrix and ``curvature @ x ** 2 / 2`` added to the cost.

    Every bound on a column is finite. To be solved, every curvature must be positive, so the optimum is unique.
    """

    cost: Floats
    curvature: Floats
    matrix: Floats
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats

    def linear_part(self) -> LinearProblem:
        fields = {name: value for name, value in vars(self).items() if name not in ("curvature", "matrix")}
        return LinearProblem(
            matrix=sparse.csr_array(self.matrix), integer=np.zeros(len(self.cost), dtype=bool), **fields
        )

    def bound(self, row_duals: Floats) -> float:
        """The Lagrangian bound that these duals prove."""
        cost, priced = self.cost - row_duals @ self.matrix, row_duals != 0
        free = np.divide(-cost, self.curvature, out=np.where(cost > 0, -np.inf, np.inf), where=self.curvature > 0)
        x, limits = np.clip(free, self.lower, self.upper), np.where(row_duals > 0, self.row_lower, self.row_upper)
        return float(cost @ x + self.curvature @ x**2 / 2 + row_duals[priced] @ limits[priced])


@dataclass(frozen=True, eq=False)
class Optimum:
    """``active`` is -1 or 1 for each column and then each row that is held at its lower or upper bound, else 0."""

    x: Floats
    row_duals: Floats
    active: NDArray[np.int8]

    def shares_piece_with(self, other: "Optimum") -> bool:
        """If so, and the problem moves linearly from one to the other, so does its optimum."""
        return self.active.tobytes() == other.active.tobytes()


class QuadraticSolver:
    """Holds only the equalities and the rows that a solution has broken so far."""

    def __init__(self, problem: QuadraticProblem) -> None:
        self.solves = 0
        self._rows: Ints = np.flatnonzero(problem.row_lower == problem.row_upper)
        self._model: Any = None
        self._multipliers: Floats = np.empty(0)

    def solve(self, problem: QuadraticProblem) -> Optimum | None:
        """``problem`` has the first one's matrix, curvature and equalities. None if it is infeasible."""
        self.solves += 1
        while (found := self._solve_held(problem)) is not None:
            x, column_duals, held_duals = found
            activity = problem.matrix @ x
            excess = np.maximum(problem.row_lower - activity, activity - problem.row_upper)
            excess[self._rows] = 0.0
            if excess.max(initial=0.0) <= TOLERANCE:
                duals = np.zeros(len(activity))
                duals[self._rows] = held_duals
                # The sign of a multiplier means nothing where both bounds are the same.
                free = np.concatenate([problem.lower < problem.upper, problem.row_lower < problem.row_upper])
                return Optimum(x, duals, (-np.sign(np.concatenate([column_duals, duals])) * free).astype(np.int8))
            self._rows, self._model = np.append(self._rows, np.flatnonzero(excess > TOLERANCE)), None
        return None

    def _solve_held(self, problem: QuadraticProblem) -> tuple[Floats, Floats, Floats] | None:
        rows, count = self._rows, len(problem.cost)
        upper = np.minimum(np.concatenate([problem.upper, problem.row_upper[rows]]), _HUGE)
        lower = np.maximum(np.concatenate([problem.lower, problem.row_lower[rows]]), -_HUGE)
        matrix = problem.matrix[rows]
        for warm in (True, False):
            if warm and self._model is not None:
                ready = self._model.update(f=problem.cost.copy(), bupper=upper, blower=lower)
            else:
                self._model, sense = daqp.Model(), np.zeros(len(lower), dtype=np.intc)
                self._model.settings, sense[count:] = _SETTINGS, _EQUALITY * (lower == upper)[count:]
                start = np.append(self._multipliers, np.zeros(len(lower) - len(self._multipliers))) * warm
                data = (np.diag(problem.curvature), problem.cost.copy(), matrix, upper, lower, sense)
                ready = self._model.setup(*data, dual_start=start)[0]
            if ready >= 0:
                x, _, status, info = self._model.solve()
                values = np.concatenate([x, matrix @ x])
                if status == _OPTIMAL and np.maximum(lower - values, values - upper).max() <= 10 * TOLERANCE:
                    self._multipliers = np.array(info["lam"])
                    return np.clip(x, problem.lower, problem.upper), -info["lam"][:count], -info["lam"][count:]
        self._model = None
        return _solve_by_interior_point(
            replace(problem, matrix=matrix, row_lower=lower[count:], row_upper=upper[count:])
        )


def _solve_by_interior_point(problem: QuadraticProblem) -> tuple[Floats, Floats, Floats] | None:
    """For a degenerate problem on which DAQP cycles. The simplex method has the last word on infeasibility."""
    if Solver(problem.linear_part()).solve() == "infeasible":
        return None
    linear = problem.linear_part()
    linear = replace(
        linear,
        row_lower=np.where(linear.row_lower > -_HUGE, linear.row_lower, -np.inf),
        row_upper=np.where(linear.row_upper < _HUGE, linear.row_upper, np.inf),
    )
    conic = ConicProblem(linear, sparse.csc_array(sparse.diags_array(problem.curvature)))
    for tolerance in (1e-11, 1e-8):
        with suppress(SolverError):
            if (found := solve_conic(conic, tolerance)).status == "optimal":
                break
    else:
        (whole := Solver(linear)).set_curvature(problem.curvature)
        raise whole.failure("DAQP failed on a problem that has an optimum, and so did Clarabel.")

    def binding(duals: Floats, values: Floats, lower: Floats, upper: Floats) -> Floats:
        """An interior point leaves every multiplier a little above zero."""
        return np.where(np.abs(duals) > np.minimum(values - lower, upper - values), duals, 0.0)

    return (
        np.clip(found.x, problem.lower, problem.upper),
        binding(found.column_duals, found.x, linear.lower, linear.upper),
        binding(found.row_duals, linear.matrix @ found.x, linear.row_lower, linear.row_upper),
    )


def sweep(solve: Callable[[float], Optimum], parameters: Floats) -> tuple[Floats, Floats]:
    """``x`` and the row duals at each of these rising parameters, in which costs and bounds must be linear.

    Between two optima with the same active set nothing needs solving, so the work goes with the number of kinks.
    """
    known = {index: solve(float(parameters[index])) for index in dict.fromkeys((0, len(parameters) - 1))}
    stretches = [(0, len(parameters) - 1)]
    while stretches:
        first, last = stretches.pop()
        if last - first > 1 and not known[first].shares_piece_with(known[last]):
            middle = (first + last) // 2
            known[middle] = solve(float(parameters[middle]))
            stretches += [(first, middle), (middle, last)]
    order = sorted(known)
    position = np.interp(parameters, parameters[order], np.arange(len(order)))
    below = position.astype(int)
    above, share = np.minimum(below + 1, len(order) - 1), (position - below)[:, None]
    x, duals = np.array([known[k].x for k in order]), np.array([known[k].row_duals for k in order])
    return x[below] + share * (x[above] - x[below]), duals[below] + share * (duals[above] - duals[below])
