"""The report: one HTML file that works offline, with the answer in words, then charts, then checks."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Any

import pandas as pd

MOST_TABLE_ROWS = 60


@dataclass(frozen=True, kw_only=True)
class Part:
    """A section. Its table shows the first rows only; ``table_file`` names the CSV that has them all."""

    title: str
    text: str = ""
    charts: Sequence[Any] = ()
    table: pd.DataFrame | None = None
    table_file: str = ""
    chart_height: int = 360


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    detail: str


@dataclass(frozen=True, kw_only=True)
class Report:
    answer: Sequence[str]
    figures: Sequence[tuple[str, str]] = ()
    parts: Sequence[Part] = ()
    checks: Sequence[Check] = ()

    def warning_of(self, *troubles: str) -> "Report":
        """With these sentences first. Empty ones are left out."""
        return replace(self, answer=[*filter(None, troubles), *self.answer])

    def html(self, title: str, verdict: str, summary: Mapping[str, Any]) -> str:
        from jinja2 import Environment
        from plotly.offline import get_plotlyjs

        environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        environment.filters |= {"cell": _cell, "figure": lambda chart: json.loads(chart.to_json())}
        environment.tests["numeric"] = pd.api.types.is_numeric_dtype
        template = environment.from_string(files("coordination").joinpath("report.html.j2").read_text("utf-8"))
        plotly = get_plotlyjs() if any(part.charts for part in self.parts) else ""
        return template.render(
            report=self, title=title, verdict=verdict, summary=summary, plotly=plotly, most_rows=MOST_TABLE_ROWS
        )


def _cell(value: Any, column: str) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:,.4f}" if "(pu)" in column else f"{round(value, 2) + 0.0:,.2f}"
    return str(value)
