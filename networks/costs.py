"""Generators' costs as the convex piecewise-linear curves that an LP takes."""

from dataclasses import dataclass, replace

import numpy as np

from decomposition.errors import InputError
from decomposition.problem import Floats, Ints
from networks.grid import Generators, Pieces


@dataclass(frozen=True, eq=False)
class CostCurves:
    """Each unit costs ``at_minimum`` per hour at its least output, and then its segments' prices per MWh."""

    at_minimum: Floats
    unit: Ints
    width_mw: Floats
    price_per_mwh: Floats

    @staticmethod
    def of(units: Generators, segments: int) -> "CostCurves":
        """Chords of equal width, which lie above a quadratic by at most ``c2 * width² / 4``, and split at kinks."""
        check_costs(units)
        _, linear, quadratic = units.cost.T
        knots = [_knots(units, unit, segments) for unit in range(len(units))]
        unit = np.repeat(np.arange(len(units)), [len(own) - 1 for own in knots])
        width = np.concatenate([np.diff(own) for own in knots])
        middle = np.concatenate([own[:-1] for own in knots]) + width / 2
        price, pieces = linear[unit] + 2 * quadratic[unit] * middle, units.pieces
        for segment in np.flatnonzero(np.isin(unit, pieces.output)):
            own = np.flatnonzero(pieces.output == unit[segment])
            price[segment] += pieces.price[own[np.argmax(pieces.constant[own] + pieces.price[own] * middle[segment])]]
        return CostCurves(units.costs_at(units.min_p_mw), unit, width, price)

    def merit_order_mw(self, above_minimum_mw: float) -> Floats:
        """Each unit's output above its minimum when the cheapest segments run; equal prices share evenly."""
        prices, level = np.unique(self.price_per_mwh, return_inverse=True)
        offered = np.bincount(level, self.width_mw, len(prices))
        taken = np.clip(above_minimum_mw - (np.cumsum(offered) - offered), 0.0, offered)
        share = np.divide(taken, offered, out=np.zeros(len(prices)), where=offered > 0)
        return np.bincount(self.unit, self.width_mw * share[level], len(self.at_minimum)).astype(float)


def with_chords(units: Generators, segments: int) -> Generators:
    """With each quadratic cost of a unit that has limits turned into pieces."""
    curved = np.flatnonzero((units.cost[:, 2] > 0) & np.isfinite(units.max_p_mw - units.min_p_mw))
    curved = np.setdiff1d(curved, units.pieces.output)
    knots, cost = np.linspace(units.min_p_mw[curved], units.max_p_mw[curved], segments + 1), units.cost.copy()
    quadratic, cost[curved, 2], own = units.cost[curved, 2], 0.0, units.pieces
    pieces = Pieces(
        np.append(own.output, np.tile(curved, segments)),
        np.append(own.constant, -quadratic * knots[:-1] * knots[1:]),
        np.append(own.price, quadratic * (knots[:-1] + knots[1:])),
    )
    return replace(units, cost=cost, pieces=pieces)


def _knots(units: Generators, unit: int, segments: int) -> Floats:
    least, most, own = units.min_p_mw[unit], units.max_p_mw[unit], units.pieces.output == unit
    rise = np.diff(units.pieces.price[own])
    kinks = -np.diff(units.pieces.constant[own])[rise != 0] / rise[rise != 0]
    even = np.linspace(least, most, 1 + (segments if units.cost[unit, 2] > 0 else 1))
    return np.sort(np.append(even, kinks[(least < kinks) & (kinks < most)]))


def check_costs(units: Generators, *, bounded: bool = True) -> None:
    """``bounded`` also asks for finite limits on active power."""
    faults = []
    for unit, name in enumerate(units.names):
        cost, least, most = units.cost[unit], units.min_p_mw[unit], units.max_p_mw[unit]
        if bounded and not np.isfinite([least, most]).all():
            faults.append(f"{name}: needs min_p_mw <= max_p_mw, both finite, to be dispatched.")
        for key, (low, high) in {
            "p_mw": (least, most),
            "q_mvar": (units.min_q_mvar[unit], units.max_q_mvar[unit]),
        }.items():
            if low > high or low == np.inf or high == -np.inf:
                faults.append(f"{name}: no power lies between its min_{key} and its max_{key}.")
        if np.isnan(cost).any():
            faults.append(f"{name}: has no cost. Give it one with pandapower.create_poly_cost.")
        for key, term in (("cp2_eur_per_mw2", cost[2]), ("cq2_eur_per_mvar2", units.q_cost[unit, 2])):
            if term < 0:
                faults.append(f"{name}: its cost is not convex ({key} is {term:g}).")
    if faults:
        raise InputError("\n".join(faults))


def refuse_falling_prices(price: Floats, up_to: Floats) -> None:
    """Published curves have rounded points, which may bend a straight stretch a little."""
    if len(falls := np.flatnonzero(np.diff(price) < -1e-4 * np.abs(price).max())):
        first = falls[0]
        raise ValueError(
            f"is not convex: its price falls from {price[first]:g} to {price[first + 1]:g} at {up_to[first]:g}"
        )


def uncounted_costs(units: Generators) -> list[str]:
    """A note for a study that prices active power alone."""
    reactive = units.q_cost.any(axis=1) | np.isin(len(units) + np.arange(len(units)), units.pieces.output)
    return ["The costs of reactive power are not counted."] * bool(reactive.any())
