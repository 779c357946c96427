"""One interval's linearization, and how it is revised until the AC power flow agrees with it."""

from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from coordination.studies.tso_dso.feeder import (
    MILLI,
    FeederInterval,
    FeederModel,
    FeederPoint,
    OwnResponse,
    own_response,
)
from coordination.studies.tso_dso.feeder_blocks import BlockSpec, FeederBlock, anticipated_block, build_block
from coordination.studies.tso_dso.market import Market
from coordination.studies.tso_dso.settings import Scheme
from coordination.studies.tso_dso.system_state import Schedule, SystemState, solve_system, state_before_market
from coordination.studies.tso_dso.transmission import IntervalModel
from coordination.studies.tso_dso.verdict import AC_MISMATCH_PU, Verdict, agreement_mva, judge
from coordination.studies.tso_dso.window import IntervalPlan
from decomposition.errors import InfeasibleError
from decomposition.pool import Pool
from decomposition.problem import Floats, Ints
from networks.grid import Grid
from networks.linearization import Voltages, ac_flows_mva, decoupled, taylor
from networks.polygon import Polygons
from networks.power_flow import voltage_changes

WATCHED_USAGE = 0.8
RANGE_PADDING = 0.5 / MILLI  # in vs; room for the next AC state to differ without a new block
WIDENING = 6.0
WIDEST_RANGE = 0.5
FOLLOWED_MOVES = 3  # a feeder that moves more often than this is tightened where it stands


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


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedInterval:
    """An ``Interval`` in a checkpoint. ``blocks`` are by spec, and None where none is built yet."""

    forecast: Forecast
    around: SystemState
    watched: Ints
    radius_mw: float
    radius_vs: float
    margins: Floats
    specs: list[BlockSpec]
    last_resort: bool
    is_taylor: bool
    extra_width: Floats
    moves: Ints
    blocks: list[FeederBlock | None]


class Interval:
    """An interval from its first look-ahead window to its binding one. Blocks stay for as long as they fit."""

    def __init__(self, market: Market, forecast: Forecast, scheme: Scheme, pool: Pool) -> None:
        self.market, self.forecast, self.scheme, self.pool = market, forecast, scheme, pool
        self.around = replace(forecast.before, points=[response.point for response in forecast.own])
        self.watched = _sides_near_their_limit(market.grid, self.around.flow.voltages)
        self.radius_mw = self.radius_vs = np.inf
        self.margins: Floats = np.zeros(2 * market.grid.bus_count + len(market.grid.branches))
        self.specs: list[BlockSpec] = []
        self.last_resort = False
        formulation = market.settings.transmission.formulation
        self._to_ac = formulation == "ac"
        self._blocks: dict[BlockSpec, FeederBlock] = {}
        self.is_taylor = formulation != "decoupled"
        self.extra_width: Floats = np.zeros(market.grid.bus_count)
        self.moves: Ints = np.zeros(len(forecast.feeders), dtype=int)

    def saved(self) -> SavedInterval:
        own = {field.name: getattr(self, field.name) for field in fields(SavedInterval) if field.name != "blocks"}
        return SavedInterval(**own, blocks=[self._blocks.get(spec) for spec in self.specs])

    @staticmethod
    def restored(saved: SavedInterval, market: Market, scheme: Scheme, pool: Pool) -> "Interval":
        interval = Interval(market, saved.forecast, scheme, pool)
        vars(interval).update({name: value for name, value in vars(saved).items() if name != "blocks"})
        interval._blocks = {spec: block for spec, block in zip(saved.specs, saved.blocks, strict=True) if block}
        return interval

    def transmission_alone(self) -> IntervalModel:
        flows = (taylor if self.is_taylor else decoupled)(self.market.grid, self.around.flow.voltages)
        return IntervalModel(
            self.forecast.index, self.around, flows, self.watched, self.radius_mw, self.margins, self.radius_vs
        )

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

    def widen(self, plan: IntervalPlan) -> bool:
        """Give more room to the voltages that the plan has pushed to an end of their range. True if any got it."""
        widened = False
        for index, (spec, feeder) in enumerate(zip(self.specs, plan.feeders, strict=True)):
            (low, high), bus = spec.vs_range, self.market.feeder_buses[index]
            if feeder.cramped and self._is_scheduled and high - low < WIDEST_RANGE:
                widened, extra = True, min(WIDENING * (high - low), WIDEST_RANGE) / 2
                self.extra_width[bus] = max(self.extra_width[bus], extra)
                self.specs[index] = replace(spec, vs_range=(max(low - extra, 0.1), high + extra))
        return widened

    def release(self) -> bool:
        """Drop the trust region. True if there was one."""
        held_back = min(self.radius_mw, self.radius_vs) < np.inf
        self.radius_mw = self.radius_vs = np.inf
        return held_back

    def allow_last_resort(self) -> bool:
        """Let the TSO shed and curtail in every feeder, for its own level's sake. True if it could not yet."""
        changed, self.last_resort = not self.last_resort, True
        if changed:
            self.specs = [replace(spec, last_resort=True) for spec in self.specs]
        return changed

    def replay(self, plan: IntervalPlan) -> SystemState:
        return self._replay(plan.schedule, [feeder.action_mw for feeder in plan.feeders])

    def judge(self, plan: IntervalPlan, state: SystemState) -> Verdict:
        return judge(self.market, [spec.model for spec in self.specs], plan, state, self.pool)

    def revise(self, state: SystemState, verdict: Verdict, *, for_accuracy: bool) -> None:
        """Anchor at this AC state. Feeders that break a limit, or if asked are inaccurate, get a new model."""
        last = self.around
        self._anchor(state)
        unsettled = verdict.transmission_beyond.any() or not verdict.transmission_is_close
        if unsettled and self.is_taylor:
            # Successive LPs swing between vertices unless their steps shrink.
            step = float(np.abs(state.schedule.p_mw - last.schedule.p_mw).max())
            least = agreement_mva(self.market, state.schedule)
            if self.radius_mw <= least:
                # The generators are at rest, so it is the feeders that swing.
                self.margins = self.margins + verdict.transmission_beyond
            self.radius_mw = min(self.radius_mw, max(min(self.radius_mw, step) / 2, least * 0.9))
            if self._to_ac and not self._is_scheduled:
                step_vs = float(np.abs(state.flow.voltages.vs - last.flow.voltages.vs).max())
                self.radius_vs = max(min(self.radius_vs, step_vs) / 2, AC_MISMATCH_PU)
        if not verdict.reached or (unsettled and not for_accuracy):
            # Under heavy load active power moves the voltages, which the decoupled model cannot see.
            self.is_taylor = True
        needed, padded = self._vs_ranges(0.0), self._vs_ranges(RANGE_PADDING)
        for index, spec in enumerate(self.specs):
            model, beyond, point = spec.model, verdict.beyond[index], state.points[index]
            wrong = beyond.any() or (for_accuracy and not verdict.accurate[index])
            close = 0.002 if self._to_ac else 0.05
            if unsettled and _near(point, last.points[index]) and not _near(point, model.around, close):
                # It has come to rest away from its model, whose error in the import may be what is unsettled.
                model = replace(model, around=point)
            elif wrong and self.moves[index] < FOLLOWED_MOVES:
                self.moves[index] += 1
                model = replace(model, around=point)
            elif beyond.any():
                model = replace(model, margins=beyond if model.margins is None else model.margins + beyond)
            (low, high), (least, most) = spec.vs_range, needed[index]
            fits = low <= least and most <= high and (low == high) == (least == most)
            if model is not spec.model or not fits:
                self.specs[index] = replace(spec, model=model, vs_range=padded[index])

    @property
    def _is_scheduled(self) -> bool:
        return self.market.settings.transmission.voltage_control == "scheduled"

    def _replay(self, schedule: Schedule, actions_mw: list[Floats]) -> SystemState:
        """If the voltages collapse at this dispatch, the state at one on the way there."""
        known, solve = self.around, partial(solve_system, self.market, self.forecast.index, self.forecast.feeders)
        with suppress(InfeasibleError):
            return solve(schedule, actions_mw, known, self.pool)
        for share in (0.7, 0.4, 0.2):
            steps = zip(known.points, actions_mw, strict=True)
            nearer = [point.action_mw + share * (action - point.action_mw) for point, action in steps]
            with suppress(InfeasibleError):
                return solve(known.schedule.towards(schedule, share), nearer, known, self.pool)
        return known

    def _anchor(self, state: SystemState) -> None:
        self.around = state
        self.watched = np.union1d(self.watched, _sides_near_their_limit(self.market.grid, state.flow.voltages))

    def _vs_ranges(self, padding: float) -> list[tuple[float, float]]:
        """For each feeder, the squared voltages to which taking or dropping offers could bring its bus.

        A block's convex hull is only as tight as this range, so its width decides how much must be branched.
        """
        market, grid, flow = self.market, self.market.grid, self.around.flow
        vs = flow.voltages.vs
        if not self._is_scheduled:
            low, high = np.minimum(grid.min_vm_pu**2, vs), np.maximum(grid.max_vm_pu**2, vs)
        else:
            swing = grid.at_buses(market.feeder_buses, np.array([own.reactive_swing_mvar for own in self.forecast.own]))
            reach = np.abs(voltage_changes(grid, decoupled(grid), flow.held, 1j * swing)[0])
            width = np.where(flow.held, 0.0, reach + 1e-9 + padding + self.extra_width * (padding > 0))
            low, high = np.maximum(vs - width, 0.1), vs + width
        return list(zip(low[market.feeder_buses].tolist(), high[market.feeder_buses].tolist(), strict=True))


def _near(point: FeederPoint, other: FeederPoint, share: float = 0.05) -> bool:
    return bool((np.abs(point.action_mw - other.action_mw) <= 1e-3 + share * np.abs(other.action_mw)).all())


def _sides_near_their_limit(grid: Grid, voltages: Voltages) -> Ints:
    usage = Polygons.of(grid, voltages.vm_pu).usage(ac_flows_mva(grid, voltages), voltages.vs)
    return np.flatnonzero(usage > WATCHED_USAGE)
