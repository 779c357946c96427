"""The master LP: the leader's shared rows, and for each block a mix of the responses found so far."""

import numpy as np
from scipy import sparse

from decomposition.bilevel.problem import BlockProblem
from decomposition.bilevel.search import Region, Response
from decomposition.highs import Solver
from decomposition.problem import Floats, Status
from decomposition.progress import work_of

FIRST_PRICE_LIMIT = 1e3
LAST_PRICE_LIMIT = 1e9
NEGLIGIBLE_WEIGHT = 1e-9
NEGLIGIBLE_SHORTFALL = 1e-7

Mix = list[tuple[float, Response]]


class Master:
    """Rows: the problem's, then one per block that sums its weights to 1.

    Columns: the problem's, then a shortfall each way on every row that blocks touch, then the responses.
    Shortfalls keep the LP feasible, and their cost is a limit on the prices.
    """

    def __init__(self, problem: BlockProblem) -> None:
        self._problem = problem
        self._solver = Solver(problem.master, presolve="off", simplex_strategy=0)
        blocks, columns = len(problem.blocks), problem.master.column_count
        self._solver.add_rows(sparse.csr_array((blocks, columns)), np.ones(blocks), np.ones(blocks))
        self._row_count = problem.master.row_count + blocks
        self._rows_of = [
            np.append(block.master_rows, problem.master.row_count + index) for index, block in enumerate(problem.blocks)
        ]
        self._touched = touched = np.unique(np.concatenate([block.master_rows for block in problem.blocks]))
        count = 2 * len(touched)
        entries = (np.tile([1.0, -1.0], len(touched)), np.repeat(touched, 2), np.arange(count + 1))
        self._price_limit = FIRST_PRICE_LIMIT
        self._add(sparse.csc_array(entries, shape=(self._row_count, count)), np.full(count, self._price_limit))
        self._shortfalls = np.arange(columns, columns + count)
        self._first_response = columns + count
        self._responses: list[tuple[int, Response]] = []
        self._of_block: list[list[int]] = [[] for _ in range(blocks)]
        self._allowed: list[bool] = []
        self._regions: dict[int, Region] = {}
        self._x: Floats = np.zeros(0)

    def solve(self) -> Status:
        status = self._solver.solve()
        if status == "infeasible":
            # Shortfalls leave only the rows that no block touches to be at fault; anything else is numerical.
            master = self._problem.master
            own = master.part(np.setdiff1d(np.arange(master.row_count), self._touched), np.arange(master.column_count))
            if Solver(own).solve() != "infeasible":
                self._solver.forget_basis()
                if (status := self._solver.solve()) == "infeasible":
                    raise self._solver.failure(
                        "HiGHS found a feasible master infeasible. Rescale the problem's largest values."
                    )
        self._x = self._solver.x
        return status

    @property
    def objective(self) -> float:
        return self._solver.objective

    @property
    def last_work(self) -> float:
        return work_of(self._problem.master) + self._solver.pivot_work

    @property
    def own_x(self) -> Floats:
        return self._x[: self._problem.master.column_count]

    @property
    def falls_short(self) -> bool:
        return bool(self._x[self._shortfalls].max(initial=0.0) > NEGLIGIBLE_SHORTFALL)

    def duals(self) -> tuple[Floats, Floats]:
        """The prices of the problem's rows, and what each block's mix costs at those prices."""
        duals = self._solver.row_duals
        return duals[: self._problem.master.row_count], duals[self._problem.master.row_count :]

    def raise_price_limit(self) -> bool:
        """Make shortfalls dearer; False if they are as dear as the arithmetic allows."""
        if self._price_limit >= LAST_PRICE_LIMIT:
            return False
        self._set_price_limit(self._price_limit * 30)
        return True

    def reset_price_limit(self, prices: Floats) -> None:
        """Go back to a limit that leaves room around these prices."""
        limit = max(FIRST_PRICE_LIMIT, 2 * float(np.abs(prices).max(initial=0.0)))
        if limit < self._price_limit:
            self._set_price_limit(limit)

    def add(self, responses: list[tuple[int, Response]]) -> int:
        """Add the responses that are new, and count them. They must lie in their blocks' regions."""
        new = [(index, response) for index, response in responses if self._register(index, response)]
        if new:
            rows, values, costs, one = [], [], [], np.ones(1)
            for index, response in new:
                linear = self._problem.blocks[index].problem.linear
                own = linear.column_count
                rows.append(self._rows_of[index])
                values += [response.x[own:], one]
                costs.append(linear.objective(response.x[:own]))
            entries = (np.concatenate(values), np.concatenate(rows), np.cumsum([0, *map(len, rows)]))
            self._add(sparse.csc_array(entries, shape=(self._row_count, len(new))), np.array(costs))
        return len(new)

    def restrict(self, regions: dict[int, Region]) -> None:
        """Let each block mix only the responses in its region."""
        changed = [index for index in regions | self._regions if regions.get(index) != self._regions.get(index)]
        self._regions = regions
        places = sorted(place for index in changed for place in self._of_block[index])
        for place in places:
            index, response = self._responses[place]
            self._allowed[place] = index not in regions or response.lies_in(regions[index])
        upper = np.array([np.inf if self._allowed[place] else 0.0 for place in places])
        self._solver.set_bounds(self._first_response + np.array(places, dtype=int), np.zeros(len(places)), upper)

    def responses_of(self, index: int) -> list[Response]:
        return [self._responses[place][1] for place in self._of_block[index]]

    def has_response(self, index: int) -> bool:
        return any(self._allowed[place] for place in self._of_block[index])

    def mixes(self) -> list[Mix]:
        """For each block, the responses in use with their weights."""
        weights = self._x[self._first_response :]
        mixes: list[Mix] = [[] for _ in self._of_block]
        for place in np.flatnonzero(weights > NEGLIGIBLE_WEIGHT).tolist():
            if self._allowed[place]:
                index, response = self._responses[place]
                mixes[index].append((float(weights[place]), response))
        return mixes

    def _register(self, index: int, response: Response) -> bool:
        for place in self._of_block[index]:
            known = self._responses[place][1]
            alike = self._allowed[place] and known.support == response.support
            if alike and np.abs(known.x - response.x).max(initial=0.0) < 1e-9:
                return False
        self._of_block[index].append(len(self._responses))
        self._responses.append((index, response))
        self._allowed.append(True)
        return True

    def _add(self, matrix: sparse.csc_array, cost: Floats) -> None:
        self._solver.add_columns(matrix, cost, np.zeros(len(cost)), np.full(len(cost), np.inf))

    def _set_price_limit(self, limit: float) -> None:
        self._price_limit = limit
        self._solver.set_costs(self._shortfalls, np.full(len(self._shortfalls), limit))
