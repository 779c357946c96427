"""The study's stages, in the order of the paper. At the time limit, those that are done are kept."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from coordination.scenarios.generator import fit_generator, generate
from coordination.studies.dlr.hosting import Hosted, find_hosting
from coordination.studies.dlr.inputs import RatingInputs
from coordination.studies.dlr.selection import Lines, Planner, Screening, line_indices
from coordination.studies.dlr.year import Trial, Year
from coordination.study import Run, Unsolved
from decomposition.errors import InfeasibleError
from decomposition.problem import Floats
from networks.series.solve import OutOfTimeError, Solved


@dataclass
class Rated:
    """``priority_count`` is how many lines the priority list needs to clear the risk."""

    year: Year
    screening: Screening
    indices: pd.DataFrame
    planner: Planner
    is_smallest: bool = False
    priority_count: int | None = None
    hosting: dict[float, Hosted] = field(default_factory=dict)
    complete: bool = False

    @property
    def chosen(self) -> tuple[Lines, Solved] | None:
        """The smallest set that clears the risk, once that is known."""
        return self.planner.best if self.is_smallest else None

    def ranking(self, by: str) -> list[int]:
        return self.indices.sort_values(by).index.tolist()

    @property
    def hosting_lines(self) -> Lines:
        """All, if none is needed against the risk."""
        chosen = self.chosen[0] if self.chosen and self.year.inputs.settings.hosting.lines == "chosen" else ()
        return chosen or tuple(self.year.inputs.lines.tolist())


def solve(inputs: RatingInputs, run: Run) -> Rated | Unsolved:
    year = Year(inputs, _ev_kw(inputs, run), run)
    try:
        screening = _screen(year)
        rated = Rated(year, screening, line_indices(year, screening), Planner(year, screening))
        with suppress(OutOfTimeError):
            _choose(rated)
            _compare_rankings(rated)
            _host(rated)
            rated.complete = True
    except InfeasibleError as error:
        return Unsolved("infeasible", str(error))
    except OutOfTimeError:
        return Unsolved(
            "stopped", "The time limit came before the horizon was solved under static and dynamic ratings."
        )
    return rated


def _ev_kw(inputs: RatingInputs, run: Run) -> Floats:
    if inputs.ev_history is None:
        assert inputs.ev_kw is not None
        return inputs.ev_kw
    generator = fit_generator(inputs.ev_history, inputs.settings.seed, run.pool)
    calendar = inputs.ev_history.calendar_of(inputs.profiles.times)
    return generate(generator, calendar, 1, inputs.settings.seed, run.pool)[0, :, 0]


def _screen(year: Year) -> Screening:
    inputs, ev_count, stage = year.inputs, year.inputs.settings.evs.count, "Solving with all lines dynamic"
    if ev_count is None:
        (hosted,) = find_hosting(year, [inputs.ratio], None, np.zeros(len(year), dtype=bool), stage)
        ev_count, dynamic = hosted.ev_count, hosted.solved
    else:
        (dynamic,) = year.solve([Trial(ev_count, inputs.ratio, None)], stage)
    assert dynamic is not None
    free, static = inputs.factor(()), inputs.factor(())
    free[:, inputs.lines] = np.inf
    trials = [Trial(ev_count, factor, dynamic) for factor in (free, static)]
    unlimited, with_static = year.solve(trials, f"Solving {ev_count:,} EVs with static ratings, and with none")
    return Screening(ev_count, unlimited, with_static, dynamic)


def _choose(rated: Rated) -> None:
    rated.planner.find_smallest_set(rated.indices.predicted_saving.clip(lower=0).to_numpy())
    rated.is_smallest = True
    rated.priority_count = rated.planner.shortest_start_of(rated.ranking("priority"))


def _compare_rankings(rated: Rated) -> None:
    most, by_price = rated.year.inputs.settings.priority.compared, rated.ranking("price_rank")
    starts = [
        tuple(ranking[:count]) for ranking in (by_price, rated.ranking("priority")) for count in range(1, most + 1)
    ]
    rated.planner.evaluate([*((line,) for line in by_price[:most]), *starts], "Confirming the rankings' savings")


def _host(rated: Rated) -> None:
    year, static = rated.year, rated.screening.static
    if shares := sorted({0.0, *year.inputs.settings.hosting.shares} if year.inputs.settings.hosting.shares else ()):
        factors = [year.inputs.factor(rated.hosting_lines, share) for share in shares]
        stage = "Solving the most EVs that each share can host"
        found = find_hosting(year, factors, static, year.fails(static), stage, rated.screening.ev_count)
        rated.hosting = dict(zip(shares, found, strict=True))
