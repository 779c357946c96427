"""Clear the market window by window, each until the AC power flow agrees with its first interval."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import count
from typing import TypeVar

import numpy as np

from coordination.rolling import rolling_windows
from coordination.studies.tso_dso.cleared import Cleared, Clearing, SolvedWindow
from coordination.studies.tso_dso.interval import Forecast, Interval
from coordination.studies.tso_dso.market import Market
from coordination.studies.tso_dso.saved_windows import SavedWindows, Standing
from coordination.studies.tso_dso.settings import Scheme
from coordination.studies.tso_dso.system_state import Schedule, SystemState
from coordination.studies.tso_dso.transmission import IntervalModel
from coordination.studies.tso_dso.verdict import Verdict
from coordination.studies.tso_dso.window import IntervalPlan, Window
from coordination.study import Run
from coordination.words import listed
from decomposition.benders import solve_benders
from decomposition.bilevel.branch_and_price import solve_blocks
from decomposition.bilevel.enumeration import solve_by_enumeration
from decomposition.bilevel.knowledge import WarmStart
from decomposition.errors import InfeasibleError
from decomposition.highs import solve_linear
from decomposition.problem import Solution
from decomposition.progress import Control
from networks.sensitivities import describe_limit

Step = TypeVar("Step")

ACCURACY_PASSES = 3  # spent on feeders that are inaccurate but within limits; the transmission grid gets thrice that


class _OutOfTimeError(Exception):
    pass


def clear_market(
    market: Market, scheme: Scheme, window: int, forecast: Callable[[int], Forecast], run: Run, tag: str = ""
) -> Clearing:
    """Never raises for a market that cannot be cleared: the intervals cleared so far are kept."""
    roller = _Roller(market, Clearing(scheme, window), forecast, run, tag)
    for ahead in rolling_windows(market.profiles.binding, window, len(market.profiles))[len(roller.clearing.cleared) :]:
        try:
            roller.move_window(ahead)
            roller.bind(ahead.start)
        except InfeasibleError as error:
            return replace(roller.clearing, status="infeasible", trouble=str(error))
        except _OutOfTimeError:
            trouble = f"The time limit came before {market.profiles.label(ahead.start)} was cleared."
            return replace(roller.clearing, status="stopped", trouble=trouble)
        roller.saved.save(Standing(roller.clearing, roller.intervals, roller.plans, roller.warm))
    return roller.clearing


class _Roller:
    def __init__(
        self, market: Market, clearing: Clearing, forecast: Callable[[int], Forecast], run: Run, tag: str
    ) -> None:
        self.market, self.clearing, self.forecast, self.run, self.tag = market, clearing, forecast, run, tag
        self.intervals: list[Interval] = []
        self.plans: list[IntervalPlan] = []
        self.warm = WarmStart()
        self.stages: list[str] = []
        self.saved = SavedWindows(market, run, tag)
        if (standing := self.saved.restore()) is not None:
            self.clearing, self.intervals, self.plans, self.warm = standing

    @property
    def previous(self) -> Schedule:
        cleared = self.clearing.cleared
        return cleared[-1].plan.schedule if cleared else self.forecast(0).before.schedule

    @property
    def to_ac(self) -> bool:
        return self.market.settings.transmission.formulation == "ac"

    def bind(self, first: int) -> None:
        binding, exogenous = self.intervals[0], self.clearing.scheme == "exogenous"
        gap = self.order_without_seeing_feeders(first) if exogenous else 0.0
        if self.plans and not exogenous:
            # The last window's look-ahead plan is the best guess of where this interval will end up.
            state = binding.replay(self.plans[0])
            binding.revise(state, binding.judge(self.plans[0], state), for_accuracy=True)
        best: Cleared | None = None
        draft = True  # a long proof is wasted on a model that the AC power flow then revises
        for number in count(1):
            try:
                window = Window(self.market, self.models(), self.previous)
            except _OutOfTimeError:
                break
            solution = self.solve(window, self.control(first, f"pass {number}"), draft)
            if solution.status == "infeasible":
                self.escalate_or_give_up(first)
                continue
            if solution.x is None:
                break
            self.plans = window.plans(solution.x, solution.prices)
            state = binding.replay(self.plans[0])
            verdict = binding.judge(self.plans[0], state)
            best = Cleared(
                forecast=binding.forecast,
                plan=self.plans[0],
                models=[spec.model for spec in binding.specs],
                after=state,
                gap=gap + solution.objective - solution.bound,
                passes=number,
                stages=tuple(self.stages),
            )
            if first == 0 and not exogenous:
                self.clearing.first_window = SolvedWindow(list(window.intervals), self.previous, solution)
            if solution.status == "stopped" and (self.run.expired or not draft):
                break
            draft = self.revise(number, state, verdict)
            if not draft and solution.status != "stopped":
                apart = "the AC power flow still differed from the transmission grid's model"
                fault = verdict.fault or (apart if self.to_ac and not verdict.transmission_is_close else "")
                self.accept(best, fault and f"After {number} passes {fault}")
                return
        if best is None:
            raise _OutOfTimeError
        cause = "The time limit came" if self.run.expired else "The solver's precision ran out"
        self.accept(best, f"{cause} before the proof and the AC check were done")

    def move_window(self, ahead: range) -> None:
        """Drop the interval that was bound, and give each new one its first linearization."""
        self.intervals, self.plans, self.stages = self.intervals[1:], self.plans[1:], []
        new = [
            Interval(self.market, self.forecast(index), self.clearing.scheme, self.run.pool)
            for index in self.in_time(ahead[len(self.intervals) :])
        ]
        self.intervals += new
        if new:
            window = Window(self.market, [interval.transmission_alone() for interval in self.intervals], self.previous)
            solution = solve_linear(window.problem.master)
            plans = [] if solution.x is None else window.plans(solution.x, None)[-len(new) :]
            for place, interval in enumerate(new):
                interval.start_at(plans[place].schedule if plans else interval.forecast.before.schedule)

    def order_without_seeing_feeders(self, first: int) -> float:
        """The exogenous scheme's MILP, by classical Benders. Returns its gap."""
        for number in count(1):
            window = Window(self.market, [interval.as_anticipated() for interval in self.intervals], self.previous)
            control = self.control(first, f"orders {number}")
            solution = solve_benders(window.problem.whole().linear, self.run.pool, control)
            if solution.status == "infeasible":
                raise self.no_balance(first)
            if solution.x is None or solution.status == "stopped":
                raise _OutOfTimeError
            plans = window.plans(solution.x, None)
            if not sum(interval.watch(plan) for interval, plan in zip(self.intervals, plans, strict=True)):
                break
        if first == 0:
            self.clearing.first_window = SolvedWindow(list(window.intervals), self.previous, solution)
        self.intervals[0].order(plans[0])
        return solution.objective - solution.bound

    def models(self) -> list[IntervalModel]:
        return [
            interval.with_feeders() if interval in self.seen_intervals() else interval.as_anticipated()
            for interval in self.in_time(self.intervals)
        ]

    def in_time(self, steps: Iterable[Step]) -> Iterator[Step]:
        for step in steps:
            if self.run.expired:
                raise _OutOfTimeError
            yield step

    def seen_intervals(self) -> list[Interval]:
        """Those whose feeders are in the model. An exogenous TSO meets the real feeders only when it must."""
        return self.intervals[:1] if self.clearing.scheme == "exogenous" else self.intervals

    def control(self, first: int, step: str) -> Control:
        self.stages.append(f"{self.tag}{self.market.profiles.label(first)}, {step}")
        return self.run.control(self.stages[-1], self.market.settings.absolute_gap)

    def solve(self, window: Window, control: Control, draft: bool) -> Solution:
        settings = self.market.settings
        if settings.method == "enumeration" and self.clearing.scheme == "embedded":
            switches = window.largest_switches(settings.enumeration.switches)
            return solve_by_enumeration(window.problem, switches, self.run.pool, control)
        return solve_blocks(window.problem, self.run.pool, control, self.warm, draft=draft)

    def revise(self, number: int, state: SystemState, verdict: Verdict) -> bool:
        """Mend the model where the plans show it wrong. True if the window must be solved again."""
        with_plans = list(zip(self.intervals, self.plans, strict=True))
        seen = with_plans[: len(self.seen_intervals())]
        # The proof holds only once nothing left out of the model matters, so these passes are never too many.
        incomplete = sum(interval.watch(plan) for interval, plan in with_plans)
        incomplete += sum(interval.widen(plan) for interval, plan in seen)
        incomplete += sum(interval.allow_last_resort() for interval, plan in seen if plan.uses_last_resort)
        if number >= self.market.settings.replay.max_passes:
            return bool(incomplete)
        for_accuracy = number < ACCURACY_PASSES
        insists = number < 3 * ACCURACY_PASSES or self.plans[0].uses_last_resort or self.to_ac
        inaccurate = (for_accuracy and not all(verdict.accurate)) or (insists and not verdict.transmission_is_close)
        if not (verdict.fault or incomplete or inaccurate):
            return False
        self.intervals[0].revise(state, verdict, for_accuracy=for_accuracy)
        return True

    def escalate_or_give_up(self, first: int) -> None:
        if not self.intervals[0].release() and not sum(
            interval.allow_last_resort() for interval in self.seen_intervals()
        ):
            raise self.no_balance(first)

    def no_balance(self, first: int) -> InfeasibleError:
        least = float(self.market.grid.generators.min_p_mw.sum())
        return InfeasibleError(
            f"Infeasible in the window from {self.market.profiles.label(first)}: shedding and curtailing cannot "
            f"balance the grid. The generators' minimum outputs add up to {least:,.1f} MW; check them against the "
            "load, and check the reactive limits."
        )

    def accept(self, cleared: Cleared, trouble: str) -> None:
        self.clearing.cleared.append(cleared)
        label = self.market.profiles.label(cleared.forecast.index)
        waived = [describe_limit(self.market.grid, element) for element in np.flatnonzero(cleared.plan.waived).tolist()]
        if waived and not trouble and self.clearing.status != "infeasible":
            self.clearing.status = "infeasible"
            self.clearing.trouble = f"Infeasible at {label}: not even shedding load keeps {listed(waived, 3)}."
            if self.market.settings.transmission.voltage_control == "scheduled":
                self.clearing.trouble += (
                    ' Other voltage set points may: try transmission.voltage_control = "dispatched".'
                )
        elif trouble and self.clearing.status == "optimal":
            self.clearing.status, self.clearing.trouble = "stopped", f"{trouble} at {label}."
