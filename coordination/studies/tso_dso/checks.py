"""Independent checks of a cleared market: pandapower's AC power flow, and each DSO's own LP."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from coordination.studies.tso_dso.cleared import Cleared, Clearing
from coordination.studies.tso_dso.feeder import FeederModel, LinearFeeder
from coordination.studies.tso_dso.market import Market
from coordination.studies.tso_dso.nets import feeder_net, transmission_net
from decomposition.problem import Floats
from networks.grid import Grid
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
    rows = [row for cleared in clearing.cleared for row in _replays(market, cleared, clearing.scheme)]
    return pd.DataFrame(rows, columns=REPLAY_COLUMNS)


def _replays(market: Market, cleared: Cleared, scheme: str) -> Iterator[tuple[object, ...]]:
    plan, grid, interval = cleared.plan, market.grid, cleared.forecast.index
    expected = (plan.voltages.vm_pu, loading(grid, plan.voltages, plan.flows_mva))
    at_reference = float(plan.schedule.p_mw[grid.generators.bus == grid.reference_bus].sum())
    yield interval, TRANSMISSION, *_compare(transmission_net(market, cleared), grid, *expected, at_reference), math.nan
    for index, (feeder, model) in enumerate(zip(plan.feeders, cleared.models, strict=True)):
        grid, linear = model.feeder.grid, LinearFeeder(model)
        voltages, flows_mva = linear.predict(feeder.action_mw, feeder.bus_vm_pu)
        expected = (voltages.vm_pu, loading(grid, voltages, flows_mva))
        replayed = _compare(feeder_net(market, cleared, index), grid, *expected, feeder.import_mva.real)
        yield interval, f"feeder {model.feeder.name}", *replayed, _regret(cleared, index, linear, scheme)


def _compare(net: Net, grid: Grid, vm_pu: Floats, loadings: Floats, reference_mw: float) -> tuple[float, ...]:
    """The worst voltage excess and loading in AC; then the model's errors in voltage, loading and supply."""
    if not run_ac(net):
        return (math.inf,) * 5
    percent, rated = loading_percent(net, grid), np.isfinite(grid.branches.rating_mva).reshape(2, -1).any(axis=0)
    supplied = outputs_mva(net, grid).real[grid.generators.bus == grid.reference_bus].sum()
    return (
        voltage_excess_pu(net, grid),
        percent.max(initial=0.0),
        np.abs(net.res_bus.vm_pu[list(grid.bus_of)] - vm_pu[list(grid.bus_of.values())]).max(),
        np.abs(percent - 100 * loadings)[rated].max(initial=0.0),
        supplied - reference_mw,
    )


def _regret(cleared: Cleared, index: int, linear: LinearFeeder, scheme: str) -> float:
    """What the DSO pays, less the optimum of its own LP with all its rows, given what was left to it."""
    plan, levers = cleared.plan.feeders[index], linear.feeder.levers
    if scheme == "central":
        return math.nan
    if scheme == "sequential":
        first = LinearFeeder(FeederModel(linear.feeder, cleared.forecast.own[index].around))
        choice = first.choice_alone(first.around.bus_vm_pu)
    else:
        choice = linear.own_choice(plan.tso_mw, plan.bus_vm_pu, last_resort=False)
    return float(levers.cost_per_mw @ (plan.dso_mw - choice.action_mw * levers.is_offer)) if choice else math.inf
