"""Generators that hold their voltage set points or else a reactive limit, in an optimal power flow.

Each regulated bus has a mode: 1 where its generators give their most reactive power and the voltage may sag, -1 where
they give their least and it may rise, and 0 where they hold the set point. The reference bus always holds it, whatever
reactive power that takes, as in a power flow.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import sparse

from coordination.studies.tso_dso.feeder import MILLI
from decomposition.problem import Bools, Floats, Ints, LinearProblem
from networks.grid import Grid
from networks.opf.extension import Extension
from networks.power_flow import head_of, reactive_range_mvar, regulated_buses

# "fixed": a mode fixes one quantity and leaves the other free, for a power flow to check. "enforced": the other keeps
# its limit too. "priced": only the reactive limits are bounds, and ``set_point_deviations`` does the rest.
Holding = Literal["fixed", "enforced", "priced"]
SET_POINT_TOLERANCE_PU = 2e-6


def with_modes(grid: Grid, set_points_pu: Floats, modes: Ints, holding: Holding) -> Grid:
    units, mode, head = grid.generators, modes[grid.generators.bus], head_of(grid)
    held = regulated_buses(grid) & (modes == 0) & (holding != "priced")
    low = np.where(held | ((modes < 0) & (holding == "enforced")), set_points_pu, grid.min_vm_pu)
    high = np.where(held | ((modes > 0) & (holding == "enforced")), set_points_pu, grid.max_vm_pu)
    own, unlimited = np.array([units.min_q_mvar, units.max_q_mvar]), np.array([[-np.inf], [np.inf]])
    cases = [~units.regulates, mode > 0, mode < 0, head[units.bus] | (holding == "fixed")]
    least, most = np.select(cases, [units.q_mvar, own[1], own[0], unlimited], own)
    return replace(grid, min_vm_pu=low, max_vm_pu=high, generators=replace(units, min_q_mvar=least, max_q_mvar=most))


def set_point_deviations(grid: Grid, set_points_pu: Floats, modes: Ints, price: float) -> Extension:
    """How far each vs is above and below that of its set point, in MILLI, at this price where its mode forbids it."""
    buses = np.flatnonzero(regulated_buses(grid))
    count, target, each = len(buses), MILLI * set_points_pu[buses] ** 2, sparse.eye_array(len(buses))
    problem = LinearProblem(
        cost=price * np.append(modes[buses] >= 0, modes[buses] <= 0),
        matrix=sparse.hstack([-each, each], format="csr"),
        row_lower=target,
        row_upper=target,
        lower=np.zeros(2 * count),
        upper=np.full(2 * count, MILLI),
        integer=np.zeros(2 * count, dtype=bool),
    )
    by_vs = MILLI * sparse.eye_array(grid.bus_count, format="csr")[buses]
    return Extension.of(grid, problem, sparse.csr_array((grid.bus_count, 2 * count)), by_vs=by_vs)


def off_set_points(grid: Grid, modes: Ints, deviation_pu: Floats) -> Bools:
    """The buses that are this far above their set points, against their modes."""
    return regulated_buses(grid) & (
        np.where(modes == 0, np.abs(deviation_pu), modes * deviation_pu) > SET_POINT_TOLERANCE_PU
    )


def next_modes(grid: Grid, modes: Ints, deviation: Floats, q_mvar: Floats, tolerance_mvar: float) -> Ints:
    """Each bus takes its other mode if this solution, with ``q_mvar`` by unit, fits that at least as well.

    So the solution stays feasible and no more expensive, and the next search can only improve on it.
    """
    (least, most), given = reactive_range_mvar(grid), np.bincount(grid.generators.bus, q_mvar, grid.bus_count)
    sags = (given > most - tolerance_mvar) & (deviation < SET_POINT_TOLERANCE_PU)
    rises = (given < least + tolerance_mvar) & (deviation > -SET_POINT_TOLERANCE_PU)
    reached = np.select([sags, rises], [1, -1]) * (regulated_buses(grid) & ~head_of(grid))
    return np.where(modes == 0, reached, modes * (modes * deviation < -SET_POINT_TOLERANCE_PU))


def with_dispatched_voltages(grid: Grid) -> Grid:
    """A unit that does not regulate keeps its reactive power, unless it has limits to move between."""
    units = grid.generators
    own = np.array([units.min_q_mvar, units.max_q_mvar])
    least, most = np.where(units.regulates | np.isfinite(own).all(axis=0), own, units.q_mvar)
    return replace(grid, generators=replace(units, min_q_mvar=least, max_q_mvar=most))
