"""Why a window needs the last resort, read from the AC optimal power flow."""

from dataclasses import replace

import numpy as np

from coordination.studies.tso_dso.ac_dispatch import AcDispatch
from coordination.studies.tso_dso.ac_search import dispatch_in_ac
from coordination.studies.tso_dso.feeder import MILLI
from coordination.studies.tso_dso.feeder_blocks import feeder_block
from coordination.studies.tso_dso.forecast import Forecast
from coordination.studies.tso_dso.market import Market
from coordination.studies.tso_dso.transmission import ends_by_interval
from coordination.studies.tso_dso.window import Window
from coordination.words import listed
from networks.limits import ByLimit, Limit, excesses

CAUSE_SHARE = 0.2  # a limit causes the last resort if its shadow price is this share of that price
SPARED_SHARE = 0.95
SET_POINTS = "the generators' voltage set points"
SET_POINT_ADVICE = f' The cause is {SET_POINTS}: with transmission.voltage_control = "dispatched" it can be avoided.'


def cause_of_last_resort(found: AcDispatch) -> str:
    """On the transmission grid, in the binding interval."""
    market, plan = found.transmission.market, found.plans[0]
    if found.priced_step is None:
        return "the transmission grid's limits"
    prices, lmp = market.settings.last_resort, plan.price_per_mwh
    everywhere = (lmp > prices.shed_price_per_mwh / 2).all() or (lmp < -prices.curtail_price_per_mwh / 2).all()
    if limits := [] if everywhere else _expensive_limits(found):
        return listed([market.names.describe(limit) for limit in limits], 3)
    if everywhere or plan.schedule.tripped_mw.any():
        return "the generators' capacity and ramp limits"
    return "voltage stability, within the generators' reactive limits"


def excess_of_minimum_outputs(market: Market, forecast: Forecast) -> str:
    """A sentence, if they are above all the load that there is."""
    least_mw, load_mw = market.units.min_p_mw.sum(), market.load_mva(forecast.index).real.sum()
    load_mw += sum(feeder.load_mva.real.sum() for feeder in forecast.feeders)
    sentence = f"The generators' minimum outputs add up to {least_mw:,.1f} MW, and the load to {load_mw:,.1f} MW."
    return sentence if least_mw > load_mw else ""


def set_points_matter(window: Window, found: AcDispatch) -> bool:
    """Whether choosing the voltages gives a dispatch where there was none, or spares nearly all of the last resort."""
    market, old = window.market, found.transmission
    if not market.holds_set_points:
        return False
    is_sound = found.feasible and not found.plans[0].relaxed
    allowed = market.feeder_vs_limits.T.tolist()
    intervals = [replace(own, modes=None, allowances={}, moved_set_points={}) for own in old.intervals]
    for place, interval in enumerate(window.intervals[: window.seen]):
        specs = [
            replace(own.spec, vs_range=(low, high)) for own, (low, high) in zip(interval.feeders, allowed, strict=True)
        ]
        blocks = zip(window.run.pool.map(feeder_block, specs), intervals[place].blocks, strict=True)
        intervals[place] = replace(intervals[place], blocks=[wide or narrow for wide, narrow in blocks])
    transmission = replace(old, intervals=intervals)
    pieces = [block.procurement.leader_pays for block in transmission.blocks]
    free = dispatch_in_ac(transmission, pieces, found.states if is_sound else 0, window.ac_control())
    if not free.feasible:
        return False
    before, after = (window.last_resort_mw(0, own.plans[0]) for own in (found, free))
    return not is_sound or after < (1 - SPARED_SHARE) * before


def _expensive_limits(found: AcDispatch) -> list[Limit]:
    """Those of the binding interval, by their shadow prices: per MVA, or per MILLI of squared voltage."""
    if (step := found.priced_step) is None:
        return []
    model, market, count = found.model, found.transmission.market, len(found.transmission.intervals)
    grid, rows, scale = market.grid, step.rows, model.base_cost / step.cost_weight

    def duals(kind: str, size: int) -> np.ndarray:
        return scale * np.bincount(rows.elements[kind], step.solution.row_duals[rows.places[kind]], size)[:size]

    # A set point that is held as a bound is not the bus's own limit.
    voltage, excess = duals("voltage", grid.bus_count) / MILLI, excesses(grid, found.states[0].voltages)
    by_limit = ByLimit(
        lower_voltage=voltage * (excess.lower_voltage > -1e-4),
        upper_voltage=-voltage * (excess.upper_voltage > -1e-4),
        rating=scale / model.base_mva * ends_by_interval(step.rating_duals, count)[0].reshape(2, -1).sum(axis=0),
        angle=np.abs(duals("angle", len(grid.branches)) / grid.branches.y_mutual[: len(grid.branches)]),
    )
    prices = market.settings.last_resort
    least = CAUSE_SHARE * min(prices.shed_price_per_mwh, prices.curtail_price_per_mwh)
    return by_limit.above(least, least)
