"""Bids with each day's dispatch, and what the market then pays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coordination.studies.vpp.days import Days
from coordination.studies.vpp.model import TRADES, Plant
from coordination.units.limits import Limits
from decomposition.problem import Floats, Ints
from decomposition.progress import is_proven
from decomposition.stochastic.problem import TwoStageSolution


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """The units' powers have a row for each day and unit; ``output_kw`` is as ``Plant.available_kw``.

    ``bound`` is proven for the objective, and ``solver_objective`` is what the solver made of that.
    """

    plant: Plant
    days: Days
    own_limits: Limits | None
    bid_kw: Floats
    output_kw: Floats
    charge_kw: Floats
    discharge_kw: Floats
    bound: float
    solver_objective: float
    iterations: int = 1

    @staticmethod
    def of(plant: Plant, days: Days, limits: Limits | None, solution: TwoStageSolution) -> "Plan":
        """Charging and discharging at once is netted, so the plan is one that real units can follow."""
        assert solution.decision is not None
        intervals, columns, storage = len(solution.decision), plant.charge_columns, plant.limits.storage
        trades = np.array([x[: len(TRADES) * intervals].reshape(-1, intervals) for x in solution.values])
        powers = [storage.one_way(*np.maximum([x[columns], x[columns + intervals]], 0.0)) for x in solution.values]
        return Plan(
            plant=plant,
            days=days,
            own_limits=limits,
            bid_kw=solution.decision + 0.0,
            output_kw=np.clip(trades[:, -2:].swapaxes(0, 1), 0.0, plant.available_kw(days)),
            charge_kw=np.vstack([charge for charge, _ in powers]),
            discharge_kw=np.vstack([discharge for _, discharge in powers]),
            bound=-solution.bound,
            solver_objective=-solution.objective,
        )

    @cached_property
    def limits(self) -> Limits:
        return self.plant.limits_by_day(self.days) if self.own_limits is None else self.own_limits

    def limits_of(self, rows: Ints) -> Limits:
        """The same for some rows, without copying the plant's for all."""
        return (
            self.plant.limits.take(rows % len(self.plant.limits))
            if self.own_limits is None
            else self.own_limits.take(rows)
        )

    def by_day(self, by_unit: Floats) -> Floats:
        """Summed over each day's units."""
        return by_unit.reshape(len(self.days), len(self.plant.limits), len(self.bid_kw)).sum(axis=1)

    @cached_property
    def delivered_kw(self) -> Floats:
        return self.output_kw.sum(axis=0) + self.by_day(self.discharge_kw - self.charge_kw)

    @cached_property
    def settlement(self) -> dict[str, Floats]:
        """By day, from the powers and the prices alone. Costs are negative."""
        days, plant, imbalance_kw = self.days, self.plant, self.delivered_kw - self.bid_kw
        sizes, price = plant.inputs.settings.portfolio, np.where(imbalance_kw > 0, days.down_price, days.up_price)
        charge_cost, discharge_cost = (np.tile(cost, (len(days), 1)) for cost in plant.unit_costs)
        wind_kw, pv_kw = self.output_kw.sum(axis=2)
        return {
            "day_ahead": plant.per_kw * days.day_ahead_price @ self.bid_kw,
            "imbalance": plant.per_kw * (price * imbalance_kw).sum(axis=1),
            "renewables": -plant.per_kw * (sizes.wind_cost_per_mwh * wind_kw + sizes.pv_cost_per_mwh * pv_kw),
            "incentives": -self.by_day(charge_cost * self.charge_kw + discharge_cost * self.discharge_kw).sum(axis=1),
        }

    @property
    def profit(self) -> Floats:
        return np.sum(list(self.settlement.values()), axis=0)

    @property
    def objective(self) -> float:
        return self.plant.objective(self.profit, self.days)

    def proven_to(self, relative_gap: float) -> bool:
        return is_proven(-self.objective, -self.bound, relative_gap)
