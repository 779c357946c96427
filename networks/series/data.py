"""A grid's intervals, and their dispatches, as arrays with a row for each interval."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from decomposition.problem import Bools, Floats, Ints
from networks.grid import Complexes, Grid
from networks.linearization import Voltages


@dataclass(frozen=True, eq=False, kw_only=True)
class Series:
    """``demand_mva`` is net of fixed generation, and ``rating_factor`` multiplies each branch's rating.

    Where an interval ``follows`` the row above it, no unit moves by more than its ``ramp_mw`` between the two.
    """

    grid: Grid
    ramp_mw: Floats
    demand_mva: Complexes
    max_p_mw: Floats
    rating_factor: Floats
    follows: Bools

    def __len__(self) -> int:
        return len(self.follows)

    def take(self, rows: Ints) -> "Series":
        """These rising rows, with the ramps between those that are neighbours."""
        return replace(
            self,
            demand_mva=self.demand_mva[rows],
            max_p_mw=self.max_p_mw[rows],
            rating_factor=self.rating_factor[rows],
            follows=self.follows[rows] & (np.diff(rows, prepend=-2) == 1),
        )

    def grid_at(self, row: int) -> Grid:
        grid = self.grid
        return replace(
            grid,
            load_mva=self.demand_mva[row],
            generation_mva=0 * grid.generation_mva,
            branches=replace(grid.branches, rating_mva=grid.branches.rating_mva * np.tile(self.rating_factor[row], 2)),
            generators=replace(grid.generators, max_p_mw=self.max_p_mw[row]),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class States:
    """``price`` is per MWh, with that of reactive power as its imaginary part. ``q_mvar`` holds only for units that
    do not regulate.

    ``usage`` is each branch's loading over its rating in the grid, and ``rating_price`` what one more MVA of rating
    would save per hour. An interval is ``linked`` if it was solved together with the one above it.
    """

    vs: Floats
    angle_rad: Floats
    p_mw: Floats
    q_mvar: Floats
    price: Complexes
    usage: Floats
    rating_price: Floats
    cost_per_h: Floats
    solved: Bools
    linked: Bools

    def __len__(self) -> int:
        return len(self.solved)

    def take(self, rows: Ints) -> "States":
        taken = States(**{name: values[rows] for name, values in vars(self).items()})
        taken.linked[np.diff(rows, prepend=-2) != 1] = False
        return taken

    def put(self, rows: Ints, other: "States") -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)

    def voltages(self, row: int) -> Voltages:
        return Voltages(self.vs[row], self.angle_rad[row])


def blocks_of(linked: Bools) -> Sequence[Ints]:
    """The runs of rows that are solved together."""
    return np.split(np.arange(len(linked)), np.flatnonzero(~linked[1:]) + 1)
