"""Generators' polynomial costs as the convex piecewise-linear curves that an LP takes."""

from dataclasses import dataclass

import numpy as np

from decomposition.errors import InputError
from decomposition.problem import Floats, Ints
from networks.grid import Generators


@dataclass(frozen=True, eq=False)
class CostCurves:
    """Each unit costs ``at_minimum`` per hour at its least output, and then its segments' prices per MWh."""

    at_minimum: Floats
    unit: Ints
    width_mw: Floats
    price_per_mwh: Floats

    @staticmethod
    def of(units: Generators, segments: int) -> "CostCurves":
        """Chords of equal width, which lie above a quadratic by at most ``c2 * width² / 4``."""
        check_costs(units)
        constant, linear, quadratic = units.cost.T
        counts = np.where(quadratic > 0, segments, 1)
        unit = np.repeat(np.arange(len(units)), counts)
        width = ((units.max_p_mw - units.min_p_mw) / counts)[unit]
        middle = units.min_p_mw[unit] + width * (np.concatenate([np.arange(count) for count in counts]) + 0.5)
        at_minimum = constant + linear * units.min_p_mw + quadratic * units.min_p_mw**2
        return CostCurves(at_minimum, unit, width, linear[unit] + 2 * quadratic[unit] * middle)

    def merit_order_mw(self, above_minimum_mw: float) -> Floats:
        """Each unit's output above its minimum when the cheapest segments run; equal prices share evenly."""
        prices, level = np.unique(self.price_per_mwh, return_inverse=True)
        offered = np.bincount(level, self.width_mw, len(prices))
        taken = np.clip(above_minimum_mw - (np.cumsum(offered) - offered), 0.0, offered)
        share = np.divide(taken, offered, out=np.zeros(len(prices)), where=offered > 0)
        return np.bincount(self.unit, self.width_mw * share[level], len(self.at_minimum)).astype(float)


def check_costs(units: Generators) -> None:
    faults = []
    for name, cost, least, most in zip(units.names, units.cost, units.min_p_mw, units.max_p_mw, strict=True):
        if not np.isfinite([least, most]).all() or least > most:
            faults.append(f"{name}: needs min_p_mw <= max_p_mw, both finite, to be dispatched.")
        if np.isnan(cost).any():
            faults.append(f"{name}: has no cost. Give it one with pandapower.create_poly_cost.")
        elif cost[2] < 0:
            faults.append(f"{name}: its cost is not convex (cp2_eur_per_mw2 is {cost[2]:g}).")
    if faults:
        raise InputError("\n".join(faults))
