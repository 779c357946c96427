"""Shapley values: exact for a few players, and sampled to a precision for many."""

import math
from dataclasses import dataclass

import numpy as np

from decomposition.errors import InputError
from decomposition.pool import LocalPool, Pool
from decomposition.problem import Floats
from decomposition.shapley.coalitions import Game, Ledger, alike_first, gray_code
from decomposition.shapley.estimate import estimate
from decomposition.shapley.sample import PairSample

EXACT_UP_TO, MOST_EXACT_PLAYERS, MOST_PLAYERS = 16, 20, 1000
FIRST_PAIRS_PER_PLAYER, FEWEST_PAIRS_PER_PLAYER = 8, 2


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapleyValues:
    """By player, and by output if the game has several. They sum to ``total``: all players' value less nobody's.

    ``precise`` is false if sampling stopped short of its precision. ``solves`` counts the coalitions.
    """

    values: Floats
    std_errors: Floats
    total: Floats
    exact: bool
    precise: bool
    solves: int


def shapley_values(
    game: Game,
    players: int,
    pool: Pool | None = None,
    *,
    exact: bool | None = None,
    precision: float | Floats = 1e-3,
    most_solves: int = 100_000,
    seed: int = 0,
    deadline: float = math.inf,
) -> ShapleyValues:
    """``game`` takes a batch of coalitions, one row of booleans each, and gives one value or one row for each.

    Up to 16 players are ``exact`` by default. Sampling stops when every standard error is at most ``precision``
    times the sum of the values' sizes, or at ``most_solves``. At the ``deadline``, as in ``time.time()``, the last
    estimate is returned; the first is always made.
    """
    exact = players <= EXACT_UP_TO if exact is None else exact
    if not 1 <= players <= (most := MOST_EXACT_PLAYERS if exact else MOST_PLAYERS):
        raise InputError(
            f"players: {players} is not between 1 and {most:,} for {'exact' if exact else 'sampled'} values."
        )
    if not exact and most_solves < (fewest := min(2 * FEWEST_PAIRS_PER_PLAYER * players + 2, 2**players)):
        raise InputError(f"most_solves: {players} players need at least {fewest}, not {most_solves}.")
    if not (np.asarray(precision) >= 0).all():
        raise InputError(f"precision: {precision} is not at least 0.")
    ledger = Ledger(game, pool or LocalPool())
    found = _enumerated(ledger, players, deadline if players > 3 else math.inf) if exact or players < 4 else None
    found = found or _sampled(ledger, players, precision, most_solves, seed, deadline)
    values, errors, total = (array[..., 0] if ledger.single else array for array in found)
    precise = _shortfall(*found[:2], precision) <= 1
    return ShapleyValues(
        values=values,
        std_errors=errors,
        total=total,
        exact=len(ledger) == 2**players,
        precise=precise,
        solves=len(ledger),
    )


def _enumerated(ledger: Ledger, players: int, deadline: float) -> tuple[Floats, Floats, Floats] | None:
    ranks = np.arange(2**players)
    if (in_gray_order := ledger.solve(gray_code(ranks, players), deadline)) is None:
        return None
    worth, sizes = in_gray_order[np.argsort(ranks ^ (ranks >> 1))], np.bitwise_count(ranks)
    weights, values = np.array([1 / (players * math.comb(players - 1, size)) for size in range(players)]), []
    for player in range(players):
        others = ranks[ranks >> player & 1 == 0]
        values.append(weights[sizes[others]] @ (worth[others | 1 << player] - worth[others]))
    return np.array(values), np.zeros((players, worth.shape[1])), worth[-1] - worth[0]


def _sampled(
    ledger: Ledger, players: int, precision: float | Floats, most_solves: int, seed: int, deadline: float
) -> tuple[Floats, Floats, Floats]:
    ends = ledger.solve(np.array([[False] * players, [True] * players]))
    assert ends is not None
    total, sample, most_pairs = ends[1] - ends[0], PairSample(players, seed), max(most_solves // 2 - 1, 2 * players)
    pairs, differences = FIRST_PAIRS_PER_PLAYER * players, None
    watched = np.broadcast_to(np.isfinite(precision), total.shape)
    while True:
        larger = sample.grown(min(pairs, most_pairs))
        both = np.vstack([larger.coalitions, ~larger.coalitions])
        if ledger.solve(alike_first(both), math.inf if differences is None else deadline) is None:
            break
        sample, differences = larger, np.subtract(*np.vsplit(np.asarray(ledger.solve(both)), 2))
        values, errors = _estimates(sample, differences[:, watched], total[watched])
        shortfall = _shortfall(values, errors, np.broadcast_to(precision, total.shape)[watched])
        if shortfall <= 1 or sample.complete or pairs >= most_pairs:
            break
        # Errors fall at least with the square root. Small steps would let a lucky estimate end the sampling.
        pairs = int(pairs * np.clip(shortfall**2, 1.5, 3.0))
    assert differences is not None
    return *_estimates(sample, differences, total), total


def _estimates(sample: PairSample, differences: Floats, totals: Floats) -> tuple[Floats, Floats]:
    """Values and errors, by player and output."""
    by_output = [estimate(sample, column, total) for column, total in zip(differences.T, totals, strict=True)]
    values, errors = np.reshape(by_output, (len(totals), 2, sample.players)).transpose(1, 2, 0)
    return values, errors


def _shortfall(values: Floats, errors: Floats, precision: float | Floats) -> float:
    """How many times too large the worst error is."""
    sizes = np.abs(values).sum(axis=0)
    worst = np.divide(errors.max(axis=0), sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    return float((worst / np.maximum(precision, 1e-13)).max(initial=0.0))
