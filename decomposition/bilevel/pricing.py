"""The workers' job: a block's best response to the master's prices, found exactly."""

from dataclasses import dataclass

from decomposition.bilevel.follower import Follower, Learned, Sides
from decomposition.bilevel.problem import Block
from decomposition.bilevel.search import Frontier, Response, Search, lowest_bound
from decomposition.problem import Floats
from decomposition.progress import Bounds, Control


@dataclass(frozen=True, eq=False)
class PricingTask:
    """Find the responses of ``block`` that cost less than ``to_beat`` at these prices.

    The frontier's bounds held at the prices of its last search; adding ``shift`` makes them hold at these.
    """

    block: Block
    sides: Sides | None
    learned: Learned
    frontier: Frontier
    shift: float
    prices: Floats
    to_beat: float
    tolerance: float
    deadline: float


@dataclass(frozen=True, eq=False)
class PricingAnswer:
    """``sides`` is set only if the task had none, so that it travels back once."""

    responses: list[Response]
    floor: float
    frontier: Frontier
    learned: Learned
    sides: Sides | None


def price_block(task: PricingTask) -> PricingAnswer:
    block = task.block
    sides = task.sides or Sides.of(block.problem)
    search = Search(block.problem, Follower(sides, task.learned))
    search.set_cost(block.problem.linear.cost - task.prices @ block.coupling)
    bounds = Bounds(Control(gap=task.tolerance, deadline=task.deadline), objective=task.to_beat)
    frontier = search.run(((bound + task.shift, region) for bound, region in task.frontier), bounds)
    floor = lowest_bound(frontier)
    return PricingAnswer(search.found, floor, frontier, search.follower.learned, None if task.sides else sides)
