"""Independent checks of a tariff: its three states replayed in pandapower, and its budget."""

import copy
from collections.abc import Iterator

import numpy as np
import pandapower as pp
import pandas as pd

from coordination.report import Check
from coordination.studies.dr_pricing.radius import Failure
from coordination.studies.dr_pricing.solve import Pricing
from decomposition.problem import Floats
from networks.from_pandapower import Net
from networks.replay import add_injections, loading_percent, set_outputs, share_losses, voltage_excess_pu

MOST_AC_LOADING_PERCENT, MOST_VOLTAGE_EXCESS_PU = 101.0, 0.002


def states(pricing: Pricing) -> Iterator[tuple[str, Floats, Floats]]:
    """Each state's name, the generators' output, and the load that is dropped or shed by bus."""
    sweep, inputs, shown = pricing.sweep, pricing.sweep.inputs, pricing.shown
    count, buses = len(inputs.grid.generators), inputs.grid.bus_count
    yield "reference", sweep.reference.output_mw, np.zeros(buses)
    yield (
        "response",
        sweep.output_mw[shown],
        np.bincount(inputs.offers.bus, sweep.amount_mw[shown], buses).astype(float),
    )
    x = Failure(sweep.exposure(shown, inputs.ramps_mw_per_hour[inputs.ramp_case])).at(1.0).x
    yield "non-response", x[:count], np.bincount(sweep.shed_buses, x[count:], buses).astype(float)


def replay(pricing: Pricing) -> tuple[pd.DataFrame, dict[str, Net]]:
    """A row for each state, and its network with the losses shared among the generators."""
    inputs, rows, nets = pricing.sweep.inputs, [], {}
    grid, constant, linear, quadratic = inputs.grid, *inputs.grid.generators.cost.T
    for name, output_mw, dropped_mw in states(pricing):
        net = nets[name] = copy.deepcopy(inputs.net)
        set_outputs(net, grid, output_mw)
        buses = np.flatnonzero(dropped_mw > 0)
        # A load is dropped at its own power factor.
        power = dropped_mw[buses] * grid.load_mva[buses] / grid.load_mva[buses].real
        add_injections(net, grid, buses, power, ["dropped load"] * len(buses))
        pp.rundcpp(net)
        at_reference = net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw.sum() - output_mw.sum()
        flows = [
            net[f"res_{table}"].at[index, "p_from_mw" if table == "line" else "p_hv_mw"]
            for table, index in grid.branches.elements
        ]
        excess_mw = (np.abs(flows)[inputs.factors.branches] - inputs.factors.rating_mw).max(initial=0.0)
        in_ac = share_losses(net, grid, output_mw)
        rows.append(
            {
                "state": name,
                "generation_cost": (constant + linear * output_mw + quadratic * output_mw**2).sum(),
                "dropped_mw": dropped_mw.sum(),
                "dc_mismatch_mw": max(abs(at_reference), excess_mw),
                "ac_loading_percent": loading_percent(net, grid).max(initial=0.0) if in_ac else np.nan,
                "ac_voltage_excess_pu": voltage_excess_pu(net, grid) if in_ac else np.nan,
            }
        )
    return pd.DataFrame(rows), nets


def pricing_checks(pricing: Pricing, replayed: pd.DataFrame, tariff: pd.DataFrame | None) -> list[Check]:
    sweep, column = pricing.sweep, pricing.shared.index(pricing.shown)
    mismatch, loading, voltage = (replayed[name].max(skipna=False) for name in replayed.columns[-3:])
    shared, saved = (
        pricing.shapley.values[:, column].sum(),
        -replayed.generation_cost.diff()[1] - sweep.payment[pricing.shown],
    )
    in_ac = (
        "pandapower finds no AC power flow for one of the states."
        if np.isnan(loading)
        else f"Branches carry at most {loading:.1f}%, and voltages leave their limits by {voltage:.4f} pu."
    )
    advice = " A lower grid.rating_share leaves room for reactive power." * bool(loading > MOST_AC_LOADING_PERCENT)
    checks = [
        Check(
            "All three states hold in pandapower's DC power flow",
            mismatch <= 1e-4,
            f"Balance and ratings are off by {mismatch:.1e} MW at most.",
        ),
        Check(
            "They hold in AC",
            bool(loading <= MOST_AC_LOADING_PERCENT and voltage <= MOST_VOLTAGE_EXCESS_PU),
            in_ac + advice,
        ),
        Check(
            "The shares sum to the saving",
            abs(shared - saved) <= 1e-7 * max(abs(sweep.reference.cost), 1.0),
            f"They sum to {shared:,.4f}, and the dispatch saves {saved:,.4f}.",
        ),
    ]
    if tariff is None:
        return checks
    *_, (_, _, shed_mw) = states(pricing)
    shed_cost = sweep.shedding.problem.cost[sweep.shedding.generators :] @ shed_mw[sweep.shed_buses]
    extra, penalties = replayed.generation_cost.diff()[2] + shed_cost, (tariff.penalty_per_mwh * tariff.amount_mw).sum()
    budget = pricing.covers[sweep.inputs.ramp_case].budget_share[pricing.shown] * sweep.payment[pricing.shown]
    detail = f"It adds {extra:,.2f} and sheds {shed_mw.sum():,.2f} MW. "
    detail += f"Penalties bring {penalties:,.2f}, and the budget is {budget:,.2f}."
    return [*checks, Check("Full non-response is paid for", extra <= (penalties + budget) * (1 + 1e-6), detail)]
