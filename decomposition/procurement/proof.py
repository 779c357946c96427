"""A floor under one procurement's cost at the master's prices, by branching on the follower's shadow prices."""

import heapq
import itertools
import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from decomposition.deadlines import is_past
from decomposition.errors import SolverError
from decomposition.problem import Floats
from decomposition.procurement.budget import Budget, Reach, Undoing
from decomposition.procurement.lps import LeaderLp
from decomposition.procurement.problem import NEGLIGIBLE_AMOUNT, Piece, Procurement, Purchase
from decomposition.procurement.shadow_prices import SLACK, PriceBox, ShadowPrices
from decomposition.procurement.trials import SearchAnswer, SearchTask, Trials

NODES_PER_TRIAL = 4
MULTIPLIERS_TRIED, FIRST_MULTIPLIER = 5, 0.25
WORTH_ANOTHER = 0.2  # of the node's gap: what one more multiplier must promise
FEWER = 0.8  # of the rows that can bind: so few are worth another solve
RENEWED_AT = 0.7  # of the gap for which a budget was made


def prove_floor(task: SearchTask) -> SearchAnswer:
    """Lowest bound first, until none can beat the best piece or the work is done. The root is always visited."""
    trials = Trials(task.procurement, task)
    tree, order, settled = _Tree(trials, task), itertools.count(1), math.inf
    heap = [(-math.inf, 0, _Node(tree.prices.everywhere()))]
    for visited in itertools.count():
        if not heap or heap[0][0] >= tree.cutoff or (visited and (tree.work >= task.work or is_past(task.deadline))):
            break
        bound, _, node = heapq.heappop(heap)
        children: list[_Node] = []
        with suppress(SolverError):  # the node then keeps its parent's bound
            own_bound, children = tree.visit(node, with_trial=visited % NODES_PER_TRIAL == 0)
            bound = max(bound, own_bound)
        settled = settled if children else min(settled, bound)
        for child in children:
            heapq.heappush(heap, (bound, -next(order), child))
    floor = min(settled, heap[0][0] if heap else math.inf, tree.assumed_floor, trials.cost)
    return SearchAnswer(trials.best, trials.cost, floor, tree.work)


@dataclass(frozen=True, eq=False)
class Relaxation:
    """No response in question costs the leader less than ``cost @ total + constant``, or lies outside the piece."""

    piece: Piece
    cost: Floats
    constant: float


def relax(task: SearchTask) -> Relaxation:
    """The root of the search, for the responses that cost at most the tolerance more than the best piece."""
    own, trials = task.procurement, Trials(task.procurement, task)
    tree = _Tree(trials, replace(task, tolerance=-task.tolerance))
    node = _Node(tree.prices.narrowed(box := tree.prices.everywhere()) or box)
    with suppress(SolverError):
        node = tree.tightened(node)[0]
    piece = tree.prices.relaxation(node.box)
    constant = -node.multiplier * node.budget.base if node.budget else 0.0
    return Relaxation(piece, np.minimum(*_priced_costs(own, piece, node.budget, node.multiplier)), constant)


def _priced_costs(own: Procurement, piece: Piece, budget: Budget | None, multiplier: float) -> tuple[Floats, Floats]:
    """With the budget in the objective: of what the leader buys, and of what the follower does."""
    follower_cost = np.pad(own.follower_cost, (0, len(own.upper) - own.offer_count))
    paid = own.leader_cost - (multiplier * budget.slope if budget else 0.0)
    return paid, np.where(piece.free, multiplier * follower_cost, np.inf)


@dataclass(frozen=True, eq=False)
class _Node:
    """A box, with what its parent learned: the leader's reach, the follower's budget and that budget's multiplier."""

    box: PriceBox
    reach: Reach | None = None
    budget: Budget | None = None
    multiplier: float = 0.0


@dataclass(frozen=True, eq=False)
class _Relaxed:
    """A node's LP with the budget priced at ``multiplier``. ``overspent`` is the slope of the bound by that."""

    bound: float
    purchase: Purchase
    reduced_cost: Floats
    extra_cost: Floats
    multiplier: float
    overspent: float


class _Tree:
    """``assumed_floor`` is the least cost of what a reach has left out."""

    def __init__(self, trials: Trials, task: SearchTask) -> None:
        self.trials, self.task, self.own = trials, task, task.procurement
        # LPs of its own, so that trying a piece does not spoil their bases.
        self.lp, self.undoing = LeaderLp.alone(self.own, task.exchange_cost), Undoing(self.own)
        self.prices, self.assumed_floor = ShadowPrices(self.own), math.inf

    @property
    def work(self) -> float:
        return self.lp.work + self.undoing.follower.work + self.trials.lp.work + self.trials.follower.work

    @property
    def cutoff(self) -> float:
        return self.trials.cost - self.task.tolerance

    def visit(self, node: _Node, *, with_trial: bool) -> tuple[float, list[_Node]]:
        """The node's bound, and its parts if it needs a closer look."""
        if (box := self.prices.narrowed(node.box)) is None:
            return math.inf, []
        node, relaxed = self.tightened(replace(node, box=box))
        box = node.box
        if relaxed is None or relaxed.bound >= self.cutoff:
            return math.inf if relaxed is None else relaxed.bound, []
        if (reaction := self.trials.follower.react(relaxed.purchase.leader)) is None:
            return relaxed.bound, []
        taken = relaxed.purchase.follower[: self.own.offer_count]
        is_response = self.own.follower_cost @ taken <= reaction.cost + SLACK
        if is_response or with_trial:
            self.trials.try_piece(replace(self.own.piece_at(reaction.shadow_prices), barred=box.barred))
        if relaxed.bound >= self.cutoff:
            return relaxed.bound, []
        total = relaxed.purchase.total
        if boxes := ([] if is_response else self.prices.split(box, total, taken, reaction)) or self.split_sides(
            box, total
        ):
            return relaxed.bound, [replace(node, box=part) for part in boxes]
        return relaxed.bound, [replace(node, box=part) for part in self.prices.split_widest(box, node.budget)]

    def tightened(self, node: _Node) -> tuple[_Node, _Relaxed | None]:
        """A better bound shortens the leader's reach, which lowers the budget and leaves fewer rows that can bind.

        That goes on for as long as the gap shrinks quickly.
        """
        while True:
            old, reach, rows, piece = node.budget, node.reach, node.box.high > 0, self.prices.relaxation(node.box)
            is_stale = old is None or (old.rows & ~rows).any() or (reach and reach.gap < RENEWED_AT * old.gap)
            if reach is not None and is_stale and piece.free.any():
                node = replace(node, budget=self.undoing.budget(rows, reach) or old)
            relaxed = self.best_multiplier(piece, node.budget, node.multiplier)
            if relaxed is None or not relaxed.bound < self.cutoff < math.inf:
                return node, relaxed
            new, self.assumed_floor = Reach(relaxed.extra_cost, self.cutoff - relaxed.bound), self.cutoff
            box = self.prices.within_reach(node.box, piece, relaxed.purchase.total, relaxed.reduced_cost, new.gap)
            if reach is not None and new.gap >= RENEWED_AT * reach.gap and (box.high > 0).sum() >= FEWER * rows.sum():
                return replace(node, box=box, reach=new, multiplier=relaxed.multiplier), relaxed
            node = replace(node, box=box, reach=new, multiplier=relaxed.multiplier)

    def best_multiplier(self, piece: Piece, budget: Budget | None, first: float) -> _Relaxed | None:
        """The bound is concave in it, so tangents from both sides close in on the best."""
        if (last := self.relaxed(piece, budget, first if budget else 0.0)) is None or budget is None:
            return last
        best, below, above = last, None, None
        for _ in range(MULTIPLIERS_TRIED):
            below, above = (last, above) if last.overspent > 0 else (below, last)
            if best.bound >= self.cutoff or (above is not None and above.multiplier == 0):
                break
            if below and above:
                rise = (
                    above.bound - below.bound + below.overspent * below.multiplier - above.overspent * above.multiplier
                )
                multiplier = rise / (below.overspent - above.overspent)
                hoped = below.bound + below.overspent * (multiplier - below.multiplier)
                if hoped - best.bound < WORTH_ANOTHER * (self.cutoff - best.bound):
                    break
            else:
                multiplier = (
                    (2 * last.multiplier or FIRST_MULTIPLIER)
                    if below
                    else last.multiplier / 4 * (last.multiplier > 0.01)
                )
            if (last := self.relaxed(piece, budget, max(multiplier, 0.0))) is None:
                break
            best = max(best, last, key=lambda own: own.bound)
        return best

    def relaxed(self, piece: Piece, budget: Budget | None, multiplier: float) -> _Relaxed | None:
        own, count = self.own, self.own.offer_count
        paid, free = _priced_costs(own, piece, budget, multiplier)
        if (point := self.lp.relaxed([piece], cost := np.minimum(paid, free))) is None:
            return None
        total, by_follower = point.totals[0], free <= paid
        purchase = Purchase(total * ~by_follower, total * by_follower)
        reduced = cost + self.task.exchange_cost - point.prices @ own.slope
        extra_cost = paid - cost + reduced.clip(min=0.0) * ~piece.forced
        if budget is None:
            return _Relaxed(point.objective, purchase, reduced, extra_cost, 0.0, 0.0)
        overspent = own.follower_cost @ purchase.follower[:count] - budget.base - budget.slope @ purchase.leader
        return _Relaxed(
            point.objective - multiplier * budget.base,
            purchase,
            reduced,
            extra_cost,
            multiplier,
            float(overspent) - SLACK,
        )

    def split_sides(self, box: PriceBox, total: Floats) -> list[PriceBox]:
        both = self.own.used_by_side(total).min(axis=0)
        if both.max(initial=0.0) <= NEGLIGIBLE_AMOUNT:
            return []
        in_group = self.own.group == both.argmax()
        return [replace(box, barred=box.barred | (in_group & (self.own.side == side))) for side in (False, True)]
