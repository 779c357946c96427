"""A cap on what the follower spends: never more than it would take to undo the leader's harm alone.

Without it the leader would choose freely among all offers that the follower might be willing to buy.
"""

from dataclasses import dataclass

import numpy as np

from decomposition.problem import Bools, Floats
from decomposition.procurement.lps import FollowerLp

CHEAP_SHARE = 0.02  # of the gap: an offer that costs the leader less than this in all is taken to be bought


@dataclass(frozen=True, eq=False)
class Reach:
    """What the leader can buy and still beat the best piece: ``extra_cost @ leader <= gap``, less the last column."""

    extra_cost: Floats
    gap: float


@dataclass(frozen=True, eq=False)
class Budget:
    """``follower_cost @ follower <= base + slope @ leader``, because of the ``rows``, for the ``gap`` of its reach."""

    base: float
    slope: Floats
    rows: Bools
    gap: float


def budget_within(follower: FollowerLp, rows: Bools, reach: Reach) -> Budget | None:
    """For responses in which only these rows have a shadow price. None if the follower could not undo the harm.

    The follower's cost is convex in its limits, so it lies below the plane through its values at the corners of a
    box: the range of the last column, by the harm to any one row.
    """
    own = follower.procurement
    harm, amount = np.maximum(own.slope[:, :-1], 0.0) * rows[:, None], own.upper[:-1]
    cost = reach.extra_cost[:-1]
    is_cheap = cost * amount <= CHEAP_SHARE * reach.gap * amount / max(amount.sum(), 1e-9)
    worst = harm.max(axis=0, initial=0.0) * ~is_cheap
    most_harm = _knapsack(worst, cost, amount, reach.gap)
    limit = np.where(rows, own.limit - harm @ (amount * is_cheap), np.inf)
    ends = sorted({float(own.lower[-1]), float(own.upper[-1])})
    corners = [follower.alone(limit - own.slope[:, -1] * end - extra) for extra in (0.0, most_harm) for end in ends]
    if len(found := [corner for corner in corners if corner is not None]) < len(corners):
        return None
    unharmed, harmed = np.split(np.array([corner.cost for corner in found]), 2)
    per_state = (unharmed[-1] - unharmed[0]) / (ends[-1] - ends[0] or 1.0)
    per_harm = (harmed - unharmed).max() / (most_harm or 1.0)
    priced = np.any([corner.shadow_prices > 0 for corner in found], axis=0)
    return Budget(unharmed[0] - per_state * ends[0], np.append(per_harm * worst, per_state), priced, reach.gap)


def _knapsack(value: Floats, cost: Floats, amount: Floats, capacity: float) -> float:
    useful = np.flatnonzero(value * amount > 0)
    order = useful[np.argsort(cost[useful] / value[useful])]
    spent, gained = (np.append(0.0, np.cumsum((own * amount)[order])) for own in (cost, value))
    return float(np.interp(capacity, spent, gained))
