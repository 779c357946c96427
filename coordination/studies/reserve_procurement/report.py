"""The report of a reserve procurement."""

from collections.abc import Mapping, Sequence

import pandas as pd

from coordination.charts import as_label, chart, clock_labels, lines_chart
from coordination.forecasts.risk import risk_part
from coordination.report import Check, Part, Report
from coordination.studies.reserve_procurement.inputs import ProcurementInputs
from coordination.words import counted, listed, number

Tables = Mapping[str, pd.DataFrame]
MOST_OFFERS_DRAWN = 7
HEADINGS = {
    "time": "Time",
    "need_kw": "Need (kW)",
    "taken_kw": "Taken (kW)",
    "short_kw": "Short (kW)",
    "blocks": "Blocks",
    "cost": "Cost",
}


def procurement_report(
    inputs: ProcurementInputs, tables: Tables, metrics: Mapping[str, float], checks: Sequence[Check]
) -> Report:
    intervals, hours = tables["intervals"], inputs.settings.horizon.hours
    answer, figures, parts = [], [], []
    if "purchase" in tables:
        bought_kwh, firm_kwh = (hours * intervals[name][inputs.needed].sum() for name in ("bought_kw", "firm_kw"))
        answer.append(
            f"A day ahead, {number(bought_kwh)} kWh of reserve are bought from "
            f"{counted(tables['purchase'].unit.nunique(), 'unit')} for {number(metrics['day_ahead_cost'])}. "
            f"As units are sometimes off, {number(firm_kwh)} kWh of that are firm."
        )
        if len(left := intervals[intervals.left_kw > 0]):
            lacking = [f"{number(row.left_kw)} kW at {row.time}" for row in left.itertuples()]
            answer[-1] += f" Below day_ahead.max_price_per_kwh, the fleet falls short by {listed(lacking)}."
        figures += [
            ("Day-ahead cost", number(metrics["day_ahead_cost"])),
            ("Firm share", f"{firm_kwh / (bought_kwh or 1):.0%}"),
        ]
        parts += [
            _day_ahead(intervals),
            risk_part(
                tables["risks"],
                "The firm delivery is tested on other days than it was set on. The need's risk is not measured: it "
                "follows from its assumed normal error.",
            ),
        ]
    if "commitments" in tables:
        answer.append(_real_time_answer(inputs, tables["commitments"]))
        figures += [
            ("Real-time cost", number(metrics["real_time_cost"])),
            ("Left uncovered", f"{number(metrics['short_kwh'])} kWh"),
        ]
        parts.insert(min(len(parts), 1), _real_time(tables))
    elif inputs.offers is not None:
        answer.append("Nothing is left to commit in real time.")
    if metrics["short_kwh"]:
        advice = " Name real_time.offers to cover it." * (inputs.offers is None)
        answer.append(f"Of the need in real time, {number(metrics['short_kwh'])} kWh stay uncovered.{advice}")
    return Report(answer=answer, figures=figures, parts=parts, checks=checks)


def _real_time_answer(inputs: ProcurementInputs, rows: pd.DataFrame) -> str:
    if not (count := int((rows.blocks > 0).sum())):
        return "In real time, no offer is committed."
    text = (
        f"In real time, offers are committed in {counted(count, 'interval')} for {number(rows.cost.sum())}, at a "
        f"reliability of {100 * inputs.settings.real_time.reliability:g}%."
    )
    if rows.short_kw.any():
        return text
    if rows.merit_order_cost.notna().all() and rows.merit_order_delivery_probability.notna().all():
        text += (
            f" The plain merit order would cost {number(rows.merit_order_cost.sum())}, with a chance to "
            f"deliver as low as {rows.merit_order_delivery_probability.min():.1%}."
        )
    if rows.reliable_only_cost.notna().all():
        return (
            f"{text} The offers that are that reliable on their own would cost {number(rows.reliable_only_cost.sum())}."
        )
    return f"{text} The offers that are that reliable on their own would not be enough."


def _day_ahead(intervals: pd.DataFrame) -> Part:
    times, names = (
        clock_labels(intervals.time),
        {
            "need_kw": "Expected need",
            "bought_kw": "Bought",
            "firm_kw": "Firm",
            "real_time_need_kw": "Need in real time",
        },
    )
    charts = [
        lines_chart("Reserve", "", "kW", times, {name: intervals[column] for column, name in names.items()}),
        lines_chart("Marginal price", "", "Per kWh", times, {"": intervals.price_per_kwh}),
    ]
    return Part(title="A day ahead", text="Below zero, the units recharge.", charts=charts)


def _real_time(tables: Tables) -> Part:
    rows = tables["commitments"]
    taken = (
        tables["blocks"]
        .groupby(["time", "offer"])
        .size_kw.sum()
        .unstack(fill_value=0.0)
        .reindex(rows.time, fill_value=0.0)
    )
    taken = taken[taken.sum().sort_values(ascending=False).index]
    figure = chart("Offers taken", "", "kW", barmode="stack", xaxis_type="category")
    shown = dict(taken.iloc[:, :MOST_OFFERS_DRAWN].items())
    others = {"Others": taken.iloc[:, MOST_OFFERS_DRAWN:].sum(axis=1)} if taken.shape[1] > MOST_OFFERS_DRAWN else {}
    for name, own in [*shown.items(), *others.items()]:
        figure.add_bar(
            x=clock_labels(rows.time),
            y=own.tolist(),
            name=as_label(name),
            marker_color="#d5dbe1" if own is others.get("Others") else None,
        )
    charts = [
        figure.add_scatter(
            x=clock_labels(rows.time), y=rows.need_kw.tolist(), name="Need", mode="markers", marker_color="black"
        )
    ]
    if "reliability_sweep" in tables:
        swept = tables["reliability_sweep"][tables["reliability_sweep"].short_kw == 0]
        levels = [f"{100 * level:g}%" for level in swept.required_reliability]
        charts.append(
            lines_chart("Cost of the largest need", "Reliability", "", levels, {"": swept.cost}).update_xaxes(
                type="category"
            )
        )
    table = rows[list(HEADINGS)].rename(columns=HEADINGS)
    table = table.assign(
        **{"Blocks delivered (%)": 100 * rows.reliability, "Need delivered (%)": 100 * rows.delivery_probability}
    )
    text = "The need is delivered more often than all blocks are, since spare offers can stand in for others."
    return Part(
        title="In real time", text=text, charts=charts, table=table, table_file="commitments.csv", chart_height=400
    )
