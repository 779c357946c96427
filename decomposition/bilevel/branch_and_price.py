"""Decomposition by block: the master sends prices, the workers answer with exact responses."""

import heapq
import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from decomposition.bilevel.conflicts import Conflict, resolve_mix
from decomposition.bilevel.follower import Follower, Learned, Sides
from decomposition.bilevel.master import Master
from decomposition.bilevel.pricing import PricingTask, price_block
from decomposition.bilevel.problem import BlockProblem
from decomposition.bilevel.search import EVERYWHERE, Frontier, Region
from decomposition.highs import solve_linear
from decomposition.pool import LocalPool, Pool
from decomposition.problem import Floats, Ints, Solution
from decomposition.progress import UNBOUNDED, Bounds, Control

NODES_PER_DIVE = 25


@dataclass
class _Node:
    """A part of the search space, and per block a lower bound (``floors``) on its cost at ``priced_at``."""

    regions: dict[int, Region]
    frontiers: list[Frontier]
    floors: Floats
    priced_at: Floats
    bound: float = -math.inf
    conflicts: dict[int, Conflict] = field(default_factory=dict)

    def child(self, narrower: dict[int, Region]) -> "_Node | None":
        regions, frontiers = dict(self.regions), list(self.frontiers)
        for index, region in narrower.items():
            if (shared := region.within(regions.get(index, Region()))) is None:
                return None
            regions[index] = shared
            parts = ((bound, part.within(region)) for bound, part in frontiers[index])
            frontiers[index] = [(bound, part) for bound, part in parts if part is not None]
        return _Node(regions, frontiers, self.floors.copy(), self.priced_at.copy(), self.bound)


class _BranchAndPrice:
    def __init__(self, problem: BlockProblem, pool: Pool, control: Control) -> None:
        self.problem, self.pool, self.bounds = problem, pool, Bounds(control)
        self.master = Master(problem)
        blocks = problem.blocks
        self.sides: list[Sides | None] = [None] * len(blocks)
        self.learned = [Learned()] * len(blocks)
        # The blocks' exchanges stand end to end in one vector, so that all are bounded at once.
        self.rows = np.concatenate([block.master_rows for block in blocks])
        self.starts = np.cumsum([0, *(len(block.master_rows) for block in blocks)])
        self.owner = np.repeat(np.arange(len(blocks)), np.diff(self.starts))
        self.least, self.most = map(np.concatenate, zip(*(block.exchange_range() for block in blocks), strict=True))
        self.tolerance = control.gap / 10
        self.open: list[tuple[float, int, _Node]] = []
        self.settled_bound = math.inf
        self.unbounded = False

    def run(self) -> Solution:
        count, bounds, order = len(self.problem.blocks), self.bounds, itertools.count()
        root = _Node({}, [EVERYWHERE] * count, np.full(count, -np.inf), np.zeros(len(self.rows)))
        self.open.append((root.bound, next(order), root))
        for visited in itertools.count():
            if not self.open or self.open[0][0] >= bounds.cutoff or bounds.control.expired:
                break
            node = heapq.heappop(self.open)[2]
            self.solve_node(node, node)
            if node.conflicts and (visited % NODES_PER_DIVE == 0 or bounds.x is None):
                self.dive(node)
            if node.conflicts and node.bound < bounds.cutoff:
                index = max(node.conflicts, key=lambda index: node.conflicts[index].severity)
                for branch in reversed(node.conflicts[index].branches):
                    if child := node.child({index: branch}):
                        heapq.heappush(self.open, (child.bound, -next(order), child))
            else:
                self.settled_bound = min(self.settled_bound, node.bound)
        if self.unbounded:
            return UNBOUNDED
        self.log(math.inf)
        return bounds.solution()

    def dive(self, start: _Node) -> None:
        """Look for a solution: hold every block in conflict to one piece, until none is in conflict."""
        node: _Node | None = start
        while node and node.conflicts and node.bound < self.bounds.cutoff:
            guessed = node.child({index: conflict.guess for index, conflict in node.conflicts.items()})
            if guessed is None or guessed.regions == node.regions:
                return
            node = guessed
            self.solve_node(node, start)

    def solve_node(self, node: _Node, covering: _Node) -> None:
        """Raise the node's bound as far as prices can, then record its solution or its conflicts."""
        master = self.master
        master.restrict(node.regions)
        master.reset_price_limit(node.priced_at)
        candidates = node.regions or range(len(self.problem.blocks))
        empty = np.array([index for index in candidates if not master.has_response(index)], dtype=int)
        self.price(node, empty, node.priced_at.copy(), np.full(len(node.floors), np.inf))
        if not all(master.has_response(index) for index in empty):
            node.bound = node.bound if self.bounds.control.expired else math.inf
            return
        while not self.bounds.control.expired:
            status = master.solve()
            if status == "unbounded" and master.raise_price_limit():
                continue
            if status != "optimal":
                self.unbounded, node.bound = status == "unbounded", math.inf
                return
            converged = self.price_round(node)
            self.log(covering.bound)
            if node.bound >= self.bounds.cutoff:
                return
            if converged and not master.falls_short:
                self.inspect(node)
                return
            if converged and not master.raise_price_limit():
                node.bound = math.inf
                return

    def price_round(self, node: _Node) -> bool:
        """Price the blocks that could improve the master's mix. True if none does."""
        objective = self.master.objective
        row_prices, mix_costs = self.master.duals()
        prices = row_prices[self.rows]

        def possible_gains() -> Floats:
            return np.maximum(mix_costs - node.floors - self.shifts(node, prices), 0.0)

        gains = possible_gains()
        added = 0
        if objective - gains.sum() < self.bounds.cutoff:
            by_gain = np.argsort(gains, kind="stable")
            worth_pricing = np.sort(by_gain[np.cumsum(gains[by_gain]) > self.tolerance / 2])
            added = self.price(node, worth_pricing, prices, mix_costs)
        gain = float(possible_gains().sum())
        node.bound = max(node.bound, objective - gain)
        return not added or gain <= self.tolerance

    def shifts(self, node: _Node, prices: Floats) -> Floats:
        """For each block, the least by which any response's cost changes on the way to these prices."""
        change = prices - node.priced_at
        most_saved = np.maximum(change * self.least, change * self.most)
        return -np.bincount(self.owner, most_saved, len(node.floors)).astype(float)

    def price(self, node: _Node, indices: Ints, prices: Floats, to_beat: Floats) -> int:
        shifts = self.shifts(node, prices)
        tasks = [
            PricingTask(
                block=self.problem.blocks[index],
                sides=self.sides[index],
                learned=self.learned[index],
                frontier=node.frontiers[index],
                shift=float(shifts[index]),
                prices=prices[self.starts[index] : self.starts[index + 1]],
                to_beat=float(to_beat[index]),
                tolerance=self.tolerance / (4 * len(shifts)),
                deadline=self.bounds.control.deadline,
            )
            for index in indices
        ]
        responses = []
        for index, task, answer in zip(indices.tolist(), tasks, self.pool.map(price_block, tasks), strict=True):
            self.sides[index], self.learned[index] = task.sides or answer.sides, answer.learned
            node.frontiers[index], node.floors[index] = answer.frontier, answer.floor
            node.priced_at[self.starts[index] : self.starts[index + 1]] = task.prices
            responses += [(index, response) for response in answer.responses]
        return self.master.add(responses)

    def inspect(self, node: _Node) -> None:
        points, objective = [self.master.own_x], self.problem.master.objective(self.master.own_x)
        for index, mix in enumerate(self.master.mixes()):
            block, sides = self.problem.blocks[index], self.sides[index]
            point: Floats | Conflict = mix[0][1].x
            if len(mix) > 1 and sides is not None:
                follower = Follower(sides, self.learned[index])
                point = resolve_mix(block, follower, mix, node.regions.get(index, Region()))
                self.learned[index] = follower.learned
            if isinstance(point, Conflict):
                node.conflicts[index] = point
            else:
                points.append(point)
                objective += block.problem.linear.objective(point)
        if not node.conflicts:
            self.bounds.offer(objective, np.concatenate(points), self.master.duals()[0])

    def log(self, working_bound: float) -> None:
        self.bounds.prove(min(working_bound, self.settled_bound, self.open[0][0] if self.open else math.inf))
        self.bounds.log()


def solve_blocks(problem: BlockProblem, pool: Pool | None = None, control: Control | None = None) -> Solution:
    """Solve a bilevel problem in blocks to the control's absolute gap. The master must be continuous."""
    if not problem.blocks:
        return solve_linear(problem.master, control)
    return _BranchAndPrice(problem, pool or LocalPool(), control or Control()).run()
