"""Solve a case on a worker pool."""

import math
import os
import time
from typing import Literal

from coordination.case import Case
from coordination.iteration_log import IterationLog, logger
from coordination.result import Result
from coordination.study import Run, find_study
from coordination.words import counted
from decomposition.errors import InputError
from decomposition.pool import open_pool

RAY_START_AND_END_SECONDS = 9.0


def run(
    case: Case,
    *,
    workers: int | Literal["auto"] = "auto",
    address: str | None = None,
    time_limit: float | None = None,
) -> Result:
    """Solve the case and check the answer. Progress goes to the logger ``gridcoord`` at level INFO.

    ``workers`` is 0 for in-process, a number of Ray workers, or "auto" for Ray if the work repays its start.
    ``address`` joins a running Ray cluster. After ``time_limit`` seconds the best result so far is returned.
    """
    if not isinstance(case, Case):
        raise InputError("run takes a case. Make one with load_case.")
    if workers != "auto" and type(workers) is not int:
        raise InputError(f'workers: {workers!r} is neither "auto" nor a whole number.')
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"time limit: {time_limit} is not a positive number of seconds.")
    study, log, started = find_study(case.settings.study), IterationLog(), time.perf_counter()
    deadline = math.inf if time_limit is None else time.time() + time_limit
    wanted = workers if workers != "auto" else None if address else _worthwhile(study.parallel_seconds(case.inputs))
    with open_pool(wanted, address) as pool:
        where = f"on {counted(pool.workers, 'Ray worker')}" if pool.workers else "in-process"
        why = "" if workers != "auto" or pool.workers else ": Ray would not repay its start-up"
        logger.info("Solving %s %s%s.", case.name, where, why)
        means = Run(pool, deadline, log)
        solved = study.solve(case.inputs, means)
        seconds = time.perf_counter() - started
        if study.examine is not None:
            solved = study.examine(case.inputs, solved, means)
        log.flush()
    logger.info("Checking the answer.")
    return Result(case, study.present(case.inputs, solved, log), seconds, pool.workers)


def _worthwhile(parallel_seconds: float) -> int:
    """As many workers as there are cores if they save more than Ray costs, and none otherwise."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores if parallel_seconds * (1 - 1 / cores) > RAY_START_AND_END_SECONDS else 0
