"""Many small LPs of one shape, solved in a chain: each starts from the basis of the one before."""

import copy
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from decomposition.highs import FEW_PIVOTS, Solver
from decomposition.problem import Floats, Ints, LinearProblem

# HiGHS's fixed cost per solve exceeds the pivots, so several chains advance in one LP. Each starts cold.
MOST_CHAINS, SHORTEST_CHAIN = 10, 25


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    """LPs whose matrices have their entries at the same places. Every other array has one row per LP.

    ``rows`` must not decrease. The LPs should be well scaled, and stand next to those that resemble them.
    """

    rows: Ints
    columns: Ints
    entries: Floats
    cost: Floats
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.cost)

    def together(self, members: Ints, like: sparse.csr_array | None = None) -> LinearProblem:
        """These LPs as one, along the diagonal. ``like`` is the matrix of as many others, and saves time."""
        count, height, width = len(members), self.row_lower.shape[1], self.cost.shape[1]
        if like is None:
            starts = np.append(0, np.cumsum(np.tile(np.bincount(self.rows, minlength=height), count)))
            columns = (self.columns + width * np.arange(count)[:, None]).ravel()
            places = (columns.astype(np.int32), starts.astype(np.int32))
            like = sparse.csr_array((np.zeros(len(columns)), *places), (count * height, count * width))
        matrix = copy.copy(like)
        matrix.data = self.entries[members].ravel()
        return LinearProblem(
            cost=self.cost[members].ravel(),
            matrix=matrix,
            row_lower=self.row_lower[members].ravel(),
            row_upper=self.row_upper[members].ravel(),
            lower=self.lower[members].ravel(),
            upper=self.upper[members].ravel(),
            integer=np.zeros(count * width, dtype=bool),
        )

    def solve(self) -> Floats:
        """The optimum of every LP, one per row. Each must have one."""
        chains = min(max(len(self) // SHORTEST_CHAIN, 1), MOST_CHAINS)
        steps = math.ceil(len(self) / chains)
        order = np.minimum(np.arange(chains * steps), len(self) - 1).reshape(chains, steps).T
        x, solver, problem = np.empty(self.cost.shape), None, None
        for members in order:
            problem = self.together(members, problem.matrix if problem else None)
            if solver is None:
                solver = Solver(problem, **FEW_PIVOTS)
            else:
                solver.load_keeping_basis(problem)
            if solver.solve() == "optimal":
                x[members] = solver.x.reshape(chains, -1)
            else:
                x[members] = [self._solve_alone(member) for member in members]
        return x

    def _solve_alone(self, member: int) -> Floats:
        solver = Solver(self.together(np.array([member])))
        solver.solve_to_optimality(f"LP {member} of a batch")
        return solver.x
