"""The report of an optimal power flow, written from its tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from coordination.charts import BLUE, GREEN, GREY, MOST_POINTS, RED, as_label, chart, clock_labels
from coordination.report import Check, Part, Report
from coordination.studies.opf.inputs import OpfInputs
from coordination.studies.opf.solve import Solved
from coordination.words import counted, listed, number
from networks.opf.misses import describe_conflicts

Tables = Mapping[str, pd.DataFrame]

MOST_BARS, MOST_SENTENCES = 15, 3
MODELS = {
    "dc": "That is the optimum of the DC model, which has no losses and no voltages.",
    "decoupled": "That is the optimum of the decoupled model, which has no losses.",
    "taylor": "That is the optimum of the Taylor model, which is exact only near the network's own set points.",
    "ac": "That is a local optimum of the AC problem; no bound proves that none is cheaper.",
}


def opf_report(
    inputs: OpfInputs, solved: Solved, tables: Tables, metrics: Mapping[str, Any], checks: list[Check]
) -> Report:
    answer, parts, figures = _trouble(inputs, solved), [], []
    if len(tables["conflicts"]):
        parts.append(_conflicts(tables["conflicts"]))
    if len(tables["dispatch"]):
        answer += _answer(inputs, tables, metrics, checks)
        # The dearest interval is the one that most often shows what binds.
        shown = int(tables["intervals"].cost.idxmax())
        when = f" {_when(inputs, shown)}" if len(inputs.profiles) > 1 else ""
        own = {name: table[table.interval == shown] for name, table in tables.items()}
        parts += [_over_time(tables)] if len(inputs.profiles) > 1 else []
        parts += [_dispatch(own["dispatch"], when), _buses(inputs, own["buses"], when)]
        parts += [_branches(own["branches"], when)] if own["branches"].loading_percent.notna().any() else []
        figures = [
            ("Cost", number(tables["intervals"].cost.sum())),
            ("Net load", f"{number(metrics['net_load_mwh'])} MWh"),
            ("Losses", f"{number(round(metrics['losses_mwh'], 9))} MWh"),
            ("Branches at their rating", f"{metrics['congested_branches']:,}"),
        ]
    return Report(answer=[*answer, *inputs.notes], figures=figures, parts=parts, checks=checks)


def _when(inputs: OpfInputs, interval: int) -> str:
    time = inputs.times[interval]
    return f"at {time} (interval {interval})" if time else f"in interval {interval}"


def _trouble(inputs: OpfInputs, solved: Solved) -> list[str]:
    conflicted = [(interval, found) for interval, found in enumerate(solved.dispatches) if found.conflicts]
    # Where intervals are linked, what stands in the way may lie in any of them.
    elsewhere = [
        one for _, found in conflicted for one in found.conflicts if not one.excess and inputs.links is not None
    ]
    missing = [(interval, found) for interval, found in conflicted if found.conflicts[0].excess]
    sentences = [
        f"Infeasible {_when(inputs, k)}. {describe_conflicts([*found.conflicts, *elsewhere])}"
        for k, found in missing[:MOST_SENTENCES]
    ]
    if len(missing) > MOST_SENTENCES:
        sentences.append(f"conflicts.csv has {counted(len(missing) - MOST_SENTENCES, 'more interval')}.")
    if missing and inputs.settings.formulation == "ac":
        sentences.append("The AC problem is not convex, so this is no proof that no dispatch exists.")
    if not missing and any(found.status == "infeasible" for found in solved.dispatches):
        sentences.append("Infeasible, but by no more than the solver's tolerance. Ease the tightest limit a little.")
    if stopped := [(k, found) for k, found in enumerate(solved.dispatches) if found.status == "stopped"]:
        interval, found = stopped[0]
        others = f" and {counted(len(stopped) - 1, 'more interval')}" * (len(stopped) > 1)
        cause = (
            "max_iterations was reached"
            if found.iterations >= inputs.settings.max_iterations
            else "the time or the solver's precision ran out"
        )
        kept = (
            "The dispatch keeps all limits, but may not be the cheapest." if found.feasible else "It has no dispatch."
        )
        apart = f" The last one missed the AC power flow by {found.mismatch_mva:.3g} MVA." * (
            not found.feasible and inputs.settings.formulation == "ac" and found.iterations > 0
        )
        sentences.append(f"Not converged {_when(inputs, interval)}{others}: {cause}. {kept}{apart}")
    return sentences


def _answer(inputs: OpfInputs, tables: Tables, metrics: Mapping[str, Any], checks: list[Check]) -> list[str]:
    solved, branches = tables["intervals"].dropna(subset="cost"), tables["branches"]
    span = "one hour" if len(inputs.profiles) == 1 and inputs.hours == 1 else counted(len(solved), "interval")
    units, buses = counted(len(inputs.grid.generators), "unit"), counted(len(inputs.grid.bus_of), "bus", "buses")
    first = f"The dispatch of {units} on {buses} costs {number(solved.cost.sum())} over {span}."
    sentences = [f"{first} {MODELS[inputs.settings.formulation]}" if (solved.status == "optimal").all() else first]
    if not np.isnan(metrics["min_price_per_mwh"]):
        low, high = (number(round(metrics[f"{end}_price_per_mwh"], 4)) for end in ("min", "max"))
        dearest = congested(branches).sort_values("rating_price_per_mvah", ascending=False).branch.unique().tolist()
        prices = (
            f"The price is {low} per MWh everywhere." if low == high else f"Prices run from {low} to {high} per MWh."
        )
        sentences.append(prices + f" At their rating: {listed(dearest)}." * bool(dearest))
    return sentences + [
        f"Not met: {check.name}. {check.detail}" for check in checks if not check.passed and "AC" in check.name
    ]


def congested(branches: pd.DataFrame) -> pd.DataFrame:
    """A polygon binds up to 0.9% short of the rating."""
    priced = branches.rating_price_per_mvah > 1e-3
    return branches[(branches.loading_percent >= 99.99) | (priced & (branches.loading_percent >= 99))]


def _shown(table: pd.DataFrame, headers: dict[str, str]) -> pd.DataFrame:
    """Without the columns that are empty."""
    kept = [name for name in headers if (table[name].notna() & (table[name] != "")).any()]
    return table[kept].rename(columns=headers)


def _conflicts(conflicts: pd.DataFrame) -> Part:
    headers = {name: name.capitalize() for name in conflicts}
    amounts = {name: conflicts[name].map("{:.5g}".format) for name in ("value", "excess")}
    text = (
        "These are from the dispatch that misses the limits by least. An excess of 0 marks a limit that is kept, but "
        "stands in the way. A balance's excess is the power that is missing, or if negative left over."
    )
    return Part(
        title="Limits in conflict",
        text=text,
        table=_shown(conflicts.assign(**amounts), headers),
        table_file="conflicts.csv",
    )


def _over_time(tables: Tables) -> Part:
    intervals = tables["intervals"].iloc[:: len(tables["intervals"]) // MOST_POINTS + 1]
    x = clock_labels(intervals.time) if intervals.time.all() else intervals.interval.tolist()
    cost, prices = (
        chart("Cost by interval", "", "Cost", xaxis_type="category"),
        chart("Nodal prices", "", "Per MWh", xaxis_type="category"),
    )
    cost.add_bar(x=x, y=intervals.cost.tolist(), marker_color=BLUE)
    spread = tables["buses"].groupby("interval").price_per_mwh.agg(["max", "median", "min"]).reindex(intervals.interval)
    for column, name, colour in zip(spread, ("Highest", "Median", "Lowest"), (RED, GREY, GREEN), strict=True):
        prices.add_scatter(x=x, y=spread[column].tolist(), name=name, line_color=colour)
    return Part(title="Over time", charts=[cost, prices])


def _bars(title: str, measure: str, labels: pd.Series, values: pd.Series) -> Any:
    figure = chart(title, measure, "", yaxis={"type": "category", "autorange": "reversed", "dtick": 1})
    return figure.add_bar(
        y=[as_label(label) for label in labels[:MOST_BARS]],
        x=values[:MOST_BARS].tolist(),
        orientation="h",
        marker_color=BLUE,
    )


def _dispatch(dispatch: pd.DataFrame, when: str) -> Part:
    dispatch = dispatch.sort_values("p_mw", key=abs, ascending=False, kind="stable")
    headers = {
        "unit": "Unit",
        "name": "Name",
        "bus": "Bus",
        "p_mw": "Power (MW)",
        "q_mvar": "Reactive (Mvar)",
        "cost": "Cost",
    }
    return Part(
        title=f"Dispatch{when}",
        text="Loads and storage count what they take." * bool(dispatch.unit.str.match("load|storage").any()),
        charts=[_bars("The largest outputs", "MW", dispatch.unit, dispatch.p_mw)],
        table=_shown(dispatch, headers),
        table_file="dispatch.csv",
    )


def _buses(inputs: OpfInputs, buses: pd.DataFrame, when: str) -> Part:
    live, charts = buses[buses.va_degree.notna()], []
    for column, title, measure in (("price_per_mwh", "Nodal prices", "Per MWh"), ("vm_pu", "Voltages", "pu")):
        if live[column].notna().any():
            # Of a large grid, an even sample by value keeps the extremes.
            places = np.unique(np.linspace(0, len(live) - 1, min(len(live), 4 * MOST_POINTS)).astype(int))
            rows = live.sort_values(column).iloc[places].sort_index()
            figure, x = chart(title, "Bus", measure, xaxis_type="category"), rows.bus.astype(str).tolist()
            charts.append(figure.add_scatter(x=x, y=rows[column].round(5).tolist(), mode="markers", showlegend=False))
            for limit in ("min_vm_pu", "max_vm_pu") if column == "vm_pu" else ():
                style = {
                    "mode": "lines",
                    "line": {"color": GREY, "width": 1, "shape": "hvh"},
                    "showlegend": limit == "min_vm_pu",
                }
                values = inputs.net.bus[limit][rows.bus]
                figure.add_scatter(x=x, y=values.where(values.between(0.5, 1.5)).tolist(), name="Limits", **style)
    headers = {
        "bus": "Bus",
        "name": "Name",
        "price_per_mwh": "Price per MWh",
        "vm_pu": "Voltage (pu)",
        "va_degree": "Angle (degrees)",
    }
    table = _shown(buses.sort_values("price_per_mwh", ascending=False, kind="stable"), headers)
    return Part(title=f"Buses{when}", charts=charts, table=table, table_file="buses.csv")


def _branches(branches: pd.DataFrame, when: str) -> Part:
    branches = branches.dropna(subset="loading_percent").sort_values("loading_percent", ascending=False, kind="stable")
    headers = {
        "branch": "Branch",
        "name": "Name",
        "p_mw": "Power (MW)",
        "loading_percent": "Loading (%)",
        "rating_price_per_mvah": "Price of its rating",
    }
    return Part(
        title=f"Branches{when}",
        text="The price of a rating is what one more MVA of it would save per hour.",
        charts=[_bars("The most loaded", "Share of the rating (%)", branches.branch, branches.loading_percent)],
        table=_shown(branches, headers),
        table_file="branches.csv",
    )
