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

    Up to 16 players are ``exact`` by default, whatever ``most_solves``. Sampling stops at that, or when every
    standard error is at most ``precision`` times the sum of the values' sizes. At the ``deadline``, as in
    ``time.time()``, the last estimate is returned; the first is always made.
    """
    if not isinstance(players, int | np.integer):
        raise InputError(f"players: must be their number, not {players!r}.")
    exact = players <= EXACT_UP_TO if exact is None else exact
    if not 1 <= players <= (most := MOST_EXACT_PLAYERS if exact else MOST_PLAYERS):
        kind = "exact" if exact else "sampled"
        raise InputError(f"players: {players} is not between 1 and {most:,} for {kind} values.")
    if not exact and most_solves < (fewest := min(2 * FEWEST_PAIRS_PER_PLAYER * players + 2, 2**players)):
        raise InputError(f"most_solves: {players} players need at least {fewest}, not {most_solves}.")
    ledger, ends = Ledger(game, pool or LocalPool()), np.array([[False] * players, [True] * players])
    ledger.solve(ends)
    total = np.diff(ledger.values(ends), axis=0)[0]
    if np.shape(precision) not in ((), total.shape) or not (np.asarray(precision) >= 0).all():
        raise InputError(f"precision: must be one number from 0, or one for each of the game's {len(total)} outputs.")
    # Fewer than four players have too few pairs to sample.
    everyone = gray_code(np.arange(2**players), players) if exact or players < 4 else None
    if everyone is not None and ledger.solve(everyone, deadline if players >= 4 else math.inf):
        values, precise = _from_all(ledger, players), True
        errors: Floats = np.zeros(values.shape)
    else:
        precisions = np.broadcast_to(precision, total.shape)
        values, errors, precise = _sampled(ledger, PairSample(players, seed), total, precisions, most_solves, deadline)
    values, errors, total = (array[..., 0] if ledger.single else array for array in (values, errors, total))
    solves = len(ledger)
    return ShapleyValues(
        values=values, std_errors=errors, total=total, exact=solves == 2**players, precise=precise, solves=solves
    )


def _from_all(ledger: Ledger, players: int) -> Floats:
    members = np.arange(2**players)
    worth, sizes = ledger.values((members[:, None] >> np.arange(players) & 1).astype(bool)), np.bitwise_count(members)
    weights, values = np.array([1 / (players * math.comb(players - 1, size)) for size in range(players)]), []
    for player in range(players):
        others = members[members >> player & 1 == 0]
        values.append(weights[sizes[others]] @ (worth[others | 1 << player] - worth[others]))
    return np.array(values)


def _sampled(
    ledger: Ledger, sample: PairSample, total: Floats, precisions: Floats, most_solves: int, deadline: float
) -> tuple[Floats, Floats, bool]:
    """Values and errors by player and output, and whether they are as precise as asked."""
    pairs, most_pairs = FIRST_PAIRS_PER_PLAYER * sample.players, max(most_solves // 2 - 1, 2 * sample.players)
    watched = np.flatnonzero(np.isfinite(precisions)).tolist()
    while True:
        larger = sample.grown(min(pairs, most_pairs))
        both = alike_first(np.vstack([larger.coalitions, ~larger.coalitions]))
        if not ledger.solve(both, deadline if len(sample) else math.inf):
            break
        sample, differences = larger, ledger.values(larger.coalitions) - ledger.values(~larger.coalitions)
        found = {k: estimate(sample, differences[:, k], total[k], thorough=True) for k in watched}
        shortfall = max((_shortfall(*found[k], differences[:, k], precisions[k]) for k in watched), default=0.0)
        if shortfall <= 1 or sample.complete or pairs >= most_pairs:
            break
        # Errors fall at least with the square root. Small steps would let a lucky estimate end the sampling.
        pairs = int(pairs * np.clip(shortfall**2, 1.5, 3.0))
    by_output = [
        found.get(k) or estimate(sample, differences[:, k], own, thorough=False) for k, own in enumerate(total)
    ]
    values, errors = np.transpose(by_output, (1, 2, 0))
    return values, errors, shortfall <= 1


def _shortfall(values: Floats, errors: Floats, differences: Floats, precision: float) -> float:
    """How many times too large the worst error of one output is. Values of zero are held to the game's own scale."""
    size = float(max(np.abs(values).sum(), np.abs(differences).mean()))
    return float(errors.max()) / size / max(precision, 1e-13) if size else 0.0
