"""Algorithm 1 (R2): solve again and again, with the contraction's quantiles at the last schedule."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from coordination.units.behaviour import Behaviour
from coordination.units.limits import Limits, margins_at
from decomposition.problem import Floats

MARGIN_TOLERANCE = 0.05  # in standard deviations of the contraction
MOST_ITERATIONS = 8
ROUGH_GAP = 1e-2  # enough for the first schedule, which only shows where the quantiles lie


class Scheduled(Protocol):
    """Powers by unit and interval, and the limits that they were found within."""

    @property
    def limits(self) -> Limits: ...
    @property
    def charge_kw(self) -> Floats: ...
    @property
    def discharge_kw(self) -> Floats: ...


Schedule = TypeVar("Schedule", bound=Scheduled)


def with_margin_at(limits: Limits, behaviour: Behaviour, risk: float, mean: float) -> Limits:
    """At a mean of 0 the margin is safe for any schedule, and already close to the end; at infinity it is least."""
    margin = margins_at(behaviour, risk, np.full(limits.max_charge_kw.shape, mean))
    return limits.with_margins(margin, margin)


def iterate_margins(
    first: Schedule, solve: Callable[[Limits, Schedule, int], Schedule | None], behaviour: Behaviour, risk: float
) -> tuple[Schedule, int] | None:
    """A schedule that keeps its own quantiles, and its iteration's number. ``solve`` also gets the last schedule."""
    largest = with_margin_at(first.limits, behaviour, risk, 0.0).above.margin
    last, pad = first, MARGIN_TOLERANCE * behaviour.contraction_std
    for number in range(2, MOST_ITERATIONS + 1):
        limits = last.limits
        margins = [np.minimum(margin + pad, largest) for margin in _true_margins(last, behaviour, risk)]
        if number > 2:
            # From here on margins only rise, so the iteration cannot swing.
            margins = [
                np.maximum(new, old.margin) for new, old in zip(margins, (limits.above, limits.below), strict=True)
            ]
        if number == MOST_ITERATIONS:
            margins = [largest, largest]
        if (schedule := solve(limits.with_margins(*margins), last, number)) is None:
            return None
        last, true = schedule, limits.with_margins(*_true_margins(schedule, behaviour, risk))
        if max(excess.max() for excess in true.excesses(last.charge_kw, last.discharge_kw).values()) <= 1e-6:
            return last, number
    return None


def _true_margins(schedule: Scheduled, behaviour: Behaviour, risk: float) -> list[Floats]:
    limits, powers = schedule.limits, (schedule.charge_kw, schedule.discharge_kw)
    discomfort = limits.discomfort.felt(*powers, limits.storage.deviation(*powers))
    return [margins_at(behaviour, risk, bound.aversion * discomfort) for bound in (limits.above, limits.below)]
