"""(5): how much non-response each budget covers. Workers import this.

When the share x of every purchase fails, the least extra cost is convex and piecewise quadratic in x. Penalties then
bring in x times the budget, whatever the Shapley shares, since those sum to 1. So one curve gives the radius of every
budget: the largest x with extra cost <= budget (1 + x).
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from coordination.studies.dr_pricing.model import Dispatch
from decomposition.errors import SolverError
from decomposition.problem import Floats
from decomposition.quadratic import Optimum, QuadraticSolver

FINEST = 1e-9
Money = TypeVar("Money", float, Floats)


@dataclass(frozen=True, eq=False)
class Exposure:
    """One purchase. ``dispatch`` can shed each bus's whole load, and ``dropped_mw`` is by its columns."""

    dispatch: Dispatch
    output_mw: Floats
    dropped_mw: Floats
    ramp_mw: Floats


class Failure:
    """The cheapest way to make up for a share of the purchase."""

    def __init__(self, exposure: Exposure, solver: QuadraticSolver | None = None) -> None:
        self._exposure, problem, count = exposure, exposure.dispatch.problem, exposure.dispatch.generators
        upper = problem.upper.copy()
        upper[:count] = np.clip(exposure.output_mw + exposure.ramp_mw, problem.lower[:count], upper[:count])
        self._problem, self._relief = replace(problem, upper=upper), problem.matrix @ exposure.dropped_mw
        self._solver = solver or QuadraticSolver(problem)
        self._planned = exposure.dispatch.cost(np.append(exposure.output_mw, np.zeros(len(upper) - count)))

    def at(self, share: float) -> Optimum:
        problem, kept = self._problem, 1 - share
        optimum = self._solver.solve(
            replace(
                problem,
                row_lower=problem.row_lower - kept * self._relief,
                row_upper=problem.row_upper - kept * self._relief,
                upper=np.maximum(problem.upper - kept * self._exposure.dropped_mw, problem.lower),
            )
        )
        if optimum is None:
            raise SolverError("Non-response was found infeasible, although shedding the same load is feasible.")
        return optimum

    def extra_cost(self, x: Floats) -> float:
        return float(self._exposure.dispatch.cost(x) - self._planned)


def available(budget: Money, share: float) -> Money:
    """The budget, and the penalties of that share of the purchase."""
    return budget * (1 + share)


def tolerable_radii(task: tuple[Exposure, Floats]) -> tuple[Floats, float]:
    """The radius for each budget, in money; and the extra cost of full non-response."""
    failure, budgets = Failure(task[0]), task[1]
    ends = failure.at(0.0), failure.at(1.0)
    full = failure.extra_cost(ends[1].x)
    radii = np.ones(len(budgets))
    stretches = [(0.0, 1.0, *ends, np.flatnonzero(available(budgets, 1.0) < full))]
    while stretches:
        low, high, first, last, within = stretches.pop()
        if not len(within):
            continue
        middle = (low + high) / 2
        if first.shares_piece_with(last) or high - low < FINEST:
            costs = [failure.extra_cost(x) for x in (first.x, (first.x + last.x) / 2, last.x)]
            radii[within] = low + (high - low) * _crossings(
                costs, available(budgets[within], low), budgets[within] * (high - low)
            )
            continue
        halfway = failure.at(middle)
        beyond = failure.extra_cost(halfway.x) <= available(budgets[within], middle)
        stretches += [(low, middle, first, halfway, within[~beyond]), (middle, high, halfway, last, within[beyond])]
    return radii, full


def _crossings(costs: list[float], level: Floats, rise: Floats) -> Floats:
    """Where in [0, 1] the parabola through these three values passes above ``level + rise * t``."""
    start, middle, end = costs
    bend = max(2 * (start - 2 * middle + end), 0.0)
    slope, room = end - start - bend - rise, np.maximum(level - start, 0.0)
    # This form of the root does not cancel when the bend is small.
    denominator = slope + np.sqrt(slope**2 + 4 * bend * room)
    return np.minimum(np.divide(2 * room, denominator, out=np.ones(len(room)), where=denominator > 0), 1.0)
