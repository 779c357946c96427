"""Decisions worth evaluating when a problem has integers. These are heuristics: only the bound proves anything."""

import numpy as np

from decomposition.problem import Floats
from decomposition.stochastic.l_shaped import solve_l_shaped
from decomposition.stochastic.problem import integer_recourse
from decomposition.stochastic.recourse import Outcome, Recourse, Trial, for_scenarios
from decomposition.stochastic.search import Search

MOST_POLISHES = 3


class Rounding:
    def __init__(self, search: Search) -> None:
        self._search = search
        self._integers = np.flatnonzero(search.problem.first_stage.integer)
        self._merges = search.problem.has_integer_recourse and len(self._integers) < search.problem.decisions
        self._merged: set[bytes] = set()

    def try_near(self, mean: Floats, decisions: Floats) -> None:
        """Evaluate the nearest allowed decision, or else the nearest of these ``decisions`` that is new."""
        search = self._search
        rounded = search.nearest_allowed(mean)
        trial = self._merge_own_recourse(rounded) if self._merges and rounded is not None else None
        trial = trial or search.evaluate(rounded)
        if trial is None or not np.isfinite(trial.costs).all() or search.problem.has_binary_decisions:
            order = np.argsort((np.abs(decisions - mean) / search.scale).sum(axis=1), kind="stable")
            fresh = next((one for one in decisions[order] + 0.0 if one.tobytes() not in search.recourse.trials), None)
            trial = None if fresh is None else search.evaluate(search.nearest_allowed(fresh))
        for _ in range(MOST_POLISHES * self._merges):
            if trial is not None and trial is search.best:
                trial = self._merge(trial.outcomes)

    def _merge_own_recourse(self, rounded: Floats) -> Trial | None:
        """A mean of capacities suits hardly any scenario. So let each choose its own, given the rounded integers."""
        search, integers = self._search, rounded[self._integers]
        if integers.tobytes() in self._merged or search.bounds.closed:
            return None
        self._merged.add(integers.tobytes())
        given = Recourse(
            search.problem.with_fixed(self._integers, integers), search.recourse.pool, search.recourse.bases
        )
        return self._merge(given.solve_all(None, search.bounds.control))

    def _merge(self, outcomes: list[Outcome]) -> Trial | None:
        """Evaluate the best decision that lets every scenario keep its integer recourse, if there is one."""
        search, problem = self._search, self._search.problem
        if search.bounds.closed or not all(len(outcome.x) for outcome in outcomes):
            return None
        places = (integer_recourse(scenario, problem.decisions) for scenario in problem.scenarios)
        fixed = problem.with_fixed_recourse([outcome.x[own] for outcome, own in zip(outcomes, places, strict=True)])
        linear = Recourse(fixed, search.recourse.pool, search.recourse.bases)
        merged = solve_l_shaped(Search(linear, problem.risk, for_scenarios(search.bounds.control)))
        promising = (
            search.best is None or search.best.outcomes is not outcomes or merged.objective < search.bounds.cutoff
        )
        return search.evaluate(merged.decision) if promising else None
