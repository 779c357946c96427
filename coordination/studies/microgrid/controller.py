"""One run of the rolling controller over the horizon, on any worker."""

from dataclasses import dataclass

import numpy as np

from coordination.rolling import rolling_windows
from coordination.studies.microgrid.cars import Stays
from coordination.studies.microgrid.room import room_kw
from coordination.studies.microgrid.window import State, Window
from coordination.units.storage import Storage
from decomposition.deadlines import is_past
from decomposition.errors import SolverError
from decomposition.highs import Solver, solve_linear
from decomposition.nonconvex import both_ways, close_smaller
from decomposition.parts import PartedSolver
from decomposition.problem import Floats, Ints
from decomposition.progress import Control

DAY_PLAN_GAP = 1e-3  # in kWh at the highest price


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """Series run to the end of the last window. ``need_kw`` is by side; a kW of load adds ``per_load_kw`` to it.

    The flexible loads are planned by the problem ``day`` for each day that begins at one of the ``day_starts``.
    """

    window: Window
    storage: Storage
    price_per_kwh: Floats
    need_kw: Floats
    per_load_kw: Floats
    stays: Stays
    day: Window | None
    day_starts: Ints
    usual_loads_kw: Floats
    usual_cars_kw: Floats
    detailed: bool
    deadline: float

    def with_loads(self, load_kw: Floats) -> Floats:
        """The need, with these further loads by interval and load."""
        return self.need_kw + np.outer(self.per_load_kw, load_kw.sum(axis=1))


@dataclass(frozen=True, eq=False)
class Devices:
    """By interval and device."""

    charge_kw: Floats
    discharge_kw: Floats
    car_kw: Floats
    load_kw: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Operation:
    """By binding interval. ``room_kw`` is by how much the devices could raise and could lower the import.

    ``window_short_kw`` is the largest miss that the interval's window foresaw. ``owed_kwh`` would fill the cars at
    the end, and bring the batteries back to where they began.
    """

    battery_kw: Floats
    car_kw: Floats
    load_kw: Floats
    room_kw: Floats
    window_short_kw: Floats
    owed_kwh: float
    compensation: float
    devices: Devices | None

    @property
    def controlled_kw(self) -> Floats:
        return self.battery_kw + self.car_kw + self.load_kw


def operate(task: Task) -> Operation | None:
    """Solve a window, carry out its first interval, move on. None if the time runs out."""
    if (planned := plan_loads(task)) is None:
        return None
    window, (load_kw, compensation), stays = task.window, planned, task.stays
    need_kw, count = task.with_loads(load_kw), len(stays.arriving_kwh)
    solver, changing = window.solver(), window.changing
    columns = (window.charge[:, 0], window.discharge[:, 0], window.car_charge[:, 0])
    charge_kw, discharge_kw, car_kw = powers = [np.zeros((count, len(own))) for own in columns]
    deviation: Floats = np.zeros(len(window.start))
    lacking_kwh: Floats = np.zeros(len(window.car_need))
    short_kw = np.zeros(count)
    for t, ahead in enumerate(rolling_windows(count, len(window), len(task.price_per_kwh))):
        if is_past(task.deadline):
            return None
        # Rounding must not leave a car in need of more than it can be given.
        most_kwh = window.hours * window.max_car_kw * stays.intervals_left[t]
        state = State(deviation, np.clip(lacking_kwh + stays.arriving_kwh[t], 0.0, most_kwh), stays.intervals_left[t])
        solver.set_bounds(changing, *window.bounds(state, need_kw[:, ahead]))
        solver.set_costs(window.controlled.ravel(), window.costs(task.price_per_kwh[ahead]))
        x = _solve_one_way(solver, window)
        for power, own in zip(powers, columns, strict=True):
            power[t] = x[own]
        deviation, lacking_kwh, short_kw[t] = (
            x[window.deviation[:, 0]],
            x[window.car_lacking[:, 0]],
            x[window.short].sum(axis=0).max(),
        )
    soc_per_kw = np.where(deviation < 0, task.storage.soc_per_charge_kw, task.storage.soc_per_discharge_kw)
    return Operation(
        battery_kw=(charge_kw - discharge_kw).sum(axis=1),
        car_kw=car_kw.sum(axis=1),
        load_kw=load_kw[:count].sum(axis=1),
        room_kw=room_kw(task.storage, window.max_car_kw, stays, charge_kw, discharge_kw, car_kw),
        window_short_kw=short_kw,
        owed_kwh=float(lacking_kwh.sum() - window.hours * (deviation / soc_per_kw).sum()),
        compensation=compensation,
        devices=Devices(charge_kw, discharge_kw, car_kw, load_kw[:count]) if task.detailed else None,
    )


def _solve_one_way(solver: Solver | PartedSolver, window: Window) -> Floats:
    """Where the LP has a battery charge and discharge at once, it keeps the larger and is solved again."""
    pairs, upper = window.pairs, window.problem.upper
    while True:
        solver.solve_to_optimality("a window of the controller")
        if not both_ways(x := solver.x, pairs, upper).any():
            break
        upper = close_smaller(x, pairs, upper)
        solver.set_bounds(pairs.ravel(), np.zeros(pairs.size), upper[pairs.ravel()])
    if upper is not window.problem.upper:
        solver.set_bounds(pairs.ravel(), np.zeros(pairs.size), window.problem.upper[pairs.ravel()])
    return x


def plan_loads(task: Task) -> tuple[Floats, float] | None:
    """By interval and flexible load its power, and their compensation. Each day is planned before it begins."""
    load_kw, compensation, day, known = task.usual_loads_kw.copy(), 0.0, task.day, dict[bytes, Floats | None]()
    if day is None:
        return load_kw, compensation
    # A capacity does not depend on the load, so the loads then follow the price alone.
    need_kw = np.where(task.per_load_kw[:, None] != 0, task.with_loads(task.usual_cars_kw[:, None]), -np.inf)
    at_rest = State(np.zeros(len(day.start)), np.empty(0), np.empty(0, dtype=int))
    for start in task.day_starts.tolist():
        needs, prices = need_kw[:, start : start + len(day)], task.price_per_kwh[start : start + len(day)]
        if (key := needs.tobytes() + prices.tobytes()) not in known:
            found = solve_linear(day.posed(at_rest, needs, prices), Control(gap=DAY_PLAN_GAP, deadline=task.deadline))
            if found.x is None and found.status != "stopped":
                raise SolverError(f"HiGHS found the flexible loads' plan {found.status}, although it has an optimum.")
            known[key] = found.x
        if (x := known[key]) is None:
            return None
        load_kw[start : start + len(day)] = x[day.load].T
        compensation += x[day.compensation].sum()
    return load_kw, float(compensation)
