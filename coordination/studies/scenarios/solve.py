"""Generate the scenarios, and the trials by which the report judges each method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from coordination.scenarios.baselines import plain_monte_carlo, worst_year
from coordination.scenarios.generator import Generator, fit_generator, generate
from coordination.scenarios.history import DAYS, HOURS, WEEK, Calendar, History
from coordination.scenarios.source import FEWEST_WEEKS
from coordination.studies.scenarios.inputs import ScenarioInputs
from coordination.studies.scenarios.settings import Method
from coordination.study import Run
from decomposition.problem import Floats

TRIAL_YEARS, FEWEST_TRIAL_RUNS = 12, 5
ALL, HELD_OUT = "history", "held-out"


@dataclass(frozen=True, eq=False)
class Trial:
    """Each method, fitted to ``seen``, has generated the hours of ``real``. Both are NaN in all other hours."""

    against: str
    seen: History
    real: History
    runs: dict[Method, Floats]


@dataclass(frozen=True, eq=False)
class Generated:
    """``values`` is by scenario, hour and variable."""

    generator: Generator
    values: Floats
    trials: Sequence[Trial] = ()


def solve(inputs: ScenarioInputs, run: Run) -> Generated:
    settings, calendar = inputs.settings, inputs.history.calendar_of(inputs.hours.times)
    generator = fit_generator(inputs.history, settings.seed, run.pool, settings.alike)
    return Generated(
        generator, _by(settings.method, inputs, generator, inputs.history, calendar, settings.scenarios.count, run)
    )


def examine(inputs: ScenarioInputs, generated: Generated, run: Run) -> Generated:
    history, settings, trials = inputs.history, inputs.settings, []

    def trial(against: str, generator: Generator, seen: History, real: History) -> Trial:
        count = max(TRIAL_YEARS * DAYS * HOURS // len(history), FEWEST_TRIAL_RUNS)
        runs = {
            method: _by(method, inputs, generator, seen, history.calendar, count, run) for method in get_args(Method)
        }
        return Trial(
            against, seen, real, {method: np.where(real.known[:, None], own, np.nan) for method, own in runs.items()}
        )

    if not run.expired:
        trials.append(trial(ALL, generated.generator, history, history))
    held = history.held_out(settings.held_out_share, settings.seed)
    if held.sum() >= WEEK and (history.known & ~held).sum() >= FEWEST_WEEKS * WEEK and not run.expired:
        seen = history.only(~held)
        trials.append(
            trial(HELD_OUT, fit_generator(seen, settings.seed, run.pool, settings.alike), seen, history.only(held))
        )
    return replace(generated, trials=trials)


def _by(
    method: Method,
    inputs: ScenarioInputs,
    generator: Generator,
    seen: History,
    calendar: Calendar,
    count: int,
    run: Run,
) -> Floats:
    if method == "chains":
        return generate(generator, calendar, count, inputs.settings.seed, run.pool)
    if method == "monte-carlo":
        return plain_monte_carlo(seen, calendar, count, inputs.settings.seed)
    return worst_year(seen, calendar, inputs.badness)
