"""The errors that all three packages raise."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The input is wrong. Each line of the message names a place, a cause and, if known, the fix."""


class InfeasibleError(Exception):
    """The input is well formed but has no solution. The message names what stands in the way."""


class SolverError(RuntimeError):
    """A solve failed for a reason that says nothing about the problem's feasibility."""


@contextmanager
def faults_in(place: str) -> Iterator[None]:
    """Put this place before each fault that is found meanwhile."""
    try:
        yield
    except InputError as error:
        raise InputError("\n".join(f"{place}, {line}" for line in str(error).splitlines())) from None
