"""The AC state of both levels together."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from coordination.studies.tso_dso.feeder import FeederInterval, FeederPoint, point_of
from coordination.studies.tso_dso.market import Market, per_mw
from decomposition.errors import InfeasibleError
from decomposition.pool import Pool
from decomposition.problem import Floats
from networks.grid import Complexes
from networks.power_flow import DivergedError, PowerFlow, allowed_setpoints_pu, solve_within_reactive_limits

VOLTAGE_AGREEMENT_PU = 2e-5
MOST_ROUNDS = 15


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """What the TSO sets on its own level: by generator, by reserve unit, and by bus."""

    p_mw: Floats
    reserve_mw: Floats
    shed_mw: Floats
    curtailed_mw: Floats
    setpoints_pu: Floats

    def towards(self, other: "Schedule", share: float) -> "Schedule":
        return Schedule(**{name: own + share * (getattr(other, name) - own) for name, own in vars(self).items()})

    def injection_mva(self, market: Market, interval: int) -> Complexes:
        """By bus, without the feeders and without the generators' reactive power."""
        grid, load, own = market.grid, market.load_mva(interval), market.generation_mva(interval)
        units = grid.at_buses(grid.generators.bus, self.p_mw) + grid.at_buses(market.reserve_buses, self.reserve_mw)
        return units + (own - per_mw(own) * self.curtailed_mw) - (load - per_mw(load) * self.shed_mw)


@dataclass(frozen=True, eq=False)
class SystemState:
    """``imbalance_mw`` is what the reference generator must give beyond its schedule."""

    schedule: Schedule
    flow: PowerFlow
    points: list[FeederPoint]
    imbalance_mw: float


def solve_system(
    market: Market,
    interval: int,
    feeders: list[FeederInterval],
    schedule: Schedule,
    actions_mw: Sequence[Floats],
    near: SystemState | None,
    pool: Pool,
) -> SystemState:
    """Solve the feeders and the transmission level in turn, until they agree on the voltages between them."""
    grid, own_injection = market.grid, schedule.injection_mva(market, interval)
    flow = near.flow if near else None
    vm_pu = (flow.voltages.vm_pu if flow else schedule.setpoints_pu)[market.feeder_buses].tolist()
    points: dict[int, FeederPoint] = dict(enumerate(near.points if near else []))
    stale = [
        k for k, action in enumerate(actions_mw) if k not in points or not np.array_equal(points[k].action_mw, action)
    ]
    for _ in range(MOST_ROUNDS):
        tasks = [(feeders[k], actions_mw[k], vm_pu[k], points.get(k)) for k in stale]
        points.update(zip(stale, pool.map(point_of, tasks), strict=True))
        imports = np.array([points[k].import_mva for k in range(len(feeders))])
        injection = own_injection - grid.at_buses(market.feeder_buses, imports)
        try:
            flow = solve_within_reactive_limits(grid, injection, schedule.setpoints_pu, flow)
        except DivergedError:
            raise InfeasibleError(
                f"The transmission grid has no AC power flow at {market.profiles.label(interval)}: its voltages "
                f"collapse under {market.load_mva(interval).real.sum() + imports.real.sum():,.0f} MW of load."
            ) from None
        vm_pu = flow.voltages.vm_pu[market.feeder_buses].tolist()
        stale = [k for k, point in points.items() if abs(point.bus_vm_pu - vm_pu[k]) > VOLTAGE_AGREEMENT_PU]
        if not stale:
            break
    assert flow is not None
    imbalance = float((flow.injection_mva - injection)[grid.reference_bus].real)
    return SystemState(schedule, flow, [points[k] for k in range(len(feeders))], imbalance)


def state_before_market(market: Market, interval: int, feeders: list[FeederInterval], pool: Pool) -> SystemState:
    """No offer is taken, and generators follow an energy market that covers the losses but ignores the grid.

    If the voltages collapse there, load is shed evenly until they stand: the market needs a state to start from.
    """
    for shed_share in (0.0, 0.15, 0.3, 0.5, 0.75):
        with suppress(InfeasibleError):
            return _merit_order_state(market, interval, feeders, shed_share, pool)
    return _merit_order_state(market, interval, feeders, 1.0, pool)


def _merit_order_state(
    market: Market, interval: int, feeders: list[FeederInterval], shed_share: float, pool: Pool
) -> SystemState:
    grid, load_mw = market.grid, market.load_mva(interval).real
    shed_mw = shed_share * np.maximum(load_mw, 0.0)
    demand = float((load_mw - shed_mw - market.generation_mva(interval).real).sum())
    demand += sum(float((feeder.load_mva - feeder.generation_mva).real.sum()) for feeder in feeders)
    actions, state = [np.zeros(len(feeder.levers)) for feeder in feeders], None
    for _ in range(3):
        least = grid.generators.min_p_mw
        schedule = Schedule(
            p_mw=least + market.curves.merit_order_mw(demand - float(least.sum())),
            reserve_mw=np.zeros(len(market.reserve_buses)),
            shed_mw=shed_mw,
            curtailed_mw=np.zeros(grid.bus_count),
            setpoints_pu=allowed_setpoints_pu(grid),
        )
        state = solve_system(market, interval, feeders, schedule, actions, state, pool)
        demand = float(schedule.p_mw.sum()) + state.imbalance_mw
    assert state is not None
    return state
