"""The fleet's report. It is drawn from sums and quantiles, so its size does not grow with the fleet."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from coordination.charts import BLUE, GREEN, GREY, ORANGE, RED, bounds_chart, chart, clock_labels
from coordination.report import Check, Part, Report
from coordination.studies.fleet.inputs import FleetInputs
from coordination.words import counted

Tables = Mapping[str, pd.DataFrame]

FEASIBILITY_TOLERANCE = 1e-6
MODELS = {
    "M1": "takes the physical limits as certain",
    "M2": "allows for uncertain limits, but not for how customers react",
    "M3": "also allows for the limits that incentives widen and discomfort narrows",
    "A1": "is M3 with each kind of unit merged into one, and the result shared out",
}
KIND_NAMES = {
    "battery": "Batteries",
    "ev": "Cars",
    "inverter_ac": "Inverter air conditioners",
    "fixed_ac": "Fixed-speed air conditioners",
}


def fleet_report(inputs: FleetInputs, tables: Tables, metrics: Mapping[str, Any], trouble: str) -> Report:
    settings, at_limit = inputs.settings, metrics["intervals_at_limit"]
    answer = [
        f"Each of {counted(len(inputs.units), 'unit')} has its own schedule for "
        f"{counted(len(inputs.profiles), 'interval')} from {inputs.profiles.label(0)}. "
        f"Together they discharge {metrics['discharged_kwh']:,.0f} kWh and charge "
        f"{metrics['charged_kwh']:,.0f} kWh. The day-ahead cost is {metrics['day_ahead_cost']:,.2f}"
        + (f", and the import is at its limit in {counted(at_limit, 'interval')}." if at_limit else "."),
        f"Model {settings.model} {MODELS[settings.model]}. In {metrics['draws']:,} simulated days, a unit is "
        f"outside the bounds that its customer accepts {metrics['lorp']:.2%} of the time, against a promise of "
        f"{100 * settings.risk.gamma:g}% for each bound.",
    ]
    figures = [
        ("Day-ahead cost", f"{metrics['day_ahead_cost']:,.0f}"),
        ("Real-time penalty", f"{metrics['real_time_penalty']:,.1f}"),
        ("Loss of response (LORP)", f"{metrics['lorp']:.2%}"),
        ("Energy not served (ERNS)", f"{metrics['erns_kwh']:,.1f} kWh"),
    ]
    parts = [_power(tables), _states(tables["kinds"]), _risks(tables["risks"], metrics)]
    if "comparison" in tables:
        parts.append(_comparison(tables["comparison"]))
    if len(iterations := tables["iterations"]):
        last = iterations[iterations.stage == iterations.stage.iloc[-1]]
        parts.append(
            Part(title="Bounds by iteration", charts=[bounds_chart("Once a sample has given the first prices", last)])
        )
    return Report(answer=[*filter(None, [trouble]), *answer], figures=figures, parts=parts, checks=_checks(metrics))


def _power(tables: Tables) -> Part:
    system, kinds = tables["system"], tables["kinds"]
    clock = clock_labels(system.time)
    power = chart("Fleet power (charging below zero)", "", "kW", barmode="relative", xaxis_type="category")
    for kind, rows in kinds.groupby("kind"):
        power.add_bar(x=clock, y=rows.net_discharge_kw.tolist(), name=KIND_NAMES[kind])
    imports = chart("Import", "", "kW", xaxis_type="category")
    prices = chart("Prices", "", "Per kWh", xaxis_type="category")
    lines = [
        (
            imports,
            system.import_kw - system.curtailed_kw - system.charge_kw + system.discharge_kw,
            "Without the fleet's help",
            ORANGE,
            "solid",
        ),
        (imports, system.import_kw, "Scheduled", BLUE, "solid"),
        (imports, system.import_limit_kw, "Limit", GREY, "dash"),
        (prices, system.coordination_price_per_kwh, "Coordination price", RED, "solid"),
        (prices, system.price_per_kwh, "Price of imports", GREY, "dash"),
    ]
    for figure, values, name, colour, dash in lines:
        if values.notna().any():
            figure.add_scatter(
                x=clock,
                y=values.tolist(),
                name=name,
                mode="lines",
                line={"color": colour, "dash": dash, "shape": "hvh"},
            )
    text = (
        "Charging and discharging come on top of what the units would draw anyway. The coordination price is what "
        "one more kWh is worth: above the price of imports where the limit binds, and below it where PV is spilled."
    )
    return Part(title="Power and prices", text=text, charts=[power, imports, prices])


def _states(kinds: pd.DataFrame) -> Part:
    charts = []
    for kind, rows in kinds.groupby("kind"):
        figure, clock = chart(KIND_NAMES[kind], "", "State of charge", xaxis_type="category"), clock_labels(rows.time)
        band = {"x": clock, "mode": "lines", "line_width": 0}
        figure.add_scatter(y=rows.soc_p10.tolist(), showlegend=False, **band)
        figure.add_scatter(
            y=rows.soc_p90.tolist(), name="80% of units", fill="tonexty", fillcolor="rgba(0,114,178,0.18)", **band
        )
        figure.add_scatter(x=clock, y=rows.soc.tolist(), name="Mean", mode="lines", line_color=BLUE)
        for column in ("min_soc", "max_soc"):
            line = {"color": GREEN, "dash": "dash"}
            figure.add_scatter(
                x=clock,
                y=rows[column].tolist(),
                name="Mean bounds",
                mode="lines",
                line=line,
                showlegend=column == "min_soc",
            )
        charts.append(figure)
    text = "At the end of each interval. An air conditioner is full at its lowest temperature."
    return Part(title="States of charge", text=text, charts=charts)


def _interval(row: Mapping[str, Any], name: str, form: str) -> str:
    low, high = (row[f"{name}_{end}"] for end in ("low", "high"))
    return "" if pd.isna(row[name]) else f"{row[name]:{form}} ({max(low, 0):{form}} to {high:{form}})"


def _risks(risks: pd.DataFrame, metrics: Mapping[str, Any]) -> Part:
    rows = [
        (
            row["constraint"].replace("_", " "),
            _interval(row, "rate", ".2%"),
            f"{row['worst_rate']:.1%}",
            f"{row['count_above_gamma']:,} of {row['count']:,}",
        )
        for row in risks.to_dict("records")
    ]
    text = (
        f"With 95% intervals: {_interval(metrics, 'erns_kwh', ',.1f')} kWh are not served as scheduled, and the "
        f"total cost is {_interval(metrics, 'total_cost', ',.1f')}. The worst of many constraints looks worse than "
        "it is, so the last column counts those broken more often than luck can explain."
    )
    table = pd.DataFrame(rows, columns=["Constraint", "Broken, on average", "Worst one", "Above the promise"])
    return Part(title="Simulated risk", text=text, table=table, table_file="risks.csv")


def _comparison(comparison: pd.DataFrame) -> Part:
    solved = comparison[comparison.status == "solved"]
    forms = {"lorp": ".2%", "erns_kwh": ",.1f", "real_time_penalty": ",.1f", "total_cost": ",.0f"}
    rows = [
        (
            row["model"],
            row["day_ahead_cost"],
            row["discharged_kwh"],
            *(_interval(row, name, form) for name, form in forms.items()),
        )
        for row in solved.to_dict("records")
    ]
    columns = ["Model", "Day-ahead cost", "Discharged (kWh)", "LORP", "ERNS (kWh)", "Penalty", "Total cost"]
    text = f"On {counted(int(comparison.units.iloc[0]), 'unit')}, with 95% intervals. "
    text += " ".join(f"{model} {meaning}." for model, meaning in MODELS.items())
    text += " M1 also buys nothing against errors in the forecast of load and PV, which no total here prices."
    text += "".join(f" {model} has no feasible schedule." for model in comparison.model[comparison.status != "solved"])
    return Part(
        title="Models compared", text=text, table=pd.DataFrame(rows, columns=columns), table_file="comparison.csv"
    )


def _checks(metrics: Mapping[str, Any]) -> list[Check]:
    own, shared, above = metrics["max_unit_excess"], metrics["max_import_excess_kw"], metrics["constraints_above_gamma"]
    return [
        Check(
            "Every unit keeps its constraints",
            own <= FEASIBILITY_TOLERANCE,
            f"Recomputed from its powers alone, the largest excess is {own:.1e}.",
        ),
        Check(
            "The balance keeps its limits", shared <= FEASIBILITY_TOLERANCE, f"The largest excess is {shared:.1e} kW."
        ),
        Check(
            "The risk is as promised",
            above == 0,
            f"{counted(above, 'chance constraint')} broke clearly more often than allowed.",
        ),
    ]
