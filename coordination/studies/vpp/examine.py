"""Further solves that put the bids in context. They keep the units' safe limits, so R2 does not enter them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from coordination.studies.vpp.days import Days
from coordination.studies.vpp.plan import Plan
from coordination.studies.vpp.solve import Bidder
from decomposition.problem import Floats
from decomposition.progress import Control
from decomposition.stochastic.problem import TwoStageProblem
from decomposition.stochastic.recourse import Recourse
from decomposition.stochastic.risk import Risk
from decomposition.stochastic.search import solve_extensive
from decomposition.stochastic.solve import Method, solve_with


@dataclass(frozen=True, eq=False)
class Tried:
    """Bids, and their profit in each scenario of the solve and on each day held out. ``gap`` is relative."""

    bid_kw: Floats
    profit: Floats
    held_out_profit: Floats | None
    gap: float = math.nan


@dataclass(frozen=True, eq=False, kw_only=True)
class Context:
    """``naive`` bids for the mean of all candidate days, and ``expected_value`` for that of the solve's scenarios.

    ``foresight`` has each scenario's profit had it been known. ``frontier`` is by theta.
    """

    chosen: Tried
    naive: Tried
    expected_value: Tried
    foresight: Floats
    frontier: dict[float, Tried]


def examine(bidder: Bidder, plan: Plan) -> Context | None:
    """None if the time ran out. The frontier ends where the time does."""
    examiner, settings = _Examiner(bidder), bidder.settings
    chosen = examiner.tried(plan.bid_kw)
    naive, expected_value = (examiner.for_the_mean_of(days) for days in (bidder.plant.inputs.candidates, bidder.days))
    foresight = -np.array([outcome.cost for outcome in examiner.seen.alone(examiner.quiet)])
    if chosen is None or naive is None or expected_value is None or not np.isfinite(foresight).all():
        return None
    frontier = {settings.risk.theta: replace(chosen, gap=_gap(plan.objective, plan.bound))}
    for theta in sorted(set(settings.risk.frontier) - {settings.risk.theta}):
        if point := examiner.best_at(theta):
            frontier[theta] = point
    frontier = dict(sorted(frontier.items()))
    return Context(chosen=chosen, naive=naive, expected_value=expected_value, foresight=foresight, frontier=frontier)


class _Examiner:
    def __init__(self, bidder: Bidder) -> None:
        self._bidder, self._plant, held_out = bidder, bidder.plant, bidder.plant.inputs.held_out
        self.quiet = Control(relative_gap=bidder.settings.relative_gap / 10, deadline=bidder.run.deadline)
        exact = Recourse(self._plant.one_way(bidder.first.problem, bidder.days), bidder.run.pool, bidder.first.bases)
        self.seen = exact if exact.problem.has_integer_recourse else bidder.first
        self._unseen = None if held_out is None else Recourse(self._one_way(held_out), bidder.run.pool)

    def tried(self, bid_kw: Floats | None) -> Tried | None:
        if bid_kw is None:
            return None
        seen, unseen = (
            None if days is None else -(days.trials.get(bid_kw.tobytes()) or days.evaluate(bid_kw, self.quiet)).costs
            for days in (self.seen, self._unseen)
        )
        complete = all(profit is None or np.isfinite(profit).all() for profit in (seen, unseen))
        return Tried(bid_kw, seen, unseen) if complete and seen is not None else None

    def for_the_mean_of(self, days: Days) -> Tried | None:
        return self.tried(solve_extensive(self._one_way(days.mean()).with_risk(Risk()), self.quiet).decision)

    def best_at(self, theta: float) -> Tried | None:
        """Goes on from the cuts of the main solve, and like it takes binaries only if the LP leaves a gap."""
        bidder, risk, gap = self._bidder, self._plant.risk(theta), self._bidder.settings.relative_gap
        steps: list[tuple[Recourse, Method]] = [(bidder.first, "l_shaped"), (self.seen, bidder.one_way_method)]
        best, objective, bound = None, -math.inf, math.inf
        for recourse, method in steps[: 1 + (self.seen is not bidder.first)]:
            control = bidder.run.control(f"frontier, theta {theta:g}", relative_gap=gap, sign=-1.0)
            solution = solve_with(recourse, risk, control, None if best is None else best.bid_kw, method)
            bound, point = min(bound, -solution.bound), self.tried(solution.decision)
            if point and (value := -risk.objective(-point.profit, bidder.days.probability)) > objective:
                best, objective = point, value
            if best is None or _gap(objective, bound) <= gap:
                break
        return best and replace(best, gap=_gap(objective, bound))

    def _one_way(self, days: Days) -> TwoStageProblem:
        return self._plant.one_way(self._plant.problem(days), days)


def _gap(objective: float, bound: float) -> float:
    return max(bound - objective, 0.0) / max(abs(objective), 1.0)
