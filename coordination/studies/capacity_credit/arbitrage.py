"""The normal state: each store's schedule for the day-ahead price, on any worker."""

import numpy as np
from scipy import sparse

from coordination.units.storage import Storage
from decomposition.highs import Solver
from decomposition.problem import Floats, Ints, LinearProblem

KEEPING_FULL = 1e-5  # of the usual price: among schedules that earn the same, the fullest


def schedule(task: tuple[Storage, Floats, Ints, float]) -> Floats:
    """From one store, the price, each hour's day and the share kept back: its deviation at each hour's end.

    Each day begins and ends at the initial level, or at the level kept back if that is higher.
    """
    store, price, day, kept_share = task
    (hours,), one, ends = price.shape, sparse.eye_array(len(price)), np.diff(day, append=-1) != 0
    highest, below, leak = store.room_above.item(), store.room_below.item(), store.leak.item()
    lowest = kept_share * (highest + below) - below
    midnight, price = max(0.0, lowest), price / (np.abs(price).mean() or 1.0)
    # Powers are shares of the capacity, so that the solver's tolerances suit any store.
    unit_kw = store.capacity_kwh.item()
    gain, loss = unit_kw * store.soc_per_charge_kw.item(), unit_kw * store.soc_per_discharge_kw.item()
    rise = one - store.kept.item() * (sparse.eye_array(hours, k=-1) + sparse.eye_array(hours, k=hours - 1))
    problem = LinearProblem.of_blocks(
        [([-gain * one, loss * one, rise], -leak, -leak)],
        cost=np.concatenate([price + KEEPING_FULL, -price, np.full(hours, -KEEPING_FULL / 100)]),
        lower=np.append(np.zeros(2 * hours), np.where(ends, midnight, lowest)),
        upper=np.append(
            np.repeat([store.charge_room_kw.item(), store.discharge_room_kw.item()], hours) / unit_kw,
            np.where(ends, midnight, highest),
        ),
    )
    (solver := Solver(problem, dual_feasibility_tolerance=1e-9)).solve_to_optimality("a store's arbitrage")
    return solver.x[2 * hours :]
