"""Shapley values from a sample of pairs, by regression with control variates.

With z = 1 for a member and -1 for the rest, the Shapley values are twice the slopes of the best linear fit to
(v(S) - v(not S)) / 2 under the Shapley kernel (Charnes et al., 1988; Covert and Lee, 2021). So interactions of two
players cause no error. Most of the others come from players who draw on one pool, and so depend on a weighted sum of
z. Sines of such sums join the fit: their own Shapley values are known exactly, and what they explain adds no error.
"""

import numpy as np
from scipy import linalg

from decomposition.problem import Floats
from decomposition.shapley.sample import PairSample

PAIRS_PER_TERM = 6
MOST_WAVES = 10
NEGLIGIBLE = 1e-9


def estimate(sample: PairSample, differences: Floats, total: float) -> tuple[Floats, Floats]:
    """The values and their standard errors, from v(S) - v(not S) by pair, and from v(all) - v(none)."""
    signs = 2.0 * sample.coalitions - 1.0
    # A game that depends on the size alone, and is zero for all and for none, gives every player nothing.
    by_size = signs.mean(axis=1, keepdims=True)
    rough, errors = _fit(sample, signs, differences, total, by_size)
    waves = _waves(rough, len(signs) // PAIRS_PER_TERM - signs.shape[1] // 3)
    if not len(waves):
        return rough, errors
    controls = np.sin(signs @ waves.T) - signs @ shapley_of_sines(waves).T / 2
    return _fit(sample, signs, differences, total, np.hstack([by_size, controls]))


def shapley_of_sines(waves: Floats) -> Floats:
    """Of the games sin(wave @ z), one per row, by Owen's integral. Its integrand is a polynomial."""
    nodes, weights = np.polynomial.legendre.leggauss(waves.shape[1] // 2 + 1)
    means = np.cos(waves)[:, None] + 1j * nodes[:, None] * np.sin(waves)[:, None]
    ones = np.ones((*means.shape[:2], 1))
    before = np.cumprod(np.concatenate([ones, means[..., :-1]], axis=2), axis=2)
    after = np.cumprod(np.concatenate([ones, means[..., :0:-1]], axis=2), axis=2)[..., ::-1]
    return np.sin(waves) * (weights @ (before * after)).real


def _waves(values: Floats, room: int) -> Floats:
    """Waves along the rough values and along the size; then, for each player, one that lets its slope vary."""
    players, size = len(values), np.abs(values).sum()
    if room < 1 or size == 0:
        return np.empty((0, players))
    along, even = np.pi / 2 * values / size, np.full(players, np.pi / 2 / players)
    waves = [k * along for k in range(1, MOST_WAVES + 1)]
    waves[4:4] = [even, 2 * even, 3 * even, along + 2 * even, 2 * along + even]
    for k in (2, 4):
        if room >= len(waves) + players:
            waves += list(k * along + np.pi / 2 * np.eye(players))
    return np.array(waves[:room])


def _fit(
    sample: PairSample, signs: Floats, differences: Floats, total: float, controls: Floats
) -> tuple[Floats, Floats]:
    """The values sum to the total by construction. Errors are the jackknife's, less what whole strata make certain."""
    players, roots = signs.shape[1], np.sqrt(sample.weights)
    balanced = linalg.null_space(np.ones((1, players)))
    linear = roots[:, None] * (signs @ balanced)
    # Only the directions that the controls really have; waves are nearly dependent.
    spanned, strengths, _ = np.linalg.svd(roots[:, None] * controls, full_matrices=False)
    design = np.hstack([linear, spanned[:, strengths > NEGLIGIBLE * np.linalg.norm(roots)]])
    inverse, target = np.linalg.pinv(design, rtol=1e-10), roots * (differences - total * signs.mean(axis=1))
    residuals = target - design @ (inverse @ target)
    left_out = residuals / np.maximum(1 - np.einsum("ij,ji->i", design, inverse), 1e-3)
    influence = balanced @ inverse[: players - 1]
    return total / players + influence @ target, np.sqrt(np.square(influence * left_out) @ sample.unseen_shares)
