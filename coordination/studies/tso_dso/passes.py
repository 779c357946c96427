"""Clear one window: solve its linear model, replay the binding interval in AC, and linearize again until they agree."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from coordination.studies.tso_dso.cleared import Cleared, SolvedWindow
from coordination.studies.tso_dso.linear_feeder import FeederModel
from coordination.studies.tso_dso.linear_window import LinearWindow
from coordination.studies.tso_dso.mismatch import Mismatch, import_errors_mva
from coordination.studies.tso_dso.schemes import Scheme
from coordination.studies.tso_dso.system_state import SystemState
from coordination.studies.tso_dso.window import Candidate, Formulation, OutOfTimeError, Window
from decomposition.errors import InfeasibleError, SolverError
from decomposition.procurement.problem import ProcurementSolution
from decomposition.progress import Effort
from networks.grid import Complexes

ACCURACY_PASSES = 3  # spent on feeders that are inaccurate but within limits; twice as many with a last resort
MOST_CORRECTIONS = 3
MOST_TIGHTENINGS = 5


@dataclass(frozen=True, eq=False)
class Answer:
    """A candidate with its AC state, and the last bound that was proven with the same ``models`` of the feeders."""

    candidate: Candidate
    models: list[FeederModel]
    import_corrections_mva: Complexes
    state: SystemState
    mismatch: Mismatch
    linear: LinearWindow
    solution: ProcurementSolution
    bound: float = -math.inf
    is_accurate: bool = True

    @property
    def gap(self) -> float:
        return self.candidate.cost - self.bound


@dataclass(eq=False)
class Passes:
    """``best`` is AC-feasible, and the feeders' present models are accurate at it. ``earlier`` is the best that
    earlier models gave.

    Passes are drafts until there is a best answer, and while the model ``is_loose``: it promises more than a dispatch
    in AC keeps. A long proof is wasted on a model that is then revised.
    """

    window: Window
    formulation: Formulation
    scheme: Scheme
    effort: Effort
    best: Answer | None = None
    earlier: Answer | None = None
    count: int = 0
    revisions: int = 0
    tightenings: int = 0
    is_loose: bool = False

    @property
    def answers(self) -> list[Answer]:
        return [own for own in (self.best, self.earlier) if own is not None]

    def run(self) -> Answer:
        try:
            while not self.one_pass():
                pass
        except OutOfTimeError:
            if not self.answers:
                raise
        except (SolverError, InfeasibleError):
            # A later model's verdict counts for nothing against a dispatch that is AC-feasible.
            if all(own.mismatch.fault for own in self.answers):
                raise
        answer = min(self.answers, key=self.rank)
        if self.effort.is_spent and self.earlier is not None and self.earlier.bound <= answer.candidate.cost:
            # The proof has led to a better answer, for whose new model no effort was left.
            return replace(answer, bound=max(answer.bound, self.earlier.bound))
        return answer

    def one_pass(self) -> bool:
        """True if no other is needed."""
        is_draft, before = self.best is None or self.is_loose, self.best
        linear = self.formulation.linearize(self.window)
        solution = self.solve(linear, draft=is_draft)
        if self.could_improve(solution.objective):
            if (answer := self.replay(linear, solution)) is None:
                return False
            if self.could_improve(answer.candidate.cost) and self.needs_relinearizing(answer):
                return self.relinearize(answer)
            self.keep(answer)
        return self.is_settled(linear, solution, was_draft=is_draft, has_moved=self.best is not before)

    def solve(self, linear: LinearWindow, *, draft: bool) -> ProcurementSolution:
        self.count += 1
        control = self.window.control(f"{self.formulation.name} pass {self.count}")
        solution = ProcurementSolution(status="stopped", objective=math.inf, bound=-math.inf)
        with suppress(SolverError):  # the AC optimal power flow then finds a dispatch without it
            solution = self.scheme.solve(self.window, linear, control, self.effort, draft=draft)
        if solution.x is None and self.window.run.expired:
            raise OutOfTimeError
        return solution

    def could_improve(self, cost: float) -> bool:
        best = self.best.candidate if self.best else None
        return best is None or cost < best.cost - best.precision - self.allowed_gap / 10

    def replay(self, linear: LinearWindow, solution: ProcurementSolution) -> Answer | None:
        """Where only the feeders' imports are off, they are corrected at once: a new solve might swing back."""
        window, candidate = self.window, self.formulation.dispatch(self.window, linear, solution)
        answer, corrections_mva = None, np.zeros(len(window.market.feeders), dtype=complex)
        for _ in range(1 + MOST_CORRECTIONS):
            if answer is not None:
                errors_mva = import_errors_mva(answer.candidate.plans[0], answer.state)
                candidate = self.formulation.with_imports(window, answer.candidate, errors_mva)
                corrections_mva = corrections_mva + errors_mva
            if candidate is None:
                break
            state, mismatch = window.binding.replay(window.market, candidate.plans[0], window.run.pool)
            answer = Answer(candidate, window.binding.models, corrections_mva, state, mismatch, linear, solution)
            if self.has_wrong_feeders(answer) or (mismatch.transmission_is_close and not mismatch.fault):
                break
        return answer

    def needs_relinearizing(self, answer: Answer) -> bool:
        mismatch = answer.mismatch
        return bool(mismatch.fault) or not mismatch.transmission_is_close or self.has_wrong_feeders(answer)

    def has_wrong_feeders(self, answer: Answer) -> bool:
        is_inaccurate = self.insists_on_accuracy(answer) and not all(answer.mismatch.accurate)
        return is_inaccurate or any(answer.mismatch.breaks_limits)

    def insists_on_accuracy(self, answer: Answer) -> bool:
        sheds = self.window.uses_last_resort(0, answer.candidate.plans[0])
        return self.revisions + 1 < ACCURACY_PASSES * (1 + sheds)

    def relinearize(self, answer: Answer) -> bool:
        """True if the window must make do with what it has."""
        window, mismatch, for_accuracy = self.window, answer.mismatch, self.insists_on_accuracy(answer)
        if self.best is not None:
            self.best = self.with_bound(self.best, answer.linear, answer.solution)
        own = self.with_bound(replace(answer, is_accurate=False), answer.linear, answer.solution)
        self.earlier = min([*self.answers, own], key=self.rank)
        self.best, self.revisions = None, self.revisions + 1
        if self.revisions >= window.market.settings.replay.max_passes:
            return True
        plan = answer.candidate.plans[0]
        window.binding.correct_imports(answer.import_corrections_mva)
        window.binding.relinearize(window.market, plan, answer.state, mismatch, for_accuracy=for_accuracy)
        self.move_to(answer, unsettled=not mismatch.transmission_is_close or bool(mismatch.transmission_broken))
        return False

    def keep(self, answer: Answer) -> None:
        if self.best is None or self.could_improve(answer.candidate.cost):
            self.best = answer
            self.window.binding.correct_imports(answer.import_corrections_mva)
        self.move_to(self.best, unsettled=False)

    def move_to(self, answer: Answer, *, unsettled: bool) -> None:
        self.window.take_plans(answer.candidate)
        self.formulation.move_to(self.window, answer.candidate, unsettled=unsettled)

    def rank(self, answer: Answer) -> tuple[bool, bool, float]:
        """An answer that is solved to the gap is preferred to one that is cheaper by less than that."""
        cost = answer.candidate.cost - self.is_solved(answer) * (self.allowed_gap + answer.candidate.precision)
        return bool(answer.mismatch.fault), not answer.is_accurate, cost

    def is_settled(
        self, linear: LinearWindow, solution: ProcurementSolution, *, was_draft: bool, has_moved: bool
    ) -> bool:
        """Whether the best answer is solved to the gap, or no further pass would narrow that."""
        assert self.best is not None
        self.best = best = self.with_bound(self.best, linear, solution)
        window, self.is_loose = self.window, False
        if self.is_solved(best) or window.run.expired or self.count >= 2 * window.market.settings.replay.max_passes:
            return True
        if solution.x is None:
            return not was_draft
        if window.widen(linear.cramped_blocks(solution)):
            return False
        promises_more = solution.status == "optimal" or self.could_improve(solution.objective)
        if promises_more and self.tightenings < MOST_TIGHTENINGS:
            self.tightenings += 1
            self.is_loose = self.formulation.tighten(window, linear, solution) and not self.effort.is_spent
            if self.is_loose or (solution.status == "optimal" and has_moved):
                return False
        return not was_draft or self.effort.is_spent or solution.status == "optimal"

    def with_bound(self, answer: Answer, linear: LinearWindow, solution: ProcurementSolution) -> Answer:
        """No bound holds while a voltage range holds the solution back, or if the model lacks this very answer."""
        candidate, slack = answer.candidate, answer.candidate.precision + self.allowed_gap
        is_cramped = solution.x is not None and bool(linear.cramped_blocks(solution))
        if (is_cramped and solution.objective < candidate.cost - slack) or solution.bound > candidate.cost + slack:
            return replace(answer, bound=-math.inf)
        return replace(answer, bound=min(solution.bound, candidate.cost), linear=linear, solution=solution)

    def is_solved(self, answer: Answer) -> bool:
        return answer.gap <= self.allowed_gap + answer.candidate.precision

    @property
    def allowed_gap(self) -> float:
        return self.window.market.settings.absolute_gap * (1 + 1e-6)


def clear_window(window: Window, formulation: Formulation, scheme: Scheme) -> tuple[Cleared, SolvedWindow | None]:
    """The binding interval, and the model that was solved for it. The other intervals keep their plans."""
    formulation.start(window)
    orders = scheme.place_orders(window, formulation)
    passes = Passes(window, formulation, scheme, window.new_effort())
    answer = passes.run()
    window.take_plans(answer.candidate)
    orders_gap = orders.objective - orders.bound if orders else 0.0
    cleared = Cleared(
        forecast=window.binding.forecast,
        plan=formulation.explained(window, answer.candidate),
        models=answer.models,
        after=answer.state,
        formulation=formulation.name,
        gap=answer.gap + orders_gap,
        solved=passes.is_solved(answer) and orders_gap <= passes.allowed_gap,
        fault=_fault(window, answer, passes.count),
        passes=passes.count,
        stages=tuple(window.stages),
    )
    if orders is not None or (solution := answer.solution).x is None:
        return cleared, orders
    return cleared, SolvedWindow(answer.linear.with_names(), solution.objective, solution.bound)


def _fault(window: Window, answer: Answer, passes: int) -> str:
    apart = window.market.has_exact_costs and not answer.mismatch.transmission_is_close
    fault = answer.mismatch.fault or "the AC power flow still differed from the transmission grid's model" * apart
    when = "When the time limit came" if window.run.expired else f"After {passes} passes"
    return fault and f"{when} {fault}"
