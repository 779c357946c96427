"""Solve a case on a worker pool."""

import os
import time
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Literal

from coordination.case import Case
from coordination.checkpoint import Checkpoint
from coordination.iteration_log import IterationLog, logger
from coordination.result import Result
from coordination.study import Run, find_study
from coordination.words import counted
from decomposition.checkpoint.recording import RecordingPool
from decomposition.deadlines import PATIENCE_SECONDS, UNTIL_INTERRUPTED, is_interrupted
from decomposition.errors import InputError
from decomposition.pool import check_worker_count, open_pool

RAY_START_AND_END_SECONDS = 9.0


def run(
    case: Case,
    *,
    workers: int | Literal["auto"] = "auto",
    address: str | None = None,
    time_limit: float | None = None,
    checkpoint: str | Path | None = None,
    resume: bool = False,
    patience: float = PATIENCE_SECONDS,
) -> Result:
    """Solve the case and check the answer. Progress goes to the logger ``gridcoord`` at level INFO.

    ``workers`` is 0 for in-process, a number of Ray workers, or "auto" for Ray if the work repays its start.
    ``address`` joins a running Ray cluster, and ``patience`` is how many seconds it may have no room for us.
    After ``time_limit`` seconds the best result so far is returned. Finished tasks are kept in the folder
    ``checkpoint``, and ``resume`` goes on from those.
    """
    if not isinstance(case, Case):
        raise InputError("run takes a case. Make one with load_case.")
    check_options(workers, time_limit, patience)
    if resume and checkpoint is None:
        raise InputError("resume: needs the checkpoint to go on from.")
    study, log, started = find_study(case.settings.study), IterationLog(), time.perf_counter()
    deadline = UNTIL_INTERRUPTED if time_limit is None else min(time.time() + time_limit, UNTIL_INTERRUPTED)
    wanted = workers if workers != "auto" else None if address else _worthwhile(study.parallel_seconds(case.inputs))
    saved = None if checkpoint is None else Checkpoint(Path(checkpoint), case, resume=resume)
    with (
        open_pool(wanted, address, patience=patience, deadline=deadline) as pool,
        saved.journal() if saved else nullcontext() as journal,
    ):
        where = f"on {counted(pool.workers, 'Ray worker')}" if pool.workers else "in-process"
        why = "" if workers != "auto" or pool.workers else ": Ray would not repay its start-up"
        logger.info("Solving %s %s%s.", case.name, where, why)
        recording = None if journal is None else RecordingPool(pool, journal, deadline, resume=resume)
        means = Run(recording or pool, deadline, log, recording)
        solved = study.solve(case.inputs, means)
        seconds = time.perf_counter() - started
        if study.examine is not None:
            solved = study.examine(case.inputs, solved, means)
        log.flush()
        expired, interrupted = means.expired, is_interrupted()
    logger.info("Checking the answer.")
    findings = study.present(case.inputs, solved, log)
    if interrupted:
        answer = [*findings.report.answer, "The run was interrupted, which ended its time."]
        findings = replace(findings, report=replace(findings.report, answer=answer))
    return Result(
        case,
        findings,
        seconds,
        pool.workers,
        tasks_by_node=pool.tasks_by_node,
        tasks_resumed=recording.reused if recording else 0,
        spent_checkpoint=saved.folder.resolve() if saved and not expired else None,
    )


def check_options(workers: int | Literal["auto"], time_limit: float | None, patience: float) -> None:
    if workers != "auto" and type(workers) is not int:
        raise InputError(f'workers: {workers!r} is neither "auto" nor a whole number.')
    check_worker_count(None if workers == "auto" else workers)
    for name, seconds in (("time limit", time_limit), ("patience", patience)):
        if seconds is not None and not seconds > 0:
            raise InputError(f"{name}: {seconds} is not a positive number of seconds.")


def _worthwhile(parallel_seconds: float) -> int:
    """As many workers as there are cores if they save more than Ray costs, and none otherwise."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores if parallel_seconds * (1 - 1 / cores) > RAY_START_AND_END_SECONDS else 0
