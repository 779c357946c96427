"""An hour's dispatch that sheds the least load on a DC network.

A dispatch in proportion is tried first. If the branches carry it, nothing can shed less; if not, an LP decides.
"""

from dataclasses import dataclass

import numpy as np

from coordination.studies.capacity_credit.outages import TOLERANCE_MW
from coordination.studies.capacity_credit.system import System
from decomposition.highs import FEW_PIVOTS, Solver
from decomposition.problem import Band, Bools, Floats, Ints, LinearProblem

# Against a MW of load: a store gives only to serve load, and takes only what is to spare.
DISCHARGE_COST, CHARGE_WORTH = 1e-3, 1e-5


@dataclass(frozen=True, eq=False)
class Dispatch:
    """By case, and the stores' powers by case and store."""

    shed_mw: Floats
    discharge_mw: Floats
    charge_mw: Floats


class Network:
    def __init__(self, system: System, store_bus: Ints) -> None:
        self._system, self._stores_at = system, system.at_buses(store_bus)
        self._feeding, self._loaded = np.unique(system.plants.bus), np.flatnonzero(system.load_share)
        counts = [len(self._feeding), len(self._loaded), len(store_bus), len(store_bus)]
        bus, sign = (
            np.concatenate([self._feeding, self._loaded, store_bus, store_bus]),
            np.repeat([1.0, -1, 1, -1], counts),
        )
        rows: list[Band] = [
            ([sign[None]], 0.0, 0.0),
            ([system.flow_per_mw[:, bus] * sign], -system.rating_mw, system.rating_mw),
        ]
        # Earlier stores go first. A tie would be settled by rounding, and the next hours depend on it.
        rank = np.linspace(1.0, 1.5, len(store_bus))
        cost = np.concatenate([np.repeat([0.0, -1], counts[:2]), DISCHARGE_COST * rank, -CHARGE_WORTH / rank])
        self._solver = Solver(LinearProblem.of_blocks(rows, cost, 0 * cost, 0 * cost), **FEW_PIVOTS)
        self._columns, self._ends = np.arange(len(bus), dtype=np.int32), np.cumsum(counts)

    def is_short(self, available_mw: Floats, load_mw: Floats) -> Bools:
        """Without the stores."""
        idle = np.zeros((len(load_mw), len(self._stores_at)))
        short = available_mw.sum(axis=1) < load_mw - TOLERANCE_MW
        short[~short] = (
            self.dispatch(available_mw[~short], load_mw[~short], idle[~short], idle[~short]).shed_mw > TOLERANCE_MW
        )
        return short

    def dispatch(
        self,
        available_mw: Floats,
        load_mw: Floats,
        can_give_mw: Floats,
        wanted_mw: Floats,
        checked: Bools | bool = True,
    ) -> Dispatch:
        """``available_mw`` is by case and bus. Only the ``checked`` cases are held to the ratings."""
        system, total_mw = self._system, available_mw.sum(axis=1)
        discharge_mw = _in_proportion(can_give_mw, load_mw - total_mw)
        charge_mw = _in_proportion(wanted_mw, total_mw - load_mw)
        shed_mw = np.maximum(load_mw - total_mw - discharge_mw.sum(axis=1), 0.0)
        if len(system.rating_mw):
            fed_mw = (
                _in_proportion(available_mw, load_mw + charge_mw.sum(axis=1))
                + (discharge_mw - charge_mw) @ self._stores_at
            )
            flows_mw = (fed_mw - np.outer(load_mw - shed_mw, system.load_share)) @ system.flow_per_mw.T
            cases = np.flatnonzero((np.abs(flows_mw) > system.rating_mw + TOLERANCE_MW).any(axis=1) & checked)
            loads_mw = np.outer(load_mw[cases], system.load_share[self._loaded])
            limits = np.hstack([available_mw[cases][:, self._feeding], loads_mw, can_give_mw[cases], wanted_mw[cases]])
            found = np.array([self._solve(upper) for upper in limits]).reshape(limits.shape).clip(min=0)
            _, served_mw, discharge_mw[cases], charge_mw[cases] = np.split(found, self._ends[:-1], axis=1)
            shed_mw[cases] = np.maximum(load_mw[cases] - served_mw.sum(axis=1), 0.0)
        return Dispatch(shed_mw, discharge_mw, charge_mw)

    def _solve(self, upper: Floats) -> Floats:
        self._solver.set_bounds(self._columns, 0 * upper, upper)
        self._solver.solve_to_optimality("an hour's least load shedding")
        return self._solver.x


def _in_proportion(limits: Floats, total: Floats) -> Floats:
    """As much of each row's total as its limits allow."""
    return limits * (total / np.maximum(limits.sum(axis=1), 1e-12)).clip(0, 1)[:, None]
