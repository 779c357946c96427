"""The workers' jobs on one block: its best response to the master's prices, and how far it can stray from that."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from decomposition.bilevel.follower import Follower, Learned, Sides
from decomposition.bilevel.problem import BilevelProblem, Block
from decomposition.bilevel.search import Frontier, Response, Search, lowest_bound
from decomposition.problem import Floats, Ints, LinearProblem
from decomposition.progress import Bounds, Control


@dataclass(frozen=True, eq=False)
class Prepared:
    """A block's problem with its ``exchange`` as further columns, so that a region can limit it, and its range."""

    problem: BilevelProblem
    sides: Sides
    exchange: Ints
    least: Floats
    most: Floats

    @staticmethod
    def of(block: Block) -> "Prepared":
        linear, count = block.problem.linear, len(block.master_rows)
        matrix = linear.matrix.copy()
        matrix.resize((linear.row_count, linear.column_count + count))
        definitions = sparse.csr_array(np.hstack([block.coupling, -np.eye(count)]))
        zeros, free = np.zeros(count), np.full(count, np.inf)
        extended = LinearProblem(
            cost=np.append(linear.cost, zeros),
            offset=linear.offset,
            matrix=sparse.vstack([matrix, definitions], format="csr"),
            row_lower=np.append(linear.row_lower, zeros),
            row_upper=np.append(linear.row_upper, zeros),
            lower=np.append(linear.lower, -free),
            upper=np.append(linear.upper, free),
            integer=np.append(linear.integer, zeros > 0),
        )
        problem = replace(block.problem, linear=extended)
        ends = [block.coupling * bound for bound in linear.implied_bounds()]
        least, most = np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)
        return Prepared(problem, Sides.of(problem), linear.column_count + np.arange(count), least, most)

    def search(self, learned: Learned) -> Search:
        return Search(self.problem, Follower(self.sides, learned))


@dataclass(frozen=True, eq=False)
class PricingTask:
    """Look at the responses of ``block`` that cost less than ``to_beat`` at these prices.

    The frontier's bounds held at the prices of its last search; adding ``shift`` makes them hold at these.
    """

    block: Prepared
    learned: Learned
    frontier: Frontier
    shift: float
    prices: Floats
    to_beat: float
    tolerance: float
    deadline: float

    def start(self) -> tuple[Search, Frontier]:
        search, cost = self.block.search(self.learned), self.block.problem.linear.cost.copy()
        cost[self.block.exchange] = -self.prices
        search.set_cost(cost)
        return search, [(bound + self.shift, region) for bound, region in self.frontier]


@dataclass(frozen=True, eq=False)
class PricingAnswer:
    responses: list[Response]
    floor: float
    frontier: Frontier
    learned: Learned


def price_block(task: PricingTask) -> PricingAnswer:
    """The responses met on the way to the cheapest, and a proven floor under all."""
    search, frontier = task.start()
    frontier = search.run(frontier, Bounds(Control(gap=task.tolerance, deadline=task.deadline), objective=task.to_beat))
    return PricingAnswer(search.found, lowest_bound(frontier), frontier, search.follower.learned)


def range_of_block(task: PricingTask) -> tuple[Frontier, Floats, Floats]:
    """The regions that hold such responses, and the least and the most of each exchange among them."""
    search, frontier = task.start()
    return search.ranges(frontier, task.block.exchange, task.to_beat)
