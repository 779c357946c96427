"""Power-system physics that knows no markets."""

from typing import TYPE_CHECKING

from decomposition.lazy import lazy_exports

if TYPE_CHECKING:
    from networks.from_pandapower import grid_from_pandapower
    from networks.grid import Grid
    from networks.line_rating import Conductor, Span, Weather, ampacity_a
    from networks.nets import read_net
    from networks.opf import OpfSolution, solve_opf

__all__ = [
    "Conductor",
    "Grid",
    "OpfSolution",
    "Span",
    "Weather",
    "ampacity_a",
    "grid_from_pandapower",
    "read_net",
    "solve_opf",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "from_pandapower": ["grid_from_pandapower"],
        "grid": ["Grid"],
        "line_rating": ["Conductor", "Span", "Weather", "ampacity_a"],
        "nets": ["read_net"],
        "opf": ["OpfSolution", "solve_opf"],
    },
)
