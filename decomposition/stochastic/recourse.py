"""Solve the scenarios one by one on the workers, and remember what that teaches about their costs."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from decomposition.cut_master import CutMaster, CutPool
from decomposition.cuts import Cut, cut_at, cut_through
from decomposition.highs import solve_linear
from decomposition.pool import Pool
from decomposition.problem import Floats, LinearProblem
from decomposition.progress import Control
from decomposition.stochastic.extensive import with_objective
from decomposition.stochastic.problem import TwoStageProblem
from decomposition.stochastic.risk import Risk
from decomposition.warm import Basis, solve_warm


@dataclass(frozen=True, eq=False)
class Outcome:
    """One scenario's solve: its ``cost`` (infinite if it found no ``x``), and a proven ``bound`` on that.

    The cut and the basis are those of the linear relaxation.
    """

    cost: float
    bound: float
    x: Floats
    cut: Cut | None
    basis: Basis | None


@dataclass(frozen=True, eq=False)
class Trial:
    """What a decision costs in each scenario, and at least. Only a fresh one has the ``outcomes``."""

    decision: Floats
    costs: Floats
    floors: Floats
    outcomes: list[Outcome]


class Recourse:
    """Nothing here depends on the risk measure or the probabilities, so it serves a whole frontier."""

    def __init__(self, problem: TwoStageProblem, pool: Pool, bases: list[Basis | None] | None = None) -> None:
        self.problem, self.pool = problem, pool
        self.cuts = CutPool(problem.decisions)
        self.bases: list[Basis | None] = list(bases or [None] * len(problem))
        self.trials: dict[bytes, Trial] = {}
        self._alone: list[Outcome] | None = None

    def alone(self, control: Control) -> list[Outcome]:
        """Each scenario with a decision of its own. Only that decision is kept of its ``x``."""
        if self._alone is None:
            self._alone = [
                replace(one, x=one.x[: self.problem.decisions].copy()) for one in self.solve_all(None, control)
            ]
        return self._alone

    def evaluate(self, decision: Floats, control: Control) -> Trial:
        outcomes = self.solve_all(decision, control)
        costs, floors = np.array([(outcome.cost, outcome.bound) for outcome in outcomes]).T
        trial = Trial(decision, costs, floors, outcomes)
        self.trials[decision.tobytes()] = replace(trial, outcomes=[])
        return trial

    def master(self, risk: Risk) -> CutMaster:
        """CVaR is in the master, so that the scenarios need no row for it."""
        problem, count = self.problem, len(self.problem)
        free = np.full(count, np.inf)
        estimates = sparse.eye_array(count, problem.decisions + count, k=problem.decisions, format="csr")
        columns = problem.first_stage.with_columns(np.zeros(count), -free, free)
        return CutMaster(with_objective(columns, estimates, np.zeros(count), problem.probabilities, risk), self.cuts)

    def solve_all(self, decision: Floats | None, control: Control) -> list[Outcome]:
        """With the decision fixed, or free if it is None."""
        scenarios, count, control = self.problem.scenarios, self.problem.decisions, for_scenarios(control)
        if all(basis is None for basis in self.bases):
            # Scenarios are alike, so one cold solve gives all of them a start.
            self.bases = [solve_scenario((scenarios[0].relaxed(), count, decision, None, control)).basis] * len(
                scenarios
            )
        tasks = [
            (scenario, count, decision, basis, control) for scenario, basis in zip(scenarios, self.bases, strict=True)
        ]
        outcomes = self.pool.map(solve_scenario, tasks)
        self.cuts.add((index, outcome.cut) for index, outcome in enumerate(outcomes) if outcome.cut)
        self.bases = [old if new.basis is None else new.basis for old, new in zip(self.bases, outcomes, strict=True)]
        return outcomes


def for_scenarios(control: Control) -> Control:
    return control.finer(10)


def solve_scenario(task: tuple[LinearProblem, int, Floats | None, Basis | None, Control]) -> Outcome:
    """With the decision fixed, or free if it is None. After the deadline nothing is solved or proven."""
    scenario, count, decision, basis, control = task
    if control.expired:
        return Outcome(math.inf, -math.inf, np.empty(0), None, None)
    if decision is None:
        vertex = solve_warm(scenario, basis, deadline=control.deadline)
        cut = cut_through(scenario, count, vertex.x, vertex.row_duals) if vertex.status == "optimal" else None
    else:
        cut, vertex = cut_at(scenario, decision, basis, deadline=control.deadline)
    if vertex.status != "optimal":
        return Outcome(math.inf, math.inf if vertex.status == "infeasible" else -math.inf, vertex.x, cut, None)
    integers = vertex.x[scenario.integer]
    if np.array_equal(integers, np.round(integers)):
        cost = scenario.objective(vertex.x)
        return Outcome(cost, cost, vertex.x, cut, vertex.basis)
    exact = solve_linear(scenario if decision is None else scenario.fixed(np.arange(count), decision), control)
    return Outcome(exact.objective, exact.bound, np.empty(0) if exact.x is None else exact.x, cut, vertex.basis)
