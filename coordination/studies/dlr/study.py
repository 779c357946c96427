"""The study ``dlr``."""

from functools import cache, partial
from typing import Any

import pandas as pd

from coordination.iteration_log import IterationLog
from coordination.studies.dlr.checks import rating_checks, replay_table, saved_nets
from coordination.studies.dlr.inputs import RatingInputs, read_ratings
from coordination.studies.dlr.report import rating_report
from coordination.studies.dlr.results import SMALLEST, rating_tables
from coordination.studies.dlr.settings import RatingSettings
from coordination.studies.dlr.solve import Rated, solve
from coordination.study import Export, Findings, Study, Unsolved
from coordination.words import counted
from networks.linearization import taylor
from networks.opf.export import whole_problem
from networks.opf.model import OpfModel
from networks.series.reduced import can_reduce

SECONDS_PER_BUS_HOUR, SLOW_SECONDS_PER_BUS_HOUR = 5e-5, 7e-4


def describe(inputs: RatingInputs) -> str:
    return (
        f"{counted(len(inputs.lines), 'overhead line')} on {len(inputs.grid.bus_of):,} buses over "
        f"{counted(len(inputs.profiles), 'hour')} from {inputs.profiles.label(0)}; their dynamic ratings average "
        f"{inputs.ratio[:, inputs.lines].mean():.0%} of the static ones."
    ) + "".join(f" {note}" for note in inputs.notes)


def parallel_seconds(inputs: RatingInputs) -> float:
    each = SECONDS_PER_BUS_HOUR if can_reduce(inputs.grid) else SLOW_SECONDS_PER_BUS_HOUR
    return each * inputs.grid.bus_count * len(inputs.profiles) * (3 + len(inputs.settings.hosting.shares))


def present(inputs: RatingInputs, rated: Rated | Unsolved, log: IterationLog) -> Findings:
    if isinstance(rated, Unsolved):
        return rated.findings(log)
    tables = rating_tables(rated) | {"replay": replay_table(rated)}
    metrics, chosen = _metrics(rated, tables), tables["plans"].total_cost[tables["plans"].plan == SMALLEST]
    return Findings(
        status="optimal" if rated.complete else "stopped",
        report=rating_report(rated, tables, metrics, rating_checks(rated, tables["replay"])),
        objective=float(chosen.max()),
        metrics=metrics,
        tables=tables,
        nets=partial(saved_nets, rated),
        export=_export(rated),
    )


def _metrics(rated: Rated, tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    plans, hosted = tables["plans"], tables["hosting"].ev_count.tolist()
    metrics = {
        "ev_count": rated.screening.ev_count,
        "lines_chosen": len(rated.chosen[0]) if rated.chosen else None,
        "priority_lines_needed": rated.priority_count,
        "saving": float(plans.saving[plans.plan == SMALLEST].max()),
        "static_ev_count": hosted[0] if hosted else None,
        "hosted_ev_count": hosted[-1] if hosted else None,
        "hours_below_static": tables["below_static"].interval.nunique(),
        "hours_solved": rated.year.hours_solved,
    }
    for name, plan in zip(("static", "dynamic"), plans.itertuples(), strict=False):
        metrics |= {
            f"{name}_cost": plan.total_cost,
            f"{name}_unserved_mwh": plan.unserved_mwh,
            f"{name}_failed_hours": plan.failed_hours,
        }
    return metrics


def _export(rated: Rated) -> Export:
    """The first hour under static ratings, as last linearized."""
    static = rated.screening.static
    grid = static.series.grid_at(0)
    whole = cache(lambda: whole_problem(OpfModel(grid), taylor(grid, static.states.voltages(0)), 1, 1.0))
    return Export(lambda path: whole().write(path), lambda: whole().objective)


STUDY = Study(
    settings=RatingSettings,
    read=read_ratings,
    describe=describe,
    parallel_seconds=parallel_seconds,
    solve=solve,
    present=present,
)
