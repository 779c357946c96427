"""What a window needs in AC if the TSO may buy every offer: nothing more, the last resort, or limits relaxed.

Every verdict of the market rests on this. It is that of a local search, which is why a bad one is sought twice.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from coordination.studies.tso_dso.ac_dispatch import SET_POINT_PRICES, AcDispatch, AcState, request_at
from coordination.studies.tso_dso.ac_search import dispatch_in_ac, model_of
from coordination.studies.tso_dso.causes import SET_POINT_ADVICE, excess_of_minimum_outputs, set_points_matter
from coordination.studies.tso_dso.transmission import IntervalGrid, TransmissionModel
from coordination.studies.tso_dso.window import OutOfTimeError, Window
from decomposition.errors import InfeasibleError, SolverError
from decomposition.problem import Ints
from decomposition.procurement.problem import Piece
from networks.limits import excesses
from networks.opf.misses import describe_conflicts
from networks.opf.step import take_step

CONFIRMATIONS = 3  # times that the feeders are linearized again before a verdict
SEEDED_STARTS = 2
WORTH_OFFERING = 0.5  # of its price: what a feeder's last resort must be worth to the transmission grid
RELAXED_BY_MORE = 1e-4


@dataclass
class Feasibility:
    """``states`` are the last AC optima. ``last_resort`` says that the last window needed that."""

    states: list[AcState] = field(default_factory=list)
    last_resort: bool = False

    def dispatch(self, window: Window) -> AcDispatch:
        """A feasible one, if need be with set points moved or limits relaxed. Else raises ``InfeasibleError``."""
        # A search that must fail takes long, so where the last resort is likely to be needed it comes first.
        is_likely = self.last_resort or any(block.last_resort_columns for own in window.blocks() for block in own)
        found = self._search(window, last_resort=True) if is_likely else None
        if found is None or _could_do_without_last_resort(window, found):
            plain = self._search(window, last_resort=False)
            if plain.feasible:
                self.last_resort = False
                return plain
        self.last_resort = True
        found = found or self._search(window, last_resort=True)
        for _ in range(CONFIRMATIONS):
            if not _offer_last_resort(window, found) and (found.feasible or not _relinearize(window, found)):
                break
            found = _again(window, found, found.transmission.intervals, found.prices_from_here)
        if not found.point.feasible:
            found = _with_relaxed_limits(window, found)
        if not found.holds_set_points:
            found = _with_moved_set_points(window, found)
        self.states = found.states
        return found

    def _search(self, window: Window, *, last_resort: bool) -> AcDispatch:
        """From the last optima if there are any, then from flat voltages, and then from seeded ones."""
        starts: list[Sequence[AcState] | int] = [self._states_for(window)] if self.states else []
        blocks, tried = window.blocks(), []
        pieces = [block.procurement.leader_pays for own in blocks for block in own]
        for start in [*starts, *range(1 + SEEDED_STARTS)]:
            grids = [
                IntervalGrid(
                    index=interval.forecast.index,
                    blocks=blocks[place],
                    modes=_first_modes(window, None if isinstance(start, int) else start[place]),
                )
                for place, interval in enumerate(window.intervals)
            ]
            transmission = TransmissionModel(window.market, grids, window.previous, last_resort)
            # The highest price is only for a verdict on the set points.
            prices = SET_POINT_PRICES if last_resort else SET_POINT_PRICES[:-1]
            tried.append(found := dispatch_in_time(window, transmission, pieces, start, prices))
            if found.feasible:
                self.states = found.states
                return found
            # Without the last resort a failure is no verdict yet, so it is not worth as many tries.
            signs = [isinstance(start, int), found.point.status != "stopped", not last_resort]
            if sum(signs) >= 2:
                break
        return min(tried, key=lambda own: (own.point.status == "stopped", own.point.missed_in_all))

    def _states_for(self, window: Window) -> list[AcState]:
        known = {state.index: state for state in self.states}
        return [known.get(interval.forecast.index, self.states[-1]) for interval in window.intervals]


def dispatch_in_time(
    window: Window,
    transmission: TransmissionModel,
    pieces: Sequence[Piece],
    start: Sequence[AcState] | int,
    prices: Sequence[float] = SET_POINT_PRICES,
) -> AcDispatch:
    found = dispatch_in_ac(transmission, pieces, start, window.ac_control(), prices)
    if window.run.expired and not found.feasible:
        raise OutOfTimeError
    return found


def _again(window: Window, last: AcDispatch, grids: Sequence[IntervalGrid], prices: Sequence[float]) -> AcDispatch:
    """From the last dispatch, with these intervals and the feeders' present blocks."""
    parts = zip(grids, window.blocks(), last.states, strict=True)
    intervals = [replace(own, blocks=blocks, modes=state.modes) for own, blocks, state in parts]
    transmission = replace(last.transmission, intervals=intervals)
    pieces = [block.procurement.leader_pays for block in transmission.blocks]
    return dispatch_in_time(window, transmission, pieces, last.states, prices)


def _with_relaxed_limits(window: Window, nearest: AcDispatch) -> AcDispatch:
    """Each broken limit gives way as far as it must, or as far as it was broken before the market."""
    grid, found = window.market.grid, nearest
    if nearest.point.status == "stopped":
        raise SolverError(f"The AC optimal power flow has not converged in {nearest.point.iterations} iterations.")
    _blame_feeders(window, nearest)
    for _ in range(CONFIRMATIONS):
        old, grids = found.transmission.intervals, []
        for own, interval, state in zip(old, window.intervals, found.states, strict=True):
            excess, flow = excesses(grid, state.voltages), interval.forecast.flow
            before = excesses(grid, flow.voltages) if flow else excess
            broken = excess.above(RELAXED_BY_MORE / 10, RELAXED_BY_MORE / 10)
            wider = {limit: max(excess[limit], before[limit]) + RELAXED_BY_MORE for limit in broken}
            grids.append(replace(own, allowances={**own.allowances, **wider}))
        if not any(own.allowances for own in grids):
            break
        if (found := _again(window, found, grids, SET_POINT_PRICES)).point.feasible:
            return found
    raise _no_balance(window, nearest)


def _with_moved_set_points(window: Window, nearest: AcDispatch) -> AcDispatch:
    """They go where a low price leaves them: a high one would shed load for a part of what cannot be had."""
    found, gentle = nearest, _again(window, nearest, nearest.transmission.intervals, SET_POINT_PRICES[:1])
    for source in (gentle, None, None):
        source, grids = source or found, []
        for place, own in enumerate(found.transmission.intervals):
            buses = source.buses_off_set_points[place] if found.buses_off_set_points[place] else []
            moved = dict(zip(buses, source.states[place].voltages.vm_pu[buses].tolist(), strict=True))
            grids.append(replace(own, moved_set_points={**own.moved_set_points, **moved}))
        if (found := _again(window, source, grids, SET_POINT_PRICES)).feasible:
            return found
    raise SolverError("The AC optimal power flow has found no dispatch at the generators' voltage set points.")


def _first_modes(window: Window, state: AcState | None) -> Ints | None:
    if not window.market.holds_set_points:
        return None
    return np.zeros(window.market.grid.bus_count, dtype=np.int64) if state is None else state.modes


def _could_do_without_last_resort(window: Window, found: AcDispatch) -> bool:
    """Whether the Taylor model at this dispatch can. Shedding is not for saving costs."""
    if not found.feasible or not any(window.uses_last_resort(*own) for own in enumerate(found.plans)):
        return found.feasible
    model = model_of(replace(found.transmission, last_resort=False, holding="enforced"), found.pieces)
    return take_step(model, request_at(model, found.states), found.deadline) is not None


def _offer_last_resort(window: Window, found: AcDispatch) -> bool:
    """Let the TSO shed and curtail in the feeders where that could be worth it. True if there are new ones."""
    changed, hours = False, window.market.hours
    for feeder, bus in zip(window.feeders, found.transmission.block_buses.tolist(), strict=False):
        controls = feeder.spec.model.feeder.controls
        worth = (
            (found.prices[bus].conjugate() * controls.injection_mva).real * hours if found.point.feasible else np.inf
        )
        if not feeder.spec.last_resort and (worth > WORTH_OFFERING * controls.cost_per_mw)[~controls.is_offer].any():
            feeder.change(replace(feeder.spec, last_resort=True))
            changed = True
    return changed


def _relinearize(window: Window, found: AcDispatch) -> bool:
    """Give the feeders that are inaccurate at this dispatch new models. True if there were any."""
    seen = zip(window.intervals[: window.seen], found.plans, strict=False)
    return sum(interval.linearize_at(window.market, plan, window.run.pool) for interval, plan in seen) > 0


def _blame_feeders(window: Window, nearest: AcDispatch) -> None:
    """Raise the verdict on a feeder that cannot keep its limits at the best voltage that it can be given."""
    for block in nearest.blocks_beyond_their_limits().tolist():
        place, index = divmod(block, len(window.market.feeders))
        bus_vm_pu = nearest.plans[place].feeders[index].bus_vm_pu
        if error := window.intervals[place].infeasibility_of(window.market, index, bus_vm_pu):
            raise InfeasibleError(f"{error} That voltage is the nearest that the transmission grid's limits allow.")


def _no_balance(window: Window, nearest: AcDispatch) -> InfeasibleError:
    for block in nearest.blocks_beyond_their_limits().tolist():
        if (spec := window.feeders[block].spec).terms.dso_mw is not None:
            return InfeasibleError(
                f"Infeasible at {spec.model.feeder.label} in the sequential scheme: with what its DSO has bought "
                f"first, no dispatch was found that keeps the limits of feeder {spec.model.feeder.name}. "
                "The TSO cannot undo that purchase, and another scheme may clear this interval."
            )
    conflicts, buses = nearest.point.conflicts, window.market.grid.bus_count
    place = min((own.bus // buses for own in conflicts if own.excess), default=0)
    forecast, conflicts = window.intervals[place].forecast, [own for own in conflicts if own.bus // buses == place]
    sentences = [
        f"Infeasible at {forecast.feeders[0].label}: shedding and curtailing cannot balance the grid.",
        describe_conflicts(conflicts) if any(own.excess for own in conflicts) else "",
        excess_of_minimum_outputs(window.market, forecast),
    ]
    return InfeasibleError(" ".join(filter(None, sentences)) + SET_POINT_ADVICE * set_points_matter(window, nearest))
