"""The grid model. Powers are in MW and Mvar, voltages in per unit, admittances in MVA at 1 pu."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from decomposition.errors import InputError
from decomposition.problem import Bools, Floats, Ints

Complexes = NDArray[np.complexfloating[Any, Any]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Branches:
    """Lines and transformers, by end: of n branches, end k is at k's from-bus and end n + k at its to-bus.

    The power entering an end is ``conj(y_self) v_near² + conj(y_mutual) v_near v_far exp(j angle)``, with
    ``angle = θ_near - θ_far - shift_rad``. ``rating_mva`` is the limit on the current, as the power that it allows at
    1 pu, or else on the apparent power. The limits on angles are by branch, on ``θ_from - θ_to``.
    ``elements`` gives each branch's table and index in the user's network, and ``sides`` what that calls its ends.
    """

    names: tuple[str, ...]
    elements: tuple[tuple[str, int], ...]
    sides: tuple[tuple[str, ...], ...]
    near: Ints
    far: Ints
    y_self: Complexes
    y_mutual: Complexes
    shift_rad: Floats
    rating_mva: Floats
    limits_current: bool
    min_angle_rad: Floats
    max_angle_rad: Floats

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def limited_ends(self) -> Ints:
        """The rated ends, less the to-end of each branch that carries one current along its length."""
        count = len(self)
        plain = np.isclose(self.y_self, -self.y_mutual, rtol=1e-9).reshape(2, count).all(axis=0) & self.limits_current
        repeats = plain & np.isclose(self.rating_mva[:count], self.rating_mva[count:])
        return np.flatnonzero(np.isfinite(self.rating_mva) & ~np.append(np.zeros(count, dtype=bool), repeats))


@dataclass(frozen=True, eq=False)
class Pieces:
    """Convex piecewise-linear costs: each output that has pieces costs the most of their ``constant + price * power``.

    Of n units, output k is unit k's active power and output n + k its reactive power.
    """

    output: Ints
    constant: Floats
    price: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Generators:
    """The units that are dispatched, with all powers as injections: a load's are negative.

    External grids and generators regulate their bus's voltage. The others give ``q_mvar`` unless an OPF sets it.
    ``cost`` has a row per unit: the constant, linear and quadratic terms per hour; NaN if no cost was given.
    ``q_cost`` is the same for reactive power, and ``pieces`` add to both.
    """

    names: tuple[str, ...]
    elements: tuple[tuple[str, int], ...]
    bus: Ints
    regulates: Bools
    p_mw: Floats
    q_mvar: Floats
    vm_pu: Floats
    min_p_mw: Floats
    max_p_mw: Floats
    min_q_mvar: Floats
    max_q_mvar: Floats
    cost: Floats
    q_cost: Floats
    pieces: Pieces

    def __len__(self) -> int:
        return len(self.names)

    def costs_at(self, p_mw: Floats, q_mvar: Floats | None = None) -> Floats:
        """Per hour, by unit. Without ``q_mvar``, of the active power alone."""
        power, pieces = np.append(p_mw, 0 * p_mw if q_mvar is None else q_mvar), self.pieces
        constant, linear, quadratic = np.vstack([self.cost, self.q_cost]).T
        dearest = np.where(np.isin(np.arange(len(power)), pieces.output), -np.inf, 0.0)
        np.maximum.at(dearest, pieces.output, pieces.constant + pieces.price * power[pieces.output])
        active, reactive = np.split(constant + power * (linear + quadratic * power) + dearest, 2)
        return active if q_mvar is None else active + reactive


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid:
    """A network. Buses are numbered from 0; ``bus_of`` finds them by the user's labels.

    ``generation_mva`` is what static generators feed in whatever the dispatch. The reference bus has the angle 0.
    Further islands and external grids bring ``other_references``, each with its angle in radians.
    ``notes`` says in sentences what was left out of the user's network.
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
    other_references: Mapping[int, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def bus_count(self) -> int:
        return len(self.bus_names)

    @cached_property
    def label_of(self) -> dict[int, int]:
        """The user's label of each bus; the first one, where closed switches join several."""
        return {bus: label for label, bus in reversed(list(self.bus_of.items()))}

    @cached_property
    def is_reference(self) -> Bools:
        return np.isin(np.arange(self.bus_count), [self.reference_bus, *self.other_references])

    @cached_property
    def reference_angles_rad(self) -> Floats:
        """By bus; 0 where it is no reference."""
        angles = np.zeros(self.bus_count)
        angles[list(self.other_references)] = list(self.other_references.values())
        return angles

    def require_one_reference(self) -> None:
        if self.other_references:
            buses = ", ".join(self.bus_names[bus] for bus in np.flatnonzero(self.is_reference)[:10])
            raise InputError(
                f"bus {buses}: each is a reference bus, and this study takes one. "
                "Study each island on its own; within one, make all but one a gen."
            )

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
