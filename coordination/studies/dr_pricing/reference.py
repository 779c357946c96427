"""(1): the optimal power flow without demand response, and its nodal prices."""

from dataclasses import dataclass

import numpy as np

from coordination.studies.dr_pricing.inputs import PricingInputs
from coordination.studies.dr_pricing.model import Dispatch, build_dispatch, per_injection
from coordination.words import listed
from decomposition.errors import InfeasibleError
from decomposition.highs import Solver
from decomposition.problem import Floats
from decomposition.quadratic import QuadraticSolver


@dataclass(frozen=True, eq=False)
class Reference:
    cost: float
    output_mw: Floats
    price_per_mwh: Floats
    row_duals: Floats


def solve_reference(inputs: PricingInputs) -> Reference:
    dispatch = build_dispatch(inputs.grid, inputs.factors, np.empty(0, dtype=int), np.empty(0), np.empty(0))
    optimum = QuadraticSolver(dispatch.problem).solve(dispatch.problem)
    if optimum is None:
        raise InfeasibleError(
            f"Without demand response there is no dispatch, and so no price to pay a share of. {_why(inputs, dispatch)}"
        )
    prices = optimum.row_duals @ per_injection(inputs.factors)
    prices[np.abs(prices) <= 3 * dispatch.price_error] = 0.0
    return Reference(float(dispatch.cost(optimum.x)), optimum.x, prices, optimum.row_duals)


def _why(inputs: PricingInputs, dispatch: Dispatch) -> str:
    problem = dispatch.problem.linear_part()
    demand, least, most = problem.row_lower[0], problem.lower.sum(), problem.upper.sum()
    if not least <= demand <= most:
        return f"The demand is {demand:,.1f} MW, and the generators give {least:,.1f} to {most:,.1f} MW."
    count = problem.row_count - 1
    solver = Solver(problem.least_violation(1 + np.arange(count)))
    solver.solve_to_optimality("the least overload")
    excess_mw, names = solver.x[problem.column_count :].reshape(2, count).sum(axis=0), inputs.grid.branches.names
    overloads = [
        f"{names[inputs.factors.branches[k]]} by {excess_mw[k]:,.1f} MW" for k in np.flatnonzero(excess_mw > 1e-7)
    ]
    return f"The nearest dispatch overloads {listed(overloads, 8)}."
