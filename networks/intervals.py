"""Several intervals as one problem: a grid with an island for each, and the rows that link their dispatches."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from decomposition.problem import Floats, Ints
from networks.grid import Branches, Generators, Grid, Pieces

Part = TypeVar("Part", Grid, Branches, Generators)


@dataclass(frozen=True, eq=False)
class Links:
    """``lower <= matrix @ p_mw <= upper`` over all units. ``names`` has each row's unit, kind of limit and measure."""

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats
    names: Sequence[tuple[str, str, str]]

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: "Links") -> "Links":
        matrix = sparse.vstack([self.matrix, other.matrix], format="csr")
        return Links(
            matrix, np.append(self.lower, other.lower), np.append(self.upper, other.upper), [*self.names, *other.names]
        )


def ramp_limits_mw(units: Generators, share: float | None) -> Floats:
    """That share of each regulating unit's maximum; no limit for the others, or without a share."""
    limited = units.regulates & (units.max_p_mw > 0)
    return np.where(limited, (share or np.inf) * units.max_p_mw.clip(min=1e-9), np.inf)


def ramp_links(units: Generators, intervals: int, ramp_mw: Floats) -> Links:
    """From each interval to the next; the first is free."""
    names = [(units.names[unit], "ramp limit", "MW") for unit in np.flatnonzero(np.isfinite(ramp_mw))]
    return Links(*ramp_rows(intervals, ramp_mw), names * (intervals - 1))


def ramp_rows(
    intervals: int, ramp_mw: Floats, before_mw: Floats | None = None
) -> tuple[sparse.csr_array, Floats, Floats]:
    """A matrix over the outputs, interval by interval, and its limits. ``before_mw`` also holds the first interval."""
    limited, first = np.flatnonzero(np.isfinite(ramp_mw)), int(before_mw is None)
    change = (sparse.eye_array(intervals, format="csr") - sparse.eye_array(intervals, k=-1, format="csr"))[first:]
    most, start = np.tile(ramp_mw[limited], intervals - first), np.zeros((intervals - first) * len(limited))
    if before_mw is not None:
        start[: len(limited)] = before_mw[limited]
    return _by_unit(change, len(ramp_mw), limited), start - most, start + most


def energy_links(
    units: Generators, intervals: int, hours: float, stores: Ints, room_mwh: Floats, stored_mwh: Floats
) -> Links:
    """Lossless stores, which have so much room and energy at the start, and end with at least what they had."""
    given = sparse.csr_array(np.tri(intervals * bool(len(stores)), intervals) * hours)
    most = np.tile(stored_mwh, intervals)
    most[len(most) - len(stores) :] = 0.0
    names = [(units.names[unit], "energy limit", "MWh") for unit in stores] * given.shape[0]
    return Links(_by_unit(given, len(units), stores), -np.tile(room_mwh, intervals), most, names)


def _by_unit(by_interval: sparse.csr_array, count: int, chosen: Ints) -> sparse.csr_array:
    matrix = sparse.kron(by_interval, sparse.eye_array(count, format="csr")[chosen], format="csr")
    matrix.eliminate_zeros()
    return sparse.csr_array(matrix)


def as_islands(grids: Sequence[Grid]) -> Grid:
    """Of grids that differ only in their values. Buses, branches and units follow each other grid by grid."""
    first, count = grids[0], len(grids)
    if count == 1:
        return first
    starts, units = first.bus_count * np.arange(count), len(first.generators)

    def shifted(buses: Ints) -> Ints:
        return (starts[:, None] + buses).ravel()

    branches = _joined([grid.branches for grid in grids])
    by_end: dict[str, Any] = {
        name: value.reshape(count, 2, -1).transpose(1, 0, 2).ravel()
        for name in ("near", "far", "y_self", "y_mutual", "shift_rad", "rating_mva")
        for value in [shifted(getattr(first.branches, name)) if name in ("near", "far") else getattr(branches, name)]
    }
    reactive, unit = np.divmod(first.generators.pieces.output, units)
    pieces = Pieces(
        (units * np.arange(count)[:, None] + unit + reactive * units * count).ravel(),
        *(np.concatenate([getattr(grid.generators.pieces, name) for grid in grids]) for name in ("constant", "price")),
    )
    references = np.flatnonzero(first.is_reference)
    angles = dict(
        zip(shifted(references).tolist(), np.tile(first.reference_angles_rad[references], count), strict=True)
    )
    return replace(
        _joined(grids),
        branches=replace(branches, **by_end),
        generators=replace(
            _joined([grid.generators for grid in grids]), bus=shifted(first.generators.bus), pieces=pieces
        ),
        other_references={bus: angle for bus, angle in angles.items() if bus != first.reference_bus},
        notes=first.notes,
    )


def _joined(parts: Sequence[Part]) -> Part:
    """With each array and tuple strung together, and all else as in the first."""
    joined: dict[str, Any] = {}
    for name in (field.name for field in fields(parts[0])):
        values = [getattr(part, name) for part in parts]
        if isinstance(values[0], np.ndarray | tuple):
            joined[name] = tuple(chain(*values)) if isinstance(values[0], tuple) else np.concatenate(values)
    return replace(parts[0], **joined)
