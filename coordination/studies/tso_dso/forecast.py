"""What is known of an interval before any market: the same for every scheme."""

from dataclasses import dataclass, replace

import numpy as np

from coordination.studies.tso_dso.feeder import FeederInterval, FeederPoint, point_of
from coordination.studies.tso_dso.linear_feeder import OwnResponse, respond_alone
from coordination.studies.tso_dso.market import Market
from coordination.studies.tso_dso.plan import Schedule
from coordination.studies.tso_dso.system_state import SystemState, solve_system
from decomposition.pool import Pool
from networks.power_flow import PowerFlow, allowed_setpoints_pu

LOSS_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Forecast:
    """No offer is taken, and generators follow an energy market that covers the losses but ignores the grid.

    ``flow`` is None if the transmission grid has no AC power flow then. ``own`` is what each DSO would buy alone.
    """

    index: int
    feeders: list[FeederInterval]
    schedule: Schedule
    flow: PowerFlow | None
    points: list[FeederPoint]
    own: list[OwnResponse]

    @staticmethod
    def of(market: Market, index: int, pool: Pool) -> "Forecast":
        grid, buses, feeders = market.grid, market.feeder_buses, market.feeders_during(index)
        schedule, state = _merit_order_state(market, index, feeders, pool)
        vm_pu = allowed_setpoints_pu(grid)[buses].tolist()
        idle = [(feeder, 0 * feeder.controls.max_mw, vm, None) for feeder, vm in zip(feeders, vm_pu, strict=True)]
        points = state.points if state else pool.map(point_of, idle)
        # The market will bring the voltage within its limits, and a DSO does not buy against one beyond them.
        vm_pu = np.clip([point.bus_vm_pu for point in points], grid.min_vm_pu[buses], grid.max_vm_pu[buses]).tolist()
        own = pool.map(respond_alone, list(zip(feeders, points, vm_pu, strict=True)))
        return Forecast(index, feeders, schedule, state.flow if state else None, points, own)


def _merit_order_state(
    market: Market, interval: int, feeders: list[FeederInterval], pool: Pool
) -> tuple[Schedule, SystemState | None]:
    grid, units, nothing = market.grid, market.grid.generators, np.zeros(market.grid.bus_count)

    def outputs_mw(demand_mw: float) -> np.ndarray:
        return units.min_p_mw + market.curves.merit_order_mw(demand_mw - float(units.min_p_mw.sum()))

    demand_mw = float((market.load_mva(interval) - market.generation_mva(interval)).real.sum())
    demand_mw += sum(float((feeder.load_mva - feeder.generation_mva).real.sum()) for feeder in feeders)
    schedule = Schedule(
        p_mw=outputs_mw(demand_mw),
        q_mvar=units.q_mvar,
        tripped_mw=np.zeros(len(units)),
        reserve_mw=np.zeros(len(market.reserve_buses)),
        shed_mw=nothing,
        curtailed_mw=nothing,
        setpoints_pu=allowed_setpoints_pu(grid),
    )
    actions_mw = [np.zeros(len(feeder.controls)) for feeder in feeders]
    state = solve_system(market, feeders, schedule, actions_mw, pool)
    for _ in range(LOSS_ROUNDS - 1):
        if state is not None:
            schedule = replace(schedule, p_mw=outputs_mw(float(schedule.p_mw.sum()) + state.imbalance_mw))
            state = solve_system(market, feeders, schedule, actions_mw, pool, state.flow, state.points)
    return schedule, state
