"""How far a plan and its linear models are from the AC state that the plan leads to."""

from dataclasses import dataclass

import numpy as np

from coordination.studies.tso_dso.feeder import (
    FeederModel,
    model_errors,
)
from coordination.studies.tso_dso.market import Market
from coordination.studies.tso_dso.system_state import Schedule, SystemState
from coordination.studies.tso_dso.window import IntervalPlan
from decomposition.pool import Pool
from decomposition.problem import Floats
from networks.grid import Grid
from networks.linearization import ac_flows_mva
from networks.power_flow import loading
from networks.sensitivities import angle_usage, excesses

# How far the linear model may miss the AC state: its losses, or with "ac" any flow, as shares of the generation.
IMBALANCE_SHARE, AC_MISMATCH_SHARE = 5e-4, 2e-5
AC_MISMATCH_PU = 1e-4


@dataclass(frozen=True, eq=False)
class Verdict:
    """By feeder: the AC excess over each limit where it is beyond tolerance, and whether the model was close."""

    beyond: list[Floats]
    accurate: list[bool]
    transmission_beyond: Floats
    transmission_is_close: bool
    reached: bool  # false if the voltages collapse at the plan, and the state is one on the way there

    @property
    def fault(self) -> str:
        """What keeps the plan from being bound; nothing if it can be."""
        if not self.reached:
            return "the transmission grid's voltages still collapsed"
        if any(beyond.any() for beyond in self.beyond):
            return "a feeder still broke a limit in AC"
        return "the transmission grid still broke a limit in AC" if self.transmission_beyond.any() else ""


def agreement_mva(market: Market, schedule: Schedule) -> float:
    share = AC_MISMATCH_SHARE if market.settings.transmission.formulation == "ac" else IMBALANCE_SHARE
    return share * float(np.abs(schedule.p_mw).sum())


def tolerances(market: Market, grid: Grid) -> Floats:
    """How far each limit may be exceeded in AC."""
    replay = market.settings.replay
    by_kind = [replay.voltage_tolerance_pu, replay.loading_tolerance_percent / 100]
    return np.repeat(by_kind, [2 * grid.bus_count, len(grid.branches)])


def judge(market: Market, models: list[FeederModel], plan: IntervalPlan, state: SystemState, pool: Pool) -> Verdict:
    tasks = [
        (model, feeder.action_mw, feeder.bus_vm_pu, point)
        for model, feeder, point in zip(models, plan.feeders, state.points, strict=True)
    ]
    beyond, accurate = [], []
    for model, (excess, error) in zip(models, pool.map(model_errors, tasks), strict=True):
        tolerance = tolerances(market, model.feeder.grid)
        beyond.append(np.where(excess > tolerance, excess, 0.0))
        accurate.append(bool((error <= tolerance).all()))
    reached = state.schedule is plan.schedule
    return Verdict(
        beyond,
        accurate,
        _transmission_beyond(market, plan, state),
        _transmission_is_close(market, plan, state),
        reached,
    )


def _transmission_beyond(market: Market, plan: IntervalPlan, state: SystemState) -> Floats:
    grid, voltages = market.grid, state.flow.voltages
    excess = excesses(grid, voltages.vm_pu, np.maximum(loading(grid, voltages), angle_usage(grid, voltages)))
    return np.where((excess <= tolerances(market, grid)) | plan.waived, 0.0, excess)


def _transmission_is_close(market: Market, plan: IntervalPlan, state: SystemState) -> bool:
    """The losses are nearly right, and so is every limit that the model takes to bind. With "ac", so is all else."""
    grid, model, actual = market.grid, plan.voltages, state.flow.voltages
    expected = excesses(grid, model.vm_pu, loading(grid, model, plan.flows_mva))
    error, tolerance = excesses(grid, actual.vm_pu, loading(grid, actual)) - expected, tolerances(market, grid)
    binding = expected > -2 * tolerance
    balanced = abs(state.imbalance_mw) <= (allowed_mva := agreement_mva(market, plan.schedule))
    if market.settings.transmission.formulation == "ac":
        balanced &= np.abs(plan.flows_mva - ac_flows_mva(grid, actual)).max(initial=0.0) <= allowed_mva
        balanced &= np.abs(model.vm_pu - actual.vm_pu).max() <= AC_MISMATCH_PU
    return bool(balanced and (np.abs(error) <= 3 * tolerance)[binding].all())
