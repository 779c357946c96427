"""The errors that all three packages raise."""


class InputError(ValueError):
    """The input is wrong. Each line of the message names a place, a cause and, if known, the fix."""


class InfeasibleError(Exception):
    """The input is well formed but has no solution. The message names what stands in the way."""


class SolverError(RuntimeError):
    """A solve failed for a reason that says nothing about the problem's feasibility."""
