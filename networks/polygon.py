"""Limits on apparent power as polygons, (1i) and (1j).

The polygon lies inside the circle, so it never allows an overload. The circle's radius follows the voltage,
where what is limited is the current.
"""

from dataclasses import dataclass

import numpy as np

from decomposition.problem import Floats, Ints
from networks.grid import Complexes, Grid

SIDES = 24  # gives away at most 1 - cos(π/24) = 0.86% of a rating


@dataclass(frozen=True, eq=False)
class Polygons:
    """One row per side and limited end: ``Re(normal * flow[end]) - by_vs * vs[bus] <= constant``, in MVA."""

    end: Ints
    bus: Ints
    normal: Complexes
    by_vs: Floats
    constant: Floats

    @staticmethod
    def of(grid: Grid, vm_pu: Floats) -> "Polygons":
        """A limit on current has the radius ``rating * sqrt(vs)``, with the root expanded at ``vm_pu``."""
        limited = grid.branches.limited_ends
        end = np.repeat(limited, SIDES)
        # Corners lie on the axes, so that purely active flow gets the whole rating.
        normal = np.tile(np.exp(-1j * np.pi * (2 * np.arange(SIDES) + 1) / SIDES), len(limited))
        bus, reach = grid.branches.near[end], grid.branches.rating_mva[end] * np.cos(np.pi / SIDES)
        if not grid.branches.limits_current:
            return Polygons(end, bus, normal, 0 * reach, reach)
        return Polygons(end, bus, normal, reach / (2 * vm_pu[bus]), reach * vm_pu[bus] / 2)

    def left_side(self, flows_mva: Complexes, vs: Floats) -> Floats:
        """Also for slopes of flows and voltages, with ends and buses along the last axis."""
        return (self.normal * flows_mva[..., self.end]).real - self.by_vs * vs[..., self.bus]

    def usage(self, flows_mva: Complexes, vs: Floats) -> Floats:
        """The share of each side's room that is taken."""
        return (self.normal * flows_mva[self.end]).real / (self.constant + self.by_vs * vs[self.bus])
