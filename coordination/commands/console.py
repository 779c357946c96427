"""What a command tells the terminal: progress, errors and its exit status."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

import typer

from decomposition.deadlines import interrupted_by_signals
from decomposition.errors import ClusterError, InputError, SolverError

EXIT_STATUS = {"optimal": 0, "failed": 1, "invalid": 2, "infeasible": 3, "stopped": 4}


@contextmanager
def clear_errors() -> Iterator[None]:
    try:
        yield
    except (InputError, SolverError, ClusterError) as error:
        typer.echo(str(error), err=True)
        raise typer.Exit(EXIT_STATUS["invalid" if isinstance(error, InputError) else "failed"]) from None


@contextmanager
def progress_on_stderr() -> Iterator[None]:
    logger, handler = logging.getLogger("gridcoord"), logging.StreamHandler(sys.stderr)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def saving_on_interrupt() -> AbstractContextManager[None]:
    def announce() -> None:
        # Not through sys.stderr, which the signal may have caught in the middle of a write.
        with suppress(OSError):
            os.write(2, b"\nInterrupted: saving the best result so far. Interrupt again to quit without it.\n")

    return interrupted_by_signals(announce)
