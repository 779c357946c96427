"""The study ``regulation``: a chance constraint on the room to raise and to lower the import."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coordination.forecasts.risk import ALL, risk_checks, risk_part, risk_row, risk_sentence
from coordination.iteration_log import IterationLog
from coordination.report import Check, Part, Report
from coordination.rolling import to_last_window
from coordination.studies.microgrid.inputs import Microgrid, read_microgrid
from coordination.studies.microgrid.results import (
    TOLERANCE_KW,
    device_checks,
    energy_cost,
    error_parts,
    expected_import_kw,
    margin_risks,
    operation_part,
    run_tables,
    tested_on,
    unmet_check,
)
from coordination.studies.microgrid.settings import RegulationSettings
from coordination.studies.microgrid.simulation import Outcome, Simulator
from coordination.study import Findings, Run, Study, Unsolved
from coordination.tidy import with_intervals
from coordination.words import number, percent
from decomposition.problem import Floats

SIDES = ("upward_capacity", "downward_capacity")
HEADINGS = {
    "plan": "Plan",
    "hours_held": "Hours held, as planned",
    "hours_held_with_errors": "With the errors",
    "energy_cost": "Energy cost",
    "compensation": "Compensation",
}


@dataclass(frozen=True, eq=False)
class RegulationInputs:
    settings: RegulationSettings
    microgrid: Microgrid
    capacity_kw: Floats

    @property
    def binding_capacity_kw(self) -> Floats:
        return self.capacity_kw[: self.microgrid.profiles.binding]


@dataclass(frozen=True, eq=False)
class Regulated:
    simulator: Simulator
    constrained: list[Outcome]
    unconstrained: list[Outcome]


def read(settings: RegulationSettings) -> RegulationInputs:
    microgrid, capacity = read_microgrid(settings), settings.capacity
    factor = microgrid.profiles.series(capacity.profile, "capacity.profile")
    return RegulationInputs(
        settings, microgrid, capacity.kw * to_last_window(factor, microgrid.profiles.binding, settings.horizon.window)
    )


def solve(inputs: RegulationInputs, run: Run) -> Regulated | Unsolved:
    def needs(_load_kw: Floats, margins_kw: Floats) -> Floats:
        """(22). Less load than forecast takes from the room to raise the import."""
        return np.where(inputs.capacity_kw > 0, inputs.capacity_kw + margins_kw[::-1], -np.inf)

    # The load errs both when its baseline is metered and when the capacity is called.
    simulator = Simulator(inputs.microgrid, run, needs, holds_capacity=True, std_factor=math.sqrt(2))
    level, periods = inputs.settings.confidence, simulator.periods(inputs.settings.simulation.repetitions)
    found = simulator.operate([level, 0.0], periods, detailed=True)
    if level not in found:
        return Unsolved("stopped", "The time ran out before the controller had run through the horizon once.")
    return Regulated(simulator, found[level], found.get(0.0, []))


def present(inputs: RegulationInputs, regulated: Regulated | Unsolved, log: IterationLog) -> Findings:
    """The controller sees one window at a time: "optimal" says that the run is complete."""
    if isinstance(regulated, Unsolved):
        return regulated.findings(log)
    settings, simulator, outcomes, first = (
        inputs.settings,
        regulated.simulator,
        regulated.constrained,
        regulated.constrained[0],
    )
    plans = {"constrained": outcomes, "unconstrained": regulated.unconstrained}
    runs = pd.DataFrame(
        {"plan": plan} | _run(inputs, simulator, own) for plan, own_runs in plans.items() for own in own_runs
    )
    short_kw = np.array([np.maximum(own.need_kw - own.operation.room_kw, 0.0).max(axis=0) for own in outcomes])
    columns = {"capacity_kw": inputs.binding_capacity_kw, "short_kw": short_kw[0]}
    for prefix, own in (("", first), *(("unconstrained_", own) for own in regulated.unconstrained[:1])):
        columns |= {f"{prefix}room_up_kw": own.operation.room_kw[0], f"{prefix}room_down_kw": own.operation.room_kw[1]}
    tables = run_tables(simulator, first, **columns) | {
        "repetitions": runs,
        "risks": _risks(inputs, simulator, outcomes),
    }
    tables["plans"] = runs.drop(columns="repetition").groupby("plan", as_index=False).mean()
    metrics = {
        name if row["plan"] == "constrained" else f"unconstrained_{name}": value
        for row in tables["plans"].to_dict("records")
        for name, value in row.items()
        if name != "plan"
    }
    checks = [
        *device_checks(inputs.microgrid, tables),
        unmet_check("The controller can keep its room", short_kw, outcomes, inputs.microgrid.profiles.labels),
        *risk_checks(tables["risks"], tested_on(inputs.microgrid)),
    ]
    complete = len(runs) == 2 * settings.simulation.repetitions
    return Findings(
        status="optimal" if complete else "stopped",
        report=_report(inputs, simulator, tables, metrics, checks, complete),
        objective=metrics["energy_cost"] + metrics["compensation"],
        metrics=metrics,
        tables=with_intervals(tables, inputs.microgrid.profiles.labels),
        export=simulator.export(settings.confidence, first),
    )


def _broken(inputs: RegulationInputs, simulator: Simulator, outcome: Outcome) -> Floats:
    """By side, draw and interval."""
    error_kw, capacity_kw = simulator.error_kw(outcome.period), inputs.binding_capacity_kw
    room_kw = outcome.operation.room_kw[:, None] + np.array([error_kw, -error_kw])
    return 1.0 * ((room_kw < capacity_kw - TOLERANCE_KW) & (capacity_kw > 0))


def _run(inputs: RegulationInputs, simulator: Simulator, outcome: Outcome) -> dict[str, float]:
    hours, capacity_kw = inputs.settings.horizon.hours, inputs.binding_capacity_kw
    held = outcome.operation.room_kw.min(axis=0) >= capacity_kw - TOLERANCE_KW
    return {
        "repetition": outcome.period.seed[-1] + 1,
        "hours_held": hours * held[capacity_kw > 0].sum(),
        "hours_held_with_errors": hours
        * (1 - _broken(inputs, simulator, outcome).max(axis=0).mean(axis=0))[capacity_kw > 0].sum(),
        "energy_cost": energy_cost(inputs.microgrid, expected_import_kw(outcome), outcome.operation.owed_kwh),
        "compensation": outcome.operation.compensation,
    }


def _risks(inputs: RegulationInputs, simulator: Simulator, outcomes: Sequence[Outcome]) -> pd.DataFrame:
    level, asked = inputs.settings.confidence, inputs.binding_capacity_kw > 0
    asked = asked if asked.any() else ~asked
    broken = np.hstack([_broken(inputs, simulator, own).mean(axis=1)[:, asked] for own in outcomes])
    groups = np.concatenate([own.period.group[asked] for own in outcomes])
    rows = [risk_row(name, 1 - level, own, groups) for name, own in zip(SIDES, broken, strict=True)]
    return pd.concat(
        [pd.DataFrame(rows), *margin_risks(simulator, level, ["downward_margin", "upward_margin"])], ignore_index=True
    )


def _report(
    inputs: RegulationInputs,
    simulator: Simulator,
    tables: Mapping[str, pd.DataFrame],
    metrics: Mapping[str, float],
    checks: Sequence[Check],
    complete: bool,
) -> Report:
    settings, intervals, risks = inputs.settings, tables["intervals"], tables["risks"]
    whole, asked = (
        risks[risks.part == ALL].set_index("constraint"),
        settings.horizon.hours * (intervals.capacity_kw > 0).sum(),
    )
    answer = ["The time ran out, so some runs are missing."] * (not complete)
    answer.append(f"The plan holds the capacity both ways in {metrics['hours_held']:.4g} of {asked:g} hours.")
    figures = [
        ("Hours held", f"{metrics['hours_held']:.4g} of {asked:g}"),
        ("Energy cost", number(metrics["energy_cost"])),
    ]
    series = {"Capacity": intervals.capacity_kw, "Room": intervals[["room_up_kw", "room_down_kw"]].min(axis=1)}
    if "unconstrained_hours_held" in metrics:
        extra = metrics["energy_cost"] - metrics["unconstrained_energy_cost"]
        without = metrics["unconstrained_hours_held"]
        answer[-1] += f" A plan for the price alone holds it in {without:.4g}, and costs {number(extra)} less."
        figures += [
            ("Hours held without the constraint", f"{without:.4g}"),
            ("Cost of holding it", number(extra)),
        ]
        series["Room without the constraint"] = intervals[
            ["unconstrained_room_up_kw", "unconstrained_room_down_kw"]
        ].min(axis=1)
    answer.append(
        f"The errors are to take the room away in at most {percent(1 - settings.confidence)} of intervals each way. On "
        f"{tested_on(inputs.microgrid)} they do in {risk_sentence(whole.loc[SIDES[0]])} upward and "
        f"{risk_sentence(whole.loc[SIDES[1]])} downward."
    )
    parts = [
        Part(
            title="With and without the constraint",
            table=tables["plans"].rename(columns=HEADINGS),
            table_file="plans.csv",
        ),
        operation_part(inputs.microgrid, intervals, 0, "Room in the tighter direction", series),
        risk_part(risks, "Upward is the room to raise the import."),
        *error_parts(simulator),
    ]
    return Report(answer=answer, figures=figures, parts=parts, checks=checks)


STUDY = Study(
    settings=RegulationSettings,
    read=read,
    describe=lambda inputs: inputs.microgrid.describe(),
    parallel_seconds=lambda inputs: 4 * inputs.microgrid.seconds_per_run * inputs.settings.simulation.repetitions,
    solve=solve,
    present=present,
)
