"""A cleared market as tidy tables. docs/tso-dso.md describes their columns."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from coordination.studies.tso_dso.checks import TRANSMISSION
from coordination.studies.tso_dso.cleared import Cleared, Clearing
from coordination.studies.tso_dso.feeder import NEGLIGIBLE_MW, LinearFeeder
from coordination.studies.tso_dso.market import Market
from coordination.studies.tso_dso.verdict import tolerances
from coordination.words import listed
from decomposition.problem import Floats
from networks.grid import Grid
from networks.linearization import Voltages
from networks.power_flow import loading
from networks.sensitivities import describe_limit, excesses

Row = tuple[Any, ...]
Rows = Callable[[Market, Clearing, Cleared], Iterable[Row]]

COSTS = [
    "generation_cost",
    "reserve_cost",
    "tso_flexibility_cost",
    "last_resort_cost",
    "tso_cost",
    "dso_cost",
    "balancing_cost",
    "total_cost",
]
_COST_COLUMNS = f"{' '.join(COSTS)} shed_mw curtailed_mw gap passes"


def market_tables(market: Market, clearing: Clearing) -> dict[str, pd.DataFrame]:
    tables: dict[str, tuple[Rows, str]] = {
        "intervals": (_costs, _COST_COLUMNS),
        "activations": (_activations, "feeder offer bus kind direction buyer p_mw price_per_mwh cost"),
        "exchanges": (_exchanges, "feeder bus p_before_mw q_before_mvar p_mw q_mvar vm_pu price_per_mwh"),
        "dispatch": (_dispatch, "unit bus kind p_before_mw p_mw"),
        "prices": (_prices, "bus price_per_mwh"),
        "last_resort": (_last_resort, "network bus action p_mw cause"),
        "violations": (_violations, "network element quantity limit before after broken_before broken_after"),
        "voltages": (_voltages, "network bus vm_before_pu vm_pu min_vm_pu max_vm_pu"),
    }
    return {name: _table(market, clearing, rows, columns) for name, (rows, columns) in tables.items()}


def comparison_table(market: Market, clearings: Sequence[Clearing]) -> pd.DataFrame:
    tables = [
        _table(market, clearing, _costs, _COST_COLUMNS).assign(
            scheme=clearing.scheme, window=clearing.window, status=clearing.status
        )
        for clearing in clearings
    ]
    columns = ["scheme", "window", "status", "interval", "time", *COSTS, "shed_mw", "curtailed_mw", "gap"]
    return pd.concat([table for table in tables if len(table)] or tables)[columns].reset_index(drop=True)


def _table(market: Market, clearing: Clearing, rows: Rows, columns: str) -> pd.DataFrame:
    stamped = [
        (cleared.forecast.index, market.profiles.label(cleared.forecast.index), *row)
        for cleared in clearing.cleared
        for row in rows(market, clearing, cleared)
    ]
    return pd.DataFrame(stamped, columns=["interval", "time", *columns.split()])


def _costs(market: Market, clearing: Clearing, cleared: Cleared) -> Iterator[Row]:
    plan, schedule = cleared.plan, cleared.plan.schedule
    flexibility, dso, last_resort = 0.0, 0.0, plan.last_resort_cost
    shed, curtailed = schedule.shed_mw.sum(), schedule.curtailed_mw.sum() + plan.tripped_mw.sum()
    for feeder, during in zip(plan.feeders, cleared.forecast.feeders, strict=True):
        levers, forced = during.levers, feeder.tso_mw * ~during.levers.is_offer
        flexibility += float(levers.cost_per_mw @ (feeder.tso_mw - forced))
        dso += float(levers.cost_per_mw @ feeder.dso_mw)
        last_resort += float(levers.cost_per_mw @ forced)
        shed, curtailed = shed + forced @ ~levers.turns_up, curtailed + forced @ levers.turns_up
    parts = (plan.generation_cost, plan.reserve_cost, flexibility, last_resort)
    # What the model misses of the AC losses can exceed the difference between two schemes, so it is priced.
    balancing = cleared.after.imbalance_mw * market.hours * plan.price_per_mwh[market.grid.reference_bus]
    yield *parts, sum(parts), dso, balancing, sum(parts) + dso + balancing, shed, curtailed, cleared.gap, cleared.passes


def _activations(market: Market, clearing: Clearing, cleared: Cleared) -> Iterator[Row]:
    first_buyer = "joint" if clearing.scheme == "central" else "TSO"
    for feeder, plan in zip(market.feeders, cleared.plan.feeders, strict=True):
        for place, offer in enumerate(feeder.offers):
            price = offer.price_per_mwh[cleared.forecast.index]
            for buyer, p_mw in ((first_buyer, plan.tso_mw[place]), ("DSO", plan.dso_mw[place])):
                if p_mw > NEGLIGIBLE_MW:
                    what = (feeder.name, offer.name, offer.bus_label, offer.kind, offer.direction)
                    yield *what, buyer, p_mw, price, p_mw * price * market.hours


def _exchanges(market: Market, clearing: Clearing, cleared: Cleared) -> Iterator[Row]:
    prices = cleared.plan.price_per_mwh[market.feeder_buses]
    for feeder, old, new, price in zip(
        market.feeders, cleared.forecast.before.points, cleared.after.points, prices, strict=True
    ):
        powers = (old.import_mva.real, old.import_mva.imag, new.import_mva.real, new.import_mva.imag)
        yield feeder.name, feeder.bus_label, *powers, new.bus_vm_pu, price


def _dispatch(market: Market, clearing: Clearing, cleared: Cleared) -> Iterator[Row]:
    grid, before, after = market.grid, cleared.forecast.before.schedule, cleared.plan.schedule
    for unit, (name, bus) in enumerate(zip(grid.generators.names, grid.generators.bus.tolist(), strict=True)):
        yield name, grid.label_of[bus], "generator", before.p_mw[unit], after.p_mw[unit]
    for unit, (name, reserve) in enumerate(market.settings.transmission.reserves.items()):
        yield name, reserve.bus, "reserve", before.reserve_mw[unit], after.reserve_mw[unit]


def _prices(market: Market, clearing: Clearing, cleared: Cleared) -> Iterator[Row]:
    return ((label, cleared.plan.price_per_mwh[bus]) for label, bus in market.grid.bus_of.items())


def _last_resort(market: Market, clearing: Clearing, cleared: Cleared) -> Iterator[Row]:
    plan, grid = cleared.plan, market.grid
    above = listed(plan.dear_limits, 3) or "the generators' capacity and ramp limits"
    tripped = grid.at_buses(grid.generators.bus, plan.tripped_mw).real
    for action, p_mw in (("shed", plan.schedule.shed_mw), ("curtail", plan.schedule.curtailed_mw + tripped)):
        for bus in np.flatnonzero(p_mw > NEGLIGIBLE_MW).tolist():
            yield TRANSMISSION, grid.label_of[bus], action, p_mw[bus], above
    for feeder, model in zip(plan.feeders, cleared.models, strict=True):
        levers, grid = model.feeder.levers, model.feeder.grid
        if len(used := np.flatnonzero(~levers.is_offer & (feeder.tso_mw > NEGLIGIBLE_MW))):
            alone = LinearFeeder(model).choice_alone(feeder.bus_vm_pu)
            own = alone.binding if alone and (alone.action_mw[~levers.is_offer] > NEGLIGIBLE_MW).any() else []
            cause = listed([describe_limit(grid, element) for element in own], 3) or above
            for lever in used.tolist():
                action, bus = "curtail" if levers.turns_up[lever] else "shed", grid.label_of[int(levers.bus[lever])]
                yield f"feeder {model.feeder.name}", bus, action, feeder.tso_mw[lever], cause


def _networks(market: Market, cleared: Cleared) -> Iterator[tuple[str, Grid, Voltages | None, Voltages]]:
    """Each network's AC state before and after the market; None where its voltages would collapse before."""
    before, after = cleared.forecast.before, cleared.after
    yield (
        TRANSMISSION,
        market.grid,
        None if before.schedule.shed_mw.any() else before.flow.voltages,
        after.flow.voltages,
    )
    for feeder, old, new in zip(market.feeders, before.points, after.points, strict=True):
        yield (
            f"feeder {feeder.name}",
            feeder.grid,
            None if old.action_mw.any() else old.flow.voltages,
            new.flow.voltages,
        )


def _violations(market: Market, clearing: Clearing, cleared: Cleared) -> Iterator[Row]:
    for name, grid, before, after in _networks(market, cleared):
        allowed, buses = tolerances(market, grid), grid.bus_count
        (old, old_excess), (new, new_excess) = (
            _measured(grid, state, name != TRANSMISSION) for state in (before, after)
        )
        limits = np.concatenate([grid.min_vm_pu, grid.max_vm_pu, np.full(len(grid.branches), 100.0)])
        if before is None:
            yield name, "all buses", "voltage_collapse", np.nan, np.nan, np.nan, True, False
        broken = np.array([old_excess, new_excess]) > allowed
        for k in np.flatnonzero(broken.any(axis=0)).tolist():
            element = f"bus {grid.bus_names[k % buses]}" if k < 2 * buses else grid.branches.names[k - 2 * buses]
            quantity = "vm_pu" if k < 2 * buses else "loading_percent"
            yield name, element, quantity, limits[k], old[k], new[k], *broken[:, k].tolist()


def _measured(grid: Grid, state: Voltages | None, is_feeder: bool) -> tuple[Floats, Floats]:
    """The value that each limit bounds, and its excess."""
    if state is None:
        return (np.full(2 * grid.bus_count + len(grid.branches), np.nan),) * 2
    loadings = loading(grid, state)
    excess = excesses(grid, state.vm_pu, loadings, except_head=is_feeder)
    return np.concatenate([state.vm_pu, state.vm_pu, 100 * loadings]), excess


def _voltages(market: Market, clearing: Clearing, cleared: Cleared) -> Iterator[Row]:
    for name, grid, before, after in _networks(market, cleared):
        old, new = before.vm_pu if before else np.full(grid.bus_count, np.nan), after.vm_pu
        for label, bus in grid.bus_of.items():
            yield name, label, old[bus], new[bus], grid.min_vm_pu[bus], grid.max_vm_pu[bus]
