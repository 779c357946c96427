"""Fit the generator to a history, and draw scenarios from it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from coordination.scenarios.chains import CoupledChains, fit_mixture
from coordination.scenarios.history import DAYS, HOURS, Calendar, History
from coordination.scenarios.marginals import Marginals, fit_marginals, normal_scores
from coordination.scenarios.slices import Slices, find_slices
from coordination.scenarios.statistics import correlation
from coordination.scenarios.transitions import MEMORY, Transitions, fit_transitions
from decomposition.pool import Pool
from decomposition.problem import Bools, Floats, Ints

ALIKE = 0.95
HOURS_PER_TASK = 100_000
TRIAL_RUNS, TRIAL_SHOCKS, TRIAL_HOURS = 32, 30_000, (DAYS * HOURS, 2 * DAYS * HOURS)
WIDEST_SPREAD = 1.3  # of a normal score
LEVELS = ndtr(np.linspace(-3.6, 3.6, 49))
SMOOTHING_RANGE = (-1.5, 0.75)


@dataclass(frozen=True, eq=False)
class Variable:
    """From a walk's scores to values.

    ``smoothing`` is the share by which a score moves towards its neighbours' mean, and ``scores`` holds by hour of the
    day those that then lie at the ``LEVELS``.
    """

    slices: Slices
    marginals: Marginals
    smoothing: float = 0.0
    scores: Floats | None = None

    def varies(self, calendar: Calendar) -> Bools:
        return self.marginals.varies[self.slices.at(calendar)]

    def values(self, walked: Floats, calendar: Calendar) -> Floats:
        """By hour and run."""
        assert self.scores is not None
        smoothed, levels = _smoothed(walked, self.smoothing), np.zeros(walked.shape)
        for hour in range(HOURS):
            levels[calendar.hour == hour] = np.interp(smoothed[calendar.hour == hour], self.scores[hour], LEVELS)
        return self.marginals.values(self.slices.at(calendar)[:, None], levels)

    def calibrated(self, walked: Floats, calendar: Calendar, smoothing: float) -> "Variable":
        """So that the levels of these walks are uniform, and each slice gets its own distribution."""
        smoothed, varies = _smoothed(walked, smoothing), self.varies(calendar)
        by_hour = [smoothed[(calendar.hour == hour) & varies] for hour in range(HOURS)]
        scores = [np.quantile(own if own.size else smoothed[::HOURS], LEVELS) for own in by_hour]
        return replace(self, smoothing=smoothing, scores=np.array(scores))


@dataclass(frozen=True, eq=False)
class Generator:
    variables: list[Variable]
    transitions: Transitions
    chains: CoupledChains

    def walk(self, calendar: Calendar, shocks: Floats, rng: np.random.Generator) -> Floats:
        varies = np.column_stack([variable.varies(calendar) for variable in self.variables])
        return self.transitions.walk(calendar.hour, varies, shocks, rng)

    def shocks(self, count: int, rng: np.random.Generator) -> Floats:
        return self.chains.target.normal_scores(self.chains.draw(count, rng))


def fit_generator(history: History, seed: int, pool: Pool, alike: float = ALIKE) -> Generator:
    known, rng = history.known, np.random.default_rng([seed, 1])
    calendar, rows = history.calendar.take(known), np.flatnonzero(known)
    fitted = pool.map(_fit_variable, [(values, calendar, alike) for values in history.values[known].T])
    variables, scores = [variable for variable, _ in fitted], np.column_stack([own for _, own in fitted])
    varies = np.column_stack([variable.varies(calendar) for variable in variables])
    unbroken = np.append(np.zeros(MEMORY, dtype=bool), rows[MEMORY:] - rows[:-MEMORY] == MEMORY)
    transitions, shocks = fit_transitions(scores, calendar.hour, varies, unbroken)
    generator = Generator(variables, transitions, CoupledChains.tuned(fit_mixture(shocks, rng), rng))
    trial = calendar.take(np.resize(np.arange(len(calendar))[-TRIAL_HOURS[1] :], np.clip(len(calendar), *TRIAL_HOURS)))
    generator, walked = _kept_from_drifting(generator, trial, rng)
    targets = [correlation(values[None], values[None], 1) for values in history.values.T]
    tasks = [(variable, walked[:, :, k], trial, targets[k]) for k, variable in enumerate(variables)]
    return replace(generator, variables=pool.map(_match_persistence, tasks))


def generate(generator: Generator, calendar: Calendar, count: int, seed: int, pool: Pool) -> Floats:
    """By scenario, hour and variable; the same on any pool."""
    size = max(HOURS_PER_TASK // len(calendar), 1)
    tasks = [(generator, calendar, min(size, count - first), [seed, 2, first]) for first in range(0, count, size)]
    return np.concatenate(pool.map(_generate_some, tasks))


def _kept_from_drifting(generator: Generator, trial: Calendar, rng: np.random.Generator) -> tuple[Generator, Floats]:
    """A short history with a trend can give walks that spread without end. Gives the last trial's walks too."""
    shocks = rng.choice(generator.shocks(TRIAL_SHOCKS, rng), (len(trial), TRIAL_RUNS))
    for damping in (0.002, 0.006, 0.02, 0.06, 0.2, 0.0):
        walked = generator.walk(trial, shocks, rng)
        if not (drifts := np.sqrt((walked[len(trial) // 2 :] ** 2).mean(axis=(0, 1))) > WIDEST_SPREAD).any():
            break
        expectation = generator.transitions.expectation * (1 - damping * drifts)
        generator = replace(generator, transitions=replace(generator.transitions, expectation=expectation))
    return generator, walked


def _generate_some(task: tuple[Generator, Calendar, int, list[int]]) -> Floats:
    generator, calendar, count, seed = task
    rng = np.random.default_rng(seed)
    walked = generator.walk(
        calendar, generator.shocks(len(calendar) * count, rng).reshape(len(calendar), count, -1), rng
    )
    return np.dstack([variable.values(walked[:, :, k], calendar).T for k, variable in enumerate(generator.variables)])


def _fit_variable(task: tuple[Floats, Calendar, float]) -> tuple[Variable, Floats]:
    values, calendar, alike = task
    slices = find_slices(values, calendar, alike)
    numbers: Ints = slices.at(calendar)
    return Variable(slices, fit_marginals(values, numbers, max(len(slices), 1))), normal_scores(values, numbers)


def _match_persistence(task: tuple[Variable, Floats, Calendar, float]) -> Variable:
    """Ranks say little of spikes, which decide a price's correlation from hour to hour. Bisect for the history's."""
    variable, walked, calendar, target = task
    (low, high), smoothing = SMOOTHING_RANGE, 0.0
    for _ in range(7):
        variable = variable.calibrated(walked, calendar, smoothing)
        values = variable.values(walked, calendar).T
        if not abs(error := correlation(values, values, 1) - target) > 0.005:
            break
        low, high = (low, smoothing) if error > 0 else (smoothing, high)
        smoothing = (low + high) / 2
    return variable


def _smoothed(walked: Floats, share: float) -> Floats:
    padded = np.pad(walked, ((1, 1), (0, 0)), mode="edge")
    return walked + share * ((padded[2:] + padded[:-2]) / 2 - walked)
