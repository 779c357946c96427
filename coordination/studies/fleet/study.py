"""The study ``fleet``."""

from coordination.iteration_log import IterationLog
from coordination.studies.fleet.assessment import assess
from coordination.studies.fleet.export import whole_problem
from coordination.studies.fleet.inputs import FleetInputs, read_fleet
from coordination.studies.fleet.model import build_model
from coordination.studies.fleet.report import fleet_report
from coordination.studies.fleet.results import comparison_table, headline, schedule_tables
from coordination.studies.fleet.schedule import Schedule
from coordination.studies.fleet.settings import FleetSettings
from coordination.studies.fleet.solve import solve_fleet
from coordination.study import Export, Findings, Run, Study, Unsolved
from coordination.words import counted
from decomposition.errors import InfeasibleError
from decomposition.mps import write_mps

SECONDS_PER_UNIT_INTERVAL = 3.5e-5


def describe(inputs: FleetInputs) -> str:
    units, intervals = counted(len(inputs.units), "unit"), counted(len(inputs.profiles), "interval")
    return f"model {inputs.settings.model} for {units} over {intervals} from {inputs.profiles.label(0)}."


def parallel_seconds(inputs: FleetInputs) -> float:
    solves = 0 if inputs.settings.method == "monolithic" else 2 if inputs.settings.risk.quantile == "iterative" else 1
    return solves * SECONDS_PER_UNIT_INTERVAL * len(inputs.units) * len(inputs.profiles)


def solve(inputs: FleetInputs, run: Run) -> Schedule | Unsolved:
    try:
        schedule = solve_fleet(build_model(inputs, inputs.settings.model, run.pool), run, inputs.settings.model)
    except InfeasibleError as error:
        return Unsolved("infeasible", str(error))
    return schedule or Unsolved(
        "stopped", "No feasible schedule was found before the time ran out or prices stopped changing."
    )


def present(inputs: FleetInputs, schedule: Schedule | Unsolved, log: IterationLog) -> Findings:
    if isinstance(schedule, Unsolved):
        return schedule.findings(log)
    assessment, fleet = assess(schedule), schedule.fleet
    tables = schedule_tables(schedule, assessment) | {"iterations": log.table()}
    if inputs.settings.compare:
        tables["comparison"] = comparison_table(schedule, assessment)
    excesses = fleet.units.limits.excesses(schedule.charge_kw, schedule.discharge_kw)
    metrics = headline(schedule, assessment) | {
        "units": len(inputs.units),
        "draws": assessment.draws,
        "quantile_iterations": schedule.iterations,
        "intervals_at_limit": int((schedule.import_kw >= inputs.import_limit_kw * (1 - 1e-4)).sum()),
        "max_unit_excess": max(0.0, *(float(excess.max()) for excess in excesses.values())),
        "max_import_excess_kw": schedule.shared_excess_kw,
    }
    trouble = (
        ""
        if schedule.proven
        else (
            f"The schedule is feasible, but only proven to be within {schedule.cost - schedule.bound:,.2f} "
            "of the optimum: the time ran out, or negative prices leave a gap that prices cannot close."
        )
    )
    return Findings(
        status="optimal" if schedule.proven else "stopped",
        report=fleet_report(inputs, tables, metrics, trouble),
        objective=schedule.cost,
        bound=min(schedule.bound, schedule.cost),
        metrics=metrics,
        tables=tables,
        export=Export(lambda path: write_mps(whole_problem(fleet, names=True), path), schedule.cost),
    )


STUDY = Study(
    settings=FleetSettings,
    read=read_fleet,
    describe=describe,
    parallel_seconds=parallel_seconds,
    solve=solve,
    present=present,
)
