"""The report of a virtual power plant's bids."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from coordination.charts import BLUE, GREEN, GREY, ORANGE, RED, bounds_chart, chart, clock_labels, distribution_chart
from coordination.report import Check, Part, Report
from coordination.studies.vpp.inputs import VppInputs
from coordination.studies.vpp.settings import VppSettings
from coordination.words import counted, listed

Tables = Mapping[str, pd.DataFrame]
Metrics = Mapping[str, Any]


def vpp_report(inputs: VppInputs, tables: Tables, metrics: Metrics, checks: Sequence[Check], trouble: str) -> Report:
    risk = inputs.settings.risk
    tail = f"{100 * (1 - risk.alpha):.3g}%"
    answer = [
        f"The plant has {inputs.assets}. For {counted(len(inputs.profiles), 'interval')} from "
        f"{inputs.profiles.label(0)}, sell "
        f"{metrics['sold_kwh']:,.0f} kWh day-ahead and buy {metrics['bought_kwh']:,.0f} kWh. Over "
        f"{counted(metrics['scenarios'], 'scenario')} the mean profit is {metrics['mean_profit']:z,.2f}, and the worst "
        f"{tail} earn {metrics['cvar']:z,.2f} on average. The objective gives those a weight of {risk.theta:g}."
    ]
    figures = [
        ("Mean profit", f"{metrics['mean_profit']:z,.2f}"),
        ("Value at risk", f"{metrics['value_at_risk']:z,.2f}"),
        (f"CVaR (worst {tail})", f"{metrics['cvar']:z,.2f}"),
    ]
    parts = [_bids(tables["bids"]), _profits(tables, metrics, tail)]
    if "frontier" in tables:
        gain, foresight = metrics["value_of_stochastic_solution"], metrics["value_of_perfect_information"]
        figures.append(("Value of the stochastic solution", f"{gain:z,.2f}"))
        answer.append(
            f"Against bids made for the mean day, the objective gains {gain:z,.2f}. "
            f"Knowing the day in advance would add {foresight:z,.2f} more."
        )
        parts.append(_frontier(tables["frontier"], inputs.settings))
        if inputs.count < len(inputs.candidates):
            answer[-1] += (
                f" The bids are fitted to scenarios that stand for {len(inputs.candidates):,}, which flatters them."
            )
    if "held_out" in tables:
        answer.append(_held_out(metrics))
    iterations = tables["iterations"]
    if len(solves := iterations[iterations.stage.str.startswith("bids")]):
        last = solves[solves.stage == solves.stage.iloc[-1]]
        parts.append(Part(title="Bounds by iteration", charts=[bounds_chart("The proof", last, "Objective")]))
    return Report(answer=[*filter(None, [trouble]), *answer], figures=figures, parts=parts, checks=checks)


def _bids(bids: pd.DataFrame) -> Part:
    clock = clock_labels(bids.time)
    power = chart("Bids (purchases below zero)", "", "kW", xaxis_type="category")
    band = {"x": clock, "mode": "lines", "line": {"width": 0, "shape": "hvh"}}
    power.add_scatter(y=bids.delivered_p10_kw.tolist(), showlegend=False, **band)
    shaded = {"fill": "tonexty", "fillcolor": "rgba(0,114,178,0.18)"}
    power.add_scatter(y=bids.delivered_p90_kw.tolist(), name="Delivered in 80% of scenarios", **shaded, **band)
    prices = chart("Mean prices", "", "Per MWh", xaxis_type="category")
    for figure, values, name, colour, dash in (
        (power, bids.mean_day_bid_kw, "Bids for the mean day", ORANGE, "dot"),
        (power, bids.bid_kw, "Bids", BLUE, "solid"),
        (prices, bids.mean_up_price_per_mwh, "Up: paid for a shortfall", RED, "dot"),
        (prices, bids.mean_day_ahead_price_per_mwh, "Day-ahead", BLUE, "solid"),
        (prices, bids.mean_down_price_per_mwh, "Down: earned by a surplus", GREEN, "dot"),
    ):
        if values.notna().any():
            line = {"color": colour, "dash": dash, "shape": "hvh"}
            figure.add_scatter(x=clock, y=values.tolist(), name=name, mode="lines", line=line)
    text = "A bid is a quantity, cleared at whatever the day-ahead price turns out to be. bids.csv has them."
    return Part(title="Bids", text=text, charts=[power, prices])


def _profits(tables: Tables, metrics: Metrics, tail: str) -> Part:
    charts = []
    for name, title, prefix in (
        ("profits", "Scenarios of the solve", ""),
        ("held_out", "Days not used in the solve", "held_out_"),
    ):
        if name in tables:
            marks = {"Mean": "mean_profit", "Value at risk": "value_at_risk", "CVaR": "cvar"}
            values = {label: metrics[prefix + key] for label, key in marks.items()}
            charts.append(distribution_chart(title, "Profit", tables[name].profit, tables[name].probability, values))
    text = f"The worst {tail} of outcomes earn the value at risk or less, and the CVaR is their mean."
    return Part(title="Profit", text=text, charts=charts)


def _held_out(metrics: Metrics) -> str:
    low, high = metrics["held_out_gain_low"], metrics["held_out_gain_high"]
    interval = "" if pd.isna(low) else f" (95% interval {low:z,.2f} to {high:z,.2f})"
    return (
        f"On {counted(metrics['held_out_days'], 'day')} not used in the solve, the mean profit is "
        f"{metrics['held_out_mean_profit']:z,.2f} and the CVaR {metrics['held_out_cvar']:z,.2f}. Against the mean "
        f"day's bids, that is {metrics['held_out_gain']:+z,.2f} in the mean{interval} and "
        f"{metrics['held_out_cvar_gain']:+z,.2f} in the CVaR."
    )


def _frontier(frontier: pd.DataFrame, settings: VppSettings) -> Part:
    charts = []
    for prefix, title, colour in (
        ("", "Scenarios of the solve", BLUE),
        ("held_out_", "Days not used in the solve", GREY),
    ):
        if f"{prefix}cvar" in frontier:
            figure = chart(title, "CVaR", "Mean profit", margin_r=55)
            x, y = (frontier[prefix + name].tolist() for name in ("cvar", "mean_profit"))
            style = {
                "mode": "lines+markers+text",
                "textposition": "top right",
                "line_color": colour,
                "cliponaxis": False,
            }
            charts.append(figure.add_scatter(x=x, y=y, text=_labels(frontier.theta.tolist(), x, y), **style))
    names = {"theta": "Theta", "mean_profit": "Mean profit", "value_at_risk": "Value at risk", "cvar": "CVaR"}
    names |= {"held_out_mean_profit": "Mean, days not used", "held_out_cvar": "CVaR, days not used"}
    text = "Each θ has its own bids. A tail of few scenarios is easy to fit, so look at the days not used too."
    if missing := sorted(set(settings.risk.frontier) - set(frontier.theta)):
        text += f" The time limit left no room for θ = {listed([f'{theta:g}' for theta in missing])}."
    if frontier.gap.max() > settings.relative_gap:
        text += f" Some of these bids are only proven to within {frontier.gap.max():.2%}."
    if settings.risk.quantile == "iterative":
        text += " These keep the units' safe margins, and so earn a little less than the iterated ones."
    table = frontier.filter(names).rename(columns=names)
    return Part(title="Mean against risk", text=text, charts=charts, table=table, table_file="frontier.csv")


def _labels(thetas: list[float], x: list[float], y: list[float]) -> list[str]:
    """None for a point so near to a labelled one that the two would overlap."""
    points = np.array([(np.array(axis) - min(axis)) / (np.ptp(axis) or 1.0) for axis in (x, y)]).T
    labelled: list[int] = []
    for index, point in enumerate(points):
        if all((np.abs(point - points[other]) > (0.15, 0.07)).any() for other in labelled):
            labelled.append(index)
    return [f"θ = {theta:g}" if index in labelled else "" for index, theta in enumerate(thetas)]
