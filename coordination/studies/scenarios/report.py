"""The report on generated scenarios, written from its tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from coordination.charts import BLUE, GREEN, GREY, ORANGE, SKY, as_label, chart
from coordination.report import Check, Part, Report
from coordination.scenarios.history import HOURS, WEEK
from coordination.studies.scenarios.inputs import ScenarioInputs
from coordination.studies.scenarios.results import REAL
from coordination.studies.scenarios.solve import ALL, HELD_OUT, Generated
from coordination.words import counted, listed

Tables = Mapping[str, pd.DataFrame]

LEAST_STEADY_CORRELATION, MOST_LAG_ERROR, LEAST_NOVELTY = 0.97, 0.05, 0.01
SOURCES = {
    REAL: ("History", "#1c2733"),
    "chains": ("Coupled chains", BLUE),
    "monte-carlo": ("Plain Monte Carlo", ORANGE),
    "worst-year": ("Worst year", GREEN),
}
MOST_CHARTED = 6


def headline(inputs: ScenarioInputs, generated: Generated, tables: Tables) -> dict[str, Any]:
    """For the chosen method, the worst over the variables."""
    chains, metrics = generated.generator.chains, dict[str, Any]()
    for against, prefix in ((ALL, ""), (HELD_OUT, "held_out_")):
        rows, pairs = (tables[name][tables[name].against == against] for name in ("comparison", "cross_correlation"))
        own, real = (rows[rows.source == source].set_index("variable") for source in (inputs.settings.method, REAL))
        crossed = [
            pairs.correlation[pairs.source == source].reset_index(drop=True)
            for source in (inputs.settings.method, REAL)
        ]
        metrics |= {
            f"{prefix}steady_state_correlation": float(own.steady_state_correlation.min()),
            f"{prefix}lag_1_error": float((own.lag_1 - real.lag_1).abs().max()),
            f"{prefix}cross_correlation_error": float((crossed[0] - crossed[1]).abs().max()),
            f"{prefix}novelty": float(own.novelty.min()),
        }
    return metrics | {
        "slices": len(tables["slices"]),
        "temperature_step": chains.temperature_step,
        "swap_rate": chains.swap_rate,
    }


def scenario_report(inputs: ScenarioInputs, generated: Generated, tables: Tables, metrics: Mapping[str, Any]) -> Report:
    history, method = inputs.history, inputs.settings.method
    answer = [
        f"{counted(len(generated.values), 'scenario')} of {counted(len(inputs.hours), 'hour')} "
        f"from {inputs.hours.label(0)} for {listed(history.names)}, from {history.known.sum() / HOURS:,.0f} days "
        f"of history. Method: {SOURCES[method][0].lower()}."
    ]
    if not history.known.all():
        answer.append(
            f"{(~history.known).sum() / HOURS:,.0f} more days, in long stretches without any car, were taken for gaps."
        )
    parts = [_examples(inputs, generated)]
    if not generated.trials:
        return Report(answer=[*answer, "The time limit came before they were compared with history."], parts=parts)
    against = generated.trials[-1].against
    shown = {name: table[table.against == against] for name, table in tables.items() if "against" in table}
    sets = {
        ALL: ("", "Against the whole history"),
        HELD_OUT: ("held_out_", "Against weeks that a second fit did not see"),
    }
    for prefix, where in (sets[trial.against] for trial in generated.trials):
        steady, lag = metrics[f"{prefix}steady_state_correlation"], metrics[f"{prefix}lag_1_error"]
        answer.append(
            f"{where}, steady-state probabilities correlate at least {steady:.3f}, and the correlation from hour to "
            f"hour is off by at most {lag:.3f}."
            + " A few weeks differ from the rest by chance, too; the worst year shows by how much."
            * bool(prefix)
        )
    parts += [
        _comparison(shown["comparison"], against),
        *(_variable(name, shown) for name in history.names[:MOST_CHARTED]),
    ]
    parts += [_cross(shown["cross_correlation"])] if len(history.names) > 1 else []
    figures = [
        ("Scenarios", f"{len(generated.values):,}"),
        ("Time slices", f"{metrics['slices']:,}"),
        ("Swaps taken", f"{metrics['swap_rate']:.0%}"),
    ]
    return Report(answer=answer, figures=figures, parts=parts, checks=_checks(inputs, generated, metrics))


def _checks(inputs: ScenarioInputs, generated: Generated, metrics: Mapping[str, Any]) -> list[Check]:
    steady, lag, novelty = (metrics[name] for name in ("steady_state_correlation", "lag_1_error", "novelty"))
    trial, checks = generated.trials[0], []
    if not np.isnan(lag):
        checks = [
            Check(
                "Steady-state probabilities match the whole history's",
                steady >= LEAST_STEADY_CORRELATION,
                f"They correlate at least {steady:.4f}.",
            ),
            Check(
                "So does the correlation from hour to hour", lag <= MOST_LAG_ERROR, f"It is off by at most {lag:.3f}."
            ),
            Check(
                "The days are new",
                novelty >= LEAST_NOVELTY,
                f"On average a day is {novelty:.2f} standard deviations or more from any in the history.",
            ),
        ]
    for k, variable in enumerate(generated.generator.variables):
        if (closed := (variable.slices.at(trial.real.calendar) < 0) & trial.real.known).any():
            share = float((trial.runs[inputs.settings.method][:, closed, k] != 0).mean())
            detail = (
                f"It is not in {share:.1%} of the {closed.sum():,} hours that the history shows to be dark or idle."
            )
            checks.append(Check(f"{inputs.history.names[k]} is 0 at night", share == 0, detail))
    return checks


def _examples(inputs: ScenarioInputs, generated: Generated) -> Part:
    charts, times = [], inputs.hours.first(WEEK).labels
    for k, name in enumerate(inputs.history.names[:MOST_CHARTED]):
        charts.append(figure := chart(name, "", "", showlegend=False))
        for values, colour in zip(generated.values[:, :WEEK, k], (BLUE, SKY, GREY), strict=False):
            figure.add_scatter(
                x=[time[:16] for time in times],
                y=values.round(4).tolist(),
                mode="lines",
                line={"color": colour, "width": 1.5},
            )
    return Part(title="The first week of the first scenarios", text="All of them are in scenarios.csv.", charts=charts)


def _comparison(rows: pd.DataFrame, against: str) -> Part:
    table = rows.assign(source=rows.source.map(lambda source: SOURCES[source][0])).drop(columns="against")
    table.columns = [
        "Source",
        "Variable",
        "Mean",
        "Std",
        "Steady state",
        "Lag 1",
        "Lag 24",
        "Low spell (h)",
        "High spell (h)",
        "Novelty",
    ]
    text = (
        "Steady state is the correlation of the long-run probabilities of 20 states with the real ones. Spells lie in "
        "the lowest or highest quarter of the history. Novelty is a day's mean distance from the most similar day that "
        "the fit saw, in standard deviations; 0 is a replay."
    )
    return Part(
        title=f"Against {'held-out weeks' if against == HELD_OUT else 'the history'}",
        text=text,
        table=table,
        table_file="comparison.csv",
    )


def _lines(figure: Any, rows: pd.DataFrame, x: str, y: str) -> Any:
    for source, own in rows.groupby("source", sort=False):
        line = {"color": SOURCES[source][1], "width": 3 if source == REAL else 1.7}
        figure.add_scatter(
            x=own[x].tolist(), y=own[y].round(5).tolist(), name=SOURCES[source][0], mode="lines", line=line
        )
    return figure


def _variable(name: str, tables: Tables) -> Part:
    states, lags, spells = (
        tables[key][tables[key].variable == name] for key in ("states", "autocorrelation", "spells")
    )
    charts = [
        _lines(
            chart("Histogram", as_label(name), "Share of the hours", yaxis_tickformat=".0%"),
            states.assign(middle=(states["from"] + states.to) / 2),
            "middle",
            "share",
        ),
        _lines(chart("Autocorrelation", "Lag (hours)", "Correlation"), lags, "lag_hours", "correlation"),
    ]
    for kind, rows in spells.groupby("kind", sort=False):
        title = (
            f"{'Calm' if kind == 'low' else 'Windy'} spells"
            if "wind" in name and "dir" not in name
            else f"{kind.capitalize()} spells"
        )
        title += f", {'at most' if kind == 'low' else 'above'} {rows.threshold.iloc[0]:.4g}"
        figure = chart(
            title, "Length (hours)", "Share at least so long", yaxis={"type": "log", "dtick": 1, "tickformat": "~%"}
        )
        charts.append(_lines(figure, rows[rows.share_at_least > 0], "hours", "share_at_least"))
    return Part(title=name, charts=charts)


def _cross(rows: pd.DataFrame) -> Part:
    wide = rows.pivot(index=["variable", "other"], columns="source", values="correlation")[list(SOURCES)]
    wide = wide.sort_values(REAL, key=abs, ascending=False).reset_index()
    figure, shown = chart("Correlation in the same hour", "", "Correlation", xaxis_type="category"), wide.head(10)
    for source, (label, colour) in SOURCES.items():
        pairs = [
            f"{as_label(one)}<br>{as_label(other)}" for one, other in zip(shown.variable, shown.other, strict=True)
        ]
        figure.add_bar(x=pairs, y=shown[source].tolist(), name=label, marker_color=colour)
    table = wide.rename(
        columns={"variable": "Variable", "other": "With"} | {source: label for source, (label, _) in SOURCES.items()}
    )
    return Part(title="Between the variables", charts=[figure], table=table, table_file="cross_correlation.csv")
