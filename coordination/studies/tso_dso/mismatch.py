"""How far a plan and its linear models are from the AC state that the plan leads to."""

from dataclasses import dataclass

import numpy as np

from coordination.studies.tso_dso.feeder import FeederPoint
from coordination.studies.tso_dso.linear_feeder import FeederModel, excess_and_error
from coordination.studies.tso_dso.market import Market
from coordination.studies.tso_dso.plan import IntervalPlan
from coordination.studies.tso_dso.system_state import SystemState
from decomposition.pool import Pool
from networks.grid import Complexes
from networks.limits import ByLimit, Limit, excesses
from networks.linearization import ac_flows_mva

# How far the model may miss the AC state: its losses, or with "ac" any flow, as shares of the generation.
IMBALANCE_SHARE, AC_MISMATCH_SHARE = 5e-4, 2e-5
AC_MISMATCH_PU = 1e-4
ACCURATE_SHARE = 0.5  # of the tolerances


@dataclass(frozen=True, eq=False, kw_only=True)
class Mismatch:
    """The first two are by feeder. A limit is broken beyond the ``replay`` tolerances."""

    breaks_limits: list[bool]
    accurate: list[bool]
    transmission_broken: list[Limit]
    transmission_is_close: bool
    has_power_flow: bool

    @property
    def fault(self) -> str:
        """What keeps the plan from being bound; nothing if it is AC-feasible."""
        if not self.has_power_flow:
            return "the transmission grid still had no AC power flow"
        if any(self.breaks_limits):
            return "a feeder still broke a limit in AC"
        return "the transmission grid still broke a limit in AC" if self.transmission_broken else ""


def beyond_tolerance(market: Market, excess: ByLimit, share: float = 1.0) -> list[Limit]:
    replay = market.settings.replay
    return excess.above(share * replay.voltage_tolerance_pu, share * replay.loading_tolerance_percent / 100)


def import_errors_mva(plan: IntervalPlan, state: SystemState) -> Complexes:
    return np.array([point.import_mva - own.import_mva for own, point in zip(plan.feeders, state.points, strict=True)])


def compare_feeders(
    market: Market, models: list[FeederModel], plan: IntervalPlan, points: list[FeederPoint], pool: Pool
) -> tuple[list[bool], list[bool]]:
    """Whether each breaks a limit at its AC point, and whether its model is accurate there."""
    tasks = [
        (model, feeder.action_mw, feeder.bus_vm_pu, point)
        for model, feeder, point in zip(models, plan.feeders, points, strict=True)
    ]
    breaks_limits, accurate = [], []
    for (_, action_mw, _, point), (excess, error) in zip(tasks, pool.map(excess_and_error, tasks), strict=True):
        collapses = not np.array_equal(point.action_mw, action_mw)
        breaks_limits.append(collapses or bool(beyond_tolerance(market, excess)))
        accurate.append(not collapses and not beyond_tolerance(market, error, ACCURATE_SHARE))
    return breaks_limits, accurate


def compare(market: Market, models: list[FeederModel], plan: IntervalPlan, state: SystemState, pool: Pool) -> Mismatch:
    breaks_limits, accurate = compare_feeders(market, models, plan, state.points, pool)
    actual = excesses(market.grid, state.flow.voltages)
    return Mismatch(
        breaks_limits=breaks_limits,
        accurate=accurate,
        transmission_broken=[limit for limit in beyond_tolerance(market, actual) if limit not in plan.relaxed],
        transmission_is_close=_is_close(market, plan, state, actual),
        has_power_flow=not np.isnan(state.imbalance_mw),
    )


def _is_close(market: Market, plan: IntervalPlan, state: SystemState, actual: ByLimit) -> bool:
    """The losses are nearly right, and so is every limit that the model takes to bind. With "ac", so is all else."""
    grid, voltages = market.grid, state.flow.voltages
    share = AC_MISMATCH_SHARE if market.has_exact_costs else IMBALANCE_SHARE
    allowed_mva = share * max(float(np.abs(plan.schedule.p_mw).sum()), 1.0)
    close = abs(state.imbalance_mw) <= allowed_mva
    if market.has_exact_costs:
        close &= np.abs(plan.flows_mva - ac_flows_mva(grid, voltages)).max(initial=0.0) <= allowed_mva
        close &= np.abs(plan.voltages.vm_pu - voltages.vm_pu).max() <= AC_MISMATCH_PU
    expected = excesses(grid, plan.voltages, plan.flows_mva)
    error = ByLimit(*(np.abs(own) for own in actual - expected))
    return bool(close) and not set(beyond_tolerance(market, expected, -2.0)) & set(beyond_tolerance(market, error, 3.0))
