"""The Taylor model of many intervals at once, with the angles and the free voltages eliminated.

What is left of an interval is a small dense problem in its controls: the units' active powers, and the voltages of
the buses that they regulate. The curvature is that of ``networks.opf.step``, and so are the units.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from decomposition.problem import Bools, Floats
from networks.grid import Complexes, Grid
from networks.opf.model import OpfModel

MOST_BUSES = 150
WATCHED_LOADING = 0.7


def can_reduce(grid: Grid) -> bool:
    units = grid.generators
    fixed_q = (units.min_q_mvar == units.max_q_mvar)[~units.regulates].all()
    return bool(grid.bus_count <= MOST_BUSES and fixed_q and not len(units.pieces.output) and not units.q_cost.any())


@dataclass(frozen=True, eq=False, kw_only=True)
class Points:
    """Intervals along the first axis. ``x`` is [vs, θ], and ``short`` is [Q, P] that each bus lacks.

    Regulating units' reactive power is not counted, so at their buses Q is what they must give.
    """

    x: Floats
    mutual: Complexes
    flows: Complexes
    allowed: Floats
    short: Floats
    miss: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduced:
    """With ``u`` = [1, step of the controls]: ``x`` moves by ``moves @ u`` and the rows' values are ``rows @ u``.

    The curvature costs ``u @ hessian @ u / 2``. Rows: balances, voltages, angles, then the ratings of ``ends``.
    """

    moves: Floats
    rows: Floats
    lower: Floats
    upper: Floats
    watched: Bools
    hessian: Floats
    ends: np.ndarray
    jacobian: Floats
    inverse: Floats
    slopes: Complexes
    turn: Complexes


class Reducer:
    def __init__(self, grid: Grid) -> None:
        self.grid, self.model = grid, OpfModel(grid)
        units, ends, count, base = grid.generators, grid.branches, grid.bus_count, self.model.base_mva
        self.held = np.unique(units.bus[units.regulates])
        self.kept = np.append(self.held, count + np.flatnonzero(grid.is_reference))
        self.free = np.setdiff1d(np.arange(2 * count), self.kept)
        self.loose = np.flatnonzero(
            np.isin(np.arange(count), self.free) & ((grid.min_vm_pu > 0) | (grid.max_vm_pu < np.inf))
        )
        self.angled = np.flatnonzero(np.isfinite(ends.min_angle_rad) | np.isfinite(ends.max_angle_rad))
        self.columns = np.array([ends.near, ends.far, count + ends.near, count + ends.far])
        self.at_bus = 1.0 * (ends.near[:, None] == np.arange(count))
        self.supply = 1.0 * (count + units.bus == np.arange(2 * count)[:, None])
        self.fixed_q = np.bincount(units.bus, np.where(units.regulates, 0.0, units.min_q_mvar), count) / base
        reach = [
            np.bincount(units.bus, np.where(units.regulates, q, 0.0), count)
            for q in (units.min_q_mvar, units.max_q_mvar)
        ]
        self.kept_limits = np.hstack(
            [np.array(reach)[:, self.held] / base, np.zeros((2, len(self.kept) - len(self.held)))]
        )
        self.vs_limits = np.square([grid.min_vm_pu, grid.max_vm_pu])
        self.angle_limits = np.array([ends.min_angle_rad, ends.max_angle_rad])[:, self.angled]
        places = (2 * count * np.tile(ends.near, 4) + self.columns.ravel(), np.arange(self.columns.size))
        self._into_jacobian = sparse.csr_array((np.ones(self.columns.size), places), (2 * count**2, self.columns.size))
        self._by_column = 1.0 * (self.columns.ravel()[:, None] == np.arange(2 * count))

    def points(self, x: Floats, p: Floats, demand: Complexes, rating: Floats) -> Points:
        grid, ends, base = self.grid, self.grid.branches, self.model.base_mva
        vs, near_vs = x[:, : grid.bus_count], x[:, ends.near]
        across = x[:, self.columns[2]] - x[:, self.columns[3]]
        mutual = (
            ends.y_mutual.conj() / base * np.sqrt(near_vs * x[:, ends.far]) * np.exp(1j * (across - ends.shift_rad))
        )
        flows = ends.y_self.conj() / base * near_vs + mutual
        taken = grid.y_shunt.conj() / base * vs + demand - 1j * self.fixed_q
        short = (
            np.hstack([flows.imag @ self.at_bus + taken.imag, flows.real @ self.at_bus + taken.real])
            - p @ self.supply.T
        )
        allowed = rating * np.sqrt(near_vs) if ends.limits_current else rating
        bounded = (
            (short[:, self.kept], self.kept_limits),
            (vs, self.vs_limits),
            (across[:, self.angled], self.angle_limits),
        )
        missed = [
            np.abs(short[:, self.free]),
            np.abs(flows) - allowed,
            *(np.abs(own - own.clip(*limits)) for own, limits in bounded),
        ]
        return Points(x=x, mutual=mutual, flows=flows, allowed=allowed, short=short, miss=np.hstack(missed).max(axis=1))

    def reduce(self, at: Points, price: Complexes, rating_duals: Floats) -> Reduced:
        """``rating_duals`` are by end."""
        ends, count, size = self.grid.branches, self.grid.bus_count, len(at.x)
        near_vs, far_vs, apparent = at.x[:, ends.near], at.x[:, ends.far], np.maximum(np.abs(at.flows), 1e-9)
        by_near = (at.flows - at.mutual / 2) / near_vs
        slopes = np.stack([by_near, at.mutual / (2 * far_vs), 1j * at.mutual, -1j * at.mutual], axis=1)
        by_bus = (self._into_jacobian @ slopes.reshape(size, -1).T).T.reshape(size, count, 2 * count)
        jacobian = np.concatenate([by_bus.imag, by_bus.real], axis=1)
        shunt, buses = self.grid.y_shunt.conj() / self.model.base_mva, np.arange(count)
        jacobian[:, buses, buses] += shunt.imag
        jacobian[:, count + buses, buses] += shunt.real
        moves, inverse = self._moves(at, jacobian)
        balances = jacobian[:, self.kept] @ moves
        balances[:, :, 0] += at.short[:, self.kept]
        balances[:, :, 1 : 1 + self.supply.shape[1]] -= self.supply[self.kept]
        state = moves.copy()
        state[:, :, 0] += at.x
        across = state[:, self.columns[2, self.angled]] - state[:, self.columns[3, self.angled]]

        loaded, turn = apparent > WATCHED_LOADING * at.allowed, at.flows / apparent
        own = np.flatnonzero(loaded.any(axis=0))
        change = (turn[:, None, own, None].conj() * slopes[:, :, own, None] * moves[:, self.columns[:, own]]).sum(
            axis=1
        )
        ratings, allowed = change.real.copy(), np.where(loaded, at.allowed, 0.0)[:, own]
        ratings[:, :, 0] += apparent[:, own]
        if ends.limits_current:
            ratings -= (allowed / (2 * near_vs[:, own]))[:, :, None] * moves[:, ends.near[own]]
        limits = np.hstack([self.kept_limits, self.vs_limits[:, self.loose], self.angle_limits])

        branches = len(ends)
        end_prices = price[:, ends.near] + rating_duals * turn
        curvature = np.sqrt(
            np.maximum(-(end_prices.conj() * at.mutual).real.reshape(size, 2, branches).sum(axis=1), 0.0)
        )
        near, far = ends.near[:branches], ends.far[:branches]
        rise = moves[:, :count] / (2 * at.x[:, :count, None])
        bent = np.hstack(
            [
                curvature[:, :, None] * (moves[:, count + near] - moves[:, count + far]),
                curvature[:, :, None] * (rise[:, near] - rise[:, far]),
                np.sqrt(rating_duals * loaded / apparent)[:, own, None] * change.imag,
            ]
        )
        return Reduced(
            moves=moves,
            rows=np.hstack([balances, state[:, self.loose], across, ratings]),
            lower=np.hstack([np.tile(limits[0], (size, 1)), np.full(allowed.shape, -np.inf)]),
            upper=np.hstack([np.tile(limits[1], (size, 1)), allowed]),
            watched=np.hstack([np.ones((size, limits.shape[1]), dtype=bool), loaded[:, own]]),
            hessian=bent.transpose(0, 2, 1) @ bent,
            ends=own,
            jacobian=jacobian,
            inverse=inverse,
            slopes=slopes,
            turn=turn,
        )

    def _moves(self, at: Points, jacobian: Floats) -> tuple[Floats, Floats]:
        size, units, of_free = len(at.x), self.supply.shape[1], jacobian[:, self.free]
        inverse = np.linalg.inv(of_free[:, :, self.free])
        supplied = np.broadcast_to(self.supply[self.free], (size, len(self.free), units))
        moves = np.zeros((size, at.x.shape[1], 1 + units + len(self.held)))
        moves[:, self.free] = inverse @ np.dstack([-at.short[:, self.free, None], supplied, -of_free[:, :, self.held]])
        moves[:, self.held, 1 + units + np.arange(len(self.held))] = 1.0
        return moves, inverse

    def prices(self, at: Points, reduced: Reduced, duals: Floats) -> tuple[Complexes, Floats]:
        """By bus and by end, from what each row's upper limit is worth. The eliminated balances get theirs back."""
        ends, count = self.grid.branches, self.grid.bus_count
        kept, loose, angled, rated = np.split(
            duals, np.cumsum([len(self.kept), len(self.loose), len(self.angled)]), axis=1
        )
        rating_duals = np.zeros(at.flows.shape)
        rating_duals[:, reduced.ends] = np.maximum(rated, 0.0)
        by_end = ((rating_duals * reduced.turn.conj())[:, None] * reduced.slopes).real
        if ends.limits_current:
            by_end[:, 0] -= rating_duals * np.where(rating_duals > 0, at.allowed, 0.0) / (2 * at.x[:, ends.near])
        by_end[:, 2, self.angled] += angled
        by_end[:, 3, self.angled] -= angled
        gradient = (
            by_end.reshape(len(duals), -1) @ self._by_column + (kept[:, None] @ reduced.jacobian[:, self.kept])[:, 0]
        )
        gradient[:, self.loose] += loose
        price = np.zeros(at.x.shape)
        price[:, self.kept], price[:, self.free] = kept, -(gradient[:, None, self.free] @ reduced.inverse)[:, 0]
        return price[:, count:] + 1j * price[:, :count], rating_duals
