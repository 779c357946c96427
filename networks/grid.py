"""The grid model. Powers are in MW and Mvar, voltages in per unit, admittances in MVA at 1 pu."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from decomposition.problem import Floats, Ints

Complexes = NDArray[np.complexfloating[Any, Any]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Branches:
    """Lines and transformers, by end: of n branches, end k is at k's from-bus and end n + k at its to-bus.

    The power entering an end is ``conj(y_self) v_near² + conj(y_mutual) v_near v_far exp(j angle)``, with
    ``angle = θ_near - θ_far - shift_rad``. ``rating_mva`` is the current limit, as the power it allows at 1 pu.
    ``elements`` gives each branch's table and index in the user's network.
    """

    names: tuple[str, ...]
    elements: tuple[tuple[str, int], ...]
    near: Ints
    far: Ints
    y_self: Complexes
    y_mutual: Complexes
    shift_rad: Floats
    rating_mva: Floats

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def limited_ends(self) -> Ints:
        """The rated ends, less the to-end of each branch that carries one current along its length."""
        count = len(self)
        plain = np.isclose(self.y_self, -self.y_mutual, rtol=1e-9).reshape(2, count).all(axis=0)
        repeats = plain & np.isclose(self.rating_mva[:count], self.rating_mva[count:])
        return np.flatnonzero(np.isfinite(self.rating_mva) & ~np.append(np.zeros(count, dtype=bool), repeats))


@dataclass(frozen=True, eq=False, kw_only=True)
class Generators:
    """Units that regulate their bus's voltage, external grids included.

    ``cost`` has a row per unit: the constant, linear and quadratic terms per hour; NaN if none was given.
    """

    names: tuple[str, ...]
    bus: Ints
    p_mw: Floats
    vm_pu: Floats
    min_p_mw: Floats
    max_p_mw: Floats
    min_q_mvar: Floats
    max_q_mvar: Floats
    cost: Floats

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid:
    """One connected network. Buses are numbered from 0; ``bus_of`` finds them by the user's labels.

    ``generation_mva`` is what static generators feed in whatever the dispatch.
    """

    bus_names: tuple[str, ...]
    bus_of: Mapping[int, int]
    reference_bus: int
    min_vm_pu: Floats
    max_vm_pu: Floats
    load_mva: Complexes
    generation_mva: Complexes
    y_shunt: Complexes
    branches: Branches
    generators: Generators

    @property
    def bus_count(self) -> int:
        return len(self.bus_names)

    @cached_property
    def label_of(self) -> dict[int, int]:
        """The user's label of each bus; the first one, where closed switches join several."""
        return {bus: label for label, bus in reversed(list(self.bus_of.items()))}

    def at_buses(self, buses: Ints, values: Floats | Complexes) -> Complexes:
        """The values summed by bus."""
        total = np.zeros(self.bus_count, dtype=complex)
        np.add.at(total, buses, values)
        return total

    def scaled(self, factor: float) -> "Grid":
        """The same per-unit network at ``factor`` times the power, as if that many stood in parallel."""
        branches = self.branches
        return replace(
            self,
            load_mva=self.load_mva * factor,
            generation_mva=self.generation_mva * factor,
            y_shunt=self.y_shunt * factor,
            branches=replace(
                branches,
                y_self=branches.y_self * factor,
                y_mutual=branches.y_mutual * factor,
                rating_mva=branches.rating_mva * factor,
            ),
        )
