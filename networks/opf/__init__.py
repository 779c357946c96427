"""Optimal power flow: DC, decoupled, Taylor, and AC by repeating the Taylor model."""

from typing import TYPE_CHECKING

from decomposition.lazy import lazy_exports

if TYPE_CHECKING:
    from networks.opf.solve import OpfSolution, solve_opf

__all__ = ["OpfSolution", "solve_opf"]

__getattr__ = lazy_exports(__name__, {"solve": __all__})
