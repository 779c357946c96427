"""The DC power flow: lossless, with active power alone, as pandapower's ``rundcpp`` solves it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from decomposition.errors import InputError
from decomposition.problem import Floats, Ints
from networks.grid import Grid
from networks.linearization import LinearFlows


@dataclass(frozen=True, eq=False)
class ShiftFactors:
    """The flows of the rated ``branches`` are ``idle_mw + per_mw @ injection_mw``; the reference bus balances."""

    branches: Ints
    rating_mw: Floats
    per_mw: Floats
    idle_mw: Floats

    @staticmethod
    def of(grid: Grid) -> "ShiftFactors":
        ends, count = grid.branches, len(grid.branches)
        reactance = _reactances(grid)
        places = (np.tile(np.arange(count), 2), ends.near)
        incidence = sparse.csr_array((np.repeat([1.0, -1.0], count), places), (count, grid.bus_count))
        by_angle, shifted_mw = sparse.diags_array(1 / reactance) @ incidence, -ends.shift_rad[:count] / reactance
        # Ratings hold both ways, so a limit on the angle counts by its tighter side.
        turn_rad = np.minimum(ends.max_angle_rad - ends.shift_rad[:count], ends.shift_rad[:count] - ends.min_angle_rad)
        rating = np.minimum(ends.rating_mva.reshape(2, count).min(axis=0), turn_rad / np.abs(reactance))
        rated, others = (
            np.flatnonzero(np.isfinite(rating)),
            np.flatnonzero(np.arange(grid.bus_count) != grid.reference_bus),
        )
        per_mw = np.zeros((len(rated), grid.bus_count))
        if len(rated):
            susceptances = sparse.csc_array((incidence.T @ by_angle)[others][:, others])
            per_mw[:, others] = splu(susceptances).solve(by_angle[rated][:, others].toarray().T).T
        per_mw[np.abs(per_mw) < 1e-11] = 0.0
        return ShiftFactors(rated, rating[rated], per_mw, shifted_mw[rated] - per_mw @ (shifted_mw @ incidence))


def dc_flows(grid: Grid) -> LinearFlows:
    by_angle, nothing = np.tile(1 / _reactances(grid), 2) + 0j, np.zeros(len(grid.branches.near), dtype=complex)
    constant, flat = -by_angle * grid.branches.shift_rad, np.ones(grid.bus_count)
    return LinearFlows(constant=constant, by_near=nothing, by_far=nothing, by_angle=by_angle, vm_pu=flat)


def _reactances(grid: Grid) -> Floats:
    ends = grid.branches
    reactance = -(1 / ends.y_mutual[: len(ends)]).imag
    if len(flat := np.flatnonzero(np.abs(reactance) < 1e-14)):
        raise InputError(f"{ends.names[flat[0]]}: has no reactance, which a lossless model needs.")
    return reactance


def fixed_demand_mw(grid: Grid) -> Floats:
    """By bus: loads and shunts at 1 pu, less the static generators."""
    return (grid.load_mva - grid.generation_mva + grid.y_shunt).real
