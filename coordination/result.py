"""A solved case, and its output folder."""

import json
import math
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from coordination.case import Case
from coordination.output_folder import remove_checkpoint, replacing_folder
from coordination.study import Findings, Status

RESULT_FORMAT = 1


class Result:
    """The headline figures of ``summary.json`` as attributes, and one pandas table per CSV file."""

    def __init__(
        self,
        case: Case,
        findings: Findings,
        seconds: float,
        workers: int,
        *,
        tasks_by_node: Mapping[str, int] | None = None,
        tasks_resumed: int = 0,
        spent_checkpoint: Path | None = None,
    ) -> None:
        self.status: Status = findings.status
        self.objective = _plain(findings.objective)
        self.bound = _plain(findings.bound)
        self.seconds = seconds
        self.workers = workers
        self.tasks_by_node = dict(tasks_by_node or {})
        self.tasks_resumed = tasks_resumed
        self.metrics: Mapping[str, Any] = {name: _plain(value) for name, value in findings.metrics.items()}
        self.tables: Mapping[str, pd.DataFrame] = findings.tables
        self.answer = " ".join(findings.report.answer)
        self._case, self._findings, self._spent_checkpoint = case, findings, spent_checkpoint

    def __repr__(self) -> str:
        return f"Result(status={self.status!r}, objective={self.objective}, tables={list(self.tables)})"

    @property
    def gap(self) -> float | None:
        """The distance from objective to bound, relative to the objective or to 1 if that is larger."""
        if self.objective is None or self.bound is None:
            return None
        return abs(self.objective - self.bound) / max(abs(self.objective), 1.0)

    @property
    def verdict(self) -> str:
        """The status as people read it. Only an answer with a proven bound is called optimal."""
        usual = "complete" if self.status == "optimal" and self.bound is None else self.status
        return self._findings.verdict or usual

    @property
    def summary(self) -> dict[str, Any]:
        return {
            "format": RESULT_FORMAT,
            "study": self._case.settings.study,
            "version": version("gridcoord"),
            "status": self.status,
            "objective": self.objective,
            "bound": self.bound,
            "gap": self.gap,
            "seconds": self.seconds,
            "workers": self.workers,
            "tasks_by_node": self.tasks_by_node,
            "tasks_resumed": self.tasks_resumed,
            "answer": self.answer,
            "checks": {check.name: bool(check.passed) for check in self._findings.report.checks},
            "metrics": dict(self.metrics),
        }

    def save(self, folder: str | Path, *, export: bool = False) -> Path:
        """Write the output folder whole, and return the report's path.

        The folder must be new, empty or an earlier output. ``export`` adds the undecomposed problem.
        """
        findings, summary = self._findings, self.summary
        with replacing_folder(Path(folder)) as draft:
            self._write_case(draft)
            for name, table in self.tables.items():
                write_table(table, draft / f"{name}.csv")
            for name, text in findings.nets():
                (draft / "nets").mkdir(exist_ok=True)
                (draft / "nets" / f"{name}.json").write_text(text, encoding="utf-8")
            if export:
                objective = findings.export.objective if findings.export else None
                summary["exported_objective"] = _plain(objective() if callable(objective) else objective)
                if findings.export:
                    findings.export.write(draft / "problem.mps")
            title = self._case.settings.title or self._case.name
            (draft / "report.html").write_text(findings.report.html(title, self.verdict, summary), encoding="utf-8")
            (draft / "summary.json").write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
        return Path(folder) / "report.html"

    def remove_checkpoint(self) -> None:
        """For when the result is safe. That of a run whose time ran out stays, to be resumed."""
        if self._spent_checkpoint is not None:
            remove_checkpoint(self._spent_checkpoint)

    def _write_case(self, folder: Path) -> None:
        """With every default filled in and its files beside it, so that the output can be run again."""
        keys, files = self._case.resolved()
        (folder / "case.toml").write_text(tomli_w.dumps(keys), encoding="utf-8")
        for name, content in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(content)


def write_table(table: pd.DataFrame, path: Path) -> None:
    _as_text_only(table).to_csv(path, index=False, float_format="%.10g")


def _plain(value: Any) -> Any:
    """As JSON can hold it: a Python number, and None for one that is not finite."""
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_text_only(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""

    def defused(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

    texts = {name: table[name].map(defused) for name in table.select_dtypes(exclude=["number", "bool"])}
    return table.assign(**texts).rename(columns=defused)
