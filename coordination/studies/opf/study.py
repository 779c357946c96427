"""The study ``opf``."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from coordination.iteration_log import IterationLog
from coordination.studies.opf.checks import MEASURES, opf_checks, replay_table, saved_nets
from coordination.studies.opf.inputs import OpfInputs, read_opf
from coordination.studies.opf.report import congested, opf_report
from coordination.studies.opf.results import opf_tables
from coordination.studies.opf.settings import OpfSettings
from coordination.studies.opf.solve import Solved, solve
from coordination.study import Export, Findings, Status, Study
from coordination.words import counted
from networks.from_pandapower import unsupplied_mw
from networks.intervals import as_islands
from networks.linearization import Voltages, taylor
from networks.opf.export import WholeProblem, whole_problem
from networks.opf.model import OpfModel
from networks.opf.solve import linear_flows

SECONDS_PER_INTERVAL, SECONDS_PER_BUS = 0.01, {"dc": 5e-5, "decoupled": 3e-4, "taylor": 5e-4, "ac": 6e-4}


def describe(inputs: OpfInputs) -> str:
    grid = inputs.grid
    sizes = f"{counted(len(grid.bus_of), 'bus', 'buses')}, {counted(len(grid.branches), 'branch', 'branches')}"
    return (
        f"the {inputs.settings.formulation} optimal power flow of {sizes} and {counted(len(grid.generators), 'unit')}, "
        f"with {grid.load_mva.real.sum():,.6g} MW of load, over {counted(len(inputs.profiles), 'interval')}."
    ) + "".join(f" {note}" for note in inputs.notes)


def parallel_seconds(inputs: OpfInputs) -> float:
    if inputs.links is not None:
        return 0.0
    each = SECONDS_PER_INTERVAL + SECONDS_PER_BUS[inputs.settings.formulation] * inputs.grid.bus_count
    return (len(inputs.profiles) - 1) * each * inputs.settings.starts


def present(inputs: OpfInputs, solved: Solved, log: IterationLog) -> Findings:
    tables = opf_tables(inputs, solved) | {"replay": replay_table(inputs, solved)}
    intervals, metrics = tables["intervals"], _metrics(inputs, tables)
    worst_first: tuple[Status, ...] = ("infeasible", "stopped", "optimal")
    return Findings(
        status=next(status for status in worst_first if (intervals.status == status).any()),
        report=opf_report(inputs, solved, tables, metrics, opf_checks(inputs, tables["replay"])),
        objective=intervals.cost.sum(skipna=False),
        bound=intervals.bound.sum(skipna=False),
        metrics=metrics,
        tables=tables,
        nets=partial(saved_nets, inputs, solved),
        export=_export(inputs, solved),
    )


def _metrics(inputs: OpfInputs, tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    intervals, prices = tables["intervals"], tables["buses"].price_per_mwh
    return {
        "converged": bool((intervals.status == "optimal").all()),
        "iterations": int(intervals.iterations.max()),
        "net_load_mwh": inputs.hours * intervals.net_load_mw[intervals.cost.notna()].sum(),
        "losses_mwh": inputs.hours * intervals.losses_mw.sum(),
        "unsupplied_mw": unsupplied_mw(inputs.net, inputs.grid),
        "min_price_per_mwh": float(prices.min()),
        "max_price_per_mwh": float(prices.max()),
        "congested_branches": congested(tables["branches"]).branch.nunique(),
        **{name: float(tables["replay"][name].max(skipna=False)) for name in MEASURES},
    }


def _export(inputs: OpfInputs, solved: Solved) -> Export:
    """For ``ac``, the Taylor model at its answer."""
    formulation = inputs.settings.formulation

    @cache
    def whole() -> WholeProblem:
        grid = as_islands(solved.grids)
        around = Voltages(
            *(
                np.concatenate([getattr(found.voltages, name) for found in solved.dispatches])
                for name in ("vs", "angle_rad")
            )
        )
        flows = taylor(grid, around) if formulation == "ac" else linear_flows(grid, formulation)
        return whole_problem(
            OpfModel(grid, inputs.links, reactive=formulation != "dc"), flows, len(solved.grids), inputs.hours
        )

    return Export(lambda path: whole().write(path), lambda: whole().objective)


STUDY = Study(
    settings=OpfSettings,
    read=read_opf,
    describe=describe,
    parallel_seconds=parallel_seconds,
    solve=solve,
    present=present,
)
