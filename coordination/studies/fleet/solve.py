"""Solve a fleet: once, or for R2 again and again with the quantiles of the last schedule."""

from dataclasses import replace

import numpy as np

from coordination.studies.fleet.methods import ROUGH_GAP, NoBalanceError, explain_shortfall, solve_once
from coordination.studies.fleet.model import FleetModel
from coordination.studies.fleet.schedule import Schedule
from coordination.study import Run
from coordination.units.feasibility import infeasible_units
from coordination.units.limits import margins_at
from decomposition.errors import InfeasibleError
from decomposition.problem import Floats

MARGIN_TOLERANCE = 0.05  # in standard deviations of the contraction
MOST_ITERATIONS = 8


def solve_fleet(fleet: FleetModel, run: Run, stage: str) -> Schedule | None:
    """None if the time ran out first. Raises ``InfeasibleError`` with the units or the hours at fault."""
    labels = [fleet.inputs.profiles.label(interval) for interval in range(len(fleet.demand_kw))]
    settings = fleet.inputs.settings
    iterative = fleet.model == "M3" and settings.risk.quantile == "iterative"
    if iterative:
        # As safe a start as Table II's factor, and already close to the end.
        largest = margins_at(settings.behaviour, settings.risk.gamma, np.zeros(fleet.units.charge_cost.shape))
        fleet = _with_margins(fleet, largest, largest)
    if faults := infeasible_units(fleet.inputs.units, fleet.units.limits, labels):
        raise InfeasibleError("\n".join(faults))
    try:
        return _iterate_quantiles(fleet, run, stage) if iterative else solve_once(fleet, run, stage)
    except NoBalanceError as error:
        raise InfeasibleError(explain_shortfall(error.fleet, run, labels)) from None


def _iterate_quantiles(fleet: FleetModel, run: Run, stage: str) -> Schedule | None:
    """Algorithm 1 (R2), from the largest margins. It ends only with a schedule that keeps its own quantiles."""
    settings, largest = fleet.inputs.settings, fleet.units.limits.above.margin
    behaviour, pad = settings.behaviour, MARGIN_TOLERANCE * settings.behaviour.contraction_std
    try:
        best = last = solve_once(fleet, run, f"{stage}, quantiles 1", gap=ROUGH_GAP)
    except NoBalanceError:
        # The margins that a schedule really has may be enough where the largest are not, so rise from the least.
        least = margins_at(behaviour, settings.risk.gamma, np.full(largest.shape, np.inf))
        best, last = (
            None,
            solve_once(_with_margins(fleet, least, least), run, f"{stage}, least quantiles", gap=ROUGH_GAP),
        )
    for number in range(2, MOST_ITERATIONS + 1):
        if last is None:
            break
        margins = [np.minimum(margin + pad, largest) for margin in _true_margins(last)]
        if number > 2:
            # From here on margins only rise, so the iteration cannot swing.
            limits = last.fleet.units.limits
            margins = [
                np.maximum(new, old.margin) for new, old in zip(margins, (limits.above, limits.below), strict=True)
            ]
        if number == MOST_ITERATIONS:
            margins = [largest, largest]
        last = solve_once(_with_margins(fleet, *margins), run, f"{stage}, quantiles {number}", start=last.prices)
        if last is not None and _keeps_true_quantiles(last):
            return replace(last, iterations=number)
    return best


def _with_margins(fleet: FleetModel, above: Floats, below: Floats) -> FleetModel:
    return replace(fleet, units=replace(fleet.units, limits=fleet.units.limits.with_margins(above, below)))


def _true_margins(schedule: Schedule) -> list[Floats]:
    limits, settings, powers = (
        schedule.fleet.units.limits,
        schedule.fleet.inputs.settings,
        (schedule.charge_kw, schedule.discharge_kw),
    )
    discomfort = limits.discomfort.felt(*powers, limits.storage.deviation(*powers))
    return [
        margins_at(settings.behaviour, settings.risk.gamma, bound.aversion * discomfort)
        for bound in (limits.above, limits.below)
    ]


def _keeps_true_quantiles(schedule: Schedule) -> bool:
    limits = schedule.fleet.units.limits.with_margins(*_true_margins(schedule))
    return max(excess.max() for excess in limits.excesses(schedule.charge_kw, schedule.discharge_kw).values()) <= 1e-6
