"""One interval's linearization, and how it is revised until the AC power flow agrees with it."""

from dataclasses import dataclass, replace

import numpy as np

from coordination.studies.tso_dso.feeder import (
    MILLI,
    FeederInterval,
    FeederModel,
    FeederPoint,
    LinearFeeder,
    OwnResponse,
    own_response,
)
from coordination.studies.tso_dso.feeder_blocks import BlockSpec, FeederBlock, anticipated_block, build_block
from coordination.studies.tso_dso.market import Market
from coordination.studies.tso_dso.settings import Scheme
from coordination.studies.tso_dso.system_state import Schedule, SystemState, solve_system, state_before_market
from coordination.studies.tso_dso.window import IntervalModel, IntervalPlan
from decomposition.pool import Pool
from decomposition.problem import Floats, Ints
from networks.grid import Grid
from networks.linearization import Voltages, ac_flows_mva, decoupled
from networks.polygon import Polygons
from networks.power_flow import loading, voltage_changes
from networks.sensitivities import excesses

WATCHED_USAGE = 0.8
RANGE_PADDING = 0.5 / MILLI  # in vs; room for the next AC state to differ without a new block
FOLLOWED_MOVES = 3  # a feeder that moves more often than this is tightened where it stands
IMBALANCE_SHARE = 5e-4  # of the generation


@dataclass(frozen=True, eq=False)
class Forecast:
    """What is known of an interval before any market: the same for every scheme."""

    index: int
    feeders: list[FeederInterval]
    before: SystemState
    own: list[OwnResponse]

    @staticmethod
    def of(market: Market, index: int, pool: Pool) -> "Forecast":
        feeders = market.feeders_during(index)
        before = state_before_market(market, index, feeders, pool)
        return Forecast(index, feeders, before, pool.map(own_response, list(zip(feeders, before.points, strict=True))))


class Interval:
    """An interval from its first look-ahead window to its binding one. Blocks stay for as long as they fit."""

    def __init__(self, market: Market, forecast: Forecast, scheme: Scheme, pool: Pool) -> None:
        self.market, self.forecast, self.scheme, self.pool = market, forecast, scheme, pool
        self.around = replace(forecast.before, points=[response.point for response in forecast.own])
        self.watched = _sides_near_their_limit(market.grid, self.around.flow.voltages)
        self.margins: Floats = np.zeros(2 * market.grid.bus_count + len(market.grid.branches))
        self.specs: list[BlockSpec] = []
        self.last_resort = False
        self._blocks: dict[BlockSpec, FeederBlock] = {}
        self._moves = np.zeros(len(forecast.feeders), dtype=int)

    def transmission_alone(self) -> IntervalModel:
        return IntervalModel(self.forecast.index, self.around, self.watched, self.margins)

    def as_anticipated(self) -> IntervalModel:
        blocks = [
            anticipated_block(
                during, before, feeder.options.anticipated_up_share, feeder.options.anticipated_down_share
            )
            for feeder, during, before in zip(
                self.market.feeders, self.forecast.feeders, self.forecast.before.points, strict=True
            )
        ]
        return replace(self.transmission_alone(), blocks=blocks)

    def with_feeders(self) -> IntervalModel:
        new = [spec for spec in self.specs if spec not in self._blocks]
        built = self._blocks | dict(zip(new, self.pool.map(build_block, new), strict=True))
        self._blocks = {spec: built[spec] for spec in self.specs}
        return replace(self.transmission_alone(), blocks=list(self._blocks.values()))

    def start_at(self, schedule: Schedule) -> None:
        """The first linearization: the TSO at this schedule, and every DSO doing what it needs itself."""
        self._anchor(self._replay(schedule, [point.action_mw for point in self.around.points]))
        self.specs = [
            BlockSpec(
                model=FeederModel(feeder, point),
                vs_range=vs_range,
                joint=self.scheme == "central",
                dso_mw=own.action_mw * feeder.levers.is_offer if self.scheme == "sequential" else None,
            )
            for feeder, own, point, vs_range in zip(
                self.forecast.feeders,
                self.forecast.own,
                self.around.points,
                self._vs_ranges(RANGE_PADDING),
                strict=True,
            )
        ]

    def order(self, plan: IntervalPlan) -> None:
        """Hold the TSO to what it bought without seeing the feeders."""
        cost = self.market.hours * self.market.settings.last_resort.curtail_price_per_mwh / 2
        orders = zip(self.specs, plan.feeders, strict=True)
        self.specs = [replace(spec, ordered_mw=feeder.tso_mw, cancel_cost=cost) for spec, feeder in orders]

    def watch(self, plan: IntervalPlan) -> bool:
        """Add the limits that the plan breaks to the model. True if there were any."""
        self.watched = np.union1d(self.watched, plan.broken_sides)
        return bool(len(plan.broken_sides))

    def allow_last_resort(self) -> bool:
        """Let the TSO shed and curtail in every feeder, for its own level's sake. True if it could not yet."""
        changed, self.last_resort = not self.last_resort, True
        if changed:
            self.specs = [replace(spec, last_resort=True) for spec in self.specs]
        return changed

    def replay(self, plan: IntervalPlan) -> SystemState:
        return self._replay(plan.schedule, [feeder.action_mw for feeder in plan.feeders])

    def judge(self, plan: IntervalPlan, state: SystemState) -> "Verdict":
        tasks = [
            (spec.model, feeder.action_mw, feeder.bus_vm_pu, point)
            for spec, feeder, point in zip(self.specs, plan.feeders, state.points, strict=True)
        ]
        beyond, accurate = [], []
        for spec, (excess, error) in zip(self.specs, self.pool.map(_feeder_errors, tasks), strict=True):
            tolerance = tolerances(self.market, spec.model.feeder.grid)
            beyond.append(np.where(excess > tolerance, excess, 0.0))
            accurate.append(bool((error <= tolerance).all()))
        balanced = abs(state.imbalance_mw) <= IMBALANCE_SHARE * np.abs(plan.schedule.p_mw).sum()
        return Verdict(beyond, accurate, self._transmission_beyond(plan, state), bool(balanced))

    def revise(self, state: SystemState, verdict: "Verdict", *, for_accuracy: bool) -> None:
        """Anchor at this AC state. Feeders that break a limit, or if asked are inaccurate, get a new model."""
        self._anchor(state)
        if not for_accuracy:
            # Anchoring alone has not worked, so the dispatch is swinging between two states.
            self.margins = self.margins + verdict.transmission_beyond
        needed, padded = self._vs_ranges(0.0), self._vs_ranges(RANGE_PADDING)
        for index, spec in enumerate(self.specs):
            model, beyond = spec.model, verdict.beyond[index]
            wrong = beyond.any() or (for_accuracy and not verdict.accurate[index])
            if wrong and self._moves[index] < FOLLOWED_MOVES:
                self._moves[index] += 1
                model = replace(model, around=state.points[index])
            elif beyond.any():
                model = replace(model, margins=beyond if model.margins is None else model.margins + beyond)
            (low, high), (least, most) = spec.vs_range, needed[index]
            fits = low <= least and most <= high and (low == high) == (least == most)
            if model is not spec.model or not fits:
                self.specs[index] = replace(spec, model=model, vs_range=padded[index])

    def _replay(self, schedule: Schedule, actions_mw: list[Floats]) -> SystemState:
        forecast = self.forecast
        return solve_system(self.market, forecast.index, forecast.feeders, schedule, actions_mw, self.around, self.pool)

    def _anchor(self, state: SystemState) -> None:
        self.around = state
        self.watched = np.union1d(self.watched, _sides_near_their_limit(self.market.grid, state.flow.voltages))

    def _transmission_beyond(self, plan: IntervalPlan, state: SystemState) -> Floats:
        """Set points are given, and waived limits are known to be exceeded, so neither counts."""
        grid, voltages = self.market.grid, state.flow.voltages
        vm_pu = np.where(state.flow.held, np.clip(voltages.vm_pu, grid.min_vm_pu, grid.max_vm_pu), voltages.vm_pu)
        excess = excesses(grid, vm_pu, loading(grid, voltages))
        return np.where((excess > tolerances(self.market, grid)) & ~plan.waived, excess, 0.0)

    def _vs_ranges(self, padding: float) -> list[tuple[float, float]]:
        """For each feeder, the squared voltages to which taking or dropping offers could bring its bus.

        A block's convex hull is only as tight as this range, so its width decides how much must be branched.
        """
        market, grid, flow = self.market, self.market.grid, self.around.flow
        vs = flow.voltages.vs
        if market.settings.transmission.voltage_control == "dispatched":
            low, high = np.minimum(grid.min_vm_pu**2, vs), np.maximum(grid.max_vm_pu**2, vs)
        else:
            swing = grid.at_buses(market.feeder_buses, np.array([own.reactive_swing_mvar for own in self.forecast.own]))
            reach = np.abs(voltage_changes(grid, decoupled(grid), flow.held, 1j * swing)[0])
            width = np.where(flow.held, 0.0, reach + 1e-9 + padding)
            low, high = vs - width, vs + width
        return list(zip(low[market.feeder_buses].tolist(), high[market.feeder_buses].tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Verdict:
    """By feeder: the AC excess over each limit where it is beyond tolerance, and whether the model was close."""

    beyond: list[Floats]
    accurate: list[bool]
    transmission_beyond: Floats
    balanced: bool

    @property
    def transmission_agrees(self) -> bool:
        return self.balanced and not self.transmission_beyond.any()

    @property
    def feeders_hold(self) -> bool:
        return not any(beyond.any() for beyond in self.beyond)


def tolerances(market: Market, grid: Grid) -> Floats:
    """How far each limit may be exceeded in AC."""
    replay = market.settings.replay
    by_kind = [replay.voltage_tolerance_pu, replay.loading_tolerance_percent / 100]
    return np.repeat(by_kind, [2 * grid.bus_count, len(grid.branches)])


def _feeder_errors(task: tuple[FeederModel, Floats, float, FeederPoint]) -> tuple[Floats, Floats]:
    """By limit: the AC excess, and the model's error where it takes the limit to be nearly reached."""
    model, action_mw, bus_vm_pu, point = task
    actual = model.feeder.excesses(point.flow.voltages)
    expected = model.feeder.excesses(*LinearFeeder(model).predict(action_mw, bus_vm_pu))
    if not np.array_equal(point.action_mw, action_mw):
        # The voltages collapse at the plan, so the replay stopped short of it.
        actual = np.maximum(actual, 0.05 * (expected >= expected.max()))
    return actual, np.abs(actual - expected) * (expected > -0.02)


def _sides_near_their_limit(grid: Grid, voltages: Voltages) -> Ints:
    usage = Polygons.of(grid, voltages.vm_pu).usage(ac_flows_mva(grid, voltages), voltages.vs)
    return np.flatnonzero(usage > WATCHED_USAGE)
