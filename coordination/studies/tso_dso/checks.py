"""Independent checks of a cleared market: pandapower's AC power flow, and each DSO's own LP."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from coordination.studies.tso_dso.cleared import Cleared, Clearing
from coordination.studies.tso_dso.market import Market
from coordination.studies.tso_dso.nets import feeder_net, transmission_net
from coordination.studies.tso_dso.schemes import SCHEMES, Scheme
from networks.grid import Complexes, Grid
from networks.linearization import Voltages
from networks.net_tables import Net
from networks.power_flow import loading
from networks.replay import loading_percent, outputs_mva, run_ac, voltage_excess_pu

TRANSMISSION = "transmission"
REPLAY_COLUMNS = [
    "interval",
    "network",
    "voltage_excess_pu",
    "loading_percent",
    "voltage_error_pu",
    "loading_error_percent",
    "power_error_mw",
    "dso_regret",
]


def replay_table(market: Market, clearing: Clearing) -> pd.DataFrame:
    """One row per network and binding interval: what pandapower finds, and how far the linear model was off."""
    rows = [row for cleared in clearing.cleared for row in _replays(market, cleared, SCHEMES[clearing.scheme])]
    return pd.DataFrame(rows, columns=REPLAY_COLUMNS)


def _replays(market: Market, cleared: Cleared, scheme: Scheme) -> Iterator[tuple[object, ...]]:
    plan, grid, interval = cleared.plan, market.grid, cleared.forecast.index
    at_reference = float(plan.schedule.p_mw[grid.generators.bus == grid.reference_bus].sum())
    net, near = transmission_net(market, cleared), cleared.after.flow.voltages
    yield interval, TRANSMISSION, *_compare(net, grid, near, plan.voltages, plan.flows_mva, at_reference), math.nan
    for index, (feeder, model) in enumerate(zip(plan.feeders, cleared.models, strict=True)):
        net, near = feeder_net(market, cleared, index), cleared.after.points[index].flow.voltages
        expected = model.predict(feeder.action_mw, feeder.bus_vm_pu)
        replayed = _compare(net, model.feeder.grid, near, *expected, feeder.import_mva.real)
        yield interval, f"feeder {model.feeder.name}", *replayed, _regret(cleared, index, scheme)


def _compare(
    net: Net, grid: Grid, near: Voltages, expected: Voltages, flows_mva: Complexes, reference_mw: float
) -> tuple[float, ...]:
    """The worst voltage excess and loading in AC; then the model's errors in voltage, loading and supply."""
    if not run_ac(net, (grid, near)):
        return (math.inf,) * 5
    percent, rated = loading_percent(net, grid), np.isfinite(grid.branches.rating_mva).reshape(2, -1).any(axis=0)
    supplied = outputs_mva(net, grid).real[grid.generators.bus == grid.reference_bus].sum()
    return (
        voltage_excess_pu(net, grid),
        percent.max(initial=0.0),
        np.abs(net.res_bus.vm_pu[list(grid.bus_of)] - expected.vm_pu[list(grid.bus_of.values())]).max(),
        np.abs(percent - 100 * loading(grid, expected, flows_mva))[rated].max(initial=0.0),
        supplied - reference_mw,
    )


def _regret(cleared: Cleared, index: int, scheme: Scheme) -> float:
    """What the DSO pays, less the optimum of its own LP with all its rows, given what was left to it."""
    if not scheme.dsos_buy:
        return math.nan
    plan, controls = cleared.plan.feeders[index], cleared.forecast.feeders[index].controls
    choice = scheme.dso_optimum(cleared, index)
    return float(controls.cost_per_mw @ (plan.dso_mw - choice.action_mw * controls.is_offer)) if choice else math.inf
