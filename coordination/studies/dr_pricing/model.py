"""The optimal power flow of the peak hour, with load that can be dropped at a price.

It is built from shift factors, as thousands of small dense problems differ only in costs and bounds. Tests compare it
with a statement in Pyomo that has the angles.
"""

from dataclasses import dataclass, replace

import numpy as np

from decomposition.problem import Floats, Ints
from decomposition.quadratic import QuadraticProblem
from networks.dc import ShiftFactors, fixed_demand_mw
from networks.grid import Grid

# Over its range, a linear cost rises by this share of the usual price. Equal offers are then taken pro rata.
TIE_BREAK = 1e-6


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Columns: the generators, then loads that are dropped. Rows: the balance, then the rated branches.

    ``problem`` has the curvature that breaks ties, and ``true_curvature`` does not. It raises a marginal cost by up
    to ``price_error``.
    """

    problem: QuadraticProblem
    true_curvature: Floats
    constant: float
    generators: int
    price_error: float

    def cost(self, x: Floats, cost: Floats | None = None) -> Floats:
        """Per hour, of one point or of one per row; ``cost`` replaces the problem's."""
        linear = self.problem.cost if cost is None else cost
        return self.constant + (x * (linear + self.true_curvature * x / 2)).sum(axis=-1)


def per_injection(factors: ShiftFactors) -> Floats:
    """What 1 MW at each bus adds to each row. Row duals times this are the nodal prices."""
    return np.vstack([np.ones(factors.per_mw.shape[1]), factors.per_mw])


def build_dispatch(
    grid: Grid, factors: ShiftFactors, buses: Ints, max_mw: Floats, price_per_mwh: Floats, tie_break: float = TIE_BREAK
) -> Dispatch:
    """(1) and (2b): up to ``max_mw`` can be dropped at each of these buses."""
    units, demand_mw = grid.generators, fixed_demand_mw(grid)
    constant, linear, quadratic = units.cost.T
    lower, upper = np.append(units.min_p_mw, 0 * max_mw), np.append(units.max_p_mw, max_mw)
    curvature, unserved_mw = np.append(2 * quadratic, 0 * max_mw), factors.idle_mw - factors.per_mw @ demand_mw
    # A limit of 1e9 stands for none, and says nothing of the usual power or price.
    size_mw = np.minimum(np.maximum(np.abs(lower), np.abs(upper)), np.abs(demand_mw).sum()).clip(min=1e-9)
    usual_price = float(np.median(np.abs(linear + quadratic * size_mw[: len(units)]))) or 1.0
    problem = QuadraticProblem(
        cost=np.append(linear, price_per_mwh),
        curvature=np.maximum(curvature, tie_break * usual_price / np.maximum(size_mw, 1e-6 * size_mw.max())),
        matrix=np.ascontiguousarray(per_injection(factors)[:, np.append(units.bus, buses).astype(int)]),
        row_lower=np.append(demand_mw.sum(), -factors.rating_mw - unserved_mw),
        row_upper=np.append(demand_mw.sum(), factors.rating_mw - unserved_mw),
        lower=lower,
        upper=upper,
    )
    return Dispatch(problem, curvature, float(constant.sum()), len(units), tie_break * usual_price)


def at_incentive(dispatch: Dispatch, share: float | Floats) -> Floats:
    """(2f): the costs with each offer paid this share of its reference price; one row per share."""
    is_offer = np.arange(len(dispatch.problem.cost)) >= dispatch.generators
    return dispatch.problem.cost * np.where(is_offer, np.asarray(share)[..., None], 1.0)


def without_tie_break(dispatch: Dispatch, share: float) -> QuadraticProblem:
    return replace(dispatch.problem, cost=at_incentive(dispatch, share), curvature=dispatch.true_curvature)
