"""The master LP of the price decomposition: it mixes the groups' answers, and proposes the next prices."""

import numpy as np
from scipy import sparse

from decomposition.highs import Solver
from decomposition.problem import Floats, Ints, LinearProblem

STRICT = 1e3  # how many times the prices a miss costs when a feasible mix is sought
NEGLIGIBLE_MISS = 1e-7


def size_of(prices: Floats) -> float:
    return float(np.abs(prices).max(initial=0.0)) or 1.0


class PriceMaster:
    """Columns: the problem's, then a miss each way on every shared row, then the answers.

    The same LP is held twice, once for prices and once for a feasible mix, so that both stay warm.
    """

    def __init__(self, master: LinearProblem, rows: Ints, groups: int, scale: float) -> None:
        self._group_of, self._costs, self._exchanges = np.empty(0, dtype=int), np.empty(0), np.empty((0, len(rows)))
        self._own, self._rows, self._groups, self._scale = master, rows, groups, scale
        self._misses = master.column_count + np.arange(2 * len(rows))
        self._pricing, self._mixing = (Solver(master, presolve="off", simplex_strategy=0) for _ in range(2))
        for solver in (self._pricing, self._mixing):
            solver.add_rows(sparse.csr_array((groups, master.column_count)), np.ones(groups), np.ones(groups))
        one_each = sparse.eye_array(master.row_count + groups, format="csc")[:, rows]
        self._add(sparse.hstack([one_each, -one_each], format="csc"), np.zeros(len(self._misses)))

    @property
    def answers(self) -> int:
        return len(self._costs)

    def add(self, answers: list[tuple[int, float, Floats]]) -> None:
        """Each answer is its group, its cost and its exchange."""
        groups, costs, exchanges = (np.array(part) for part in zip(*answers, strict=True))
        matrix = np.zeros((self._own.row_count + self._groups, len(answers)))
        matrix[self._rows] = self._scale * exchanges.T
        matrix[self._own.row_count + groups, np.arange(len(answers))] = 1.0
        self._add(sparse.csc_array(matrix), self._scale * costs)
        self._group_of, self._costs = np.append(self._group_of, groups), np.append(self._costs, costs)
        self._exchanges = np.vstack([self._exchanges, exchanges])

    def least_costs(self, prices: Floats) -> Floats:
        """By group, the cost at these prices of its best answer so far."""
        least = np.full(self._groups, np.inf)
        np.minimum.at(least, self._group_of, self._scale * (self._costs - self._exchanges @ prices))
        return least

    def prices_near(self, centre: Floats, step: float) -> tuple[Floats, float]:
        """Prices within ``step`` of the centre, and about the bound they might prove."""
        solver = self._pricing
        # Misses priced at the walls of the box are what keeps the prices in it.
        solver.set_costs(self._misses, np.append(centre, -centre) + step)
        solver.solve_to_optimality("the master with misses")
        # On a one-sided row, a price of the wrong sign proves no bound, however small it is.
        prices, own, rows = solver.row_duals[self._rows], self._own, self._rows
        limits = np.where(prices > 0, own.row_lower[rows], own.row_upper[rows])
        return prices * np.isfinite(limits), solver.objective

    def best_mix(self, prices: Floats) -> tuple[float, Floats, Floats] | None:
        """The cost, the problem's own columns and the answers' weights; None if no mix meets the rows."""
        solver, dear = self._mixing, STRICT * size_of(prices)
        solver.set_costs(self._misses, np.full(len(self._misses), dear))
        solver.solve_to_optimality("the master with misses")
        own, misses, weights = np.split(solver.x, [self._misses[0], self._misses[-1] + 1])
        return (solver.objective, own, weights) if misses.max() <= NEGLIGIBLE_MISS else None

    def _add(self, matrix: sparse.csc_array, cost: Floats) -> None:
        for solver in (self._pricing, self._mixing):
            solver.add_columns(matrix, cost, np.zeros(len(cost)), np.full(len(cost), np.inf))
