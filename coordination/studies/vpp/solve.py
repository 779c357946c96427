"""Choose the scenarios, and solve for the bids: once, or for R2 with each day's own quantiles."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from coordination.iteration_log import logger
from coordination.studies.vpp.days import Days
from coordination.studies.vpp.model import Plant
from coordination.studies.vpp.plan import Plan
from coordination.study import Run
from coordination.units.feasibility import infeasible_units
from coordination.units.iteration import ROUGH_GAP, iterate_margins
from coordination.units.limits import Limits
from decomposition.errors import InfeasibleError
from decomposition.problem import Floats
from decomposition.stochastic.recourse import Recourse
from decomposition.stochastic.reduction import regrets, representatives
from decomposition.stochastic.solve import Method, solve_with

SMALL_UNIT_INTERVALS = 10_000  # over all scenarios; up to here one MILP is quicker than hedging


class Bidder:
    """``first`` keeps the cuts of the solve within the plant's safe limits, which hold for any theta."""

    def __init__(self, plant: Plant, run: Run) -> None:
        if faults := infeasible_units(plant.inputs.units, plant.limits, plant.inputs.profiles.labels):
            raise InfeasibleError("\n".join(faults))
        self.plant, self.run, self.settings = plant, run, plant.inputs.settings
        self.days = choose_days(plant, run)
        self.first = Recourse(plant.problem(self.days), run.pool)

    @property
    def one_way_method(self) -> Method:
        small = len(self.days) * self.plant.limits.max_charge_kw.size <= SMALL_UNIT_INTERVALS
        return "monolithic" if self.settings.method == "monolithic" or small else "hedging"

    def solve(self) -> Plan | None:
        """None if the time ran out first."""
        settings = self.settings
        if settings.risk.quantile != "iterative" or not len(self.plant.limits):
            return self._solve_once(None, "bids", settings.relative_gap, None)
        safe = self._solve_once(None, "bids, quantiles 1", max(ROUGH_GAP, settings.relative_gap), None)

        def solve(limits: Limits, last: Plan, number: int) -> Plan | None:
            return self._solve_once(limits, f"bids, quantiles {number}", settings.relative_gap, last.bid_kw)

        settled = None if safe is None else iterate_margins(safe, solve, settings.behaviour, settings.risk.gamma)
        return safe if settled is None else replace(settled[0], iterations=settled[1])

    def _solve_once(self, limits: Limits | None, stage: str, gap: float, start: Floats | None) -> Plan | None:
        plant, days = self.plant, self.days

        def solve(recourse: Recourse, stage: str, start: Floats | None, **options: Any) -> Plan | None:
            control = self.run.control(stage, relative_gap=gap, sign=-1.0)
            solution = solve_with(
                recourse, recourse.problem.risk, control, start, **self.settings.solver_options | options
            )
            return None if solution.decision is None else Plan.of(plant, days, limits, solution)

        recourse = (
            self.first if limits is None else Recourse(plant.problem(days, limits), self.run.pool, self.first.bases)
        )
        plan = solve(recourse, stage, start)
        if plan is None or plan.proven_to(gap) or self.run.expired:
            return plan
        # The LP earned by charging and discharging at once. Forbidding that takes binaries; the LP's bound stands.
        exact = Recourse(plant.one_way(recourse.problem, days), self.run.pool, recourse.bases)
        other = solve(exact, f"{stage}, one way", plan.bid_kw, method=self.one_way_method) or plan
        return replace(max(other, plan, key=lambda one: one.objective), bound=min(plan.bound, other.bound))


def choose_days(plant: Plant, run: Run) -> Days:
    inputs, days = plant.inputs, plant.inputs.candidates
    reduction = inputs.settings.scenarios.reduction
    if inputs.count == len(days):
        return days
    if reduction == "random":
        return days.take(
            np.sort(np.random.default_rng([inputs.settings.seed, 4]).permutation(len(days))[: inputs.count])
        )
    if reduction == "problem":
        logger.info("Trying the best bids of each of %d scenarios in all the others.", len(days))
        if (distances := regrets(plant.problem(days), run.pool, run.control("reduction"))) is not None:
            return days.take(*representatives(distances, days.probability, inputs.count))
    return nearest_days(plant)


def nearest_days(plant: Plant) -> Days:
    """By the distance in money: prices times the power open to choice or chance, and power times a usual price."""
    days = plant.inputs.candidates
    available_kw, day_ahead = plant.available_kw(days).sum(axis=0), days.day_ahead_price
    open_kw = available_kw.std(axis=0).mean() + plant.limits.max_discharge_kw.sum(axis=0).mean()
    prices = np.hstack([day_ahead, days.up_price - day_ahead, days.down_price - day_ahead])
    features = np.hstack([open_kw * prices, np.abs(day_ahead).mean() * available_kw])
    return days.take(*representatives(cdist(features, features), days.probability, plant.inputs.count))
