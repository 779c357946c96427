"""What users run: load a case, solve it, read or save the result."""

from typing import TYPE_CHECKING

from decomposition.lazy import lazy_exports

if TYPE_CHECKING:
    from coordination.case import Case, load_case
    from coordination.result import Result
    from coordination.runner import run
    from decomposition.errors import InputError

__all__ = ["Case", "InputError", "Result", "load_case", "run"]

__getattr__ = lazy_exports(
    __name__, {"case": ["Case", "InputError", "load_case"], "result": ["Result"], "runner": ["run"]}
)
