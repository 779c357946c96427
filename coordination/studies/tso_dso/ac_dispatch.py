"""A window's AC optimal power flow, with each feeder's block held to one convex piece."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from coordination.studies.tso_dso.feeder import MILLI
from coordination.studies.tso_dso.plan import IntervalPlan
from coordination.studies.tso_dso.transmission import TransmissionModel, by_interval, by_window
from coordination.studies.tso_dso.voltage_control import next_modes, off_set_points, set_point_deviations
from decomposition.problem import Bools, Floats, Ints, side_by_side
from decomposition.procurement.lps import rounded_within
from decomposition.procurement.problem import Piece, Purchase
from decomposition.progress import Control
from networks.grid import Complexes
from networks.linearization import Voltages, ac_injections_mva
from networks.opf.ac import LARGEST_RADIUS, MOST_ITERATIONS, AcPoint, AcSearch, cold_start, near_their_limits
from networks.opf.extension import Extension
from networks.opf.model import OpfModel
from networks.opf.step import Step, StepRequest, take_step
from networks.power_flow import PowerFlow, regulated_buses

# For leaving a set point by a MILLI, in MW of load shed. A low price first lets the generators find their modes.
SET_POINT_PRICES = (0.01, 1.0, 50.0)
MOST_ROUNDS = 25
ITERATIONS_PER_ROUND = 25
WORTHWHILE_SHARE = 1e-5  # of the cost: what a change of modes must gain for another to be tried
ROUNDING_SHARE = 3e-7  # of a typical load
FARTHEST_RISE = 0.7 * MILLI


@dataclass(frozen=True, eq=False, kw_only=True)
class AcState:
    """What the next search needs of an interval's AC optimum. ``end_prices`` are per MVAh."""

    index: int
    voltages: Voltages
    p_mw: Floats
    q_mvar: Floats
    end_prices: Complexes
    monitored_ends: Bools
    monitored_angles: Bools
    modes: Ints | None


def request_at(model: OpfModel, states: Sequence[AcState]) -> StepRequest:
    x = model.point(Voltages.joined([state.voltages for state in states]))
    x[model.p] = np.concatenate([state.p_mw for state in states]) / model.base_mva
    x[model.q] = np.concatenate([state.q_mvar for state in states]) / model.base_mva
    return StepRequest(
        x=model.settled(x),
        end_prices=by_window([state.end_prices for state in states]) / model.base_price,
        radius=LARGEST_RADIUS,
        watched_ends=np.flatnonzero(by_window([state.monitored_ends for state in states])),
        watched_angles=np.flatnonzero(np.concatenate([state.monitored_angles for state in states])),
    )


@dataclass(frozen=True, eq=False)
class AcDispatch:
    """Where the search ended. ``request`` is its state, one step before."""

    transmission: TransmissionModel
    pieces: Sequence[Piece]
    point: AcPoint
    request: StepRequest
    set_point_price: float
    deadline: float

    @property
    def model(self) -> OpfModel:
        return self.point.model

    @cached_property
    def deviations_pu(self) -> list[Floats]:
        """By interval and bus, from the set points."""
        grid, pairs = self.transmission.market.grid, zip(self.transmission.intervals, self.states, strict=True)
        return [state.voltages.vm_pu - interval.set_points_pu(grid) for interval, state in pairs]

    @cached_property
    def buses_off_set_points(self) -> list[list[int]]:
        """By interval."""
        grid, pairs = self.transmission.market.grid, zip(self.states, self.deviations_pu, strict=True)
        return [
            [] if state.modes is None else np.flatnonzero(off_set_points(grid, state.modes, deviation)).tolist()
            for state, deviation in pairs
        ]

    @property
    def holds_set_points(self) -> bool:
        return not any(self.buses_off_set_points)

    @property
    def feasible(self) -> bool:
        return self.point.feasible and self.holds_set_points

    @property
    def prices_from_here(self) -> Sequence[float]:
        """For a search that goes on from this one."""
        return [price for price in SET_POINT_PRICES if price >= self.set_point_price]

    @property
    def cost(self) -> float:
        return self.transmission.market.hours * self.model.base_cost * self.model.objective(self.point.x)

    @cached_property
    def totals(self) -> list[tuple[Floats, Floats]]:
        """By block: as they are, and with each amount that is all but at its bound put there."""
        model, ends = self.model, np.cumsum([len(block.import_slope) for block in self.transmission.blocks])
        columns = model.extra[self.transmission.extension.problem.column_count :][: ends[-1]]
        x, lower, upper = self.point.x[columns], model.lower[columns], model.upper[columns]
        nearest = np.where(x - lower < upper - x, lower, upper)
        rounded = np.where(np.abs(x - nearest) < ROUNDING_SHARE, nearest, x)
        return list(zip(*(np.split(model.base_mva * own, ends[:-1]) for own in (x, rounded)), strict=True))

    @cached_property
    def purchases(self) -> list[Purchase]:
        reach_mw, purchases = 10 * ROUNDING_SHARE * self.model.base_mva, []
        for block, piece, totals in zip(self.transmission.blocks, self.pieces, self.totals, strict=True):
            own = block.procurement
            purchases.append(own.purchase_in(piece, rounded_within(own, piece, *totals, reach_mw)))
        return purchases

    @cached_property
    def free_step(self) -> Step | None:
        """One more, without the trust region that the search has shrunk."""
        return take_step(self.model, replace(request_at(self.model, self.states), x=self.point.x), self.deadline)

    @property
    def priced_step(self) -> Step | None:
        return self.point.step if self.point.status == "optimal" else self.free_step

    @cached_property
    def prices(self) -> Complexes:
        """By bus: per MWh, and as the imaginary part per Mvarh."""
        if (step := self.priced_step) is None:
            return np.full(self.model.grid.bus_count, np.nan * (1 + 1j))
        return self.model.base_price * step.rows.prices(step.solution.row_duals) / step.cost_weight

    @cached_property
    def plans(self) -> list[IntervalPlan]:
        prices = self.prices.real if self.point.feasible else np.full(self.model.grid.bus_count, np.nan)
        return self.transmission.plans(self.model, self.point.x, self.point.flows_mva, prices, self.purchases)

    @cached_property
    def states(self) -> list[AcState]:
        model, x, request, step = self.model, self.point.x, self.request, self.point.step
        count, voltages = len(self.transmission.intervals), self.model.voltages(self.point.x)
        ends, angles = near_their_limits(model, x, self.point.flows_mva)
        ends[request.watched_ends], angles[request.watched_angles] = True, True
        end_prices = model.base_price * (request.end_prices if step is None else step.end_prices / step.cost_weight)
        if not self.point.feasible:
            end_prices = np.full(len(end_prices), model.base_price + 0j)
        vs, angle, p_mw, q_mvar = (
            values.reshape(count, -1)
            for values in (voltages.vs, voltages.angle_rad, *(model.base_mva * x[[model.p, model.q]]))
        )
        return [
            AcState(
                index=interval.index,
                voltages=Voltages(vs[k], angle[k]),
                p_mw=p_mw[k],
                q_mvar=q_mvar[k],
                end_prices=by_interval(end_prices, count)[k],
                monitored_ends=by_interval(ends, count)[k],
                monitored_angles=angles.reshape(count, -1)[k],
                modes=interval.modes,
            )
            for k, interval in enumerate(self.transmission.intervals)
        ]

    @property
    def flows(self) -> list[PowerFlow]:
        grid, flows = self.transmission.market.grid, []
        for state in self.states:
            modes = np.zeros(grid.bus_count, dtype=np.int64) if state.modes is None else state.modes
            held = regulated_buses(grid) & (modes == 0)
            flows.append(PowerFlow(state.voltages, ac_injections_mva(grid, state.voltages), held, modes))
        return flows

    def blocks_beyond_their_limits(self) -> Ints:
        counts = [len(block.procurement.limit) for block in self.transmission.blocks]
        missed = self.point.missed["soft_extension"][self.transmission.extension.problem.row_count :][: sum(counts)]
        return np.unique(np.repeat(np.arange(len(counts)), counts)[np.abs(missed) > 1e-5])


def dispatch_in_ac(
    transmission: TransmissionModel,
    pieces: Sequence[Piece],
    start: Sequence[AcState] | int,
    control: Control,
    prices: Sequence[float] = SET_POINT_PRICES,
) -> AcDispatch:
    """From these states, or from the cold start of this number.

    Set points are held at rising ``prices``, so that no round lacks a solution for their sake. Between rounds,
    generators change their modes, and a feeder's bus that turns up and down at once loses one way.
    """
    transmission, last_cost = replace(transmission, holding="priced"), math.inf
    for _ in range(MOST_ROUNDS):
        found = _search(transmission, pieces, start, control, prices[0])
        if control.expired or found.point.status == "infeasible":
            break
        switched, narrower = _switched(found), _with_one_side(found)
        has_gained = found.cost < last_cost - WORTHWHILE_SHARE * abs(found.cost)
        start, last_cost = found.states, found.cost
        if narrower is not None:
            pieces, last_cost = narrower, math.inf
        elif switched is not None and has_gained:
            transmission = switched
        elif found.point.feasible and not found.holds_set_points and len(prices) > 1:
            prices, last_cost = prices[1:], math.inf
        else:
            break
    return found


def _search(
    transmission: TransmissionModel,
    pieces: Sequence[Piece],
    start: Sequence[AcState] | int,
    control: Control,
    price: float,
) -> AcDispatch:
    """Modes that are plainly wrong are not worth a long search."""
    model = model_of(transmission, pieces, price)
    search = AcSearch(model, cold_start(model, start) if isinstance(start, int) else request_at(model, start), control)
    for iterations in (ITERATIONS_PER_ROUND, MOST_ITERATIONS):
        found = AcDispatch(transmission, pieces, search.run(iterations), search.request, price, control.deadline)
        if found.point.status != "stopped" or (not found.holds_set_points and _switched(found)):
            break
    return found


def model_of(transmission: TransmissionModel, pieces: Sequence[Piece], set_point_price: float = 0.0) -> OpfModel:
    """The extension's columns: the transmission model's, the blocks', and any deviations from set points."""
    market, parts = transmission.market, [transmission.extension, _feeders(transmission, pieces)]
    modes = [own.modes for own in transmission.intervals if own.modes is not None]
    if modes and transmission.holding == "priced":
        set_points_pu = np.concatenate([own.set_points_pu(market.grid) for own in transmission.intervals])
        price = set_point_price * market.settings.last_resort.shed_price_per_mwh
        parts.append(set_point_deviations(transmission.grid, set_points_pu, np.concatenate(modes), price))
    return OpfModel(transmission.grid, extension=Extension.joined(parts))


def _feeders(transmission: TransmissionModel, pieces: Sequence[Piece]) -> Extension:
    """The blocks' limits, and then a tie of each rise to its bus's voltage, which may leave the block's range."""
    blocks, buses, grid = transmission.blocks, transmission.block_buses, transmission.grid
    parts = [block.procurement.restricted_to(piece) for block, piece in zip(blocks, pieces, strict=True)]
    problem, hours = side_by_side(parts, names=False), transmission.market.hours
    sizes = [part.column_count for part in parts]
    rises, ties, ones = np.cumsum(sizes) - 1, np.arange(len(blocks)), np.ones(len(blocks))
    problem.lower[rises], problem.upper[rises] = -FARTHEST_RISE, FARTHEST_RISE
    bus_vs = MILLI * np.array([block.bus_vs for block in blocks])
    limits = problem.row_count
    problem = problem.with_rows(sparse.csr_array((-ones, (ties, rises)), (len(blocks), sum(sizes))), bus_vs, bus_vs)
    slopes = -np.concatenate([block.import_slope for block in blocks])
    return Extension.of(
        grid,
        replace(problem, cost=problem.cost / hours, offset=problem.offset / hours),
        sparse.csr_array((slopes, (np.repeat(buses, sizes), np.arange(len(slopes)))), (grid.bus_count, len(slopes))),
        by_vs=sparse.csr_array((MILLI * ones, (limits + ties, buses)), (problem.row_count, grid.bus_count)),
        soft=np.arange(problem.row_count) < limits,
    )


def _switched(found: AcDispatch) -> TransmissionModel | None:
    transmission, grid, intervals, changed = found.transmission, found.transmission.market.grid, [], False
    for interval, state, deviation in zip(transmission.intervals, found.states, found.deviations_pu, strict=True):
        if state.modes is None:
            return None
        modes = next_modes(grid, state.modes, deviation, state.q_mvar, 1e-5 * found.model.base_mva)
        intervals.append(replace(interval, modes=modes))
        changed |= bool((modes != state.modes).any())
    return replace(transmission, intervals=intervals) if changed else None


def _with_one_side(found: AcDispatch) -> list[Piece] | None:
    parts = zip(found.transmission.blocks, found.pieces, found.totals, strict=True)
    narrower = [block.procurement.with_one_side(piece, total) for block, piece, (_, total) in parts]
    changed = found.point.feasible and any(narrower)
    return [new or old for new, old in zip(narrower, found.pieces, strict=True)] if changed else None
