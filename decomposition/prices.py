"""Price decomposition (Dantzig-Wolfe) of many independent parts that share a few rows.

Parts come in groups, and a group's answer to the prices is one column, so the master stays small. Prices are
found on a few groups first, scaled up to stand for all. So groups should be alike: deal the parts out evenly. A
group comes in pieces, so that a round of a few groups has work for many workers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from decomposition.highs import Solver
from decomposition.pool import LocalPool, Pool
from decomposition.price_master import PriceMaster, size_of
from decomposition.problem import Floats, Ints, LinearProblem, Solution
from decomposition.progress import Bounds, Control

GROWTH_OF_SAMPLE = 10
SMALLEST_SAMPLE = 50  # parts; fewer say too little about the prices
FIRST_STEP = 0.3  # the box around the best prices, as a share of their size
STEP_AFTER_A_SAMPLE = 0.05
SMALLEST_STEP = 0.01
GOOD_FORESIGHT = 0.1
SAMPLE_ROUNDS_PER_ROW = 3
SAMPLE_PRECISION = 30  # how much finer than its likely error a sample is solved
TURNS, MOST_TURNS = 10, 30
# The master's prices jump between the corners of their box. Answers near the optimum mix better, so the next
# prices go only this share of the way there: from the best so far, and in turns from the last turn's.
PACE, PACE_OF_TURNS = 0.5, 0.2
SETTLED_GAIN = 0.1  # a turn that gains less than this share of what the bound could, calls for a full round


@dataclass(frozen=True, eq=False)
class Answer:
    """A feasible ``x`` of a group or a piece, its own cost, and what it adds to the shared rows.

    ``floor`` is a proven lower bound on ``cost - prices @ exchange`` over all that the group could do.
    """

    x: Floats
    cost: float
    exchange: Floats
    floor: float


class Piece(Protocol):
    """Independent parts whose feasible sets are convex and not empty. A piece is one task for a worker."""

    def __len__(self) -> int:
        """How many parts it has."""

    def respond(self, prices: Floats) -> Answer:
        """Minimise the own cost less ``prices @ exchange``."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedProblem:
    """Groups add their exchanges to the ``rows`` of a master LP whose columns are bounded.

    ``ceiling`` is a cost that no solution exceeds: a bound above it proves that there is none.
    """

    master: LinearProblem
    rows: Ints
    groups: Sequence[Sequence[Piece]]
    ceiling: float

    def parts_in(self, groups: int) -> int:
        """In the first so many."""
        return sum(len(piece) for group in self.groups[:groups] for piece in group)


@dataclass
class _State:
    """Every answer so far, as (group, answer); the prices with the best bound; and the box around them."""

    prices: Floats
    step: float
    columns: list[tuple[int, Answer]] = field(default_factory=list)

    def move(self, prices: Floats, gained: float, hoped_for: float) -> None:
        """Widen the step where the master foresaw the bound's gain well, and narrow it where the bound fell."""
        if gained <= 0:
            self.step = max(self.step / 1.5, min(self.step, SMALLEST_STEP * float(np.abs(self.prices).max())))
            return
        if gained > GOOD_FORESIGHT * hoped_for:
            self.step *= 2
        self.prices = prices


def solve_by_prices(
    problem: SharedProblem,
    prices: Floats,
    pool: Pool | None = None,
    control: Control | None = None,
    *,
    near: bool = False,
) -> Solution:
    """Start from ``prices``; ``near`` says that they come from an almost equal problem.

    The solution lists the master's columns and then each group's ``x``. Its ``prices`` are the shared rows'.
    """
    pool, control = pool or LocalPool(), control or Control()
    size = size_of(prices)
    state = _State(prices, size * (STEP_AFTER_A_SAMPLE if near else FIRST_STEP))
    count = len(problem.groups)
    samples = [
        count // GROWTH_OF_SAMPLE**power or 1 for power in range(round(math.log(count, GROWTH_OF_SAMPLE)), 0, -1)
    ]
    samples = [groups for groups in samples if problem.parts_in(groups) >= SMALLEST_SAMPLE]
    rounds = SAMPLE_ROUNDS_PER_ROW * max(len(prices), 20)
    for groups in samples[-1:] if near else samples:
        # A sample's optimum is only a guess at the whole's, so a rough one will do.
        rough = replace(
            control, on_iteration=None, relative_gap=control.relative_gap * count / groups / SAMPLE_PRECISION
        )
        before, sample = state.prices, _converge(problem, groups, state, pool, Bounds(rough), rounds)
        if sample.status == "infeasible":
            # The prices that prove it for the sample, made steeper, usually prove it for all in one round.
            probe = _converge(problem, count, _State(10 * state.prices, state.step), pool, Bounds(rough), 1)
            if probe.status == "infeasible":
                return probe
            state.prices, state.step = before, size * FIRST_STEP
        elif sample.x is not None:
            state.step = size_of(state.prices) * STEP_AFTER_A_SAMPLE
    solution = _converge(problem, count, state, pool, Bounds(control), math.inf)
    return replace(solution, prices=state.prices)


def _converge(problem: SharedProblem, count: int, state: _State, pool: Pool, bounds: Bounds, rounds: float) -> Solution:
    """Solve the problem in which the first ``count`` groups are scaled up to stand for all.

    Only a round of all groups proves a bound, but a good mix needs many more answers than a good bound does.
    So groups take turns to answer, for as long as they still find much to gain.
    """
    groups, everyone = problem.groups[:count], list(range(count))
    scale = problem.parts_in(len(problem.groups)) / problem.parts_in(count)
    stride = min(TURNS, count // 2)
    prices, asked, turns_taken = state.prices, everyone, 0
    proposed: Floats = np.full(len(prices), np.nan)
    master, hoped = PriceMaster(problem.master, problem.rows, count, scale), math.inf
    weights: Floats | None = None
    while not bounds.closed and not bounds.control.expired and bounds.iterations < rounds:
        answers = _answers([groups[group] for group in asked], prices, pool)
        state.columns += zip(asked, answers, strict=True)
        floors = scale * np.array([answer.floor for answer in answers])
        if asked is everyone:
            bound = _master_floor(problem, prices) + float(floors.sum())
            if bound > problem.ceiling:
                state.prices = prices
                return Solution("infeasible", math.inf, math.inf, None)
            state.move(prices, bound - bounds.bound, hoped - bounds.bound)
            bounds.prove(bound)
        gain = float((master.least_costs(prices)[asked] - floors).sum()) * count / len(asked)
        master.add([(group, answer.cost, answer.exchange) for group, answer in state.columns[master.answers :]])
        last, before, (proposed, hoped) = prices, proposed, master.prices_near(state.prices, state.step)
        start, pace = state.prices if asked is everyone else last, PACE if stride < 2 else PACE_OF_TURNS
        # A proposal that the answers did not change must be tried as it is.
        prices = proposed if _same(proposed, before) else start + pace * (proposed - start)
        if hoped < bounds.objective and (mix := master.best_mix(state.prices)) and mix[0] < bounds.objective:
            bounds.offer(mix[0], mix[1])
            weights = mix[2]
        bounds.log()
        if asked is everyone and _same(prices, last):
            break  # no answer can be new: what is left of the gap is the groups' own
        turns_taken = 0 if asked is everyone else turns_taken + 1
        allowed = bounds.objective - bounds.cutoff if bounds.x is not None else 0.0
        due = turns_taken >= MOST_TURNS or (
            turns_taken > 0 and gain < max(SETTLED_GAIN * (hoped - bounds.bound), allowed / 3)
        )
        asked = everyone if due or stride < 2 else everyone[bounds.iterations % stride :: stride]
    if weights is None or bounds.x is None:
        return bounds.solution()
    return replace(bounds.solution(), x=np.concatenate([bounds.x, *_mixed(state.columns, weights, count)]))


def _same(prices: Floats, others: Floats) -> bool:
    return np.allclose(prices, others, rtol=1e-12, atol=0.0)


def _answers(groups: list[Sequence[Piece]], prices: Floats, pool: Pool) -> list[Answer]:
    answers = iter(pool.map(_respond, [(piece, prices) for group in groups for piece in group]))
    return [
        Answer(
            np.concatenate([one.x for one in own]),
            sum(one.cost for one in own),
            np.sum([one.exchange for one in own], axis=0),
            sum(one.floor for one in own),
        )
        for own in ([next(answers) for _ in group] for group in groups)
    ]


def _respond(task: tuple[Piece, Floats]) -> Answer:
    return task[0].respond(task[1])


def _mixed(columns: list[tuple[int, Answer]], weights: Floats, count: int) -> list[Floats]:
    mixes: list[list[tuple[float, Floats]]] = [[] for _ in range(count)]
    for weight, (group, answer) in zip(weights.tolist(), columns, strict=False):
        if weight > 0:
            mixes[group].append((weight, answer.x))
    return [mix[0][1] if len(mix) == 1 else np.average([x for _, x in mix], 0, [w for w, _ in mix]) for mix in mixes]


def _master_floor(problem: SharedProblem, prices: Floats) -> float:
    """The master's part of the bound: its least cost when it buys and sells the shared rows at these prices."""
    master, rows = problem.master, problem.rows
    priced = np.abs(prices) > 1e-12
    limits = np.where(prices > 0, master.row_lower[rows], master.row_upper[rows])
    own = master.part(np.setdiff1d(np.arange(master.row_count), rows), np.arange(master.column_count))
    solver = Solver(replace(own, cost=master.cost - prices @ master.matrix[rows], offset=master.offset))
    if solver.solve() == "infeasible":
        return math.inf
    return solver.objective + float(prices[priced] @ limits[priced])
