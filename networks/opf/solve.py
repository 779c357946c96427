"""The optimal power flow of a grid in any formulation, as arrays and as labelled tables."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import get_args

import numpy as np
import pandas as pd

from decomposition.errors import InfeasibleError, InputError, SolverError
from decomposition.progress import Control
from networks.costs import check_costs, with_chords
from networks.dc import dc_flows
from networks.grid import Grid
from networks.intervals import Links
from networks.linearization import LinearFlows, decoupled, taylor
from networks.net_tables import INJECTION_SIGN
from networks.opf.ac import MOST_ITERATIONS, solve_ac_opf
from networks.opf.dispatch import Dispatch, FarOutputError, Formulation
from networks.opf.linear import solve_linear_opf
from networks.opf.misses import describe_conflicts
from networks.opf.model import OpfModel
from networks.power_flow import idle_voltages, loading, solve_own_flow


@dataclass(frozen=True, eq=False)
class OpfSolution:
    """The optimum of the chosen model; the tables are indexed by the network's own labels."""

    cost_per_h: float
    buses: pd.DataFrame
    generators: pd.DataFrame
    branches: pd.DataFrame


def solve_opf(grid: Grid, formulation: Formulation = "decoupled", *, cost_segments: int | None = 20) -> OpfSolution:
    """Solve one interval. "decoupled" and "taylor" turn quadratic costs into so many chords, unless that is None.

    "ac" gives a local optimum. The grid's notes are issued as warnings.
    """
    if formulation not in get_args(Formulation):
        raise InputError(f'formulation: "{formulation}" is none of {", ".join(get_args(Formulation))}.')
    check_costs(grid.generators, bounded=False)
    for note in grid.notes:
        warnings.warn(note, stacklevel=2)
    if cost_segments is not None and formulation in ("decoupled", "taylor"):
        grid = replace(grid, generators=with_chords(grid.generators, cost_segments))
    found = solve_task(DispatchTask(grid, formulation))
    if found.status == "infeasible":
        raise InfeasibleError(
            f"No dispatch keeps the {formulation} model's limits. {describe_conflicts(found.conflicts)}"
        )
    if found.status == "stopped":
        raise SolverError(f"The AC optimal power flow has not converged in {found.iterations} iterations.")
    buses, from_end = list(grid.bus_of.values()), found.flows_mva[: len(grid.branches)]
    angles, sign = found.voltages.angle_rad, np.array([INJECTION_SIGN[kind] for kind, _ in grid.generators.elements])
    by_bus = {"vm_pu": found.voltages.vm_pu, "va_degree": np.degrees(angles), "price_per_mwh": found.price_per_mwh}
    percent = 100 * loading(grid, found.voltages, found.flows_mva)
    return OpfSolution(
        cost_per_h=found.cost_per_h,
        buses=pd.DataFrame({name: values[buses] for name, values in by_bus.items()}, index=list(grid.bus_of)),
        generators=pd.DataFrame(
            {"p_mw": sign * found.p_mw, "q_mvar": sign * found.q_mvar}, index=grid.generators.names
        ),
        branches=pd.DataFrame(
            {"p_mw": from_end.real, "q_mvar": from_end.imag, "loading_percent": percent}, index=grid.branches.names
        ),
    )


@dataclass(frozen=True, eq=False)
class DispatchTask:
    grid: Grid
    formulation: Formulation
    links: Links | None = None
    control: Control = field(default_factory=Control)
    most_iterations: int = MOST_ITERATIONS
    starts: int = 1


def solve_task(task: DispatchTask) -> Dispatch:
    """A limit far beyond the load would cost the solvers their precision, so such limits are widened only at need."""
    for widening in (1.0, 1.01, 1e2):
        with suppress(FarOutputError):
            return _solve_within(task, widening)
    return _solve_within(task, 1e4)


def _solve_within(task: DispatchTask, widening: float) -> Dispatch:
    model = OpfModel(task.grid, task.links, reactive=task.formulation != "dc", widening=widening)
    if task.formulation == "ac":
        return solve_ac_opf(model, task.control, most_iterations=task.most_iterations, starts=task.starts)
    # Between units of equal cost, a vertex lies at their limits however far those are.
    return solve_linear_opf(
        model, linear_flows(task.grid, task.formulation), task.control.deadline, interior=widening > 1
    )


def linear_flows(grid: Grid, formulation: Formulation) -> LinearFlows:
    """The Taylor model is taken at the grid's own AC power flow, or at flat voltages if it has none."""
    if formulation in ("dc", "decoupled"):
        return dc_flows(grid) if formulation == "dc" else decoupled(grid)
    with suppress(InputError):
        return taylor(grid, solve_own_flow(grid).voltages)
    return taylor(grid, idle_voltages(grid, 1.0))
