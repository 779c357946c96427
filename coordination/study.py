"""What a study gives the product, and the list of studies."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

import pandas as pd

from coordination.iteration_log import IterationLog
from coordination.report import Report
from coordination.schema import SettingsType
from decomposition.checkpoint.recording import Milestones
from decomposition.deadlines import is_past
from decomposition.pool import Pool
from decomposition.progress import Control

# Each study's module holds its STUDY, and is imported only when a case asks for it.
STUDIES = {
    "tso-dso": "coordination.studies.tso_dso.study",
    "opf": "coordination.studies.opf.study",
    "fleet": "coordination.studies.fleet.study",
    "vpp": "coordination.studies.vpp.study",
    "dr-pricing": "coordination.studies.dr_pricing.study",
    "scenarios": "coordination.studies.scenarios.study",
    "dlr": "coordination.studies.dlr.study",
    "reserve-dispatch": "coordination.studies.reserve_dispatch.study",
    "storage-pricing": "coordination.studies.storage_pricing.study",
    "peak-shaving": "coordination.studies.microgrid.peak_shaving",
    "regulation": "coordination.studies.microgrid.regulation",
    "microgrid-sizing": "coordination.studies.microgrid_sizing.study",
    "capacity-credit": "coordination.studies.capacity_credit.study",
    "reserve-procurement": "coordination.studies.reserve_procurement.study",
    "tcl-identify": "coordination.studies.tcl_identify.study",
    "harmonics": "coordination.studies.harmonics.study",
    "bilevel": "coordination.studies.bilevel",
    "two-stage": "coordination.studies.two_stage",
}

Inputs = TypeVar("Inputs")
Solved = TypeVar("Solved")
Status = Literal["optimal", "stopped", "infeasible"]


@dataclass(frozen=True)
class Run:
    """What a study solves with. ``deadline`` is as in ``time.time()``."""

    pool: Pool
    deadline: float
    log: IterationLog
    milestones: Milestones | None = None

    @property
    def expired(self) -> bool:
        return is_past(self.deadline)

    def control(
        self, stage: str, gap: float = 1e-6, relative_gap: float = Control.relative_gap, sign: float = 1.0
    ) -> Control:
        return Control(
            gap=gap, relative_gap=relative_gap, deadline=self.deadline, on_iteration=self.log.stage(stage, sign)
        )


@dataclass(frozen=True)
class Export:
    """Writes the undecomposed problem to the given ``.mps`` path; ``objective`` is what we found for it.

    A study that has not solved that very problem gives a function, which is called only for an export.
    """

    write: Callable[[Path], None]
    objective: float | Callable[[], float | None] | None


@dataclass(frozen=True, kw_only=True)
class Findings:
    """A study's checked answer. ``nets`` gives (file stem, pandapower JSON), one at a time.

    A ``verdict`` words the status for people, where the status alone would mislead.
    """

    status: Status
    verdict: str = ""
    report: Report
    objective: float | None = None
    bound: float | None = None
    metrics: Mapping[str, float | bool | None] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    nets: Callable[[], Iterable[tuple[str, str]]] = tuple
    export: Export | None = None


@dataclass(frozen=True)
class Unsolved:
    """In place of a solution. Each line of the ``reason`` becomes a paragraph of the report."""

    status: Status
    reason: str

    def findings(self, log: IterationLog) -> Findings:
        return Findings(
            status=self.status, report=Report(answer=self.reason.splitlines()), tables={"iterations": log.table()}
        )


@dataclass(frozen=True, kw_only=True)
class Study(Generic[SettingsType, Inputs, Solved]):
    """Settings -> ``read`` -> inputs -> ``solve`` -> ``present``, which checks the answer and words it.

    ``parallel_seconds`` estimates the work that workers could share, for ``workers="auto"``. ``examine`` makes
    further solves for the report, on the same workers but outside the time that the result states.
    """

    settings: type[SettingsType]
    read: Callable[[SettingsType], Inputs]
    describe: Callable[[Inputs], str]
    parallel_seconds: Callable[[Inputs], float]
    solve: Callable[[Inputs, Run], Solved]
    examine: Callable[[Inputs, Solved, Run], Solved] | None = None
    present: Callable[[Inputs, Solved, IterationLog], Findings]


def find_study(kind: str) -> Study[Any, Any, Any]:
    return import_module(STUDIES[kind]).STUDY
