"""The scenarios, the fitted generator and the trials as tidy tables. docs/scenarios.md describes their columns."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from coordination.scenarios.history import HOURS, History
from coordination.scenarios.statistics import (
    correlation,
    distance_to_nearest,
    spell_hours,
    state_edges,
    steady_state,
    transition_counts,
)
from coordination.studies.scenarios.inputs import ScenarioInputs
from coordination.studies.scenarios.solve import Generated, Trial
from decomposition.problem import Bools, Floats

REAL = "real"
LAGS = (*range(1, 25), *range(26, 73, 2))
SPELL_HOURS = (1, 2, 3, 4, 6, 8, 12, 18, 24, 36, 48, 72, 96)
MOST_DAYS_COMPARED = 400

Row = tuple[Any, ...]
Rows = Callable[[Trial, int, Floats], Iterator[Row]]


def scenario_tables(inputs: ScenarioInputs, generated: Generated) -> dict[str, pd.DataFrame]:
    (count, hours, _), names = generated.values.shape, inputs.history.names
    keys = {
        "scenario": np.repeat(np.arange(count), hours),
        "interval": np.tile(np.arange(hours), count),
        "time": np.tile(np.array(inputs.hours.labels, dtype=object), count),
    }
    by_trial: dict[str, tuple[Rows, str]] = {
        "comparison": (
            _comparison,
            "mean std steady_state_correlation lag_1 lag_24 low_spell_hours high_spell_hours novelty",
        ),
        "states": (_states, "state from to share steady_state"),
        "autocorrelation": (_autocorrelation, "lag_hours correlation"),
        "cross_correlation": (_cross_correlation, "other correlation"),
        "spells": (_spells, "kind threshold hours share_at_least"),
    }
    return {
        "scenarios": pd.DataFrame(keys | {name: generated.values[:, :, k].ravel() for k, name in enumerate(names)}),
        "slices": pd.DataFrame(
            _slices(inputs.history, generated),
            columns=["variable", "slice", "days", "weekdays", "hours", "zero_share", "modes", "median"],
        ),
        "transitions": _transitions(names, generated),
    } | {name: _by_trial(generated.trials, names, *how) for name, how in by_trial.items()}


def _by_trial(trials: Sequence[Trial], names: Sequence[str], rows: Rows, columns: str) -> pd.DataFrame:
    found = [
        (trial.against, source, name, *row)
        for trial in trials
        for k, name in enumerate(names)
        for source, runs in ((REAL, trial.real.values[None]), *trial.runs.items())
        for row in rows(trial, k, runs)
    ]
    return pd.DataFrame(found, columns=["against", "source", "variable", *columns.split()])


def _comparison(trial: Trial, k: int, runs: Floats) -> Iterator[Row]:
    own, edges = runs[:, :, k], state_edges(trial.seen.values[:, k])
    steady, real = (
        steady_state(transition_counts(series, edges))[None] for series in (own, trial.real.values[None, :, k])
    )
    spells = (spell_hours(inside).mean() if inside.any() else np.nan for _, _, inside in _kinds_of_spell(trial, k, own))
    yield (
        np.nanmean(own),
        np.nanstd(own),
        correlation(steady, real),
        correlation(own, own, 1),
        correlation(own, own, 24),
        *spells,
        _novelty(trial, k, own),
    )


def _novelty(trial: Trial, k: int, own: Floats) -> float:
    """The mean distance of a day from the most similar one that was seen, in standard deviations. 0 is a replay."""
    starts = np.flatnonzero(trial.seen.calendar.hour[: -HOURS + 1] == 0)[:, None] + np.arange(HOURS)
    seen, days = trial.seen.values[starts, k], own[:, starts].reshape(-1, HOURS)
    seen, days = (part[~np.isnan(part).any(axis=1)] for part in (seen, days))
    if not len(days) or not seen.std():
        return np.nan
    return round(float(distance_to_nearest(days[:: len(days) // MOST_DAYS_COMPARED + 1], seen).mean() / seen.std()), 5)


def _states(trial: Trial, k: int, runs: Floats) -> Iterator[Row]:
    edges = state_edges(trial.seen.values[:, k])
    counts = transition_counts(runs[:, :, k], edges)
    return zip(
        range(len(counts)), edges[:-1], edges[1:], counts.sum(axis=0) / counts.sum(), steady_state(counts), strict=True
    )


def _autocorrelation(trial: Trial, k: int, runs: Floats) -> Iterator[Row]:
    own = np.ascontiguousarray(runs[:, :, k])
    return ((lag, correlation(own, own, lag)) for lag in LAGS)


def _cross_correlation(trial: Trial, k: int, runs: Floats) -> Iterator[Row]:
    pairs = combinations(range(runs.shape[2]), 2)
    return (
        (trial.real.names[other], correlation(runs[:, :, k], runs[:, :, other])) for one, other in pairs if one == k
    )


def _kinds_of_spell(trial: Trial, k: int, own: Floats) -> Iterator[tuple[str, float, Bools]]:
    """For wind, the calm and the windy."""
    low, high = np.nanquantile(trial.seen.values[:, k], [0.25, 0.75])
    yield "low", low, own <= low
    yield "high", high, own > high


def _spells(trial: Trial, k: int, runs: Floats) -> Iterator[Row]:
    for kind, threshold, inside in _kinds_of_spell(trial, k, runs[:, :, k]):
        if len(lengths := spell_hours(inside)):
            yield from ((kind, threshold, hours, (lengths >= hours).mean()) for hours in SPELL_HOURS)


def _slices(history: History, generated: Generated) -> Iterator[Row]:
    for name, variable in zip(history.names, generated.generator.variables, strict=True):
        marginals = variable.marginals
        for number in np.unique(variable.slices.number[variable.slices.number >= 0]).tolist():
            days, weekend, hours = (np.unique(axis) for axis in np.nonzero(variable.slices.number == number))
            kind = "all" if len(weekend) == 2 else "weekend" if weekend[0] else "workday"
            median = marginals.values(np.array([number]), np.array([0.5]))[0]
            yield (
                name,
                number,
                _ranges(days + 1),
                kind,
                _ranges(hours),
                marginals.zero_share[number],
                marginals.modes[number],
                median,
            )


def _ranges(members: np.ndarray) -> str:
    return ", ".join(f"{run[0]} to {run[-1]}" for run in np.split(members, np.flatnonzero(np.diff(members) > 1) + 1))


def _transitions(names: Sequence[str], generated: Generated) -> pd.DataFrame:
    matrices = generated.generator.transitions.matrices
    variable, state, step = np.indices(matrices.shape).reshape(3, -1)
    return pd.DataFrame(
        {"variable": np.array(names)[variable], "state": state, "step_class": step, "probability": matrices.ravel()}
    )
