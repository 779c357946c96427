"""The four ways in which the TSO and the DSOs coordinate."""

from contextlib import suppress
from dataclasses import replace
from itertools import count

from coordination.studies.tso_dso.cleared import Cleared, SolvedWindow
from coordination.studies.tso_dso.feeder_blocks import Terms
from coordination.studies.tso_dso.forecast import Forecast
from coordination.studies.tso_dso.linear_feeder import FeederModel, LinearFeeder, OwnChoice
from coordination.studies.tso_dso.linear_window import LinearWindow
from coordination.studies.tso_dso.settings import SchemeName
from coordination.studies.tso_dso.window import Formulation, OutOfTimeError, Window
from decomposition.benders import solve_benders
from decomposition.bilevel.enumeration import Switch, solve_by_enumeration
from decomposition.errors import SolverError
from decomposition.problem import Floats
from decomposition.procurement.problem import ProcurementSolution
from decomposition.procurement.solve import from_bilevel, is_small, solve_procurements
from decomposition.progress import Control, Effort


class Scheme:
    """By default the TSO sees all feeders, and each DSO buys what it needs from what the TSO has left."""

    name: SchemeName
    meaning: str
    first_buyer = "TSO"
    dsos_buy = True

    def terms(self, forecast: Forecast) -> list[Terms]:
        return [Terms(dso_responds=True)] * len(forecast.feeders)

    def intervals_seen(self, length: int) -> int:
        return length

    def place_orders(self, window: Window, formulation: Formulation) -> SolvedWindow | None:
        """What the TSO decides before it meets the feeders, if anything."""
        return None

    def solve(
        self, window: Window, linear: LinearWindow, control: Control, effort: Effort, *, draft: bool
    ) -> ProcurementSolution:
        problem, guesses = linear.problem, _last_purchases(window, linear)
        return solve_procurements(problem, window.run.pool, control, effort, window.warm, draft=draft, guesses=guesses)

    def dso_optimum(self, cleared: Cleared, index: int) -> OwnChoice | None:
        """From the DSO's own LP with all its rows, as a check."""
        plan = cleared.plan.feeders[index]
        return LinearFeeder(cleared.models[index]).own_choice(
            plan.tso_mw, plan.bus_vm_pu, last_resort=False, known_mw=plan.dso_mw
        )


class Embedded(Scheme):
    name = "embedded"
    meaning = "the TSO buys knowing how each DSO will respond"

    def solve(
        self, window: Window, linear: LinearWindow, control: Control, effort: Effort, *, draft: bool
    ) -> ProcurementSolution:
        settings, problem = window.market.settings, linear.problem
        if settings.method == "enumeration" and is_small(problem):
            with suppress(SolverError):
                switches = _largest_switches(linear, settings.enumeration.switches)
                return from_bilevel(
                    problem, solve_by_enumeration(problem.as_bilevel, switches, window.run.pool, control)
                )
        return super().solve(window, linear, control, effort, draft=draft)


class Exogenous(Scheme):
    name = "exogenous"
    meaning = "the TSO buys on a fixed guess of what the DSOs will take"

    def intervals_seen(self, length: int) -> int:
        """The TSO meets the real feeders only when it must."""
        return 1

    def place_orders(self, window: Window, formulation: Formulation) -> SolvedWindow | None:
        for number in count(1):
            linear = formulation.linearize(window, blind=True)
            solution = self._solve_orders(window, linear, window.control(f"orders {number}"))
            if window.run.expired:
                raise OutOfTimeError
            if solution.x is None or not formulation.monitor(window, linear, solution):
                break
        # Only the last resort is more expensive than a departure from the orders.
        penalty = window.market.hours * window.market.settings.last_resort.curtail_price_per_mwh / 2
        orders = None if solution.x is None else linear.plans(solution)[0].feeders
        for index, feeder in enumerate(window.binding.feeders):
            ordered_mw = orders[index].tso_mw if orders else 0 * feeder.point.action_mw
            feeder.change(replace(feeder.spec, terms=Terms(dso_responds=True, ordered_mw=ordered_mw, penalty=penalty)))
        return None if orders is None else SolvedWindow(linear.with_names(), solution.objective, solution.bound)

    @staticmethod
    def _solve_orders(window: Window, linear: LinearWindow, control: Control) -> ProcurementSolution:
        """A MILP, by classical Benders unless it has too many binaries for that."""
        problem, pool = linear.problem, window.run.pool
        if is_small(problem):
            with suppress(SolverError):
                found = solve_benders(problem.as_bilevel.whole().linear, pool, control)
                return from_bilevel(problem, found)
        return solve_procurements(problem, pool, control, window.new_effort())


class Sequential(Scheme):
    name = "sequential"
    meaning = "the DSOs buy first, and the TSO takes what is left"

    def terms(self, forecast: Forecast) -> list[Terms]:
        pairs = zip(forecast.feeders, forecast.own, strict=True)
        return [Terms(dso_responds=False, dso_mw=own.action_mw * feeder.controls.is_offer) for feeder, own in pairs]

    def dso_optimum(self, cleared: Cleared, index: int) -> OwnChoice | None:
        feeder, own = cleared.forecast.feeders[index], cleared.forecast.own[index]
        if not own.keeps_limits:
            return OwnChoice(own.action_mw, [])
        return LinearFeeder(FeederModel(feeder, own.around)).choice_alone(own.around.bus_vm_pu)


class Central(Scheme):
    name = "central"
    meaning = "one buyer acts for all operators"
    first_buyer = "joint"
    dsos_buy = False

    def terms(self, forecast: Forecast) -> list[Terms]:
        return [Terms(dso_responds=False)] * len(forecast.feeders)


SCHEMES: dict[SchemeName, Scheme] = {own.name: own for own in (Embedded(), Exogenous(), Sequential(), Central())}


def _last_purchases(window: Window, linear: LinearWindow) -> list[Floats]:
    """The TSO's, by block; nothing for an interval without a plan."""
    if window.binding.plan is None:
        return []
    return [
        block.leader_columns(interval.plan.feeders[index]) if interval.plan else 0 * block.procurement.upper
        for interval, own in zip(window.intervals, linear.transmission.intervals, strict=True)
        for index, block in enumerate(own.blocks)
    ]


def _largest_switches(linear: LinearWindow, count: int) -> list[Switch]:
    """The binding interval's two-way buses with the most turn-up on offer."""
    switches: dict[Switch, float] = {}
    for index, block in enumerate(linear.transmission.intervals[0].blocks):
        own = block.procurement
        for group, mw in enumerate(own.used_by_side(own.upper)[1].tolist()):
            switches[index, len(own.upper) + own.offer_count + group] = mw
    return sorted(switches, key=lambda switch: -switches[switch])[:count]
