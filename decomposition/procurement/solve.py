"""Solve procurements under a master: by branch and price where all are small, and else piece by piece."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from decomposition.bilevel.branch_and_price import solve_blocks
from decomposition.bilevel.knowledge import WarmStart
from decomposition.errors import SolverError
from decomposition.pool import Pool
from decomposition.problem import Floats, Ints, Solution
from decomposition.procurement.lps import LeaderLp, Point, piece_after
from decomposition.procurement.problem import Piece, ProcurementProblem, ProcurementSolution
from decomposition.procurement.proof import prove_floor, relax
from decomposition.procurement.shadow_prices import widest_piece
from decomposition.procurement.trials import SearchAnswer, SearchTask, find_piece
from decomposition.progress import Bounds, Control, Effort

MOST_OFFERS_FOR_CLAUSES = 30  # the time of the search over clauses grows exponentially with them
DRAFT_SHARE = 0.15  # of the effort
MOST_ROUNDS = 6
MOST_SINGLE_TRIALS = 8
LEFT_ALONE_SHARE = 0.8  # of the gap: what the blocks with the narrowest gaps may keep without a search
MOST_STATES_NARROWED = 40  # each takes two solves of the whole LP
NARROWED_AGAIN_AT = 0.7  # of the gap
ROOM = 1e-4  # ranges come from LPs, so they are widened by more than those may err


def is_small(problem: ProcurementProblem) -> bool:
    procurements = (block.procurement for block in problem.blocks)
    return all(max(own.offer_count, (own.group >= 0).sum()) <= MOST_OFFERS_FOR_CLAUSES for own in procurements)


def solve_procurements(
    problem: ProcurementProblem,
    pool: Pool,
    control: Control,
    effort: Effort,
    warm: WarmStart | None = None,
    *,
    draft: bool = False,
    guesses: Sequence[Floats] = (),
) -> ProcurementSolution:
    """To the control's gap, or as far as the effort goes. Even without any effort there is a solution.

    A ``draft`` is stopped at a good solution if the proof would take long. ``guesses`` are the leader's purchases
    in a similar problem, by block.
    """
    bound = -math.inf
    if is_small(problem):
        with suppress(SolverError), effort.share(DRAFT_SHARE if draft else 1.0) as allowed:
            found = solve_blocks(problem.as_bilevel, pool, control, warm, draft=draft, effort=allowed)
            if found.x is not None or found.status != "stopped" or control.expired:
                return from_bilevel(problem, found)
            bound = found.bound
    return _PieceSearch(problem, pool, Bounds(control, bound=bound)).run(Effort(0.0) if draft else effort, guesses)


def from_bilevel(problem: ProcurementProblem, found: Solution) -> ProcurementSolution:
    solution = ProcurementSolution(status=found.status, objective=found.objective, bound=found.bound)
    if found.x is None:
        return solution
    x, parts = problem.as_bilevel.split(found.x)
    purchases = [block.procurement.purchase_of(part) for block, part in zip(problem.blocks, parts, strict=True)]
    return replace(solution, x=x, prices=found.prices, purchases=purchases)


@dataclass
class _PieceSearch:
    """With each block held to one piece the problem is an LP. Its prices give better pieces, and a Lagrangian bound.

    ``narrowed`` has the procurements with their states confined to what a better solution could have. ``gaps`` says
    by block how far its floor was below its cost, at the best solution's prices.
    """

    problem: ProcurementProblem
    pool: Pool
    bounds: Bounds
    best: Point = field(init=False)

    def __post_init__(self) -> None:
        self.procurements = [block.procurement for block in self.problem.blocks]
        self.narrowed = list(self.procurements)
        self.whole = self.problem.with_leader_paying()
        self.lp, self.gaps = LeaderLp(self.whole, self.procurements), np.full(len(self.procurements), np.inf)

    def run(self, effort: Effort, guesses: Sequence[Floats] = ()) -> ProcurementSolution:
        bounds, pieces = self.bounds, [own.leader_pays for own in self.procurements]
        has_followers = any(own.offer_count for own in self.procurements)
        with suppress(SolverError):
            if (relaxed := self.lp.relaxed(pieces)) is None:
                return ProcurementSolution(status="infeasible", objective=math.inf, bound=math.inf)
            bounds.prove(-math.inf if has_followers else relaxed.objective)
        if not self.adopt(pieces):
            return ProcurementSolution(status="stopped", objective=math.inf, bound=bounds.bound)
        if has_followers:
            if guesses:
                self.adopt(self.pool.map(piece_after, list(zip(self.procurements, guesses, strict=True))))
            self.repeat(self.find_pieces)
            with suppress(SolverError):
                widest = self.lp.relaxed(self.pool.map(widest_piece, self.procurements))
                bounds.prove(-math.inf if widest is None else widest.objective)
        bounds.log()
        if not effort.is_spent:
            self.repeat(self.prove_roots)
            self.repeat(self.narrow_states)
            self.repeat(lambda: self.prove_roots() or (not bounds.closed and self.prove_open(effort)))
        parts = zip(self.procurements, self.best.pieces, self.best.totals, strict=True)
        return ProcurementSolution(
            status="optimal" if bounds.closed else "stopped",
            objective=bounds.objective,
            bound=min(bounds.bound, bounds.objective),
            x=self.best.x,
            prices=self.best.prices[: self.problem.master.row_count],
            purchases=[own.purchase_in(piece, total) for own, piece, total in parts],
        )

    def repeat(self, improves: Callable[[], bool]) -> None:
        for _ in range(MOST_ROUNDS):
            if self.bounds.closed or self.bounds.control.expired or not improves():
                break

    def find_pieces(self) -> bool:
        tasks = self.tasks()
        costs, freed = self.costs(tasks), [replace(task, state=None) for task in tasks]
        return any(self.adopt_better(dict(enumerate(self.pool.map(find_piece, own))), costs) for own in (tasks, freed))

    def narrow_states(self) -> bool:
        """Priced, a state strays over its whole range. The blocks' relaxations under the master hold it far closer.

        That LP is a bound too. True if it has narrowed the gap so much that another round is worthwhile.
        """
        if (gap := float(self.gaps.sum())) == math.inf:
            return False
        bounds = self.bounds
        relaxations = self.pool.map(relax, [replace(task, tolerance=gap + ROOM) for task in self.tasks()])
        lp, constant = LeaderLp(self.whole, list(self.narrowed)), sum(own.constant for own in relaxations)
        with suppress(SolverError):
            point = lp.relaxed([own.piece for own in relaxations], np.concatenate([own.cost for own in relaxations]))
            bounds.prove(-math.inf if point is None else point.objective + constant)
            if point is None or bounds.closed:
                return False
            blocks = self.open_blocks[:MOST_STATES_NARROWED]
            columns = np.cumsum([len(own.upper) for own in self.procurements])[blocks] - 1
            for index, (low, high) in zip(blocks, lp.ranges(columns, bounds.objective - constant + ROOM), strict=True):
                own = self.narrowed[index]
                self.narrowed[index] = own.with_state_range(
                    max(low - ROOM, own.lower[-1]), min(high + ROOM, own.upper[-1])
                )
        self.repeat(self.prove_roots)
        return float(self.gaps.sum()) < NARROWED_AGAIN_AT * gap

    @property
    def open_blocks(self) -> Ints:
        """Those whose gaps are too wide to be left as they are."""
        order = np.argsort(self.gaps, kind="stable")
        return np.sort(order[np.cumsum(self.gaps[order]) > LEFT_ALONE_SHARE * self.allowed_gap])

    @property
    def allowed_gap(self) -> float:
        return self.bounds.objective - self.bounds.cutoff

    def prove_roots(self) -> bool:
        return self.prove(np.arange(len(self.gaps)), self.allowed_gap / 20, np.zeros(len(self.gaps)), Effort())

    def prove_open(self, effort: Effort) -> bool:
        """They share what the others leave of the gap, and the effort by how wide their gaps are."""
        blocks = self.open_blocks
        need = np.log1p(np.minimum(self.gaps[blocks] / self.allowed_gap, 1e6)) + 1e-9
        gap = 0.98 * self.allowed_gap - float(np.delete(self.gaps, blocks).sum())
        return self.prove(blocks, gap, max(effort.left, 0.0) * need / need.sum(), effort)

    def prove(self, blocks: Ints, gap: float, work: Floats, effort: Effort) -> bool:
        """One round at the best solution's prices. True if it found a better one."""
        bounds, tasks = self.bounds, self.tasks()
        costs, deadline = self.costs(tasks), bounds.control.deadline
        chosen = [
            replace(tasks[index], tolerance=gap / len(blocks), work=own, deadline=deadline)
            for index, own in zip(blocks.tolist(), work.tolist(), strict=True)
        ]
        answers = dict(zip(blocks.tolist(), self.pool.map(prove_floor, chosen), strict=True))
        effort.spend(sum(answer.work for answer in answers.values()))
        self.gaps[blocks] = np.maximum(costs[blocks] - [answer.floor for answer in answers.values()], 0.0)
        bounds.prove(bounds.objective - float(self.gaps.sum()))
        improved = self.adopt_better(answers, costs)
        bounds.log()
        return improved

    def tasks(self) -> list[SearchTask]:
        parts = zip(self.problem.blocks, self.narrowed, self.best.pieces, self.best.totals, strict=True)
        return [
            SearchTask(
                procurement=own,
                exchange_cost=-self.best.prices[block.master_rows] @ block.coupling,
                start=piece,
                state=float(total[-1]),
            )
            for block, own, piece, total in parts
        ]

    def costs(self, tasks: list[SearchTask]) -> Floats:
        """Of each block in the best solution, at its prices."""
        return np.array(
            [
                (task.procurement.cost_in(task.start) + task.exchange_cost) @ total + task.procurement.offset
                for task, total in zip(tasks, self.best.totals, strict=True)
            ]
        )

    def adopt_better(self, answers: Mapping[int, SearchAnswer], costs: Floats) -> bool:
        """All the better pieces at once, or else one at a time: together they may move the prices too far."""
        gains = {index: costs[index] - answer.cost for index, answer in answers.items()}
        better = sorted((index for index, gain in gains.items() if gain > 1e-6), key=lambda index: -gains[index])

        def adopt(chosen: set[int]) -> bool:
            return self.adopt([answers[k].piece if k in chosen else old for k, old in enumerate(self.best.pieces)])

        if not better or adopt(set(better)):
            return bool(better)
        return len(better) > 1 and sum(adopt({index}) for index in better[:MOST_SINGLE_TRIALS]) > 0

    def adopt(self, pieces: list[Piece]) -> bool:
        if (point := self.lp.feasible(pieces)) is None or point.objective > self.bounds.objective - 1e-6:
            return False
        self.best, self.gaps = point, np.full(len(pieces), np.inf)
        self.bounds.offer(point.objective, point.x, point.prices)
        return True
