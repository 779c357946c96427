"""Solve series on a pool: each interval on its own, and then together those between which a ramp limit breaks.

Ramps that were never broken do not bind, so the answer is that of the whole series as one problem. It does not depend
on how the intervals are shared among the workers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from decomposition.deadlines import is_past
from decomposition.errors import InfeasibleError, SolverError
from decomposition.pool import Pool
from decomposition.problem import Bools, Ints
from decomposition.progress import Control
from networks.intervals import as_islands, ramp_links
from networks.opf.ac import solve_ac_opf
from networks.opf.dispatch import Dispatch, by_interval
from networks.opf.misses import describe_conflicts
from networks.opf.model import OpfModel
from networks.power_flow import loading
from networks.series.data import Series, States, blocks_of
from networks.series.reduced import can_reduce
from networks.series.warm import solve_warm

INTERVALS_PER_TASK, INTERVALS_PER_SLOW_TASK = 64, 4
RAMP_TOLERANCE_MW = 1e-4


class OutOfTimeError(Exception):
    pass


class NoDispatchError(InfeasibleError):
    """At this ``row`` of the ``series`` with this number."""

    def __init__(self, reason: str, series: int, row: int) -> None:
        super().__init__(reason, series, row)
        self.reason, self.series, self.row = reason, series, row


@dataclass(eq=False)
class Solved:
    """``effort`` counts the intervals that were solved for it, some of them more than once."""

    series: Series
    states: States
    effort: int = 0

    def take(self, rows: Ints) -> "Solved":
        """To start from. Without their neighbours, the intervals at the cuts are no longer solved."""
        states, follows = self.states.take(rows), np.diff(rows, prepend=-2) == 1
        cut = (self.states.linked[rows] & ~follows) | (
            np.append(self.states.linked, False)[rows + 1] & ~np.append(follows[1:], False)
        )
        states.solved[cut] = False
        return Solved(self.series.take(rows), states)


def cold_start(series: Series, deadline: float) -> Solved:
    """Every interval at the dispatch of the one whose demand is the median."""
    middle = int(np.argsort(series.demand_mva.real.sum(axis=1))[len(series) // 2])
    one = _solve_from_cold(series.take(np.array([middle])), (0, middle), deadline).take(
        np.zeros(len(series), dtype=int)
    )
    one.solved[:] = False
    return Solved(series, one)


def solve_series(wanted: Sequence[tuple[Series, Solved]], pool: Pool, deadline: float) -> list[Solved]:
    """Each series from the answer to one like it, of which it keeps what still holds. They share the workers."""
    answers = [Solved(series, _what_holds(series, start)) for series, start in wanted]
    while shares := [(answer, rows) for answer in answers for rows in _unsolved(answer)]:
        tasks = [
            _Task(answer.series.take(rows), answer.states.take(rows), answers.index(answer), rows, deadline)
            for answer, rows in shares
        ]
        for (answer, rows), states in zip(shares, pool.map(_solve_task, tasks), strict=True):
            answer.states.put(rows, states)
            answer.effort += len(rows)
        for answer in answers:
            series, states = answer.series, answer.states
            too_fast = (np.abs(np.diff(states.p_mw, axis=0)) > series.ramp_mw + RAMP_TOLERANCE_MW).any(axis=1)
            broken = np.append(False, too_fast) & series.follows & ~states.linked
            states.linked[broken], states.solved[broken] = True, False
    return answers


def _what_holds(series: Series, start: Solved) -> States:
    """A dispatch stays optimal if no limit that binds it moves, and it keeps those that do move."""
    old, states = start.series, start.states.take(np.arange(len(series)))
    moved = series.rating_factor != old.rating_factor
    stale: Bools = (moved & ((states.rating_price > 1e-6) | (states.usage > series.rating_factor))).any(axis=1)
    stale |= (series.demand_mva != old.demand_mva).any(axis=1) | (series.max_p_mw != old.max_p_mw).any(axis=1)
    states.solved[stale] = False
    return states


def _unsolved(answer: Solved) -> list[Ints]:
    """The rows of the blocks that need solving, in shares for one task each."""
    states = answer.states
    block = np.cumsum(~states.linked)
    rows = np.flatnonzero(np.isin(block, block[~states.solved]))
    size = INTERVALS_PER_TASK if can_reduce(answer.series.grid) else INTERVALS_PER_SLOW_TASK
    starts = np.flatnonzero(~states.linked[rows])
    return np.split(rows, starts[np.unique(starts // size, return_index=True)[1]][1:]) if len(rows) else []


@dataclass(frozen=True, eq=False)
class _Task:
    series: Series
    start: States
    number: int
    rows: Ints
    deadline: float


def _solve_task(task: _Task) -> States:
    if is_past(task.deadline):
        raise OutOfTimeError
    series, states = task.series, task.start.take(np.arange(len(task.rows)))
    states.solved[:] = False
    if can_reduce(series.grid):
        with np.errstate(all="ignore"):
            states = solve_warm(series, states)
    for block in [] if states.solved.all() else blocks_of(states.linked):
        if not states.solved[block].all():
            states.put(
                block, _solve_from_cold(series.take(block), (task.number, int(task.rows[block[0]])), task.deadline)
            )
    return states


def _solve_from_cold(series: Series, place: tuple[int, int], deadline: float) -> States:
    """All of it as one problem. For an error, ``place`` gives the series and the row at which it starts."""
    grids = [series.grid_at(row) for row in range(len(series))]
    model = OpfModel(
        as_islands(grids), ramp_links(series.grid.generators, len(series), series.ramp_mw) if len(grids) > 1 else None
    )
    joint = solve_ac_opf(model, Control(deadline=deadline))
    if joint.status != "optimal":
        joint = solve_ac_opf(model, Control(deadline=deadline), starts=3)
    if joint.status == "infeasible":
        row = place[1] + (joint.conflicts[0].bus // series.grid.bus_count if joint.conflicts else 0)
        raise NoDispatchError(describe_conflicts(joint.conflicts), place[0], row)
    if joint.status == "stopped":
        if is_past(deadline):
            raise OutOfTimeError
        raise SolverError(f"The AC optimal power flow of an interval has not converged in {joint.iterations} steps.")
    parts = by_interval(joint, grids, reactive=True)

    def stacked(value: Callable[[Dispatch], Any]) -> Any:
        return np.nan_to_num(np.array([value(part) for part in parts]))

    return States(
        vs=stacked(lambda part: part.voltages.vs),
        angle_rad=stacked(lambda part: part.voltages.angle_rad),
        p_mw=stacked(lambda part: part.p_mw),
        q_mvar=stacked(lambda part: part.q_mvar),
        price=stacked(lambda part: part.price_per_mwh + 1j * part.price_per_mvarh),
        usage=stacked(lambda part: loading(series.grid, part.voltages)),
        # An interior point leaves every price a little above zero.
        rating_price=stacked(lambda part: part.rating_price * (part.rating_price > 1e-5 * model.base_price)),
        cost_per_h=stacked(lambda part: part.cost_per_h),
        solved=np.ones(len(series), dtype=bool),
        linked=np.arange(len(series)) > 0,
    )
