"""The study ``vpp``."""

from dataclasses import dataclass, replace
from pathlib import Path

from coordination.iteration_log import IterationLog
from coordination.studies.vpp.checks import check_plan
from coordination.studies.vpp.examine import Context, examine
from coordination.studies.vpp.inputs import VppInputs, read_vpp
from coordination.studies.vpp.model import Plant
from coordination.studies.vpp.plan import Plan
from coordination.studies.vpp.report import vpp_report
from coordination.studies.vpp.results import headline, plan_tables
from coordination.studies.vpp.settings import VppSettings
from coordination.studies.vpp.solve import Bidder
from coordination.study import Export, Findings, Run, Study, Unsolved
from coordination.words import counted
from decomposition.errors import InfeasibleError
from decomposition.mps import write_mps
from decomposition.stochastic.extensive import extensive_form

SECONDS_PER_UNIT_INTERVAL = 1e-5  # of one scenario's warm solve
SOLVES_PER_THETA = 8


@dataclass(frozen=True, eq=False)
class Solved:
    bidder: Bidder
    plan: Plan
    expired: bool
    context: Context | None = None


def describe(inputs: VppInputs) -> str:
    chosen = "" if inputs.count == len(inputs.candidates) else f" of {len(inputs.candidates):,}"
    return (
        f"bids for {counted(len(inputs.profiles), 'interval')} from {inputs.profiles.label(0)}, with "
        f"{inputs.assets}, in {counted(inputs.count, 'scenario')}{chosen}; "
        f"{len(inputs.held_out or ()):,} more are held out."
    )


def parallel_seconds(inputs: VppInputs) -> float:
    settings, candidates = inputs.settings, len(inputs.candidates)
    thetas = len({settings.risk.theta, *settings.risk.frontier}) + 1 + 2 * (settings.risk.quantile == "iterative")
    solves = thetas * (SOLVES_PER_THETA * inputs.count + len(inputs.held_out or ()))
    solves += candidates**2 // 2 if settings.scenarios.reduction == "problem" and inputs.count < candidates else 0
    return solves * SECONDS_PER_UNIT_INTERVAL * len(inputs.units) * len(inputs.profiles)


def solve(inputs: VppInputs, run: Run) -> Solved | Unsolved:
    try:
        bidder = Bidder(Plant.of(inputs), run)
    except InfeasibleError as error:
        return Unsolved("infeasible", str(error))
    plan = bidder.solve()
    return (
        Solved(bidder, plan, run.expired)
        if plan
        else Unsolved("stopped", "The time ran out before any bids were found.")
    )


def examine_solved(_: VppInputs, solved: Solved | Unsolved, run: Run) -> Solved | Unsolved:
    if isinstance(solved, Unsolved) or run.expired:
        return solved
    return replace(solved, context=examine(solved.bidder, solved.plan))


def present(inputs: VppInputs, solved: Solved | Unsolved, log: IterationLog) -> Findings:
    if isinstance(solved, Unsolved):
        return solved.findings(log)
    plan, proven = solved.plan, solved.plan.proven_to(inputs.settings.relative_gap)
    tables = plan_tables(plan, solved.context) | {"iterations": log.table()}
    checks, checked = check_plan(plan)
    metrics = headline(plan, solved.context) | checked
    cause = "the time ran out" if solved.expired else "negative prices leave a gap that hedging could not close"
    trouble = (
        ""
        if proven
        else f"The bids are only proven to be within {plan.bound - plan.objective:,.2f} of the best: {cause}. "
    )
    if solved.context is None:
        trouble += "The time limit left no room for the frontier and the days held out."

    def export(path: Path) -> None:
        problem = plan.plant.problem(plan.days, plan.own_limits, names=True)
        write_mps(extensive_form(plan.plant.one_way(problem, plan.days), names=True), path)

    return Findings(
        status="optimal" if proven else "stopped",
        report=vpp_report(inputs, tables, metrics, checks, trouble.strip()),
        objective=plan.objective,
        bound=max(plan.bound, plan.objective),
        metrics=metrics,
        tables=tables,
        export=Export(export, -plan.objective),
    )


STUDY = Study(
    settings=VppSettings,
    read=read_vpp,
    describe=describe,
    parallel_seconds=parallel_seconds,
    solve=solve,
    examine=examine_solved,
    present=present,
)
