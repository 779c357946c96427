"""Decomposition by block: the master sends prices, the workers answer with exact responses."""

import heapq
import itertools
import math
from dataclasses import replace

import numpy as np

from decomposition.bilevel.knowledge import Known, WarmStart
from decomposition.bilevel.master import Master
from decomposition.bilevel.node import Duals, Node
from decomposition.bilevel.periods import priced_periods
from decomposition.bilevel.pricing import PricingTask, inspect_mix, price_block, range_of_block
from decomposition.bilevel.problem import BilevelProblem, BlockProblem
from decomposition.bilevel.search import Region
from decomposition.bilevel.tightening import narrowed_by_master
from decomposition.errors import SolverError
from decomposition.highs import solve_linear
from decomposition.pool import LocalPool, Pool
from decomposition.problem import Floats, Ints, Solution
from decomposition.progress import UNBOUNDED, Bounds, Control, Effort

NODES_PER_DIVE = 25
FEWEST_CONFLICTS_TO_TIGHTEN = 4  # fewer are settled sooner by branching
MANY_CONFLICTS = 30  # with as many, the proof takes far longer than the first solution
TIGHTEN_AGAIN_AT = 0.6  # of the gap at the last tightening
WORK_OF_A_BLOCKS_RANGES = 20.0
SHARES_PER_TASK = 4  # one pricing task may take so many times its block's share of the effort that is left


def solve_blocks(
    problem: BlockProblem,
    pool: Pool | None = None,
    control: Control | None = None,
    warm: WarmStart | None = None,
    *,
    draft: bool = False,
    effort: Effort | None = None,
) -> Solution:
    """Solve a bilevel problem in blocks to the control's absolute gap. The master must be continuous.

    A ``draft`` is stopped at the first solution if the proof would take long, and any solve once the ``effort`` is
    spent. A node whose LP fails keeps its bound, so the error is raised only if no solution was found.
    """
    if not problem.blocks:
        return solve_linear(problem.master, control)
    warm = warm or WarmStart()
    algorithm = _BranchAndPrice(problem, pool or LocalPool(), control or Control(), warm, effort or Effort())
    solution = algorithm.run(draft)
    warm.known = algorithm.knowledge()
    if algorithm.failure is not None and solution.status == "stopped" and solution.x is None:
        raise algorithm.failure
    if solution.status == "unbounded":
        # The master's cost has no floor, which matters only if the blocks can meet its rows at all.
        free = replace(problem.master, cost=np.zeros(problem.master.column_count))
        anything = solve_blocks(BlockProblem(free, problem.blocks), pool, control, warm)
        if anything.x is None:
            return anything if anything.status == "infeasible" else replace(anything, bound=-math.inf)
    return solution


class _BranchAndPrice:
    def __init__(self, problem: BlockProblem, pool: Pool, control: Control, warm: WarmStart, effort: Effort) -> None:
        self.problem, self.pool, self.bounds, self.effort = problem, pool, Bounds(control), effort
        self.tolerance = control.gap / 10
        self.rows = np.concatenate([block.master_rows for block in problem.blocks])
        self.starts = np.cumsum([0, *(len(block.master_rows) for block in problem.blocks)])
        known = warm.recall(problem.blocks, pool)
        self.blocks, self.learned = [entry.prepared for entry in known], [entry.learned for entry in known]
        self.master = Master(problem)
        self.master.add([(index, response) for index, entry in enumerate(known) for response in entry.responses])
        self.root = Node(
            regions={},
            frontiers=[entry.frontier for entry in known],
            floors=np.array([entry.floor for entry in known]),
            owner=np.repeat(np.arange(len(known)), np.diff(self.starts)),
            priced_at=np.concatenate([entry.priced_at for entry in known]),
            least=np.concatenate([entry.least for entry in known]),
            most=np.concatenate([entry.most for entry in known]),
        )
        self.open: list[tuple[float, int, Node]] = [(-math.inf, 0, self.root)]
        self.settled_bound = math.inf
        self.last_tightened: Node | None = None
        self.best_regions: dict[int, Region] = {}
        self.unbounded = False
        self.failure: SolverError | None = None

    @property
    def halted(self) -> bool:
        return self.bounds.control.expired or self.effort.is_spent

    def run(self, draft: bool = False) -> Solution:
        bounds, order = self.bounds, itertools.count(1)
        for visited in itertools.count():
            if not self.open or self.open[0][0] >= bounds.cutoff or bounds.closed or self.halted:
                break
            node = heapq.heappop(self.open)[2]
            self.solve_node(node, node)
            # Tightening is only as strong as the best solution, so look for a better one while it is in use.
            is_due = bounds.x is None or node is self.last_tightened or (visited and visited % NODES_PER_DIVE == 0)
            if node.conflicts and is_due:
                self.dive(node, node)
            is_hard = node is self.root and len(node.conflicts) >= MANY_CONFLICTS and bounds.x is not None
            if is_hard and not draft and len(self.problem.links):
                self.prove_by_periods()
            if not node.conflicts or node.bound >= bounds.cutoff or bounds.closed or (is_hard and draft):
                self.settled_bound = min(self.settled_bound, node.bound)
                continue
            for child in filter(None, self.children(node)):
                heapq.heappush(self.open, (child.bound, -next(order), child))
        if self.unbounded:
            return UNBOUNDED
        self.log(math.inf)
        return bounds.solution()

    def prove_by_periods(self) -> None:
        """Solve each period with the links at the best solution's prices, for as long as that finds a better one."""
        bounds, before = self.bounds, math.inf
        while bounds.objective < before - self.tolerance and not bounds.closed and not self.halted:
            before, regions = bounds.objective, self.solve_periods()
            if not bounds.closed and (joined := self.root.child(regions)) is not None:
                self.solve_node(joined, self.root)
                self.dive(joined, self.root)

    def solve_periods(self) -> dict[int, Region]:
        """The regions of their best solutions. What they learn about the blocks is kept."""
        bounds, known, regions = self.bounds, self.knowledge(), dict(self.best_regions)
        assert bounds.x is not None
        assert bounds.prices is not None

        def log_their_sum(_: object) -> None:
            bounds.prove(sum(own.bounds.bound for own in solvers))
            bounds.log()

        periods, allowed = priced_periods(self.problem, bounds.prices), bounds.objective - bounds.cutoff
        control = Control(gap=allowed / 2 / len(periods), deadline=bounds.control.deadline, on_iteration=log_their_sum)
        solvers = [
            _BranchAndPrice(period.problem, self.pool, control, WarmStart(known), self.effort) for period in periods
        ]
        for period, own in zip(periods, solvers, strict=True):
            own.bounds.offer(period.problem.objective(best := bounds.x[period.columns]), best)
            own.best_regions = {k: regions[index] for k, index in enumerate(period.blocks) if index in regions}
            # So that the sum is a bound while the later ones wait their turn.
            own.solve_node(own.root, own.root)
            own.bounds.prove(-math.inf if own.unbounded else own.root.bound)
        self.master.restrict({})
        for period, own in zip(periods, solvers, strict=True):
            own.run()
            for k, index in enumerate(period.blocks):
                self.learned[index], regions[index] = own.learned[k], own.best_regions.get(k, Region())
            self.master.add(
                [(index, one) for k, index in enumerate(period.blocks) for one in own.master.responses_of(k)]
            )
        return {index: region for index, region in regions.items() if region != Region()}

    def children(self, node: Node) -> list[Node | None]:
        gap = self.bounds.objective - node.bound
        worthwhile = len(node.conflicts) >= FEWEST_CONFLICTS_TO_TIGHTEN and not self.halted
        if worthwhile and gap < TIGHTEN_AGAIN_AT * node.gap_when_tightened:
            self.last_tightened = self.tightened(node)
            return [self.last_tightened]
        index = max(node.conflicts, key=lambda index: node.conflicts[index].severity)
        return [node.child({index: branch}) for branch in reversed(node.conflicts[index].branches)]

    def solve_node(self, node: Node, covering: Node) -> None:
        """Raise the node's bound as far as prices can, then record its solution or its conflicts."""
        try:
            self.generate_columns(node, covering)
        except SolverError as error:
            self.failure, node.conflicts = error, {}

    def generate_columns(self, node: Node, covering: Node) -> None:
        master = self.master
        master.restrict(node.regions)
        master.reset_price_limit(node.priced_at)
        candidates = node.regions or range(len(self.blocks))
        empty = np.array([index for index in candidates if not master.has_response(index)], dtype=int)
        self.price(node, empty, node.priced_at.copy(), np.full(len(self.blocks), np.inf))
        if not all(master.has_response(index) for index in empty):
            node.bound = math.inf if np.isposinf(node.floors).any() else node.bound
            return
        while not self.halted:
            status = master.solve()
            self.effort.spend(master.last_work)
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
                node.bound = math.inf if node.is_priced_in_full and not self.halted else node.bound
                return

    def price_round(self, node: Node) -> bool:
        """Price the blocks that could improve the master's mix. True if none does."""
        objective = self.master.objective
        row_prices, mix_costs = self.master.duals()
        prices = row_prices[self.rows]

        def possible_gains() -> Floats:
            return np.maximum(mix_costs - node.floors - node.shifts(prices), 0.0)

        gains, added = possible_gains(), 0
        if objective - gains.sum() < self.bounds.cutoff:
            by_gain = np.argsort(gains, kind="stable")
            worth_pricing = np.sort(by_gain[np.cumsum(gains[by_gain]) > self.tolerance / 2])
            added = self.price(node, worth_pricing, prices, mix_costs)
        gain = float(possible_gains().sum())
        node.duals, node.bound = Duals(row_prices, mix_costs, objective - gain), max(node.bound, objective - gain)
        return not added or gain <= self.tolerance

    def price(self, node: Node, indices: Ints, prices: Floats, to_beat: Floats) -> int:
        responses, tasks = [], self.tasks(node, indices, prices, to_beat)
        for index, task, answer in zip(indices.tolist(), tasks, self.pool.map(price_block, tasks), strict=True):
            self.learned[index], node.frontiers[index], node.floors[index] = (
                answer.learned,
                answer.frontier,
                answer.floor,
            )
            node.priced_at[self.exchange_of(index)] = task.prices
            node.narrowed.pop(index, None)
            node.is_priced_in_full &= answer.complete
            self.effort.spend(answer.work)
            responses += [(index, response) for response in answer.responses]
        return self.master.add(responses)

    def inspect(self, node: Node) -> None:
        mixes, node.conflicts = self.master.mixes(), {}
        points, mixed = [mix[0][1].x for mix in mixes], [index for index, mix in enumerate(mixes) if len(mix) > 1]
        tasks = [(self.blocks[k], self.learned[k], mixes[k], node.regions.get(k, Region())) for k in mixed]
        for index, found in zip(mixed, self.pool.map(inspect_mix, tasks), strict=True):
            self.learned[index] = found.learned
            if found.conflict is not None:
                node.conflicts[index] = found.conflict
            elif found.point is not None:
                points[index] = found.point
        if not node.conflicts:
            linears = [self.problem.master, *(block.problem.linear for block in self.problem.blocks)]
            parts = [x[: linear.column_count] for linear, x in zip(linears, [self.master.own_x, *points], strict=True)]
            if (objective := self.problem.objective(x := np.concatenate(parts))) < self.bounds.objective:
                self.bounds.offer(objective, x, self.master.duals()[0])
                self.best_regions = node.regions

    def dive(self, node: Node, covering: Node) -> None:
        """Look for a solution: hold every block in conflict to one piece, until none is in conflict."""
        while node.conflicts and node.bound < self.bounds.cutoff:
            guessed = node.child({index: conflict.guess for index, conflict in node.conflicts.items()})
            if guessed is None or guessed.regions == node.regions:
                return
            node = guessed
            self.solve_node(node, covering)

    def tightened(self, node: Node) -> Node | None:
        """The node less what cannot beat the best solution; see ``tightening``."""
        assert node.duals is not None
        target = (self.bounds.objective + self.bounds.cutoff) / 2
        self.settled_bound = min(self.settled_bound, target)
        gap, prices = target - node.duals.bound, node.duals.prices[self.rows]
        tasks = self.tasks(node, np.arange(len(self.blocks)), prices, node.duals.mix_costs + gap)
        self.effort.spend(WORK_OF_A_BLOCKS_RANGES * len(tasks))
        if len(found := [ranges for ranges in self.pool.map(range_of_block, tasks) if ranges]) < len(tasks):
            return None
        frontiers, least, most = zip(*found, strict=True)
        narrow = Node(
            regions=node.regions,
            frontiers=list(frontiers),
            floors=node.floors + node.shifts(prices),
            owner=node.owner,
            priced_at=prices,
            least=np.maximum(np.concatenate(least), node.least),
            most=np.minimum(np.concatenate(most), node.most),
            bound=node.bound,
            gap_when_tightened=self.bounds.objective - node.bound,
        )
        wanted = np.flatnonzero(np.isin(node.owner, list(node.conflicts)))
        ranges = (narrow.least, narrow.most)
        ranges = narrowed_by_master(
            self.problem.master,
            node.duals.prices,
            gap,
            self.rows,
            ranges,
            wanted,
            self.pool,
            self.bounds.control,
            self.effort,
        )
        narrow.least[wanted], narrow.most[wanted] = ranges
        regions = {}
        for index in node.conflicts:
            part = self.exchange_of(index)
            limits = zip(
                self.problem.blocks[index].exchange_columns.tolist(),
                narrow.least[part].tolist(),
                narrow.most[part].tolist(),
                strict=True,
            )
            regions[index] = Region(limits=tuple(limits))
        return narrow.child(regions)

    def tasks(self, node: Node, indices: Ints, prices: Floats, to_beat: Floats) -> list[PricingTask]:
        shifts = node.shifts(prices)
        return [
            PricingTask(
                block=self.blocks[index],
                learned=self.learned[index],
                frontier=node.frontiers[index],
                within=node.narrowed.get(index),
                shift=float(shifts[index]),
                prices=prices[self.exchange_of(index)],
                to_beat=float(to_beat[index]),
                tolerance=self.tolerance / (4 * len(self.blocks)),
                deadline=self.bounds.control.deadline,
                most_work=self.effort.left * min(SHARES_PER_TASK / len(indices), 1.0),
            )
            for index in indices.tolist()
        ]

    def exchange_of(self, index: int) -> slice:
        return slice(self.starts[index], self.starts[index + 1])

    def log(self, working_bound: float) -> None:
        self.bounds.prove(min(working_bound, self.settled_bound, self.open[0][0] if self.open else math.inf))
        self.bounds.log()

    def knowledge(self) -> dict[BilevelProblem, Known]:
        """Only the root's holds for other masters: every other node has been narrowed."""
        return {
            block.problem: Known(
                block.coupling,
                self.blocks[index],
                self.root.least[self.exchange_of(index)],
                self.root.most[self.exchange_of(index)],
                self.learned[index],
                self.root.frontiers[index],
                float(self.root.floors[index]),
                self.root.priced_at[self.exchange_of(index)],
                self.master.responses_of(index),
            )
            for index, block in enumerate(self.problem.blocks)
        }
