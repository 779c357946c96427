"""The workers' jobs on one block: its best response to the master's prices, and how far it can stray from that."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from decomposition.bilevel.conflicts import Conflict, resolve_mix
from decomposition.bilevel.follower import Follower, Learned, Sides
from decomposition.bilevel.master import Mix
from decomposition.bilevel.problem import BilevelProblem, Block
from decomposition.bilevel.search import Frontier, Region, Response, Search, lowest_bound
from decomposition.deadlines import is_past
from decomposition.errors import SolverError
from decomposition.problem import Floats, Ints, LinearProblem
from decomposition.progress import Bounds, Control
from decomposition.sealed import Sealed


@dataclass(frozen=True, eq=False)
class Prepared:
    """A block's problem with its ``exchange`` as further columns, so that a region can limit it."""

    problem: BilevelProblem
    sides: Sides
    exchange: Ints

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
        return Prepared(problem, Sides.of(problem), block.exchange_columns)

    def search(self, learned: Learned) -> Search:
        return Search(self.problem, Follower(self.sides, learned))


def prepare_block(block: Block) -> tuple[Sealed[Prepared], Floats, Floats]:
    """With the least and the most of each exchange."""
    ends = [block.coupling * bound for bound in block.problem.linear.implied_bounds()]
    return Sealed(Prepared.of(block)), np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)


@dataclass(frozen=True, eq=False)
class PricingTask:
    """Look at the responses of ``block`` that cost less than ``to_beat`` at these prices.

    Only the frontier's part ``within`` a region counts. Its bounds held at the prices of its last search; adding
    ``shift`` makes them hold at these.
    """

    block: Sealed[Prepared]
    learned: Sealed[Learned]
    frontier: Sealed[Frontier]
    within: Region | None
    shift: float
    prices: Floats
    to_beat: float
    tolerance: float
    deadline: float
    most_work: float

    def start(self) -> tuple[Search, Frontier]:
        block = self.block.value
        search, cost = block.search(self.learned.value), block.problem.linear.cost.copy()
        cost[block.exchange] = -self.prices
        search.set_cost(cost)
        parts = ((bound, part.within(self.within) if self.within else part) for bound, part in self.frontier.value)
        return search, [(bound + self.shift, part) for bound, part in parts if part is not None]


@dataclass(frozen=True, eq=False)
class PricingAnswer:
    """It is not ``complete`` if an LP failed or the work ran out, and a cheaper response may then exist."""

    responses: list[Response]
    floor: float
    frontier: Sealed[Frontier]
    learned: Sealed[Learned]
    work: float
    complete: bool


def price_block(task: PricingTask) -> PricingAnswer:
    """The responses met on the way to the cheapest, and a proven floor under all."""
    search, frontier = task.start()
    bounds = Bounds(Control(gap=task.tolerance, deadline=task.deadline), objective=task.to_beat)
    frontier = search.run(frontier, bounds, task.most_work)
    floor, learned = lowest_bound(frontier), Sealed(search.follower.learned)
    return PricingAnswer(search.found, floor, Sealed(frontier), learned, search.work, floor >= bounds.cutoff)


def range_of_block(task: PricingTask) -> tuple[Sealed[Frontier], Floats, Floats] | None:
    """The regions that hold such responses, and the least and the most of each exchange; None if there are none."""
    search, frontier = task.start()
    least, most = np.full((2, len(task.prices)), np.inf) * np.array([[-1], [1]])
    if not is_past(task.deadline):
        with suppress(SolverError):
            frontier, least, most = search.ranges(frontier, task.block.value.exchange, task.to_beat)
    return (Sealed(frontier), least, most) if frontier else None


@dataclass(frozen=True, eq=False)
class Inspection:
    """A mix is a true response, which is then the ``point``, or it has a ``conflict``."""

    point: Floats | None
    conflict: Conflict | None
    learned: Sealed[Learned]


def inspect_mix(task: tuple[Sealed[Prepared], Sealed[Learned], Mix, Region]) -> Inspection:
    block, learned, mix, region = task
    search = block.value.search(learned.value)
    found = resolve_mix(search, mix, region)
    point, conflict = (None, found) if isinstance(found, Conflict) else (found, None)
    return Inspection(point, conflict, Sealed(search.follower.learned))
