"""Many intervals of a small grid, each from a start near its answer, by dense steps without a trust region.

This is the quick way. A block of intervals that does not settle is left unsolved, for ``networks.opf.ac``.
"""

from collections.abc import Sequence

import daqp
import numpy as np
from scipy.linalg import block_diag

from decomposition.problem import Bools, Floats, Ints
from networks.opf.ac import COST_TOLERANCE, MISS_TOLERANCE
from networks.series.data import Series, States, blocks_of
from networks.series.reduced import Reduced, Reducer

MOST_STEPS, MOST_LINKED = 40, 16
LONGEST_MOVE = 0.6  # in radians or squared per unit
DAMPING = 1e-5
DEAR = 20.0  # typical prices; a dearer unit is left out of a step until it is needed
_HUGE, _OPTIMAL, _EQUALITY = 1e30, 1, 5


def solve_warm(series: Series, start: States) -> States:
    """The blocks are those that ``start`` links."""
    batch = _Batch(series, start)
    blocks = [block for block in blocks_of(start.linked) if len(block) <= MOST_LINKED]
    for _ in range(MOST_STEPS):
        if not (blocks := batch.step(blocks)):
            break
    return batch.states()


class _Batch:
    """In the units of ``OpfModel``."""

    def __init__(self, series: Series, start: States) -> None:
        self.series, self.start, self.reducer = series, start, Reducer(series.grid)
        model, units, ends = self.reducer.model, series.grid.generators, series.grid.branches
        self.demand, self.ramp = series.demand_mva / model.base_mva, series.ramp_mw / model.base_mva
        self.rating = ends.rating_mva * np.tile(series.rating_factor, 2) / model.base_mva
        self.least, self.most = model.lower[model.p], series.max_p_mw.clip(max=model.far_mw) / model.base_mva
        self.cost, self.curvature = model.cost[model.p], model.curvature[model.p]
        self.dear = (self.cost > DEAR) & (units.min_p_mw == 0)
        self.x, self.p = (
            np.hstack([start.vs, start.angle_rad]),
            np.clip(start.p_mw / model.base_mva, self.least, self.most),
        )
        self.price, self.rating_duals = (
            start.price / model.base_price,
            np.tile(start.rating_price, 2) / 2 / model.base_price,
        )
        self.solved = np.zeros(len(series), dtype=bool)
        self.damping = np.full(len(series), DAMPING)

    def step(self, blocks: Sequence[Ints]) -> list[Ints]:
        """Returns the blocks that need another."""
        if not blocks:
            return []
        reducer, rows = self.reducer, np.concatenate(blocks)
        at = reducer.points(self.x[rows], self.p[rows], self.demand[rows], self.rating[rows])
        try:
            reduced = reducer.reduce(at, self.price[rows], self.rating_duals[rows])
        except np.linalg.LinAlgError:
            return []
        starts, units = np.cumsum([0, *map(len, blocks)]), len(self.cost)
        u, duals, found = (
            np.zeros(reduced.hessian.shape[:2]),
            np.zeros(reduced.watched.shape),
            np.zeros(len(rows), dtype=bool),
        )
        u[:, 0], problems = 1.0, _Problems(self, rows, reduced)
        for first, end in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
            found[first:end] = problems.solve(first, end, u, duals)
        move = (reduced.moves @ u[:, :, None])[:, :, 0]
        found &= (np.abs(move).max(axis=1) < LONGEST_MOVE) & ((at.x + move)[:, : self.series.grid.bus_count] > 0.1).all(
            axis=1
        )
        rows_found, p_step = rows[found], u[:, 1 : 1 + units]
        self.x[rows_found] += move[found]
        self.p[rows_found] = np.clip(self.p[rows] + p_step, self.least, self.most[rows])[found]
        self.price[rows_found], self.rating_duals[rows_found] = (
            part[found] for part in reducer.prices(at, reduced, duals)
        )

        gain = ((u[:, None] @ reduced.hessian @ u[:, :, None])[:, 0, 0] + p_step**2 @ self.curvature) / 2
        size = np.maximum(np.abs(self.p[rows] @ self.cost + self.p[rows] ** 2 @ self.curvature / 2), 1.0)
        done = reducer.points(self.x[rows], self.p[rows], self.demand[rows], self.rating[rows]).miss <= MISS_TOLERANCE
        settled = gain + self.damping[rows] * (u[:, 1:] ** 2).sum(axis=1) / 2 <= COST_TOLERANCE * size
        settled &= ~(self.is_worth_using(rows) & ~problems.used[:, :units]).any(axis=1)
        # Once there is nothing left to gain, shorter steps let the flows agree sooner.
        self.damping[rows] = np.where(settled, np.minimum(100 * self.damping[rows], 1.0), DAMPING)
        done &= settled
        block_found, block_done = (np.logical_and.reduceat(part, starts[:-1]) for part in (found, done))
        self.solved[rows] = np.repeat(block_found & block_done, np.diff(starts))
        return [blocks[k] for k in np.flatnonzero(block_found & ~block_done).tolist()]

    def is_worth_using(self, rows: Ints) -> Bools:
        """By unit. One that cannot move, or a dear one at a bus where power is cheaper, is not."""
        wanted = self.price[rows].real[:, self.series.grid.generators.bus] > self.cost * (1 - 1e-6)
        return (self.least < self.most[rows]) & (~self.dear | wanted | (self.p[rows] > 0))

    def states(self) -> States:
        model, units, ends, count = (
            self.reducer.model,
            self.series.grid.generators,
            self.series.grid.branches,
            self.series.grid.bus_count,
        )
        at, p_mw = self.reducer.points(self.x, self.p, self.demand, self.rating), model.base_mva * self.p
        vm_pu = np.sqrt(self.x[:, ends.near]) if ends.limits_current else 1.0
        by_end = (len(p_mw), 2, len(ends))
        return States(
            vs=self.x[:, :count],
            angle_rad=self.x[:, count:],
            p_mw=p_mw,
            q_mvar=np.tile(np.where(units.regulates, 0.0, units.min_q_mvar), (len(p_mw), 1)),
            price=model.base_price * self.price,
            usage=(np.abs(at.flows) * model.base_mva / vm_pu / ends.rating_mva).reshape(by_end).max(axis=1),
            rating_price=model.base_price * (self.rating_duals * vm_pu).reshape(by_end).sum(axis=1),
            cost_per_h=units.cost[:, 0].sum() + p_mw @ units.cost[:, 1] + p_mw**2 @ units.cost[:, 2],
            solved=self.solved,
            linked=self.start.linked,
        )


class _Problems:
    """The steps' quadratic problems, laid out for DAQP: the limits of the controls, then those of the rows."""

    def __init__(self, batch: _Batch, rows: Ints, reduced: Reduced) -> None:
        held, p = batch.reducer.held, batch.p[rows]
        self.batch, self.p, self.matrix, self.watched = batch, p, reduced.rows[:, :, 1:], reduced.watched
        own = np.append(batch.curvature, np.zeros(len(held)))
        self.hessian = reduced.hessian[:, 1:, 1:] + np.diag(own) + batch.damping[rows, None, None] * np.eye(len(own))
        self.gradient = reduced.hessian[:, 0, 1:] + np.pad(batch.cost + batch.curvature * p, ((0, 0), (0, len(held))))
        vs_room = batch.reducer.vs_limits[:, None, held] - batch.x[rows][:, held]
        self.lower = np.hstack([batch.least - p, vs_room[0], reduced.lower - reduced.rows[:, :, 0]]).clip(min=-_HUGE)
        self.upper = np.hstack([batch.most[rows] - p, vs_room[1], reduced.upper - reduced.rows[:, :, 0]]).clip(
            max=_HUGE
        )
        always = np.ones((len(rows), len(held)), dtype=bool)
        self.used, self.movable = (
            np.hstack([batch.is_worth_using(rows), always]),
            np.hstack([batch.least < batch.most[rows], always]),
        )

    def solve(self, first: int, end: int, u: Floats, duals: Floats) -> bool:
        """Writes the block's rows of ``u`` and ``duals``. With no step otherwise the dear units join."""
        if self._solve(first, end, u, duals):
            return True
        self.used[first:end] = self.movable[first:end]
        return self._solve(first, end, u, duals)

    def _solve(self, first: int, end: int, u: Floats, duals: Floats) -> bool:
        used, watched, rows = self.used[first:end], self.watched[first:end], range(first, end)
        hessians = [self.hessian[row][self.used[row]][:, self.used[row]] for row in rows]
        matrices = [self.matrix[row][self.watched[row]][:, self.used[row]] for row in rows]
        controls = used.shape[1]
        lower, upper = (
            [own[first:end, :controls][used], own[first:end, controls:][watched]] for own in (self.lower, self.upper)
        )
        hessian, matrix = hessians[0], matrices[0]
        if len(rows) > 1:
            ramps, least, most = self._ramps(first, end)
            hessian, matrix = block_diag(*hessians), np.vstack([block_diag(*matrices), ramps])
            lower, upper = [*lower, least], [*upper, most]
        least, most = np.concatenate(lower), np.concatenate(upper)
        sense = (_EQUALITY * (least == most)).astype(np.intc)
        data = (np.ascontiguousarray(hessian), self.gradient[first:end][used], np.ascontiguousarray(matrix))
        step, _, status, info = daqp.solve(*data, most, least, sense, primal_tol=MISS_TOLERANCE / 100, eps_prox=0.0)
        if status == _OPTIMAL:
            u[first:end, 1:][used] = step
            duals[first:end][watched] = info["lam"][len(step) : len(step) + watched.sum()]
        return bool(status == _OPTIMAL)

    def _ramps(self, first: int, end: int) -> tuple[Floats, Floats, Floats]:
        ramp, used = self.batch.ramp, self.used[first:end]
        limited = np.flatnonzero(np.isfinite(ramp) & self.movable[first:end, : len(ramp)].any(axis=0))
        matrix = np.kron(np.diff(np.eye(end - first), axis=0), np.eye(used.shape[1])[limited])[:, used.ravel()]
        moved = np.diff(self.p[first:end, limited], axis=0)
        return matrix, (-ramp[limited] - moved).ravel(), (ramp[limited] - moved).ravel()
