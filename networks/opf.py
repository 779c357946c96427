"""One interval's linearized AC optimal power flow, with nodal prices."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from decomposition.errors import InfeasibleError, InputError
from decomposition.from_pyomo import compile_model
from decomposition.highs import Solver
from networks import builders
from networks.costs import CostCurves
from networks.grid import Grid
from networks.linearization import LinearFlows, decoupled, taylor
from networks.power_flow import loading, solve_own_flow


@dataclass(frozen=True, eq=False)
class OpfSolution:
    """The optimum of the linear model; the tables are indexed by the network's own labels."""

    cost_per_h: float
    buses: pd.DataFrame
    generators: pd.DataFrame
    branches: pd.DataFrame


def build_opf(grid: Grid, flows: LinearFlows, cost_segments: int) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel()
    builders.add_voltages(model, grid)
    builders.add_generators(model, grid, CostCurves.of(grid.generators, cost_segments))
    supply_p, supply_q = builders.generator_supply(model, grid)
    demand = (grid.load_mva - grid.generation_mva).tolist()
    net_p = [supply - load.real for supply, load in zip(supply_p, demand, strict=True)]
    net_q = [supply - load.imag for supply, load in zip(supply_q, demand, strict=True)]
    builders.add_power_balance(model, grid, flows, net_p, net_q)
    builders.add_voltage_limits(model, grid, np.arange(grid.bus_count))
    builders.add_branch_limits(model, grid, flows)
    model.cost = pyo.Objective(expr=model.generation_cost)
    return model


def solve_opf(
    grid: Grid, formulation: Literal["decoupled", "taylor"] = "decoupled", *, cost_segments: int = 20
) -> OpfSolution:
    """Solve the lossless decoupled model, or the Taylor model around the grid's own AC power flow."""
    flows = _linear_flows(grid, formulation)
    model = build_opf(grid, flows, cost_segments)
    compiled = compile_model(model)
    solver = Solver(compiled.problem)
    if solver.solve() != "optimal":
        raise InfeasibleError(f"No dispatch keeps the {formulation} model within its limits.")
    compiled.load(solver.x)
    voltages, duals = builders.voltages_of(model), solver.row_duals
    flows_mva = flows.at(grid, voltages)
    prices = np.array([compiled.dual(balance, duals) for balance in model.balance_p.values()])
    buses = list(grid.bus_of.values())
    by_bus = {"vm_pu": voltages.vm_pu, "va_degree": np.degrees(voltages.angle_rad), "price_per_mwh": prices}
    by_unit = {"p_mw": builders.values_of(model.p_mw), "q_mvar": builders.values_of(model.q_mvar)}
    from_end = flows_mva[: len(grid.branches)]
    by_branch = {
        "p_mw": from_end.real,
        "q_mvar": from_end.imag,
        "loading_percent": 100 * loading(grid, voltages, flows_mva),
    }
    return OpfSolution(
        cost_per_h=solver.objective,
        buses=pd.DataFrame({name: values[buses] for name, values in by_bus.items()}, index=list(grid.bus_of)),
        generators=pd.DataFrame(by_unit, index=grid.generators.names),
        branches=pd.DataFrame(by_branch, index=grid.branches.names),
    )


def _linear_flows(grid: Grid, formulation: str) -> LinearFlows:
    if formulation == "decoupled":
        return decoupled(grid)
    if formulation != "taylor":
        raise InputError(f'formulation: "{formulation}" is neither "decoupled" nor "taylor".')
    return taylor(grid, solve_own_flow(grid).voltages)
