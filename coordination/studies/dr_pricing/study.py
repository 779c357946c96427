"""The study ``dr-pricing``."""

from dataclasses import replace
from pathlib import Path

import pandapower as pp

from coordination.iteration_log import IterationLog
from coordination.studies.dr_pricing.checks import pricing_checks, replay
from coordination.studies.dr_pricing.inputs import PricingInputs, read_pricing
from coordination.studies.dr_pricing.model import without_tie_break
from coordination.studies.dr_pricing.report import pricing_report
from coordination.studies.dr_pricing.results import headline, pricing_tables
from coordination.studies.dr_pricing.settings import PricingSettings
from coordination.studies.dr_pricing.solve import Pricing, solve_pricing
from coordination.study import Export, Findings, Run, Study, Unsolved
from coordination.words import counted
from decomposition.errors import InfeasibleError
from decomposition.mps import write_mps

SECONDS_PER_SOLVE, SECONDS_PER_SQUARED_COLUMN = 5e-5, 1e-8
PROOF = 1e-5
SOLVES_PER_SWEEP, USUAL_COALITIONS_PER_PLAYER = 12, 100


def describe(inputs: PricingInputs) -> str:
    offers, cases = inputs.offers, counted(len(inputs.ramps_mw_per_hour), "ramp case")
    return (
        f"{offers.max_mw.sum():,.1f} MW from {counted(len(offers), 'participant')} on {len(inputs.grid.bus_of):,} "
        f"buses, with {'exact' if inputs.exact else 'sampled'} shares and {cases}."
    ) + "".join(f" {note}" for note in inputs.notes)


def parallel_seconds(inputs: PricingInputs) -> float:
    count, shapley = len(inputs.offers), inputs.settings.shapley
    coalitions = 2**count if inputs.exact else min(USUAL_COALITIONS_PER_PLAYER * count, shapley.max_coalitions)
    solves = coalitions * (SOLVES_PER_SWEEP if shapley.incentives == "all" else 2)
    return solves * (SECONDS_PER_SOLVE + SECONDS_PER_SQUARED_COLUMN * (count + len(inputs.grid.generators)) ** 2)


def solve(inputs: PricingInputs, run: Run) -> Pricing | Unsolved:
    try:
        return solve_pricing(inputs, run)
    except InfeasibleError as error:
        return Unsolved("infeasible", str(error))


def present(inputs: PricingInputs, pricing: Pricing | Unsolved, log: IterationLog) -> Findings:
    if isinstance(pricing, Unsolved):
        return pricing.findings(log)
    sweep, shown, dispatch = pricing.sweep, pricing.shown, pricing.sweep.purchases.dispatch
    tables, metrics, (replayed, nets) = pricing_tables(pricing), headline(pricing), replay(pricing)
    purchase, trouble = without_tie_break(dispatch, inputs.incentive_shares[shown]), _trouble(pricing)

    def export(path: Path) -> None:
        branches = (inputs.grid.branches.names[branch] for branch in inputs.factors.branches)
        columns = (*inputs.grid.generators.names, *(f"dropped.{name}" for name in inputs.offers.name))
        named = replace(
            purchase.linear_part(), offset=dispatch.constant, column_names=columns, row_names=("balance", *branches)
        )
        write_mps(named, path, purchase.curvature)

    cost = float(sweep.cost[shown])
    bound = min(dispatch.constant + purchase.bound(sweep.row_duals[shown]), cost)
    if cost - bound > PROOF * max(abs(cost), 1.0):
        trouble += f" The purchase is only proven to within {cost - bound:,.4g}; look for extreme costs or limits."
    report = pricing_report(
        pricing, tables, metrics, pricing_checks(pricing, replayed, tables.get("tariff")), trouble.strip()
    )
    return Findings(
        status="infeasible" if "tariff" not in tables else "stopped" if trouble else "optimal",
        report=replace(report, answer=[*report.answer, *inputs.notes]),
        objective=cost if "tariff" in tables else None,
        bound=bound if "tariff" in tables else None,
        metrics=metrics,
        tables=tables | {"replay": replayed},
        nets=lambda: ((name, pp.to_json(net)) for name, net in nets.items()),
        export=Export(export, cost),
    )


def _trouble(pricing: Pricing) -> str:
    inputs, shapley, sentences = pricing.sweep.inputs, pricing.shapley, []
    if inputs.exact and not shapley.exact:
        sentences.append("The time ran out, so the shares are sampled and not exact.")
    elif not shapley.precise:
        sentences.append("The shares are less precise than asked: the time or shapley.max_coalitions ran out.")
    if missing := len(inputs.ramps_mw_per_hour) - len(pricing.covers):
        sentences.append(f"The time ran out before {counted(missing, 'ramp case')}.")
    return " ".join(sentences)


STUDY = Study(
    settings=PricingSettings,
    read=read_pricing,
    describe=describe,
    parallel_seconds=parallel_seconds,
    solve=solve,
    present=present,
)
