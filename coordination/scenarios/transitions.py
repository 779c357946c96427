"""How the variables' normal scores move from one hour to the next.

A variable's state is the tenth in which its expected score lies, given the recent scores of all variables. Its
transition matrix gives, for each state, the probability of each class of step from that expectation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri

from coordination.scenarios.history import HOURS, WEEK
from coordination.scenarios.marginals import SCORES, among_scores, normal_scores, read_between
from decomposition.problem import Bools, Floats, Ints

STATES = 10
STATE_EDGES = ndtri(np.arange(1, STATES) / STATES)
CLASS_LEVELS = np.concatenate([[0.0], ndtr(np.linspace(-3.2, 3.2, 33)), [1.0]])
LAGS = np.array([1, 2, 3, 23, 24, 25])
MEMORY = int(LAGS.max())
MEAN_WEIGHTS = 1 / np.array([HOURS, WEEK, 30 * HOURS])
# In hours of evidence: how far an hour's own fit leans on that of all hours, and a state's row on that of all states.
HOUR_PRIOR, STATE_PRIOR = 30.0, 30.0
MOST_STARTS = 500
FURTHEST_SCORE = 5.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Transitions:
    """``expectation`` and ``step_size`` are by hour of the day. ``matrices`` and ``steps`` are by variable and state.

    ``steps`` holds the matrices' quantiles at the normal ``SCORES``. A walk begins at one of the history's moments,
    which ``starts`` lists by hour of the day as the recent scores and their running means.
    """

    expectation: Floats
    step_size: Floats
    matrices: Floats
    steps: Floats
    starts: list[Floats]

    def walk(self, hours: Ints, varies: Bools, shocks: Floats, rng: np.random.Generator) -> Floats:
        """``shocks`` are normal scores by hour, run and variable. Where a variable cannot vary, its score rests."""
        length, runs, count = shocks.shape
        start = rng.choice(self.starts[hours[0]], runs).transpose(1, 0, 2)
        scores, means = np.concatenate([start[:MEMORY], np.zeros(shocks.shape)]), start[MEMORY:]
        variables, weights = np.arange(count), MEAN_WEIGHTS[:, None, None]
        below, share = among_scores(shocks)
        for step, hour in zip(range(length), hours.tolist(), strict=True):
            now = MEMORY + step
            expected = (np.concatenate([scores[now - LAGS], means]) @ self.expectation[hour]).sum(axis=0)
            taken = read_between(self.steps, (variables, STATE_EDGES.searchsorted(expected)), below[step], share[step])
            moved = np.minimum(np.maximum(expected + self.step_size[hour] * taken, -FURTHEST_SCORE), FURTHEST_SCORE)
            scores[now] = np.where(varies[step], moved, scores[now - 1])
            means += weights * (scores[now] - means)
        return scores[MEMORY:]


def fit_transitions(scores: Floats, hours: Ints, varies: Bools, unbroken: Bools) -> tuple[Transitions, Floats]:
    """Also gives the history's own shocks. ``unbroken`` marks the hours with no gap in the day before them."""
    count = scores.shape[1]
    resting = np.maximum.accumulate(np.where(varies, np.arange(len(scores))[:, None], 0), axis=0)
    scores = np.take_along_axis(scores * varies, resting, axis=0)
    means = np.array([lfilter([0, weight], [1, weight - 1], scores, axis=0) for weight in MEAN_WEIGHTS])
    rows = np.flatnonzero(unbroken)
    causes = np.hstack([*scores[rows - LAGS[:, None]], *means[:, rows]])
    expectation, step_size = np.zeros((HOURS, causes.shape[1], count)), np.ones((HOURS, count))
    matrices, steps = np.zeros((count, STATES, len(CLASS_LEVELS) - 1)), np.zeros((count, STATES, len(SCORES)))
    shocks = np.full((len(rows), count), np.nan)
    for variable in np.flatnonzero(varies[rows].sum(axis=0) > STATES).tolist():
        used = varies[rows, variable]
        known, hour, score = causes[used], hours[rows[used]], scores[rows[used], variable]
        common = _ridge(known, score, 1.0)
        for own in range(HOURS):
            expectation[own, :, variable] = common + _ridge(
                known[hour == own], (score - known @ common)[hour == own], HOUR_PRIOR
            )
        expected = (known * expectation[hour, :, variable]).sum(axis=1)
        squares = (score - expected) ** 2
        sizes = (np.bincount(hour, squares, HOURS) + squares.mean() * HOUR_PRIOR) / (
            np.bincount(hour, None, HOURS) + HOUR_PRIOR
        )
        step_size[:, variable] = np.sqrt(sizes) + 1e-12
        taken, state = (score - expected) / step_size[hour, variable], np.searchsorted(STATE_EDGES, expected)
        matrices[variable], steps[variable] = _matrix(state, taken)
        shocks[used, variable] = normal_scores(taken, state)
    starts = []
    for own in range(HOURS):
        moments = rows[hours[rows] == own]
        moments = moments[:: len(moments) // MOST_STARTS + 1]
        starts.append(
            np.hstack([scores[moments[:, None] - np.arange(MEMORY, 0, -1)], means[:, moments].transpose(1, 0, 2)])
        )
    by_cause = expectation.reshape(HOURS, -1, count, count)
    return Transitions(expectation=by_cause, step_size=step_size, matrices=matrices, steps=steps, starts=starts), shocks


def _ridge(causes: Floats, effect: Floats, prior: float) -> Floats:
    return np.linalg.solve(causes.T @ causes + prior * np.eye(causes.shape[1]), causes.T @ effect)


def _matrix(state: Ints, step: Floats) -> tuple[Floats, Floats]:
    edges = np.quantile(step, CLASS_LEVELS)
    counts = np.tile(STATE_PRIOR * np.diff(CLASS_LEVELS), (STATES, 1))
    np.add.at(counts, (state, np.searchsorted(edges[1:-1], step)), 1.0)
    matrix = counts / counts.sum(axis=1, keepdims=True)
    steps = np.array([np.interp(ndtr(SCORES), np.append(0.0, row.cumsum()), edges) for row in matrix])
    # Over a year, the least mean step would carry a persistent variable away.
    return matrix, steps - np.average(steps, axis=1, weights=np.exp(-(SCORES**2) / 2), keepdims=True)
