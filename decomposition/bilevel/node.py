"""A part of the search space of a problem in blocks, with what pricing has proven about it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from decomposition.bilevel.conflicts import Conflict
from decomposition.bilevel.search import Frontier, Region
from decomposition.problem import Floats, Ints
from decomposition.sealed import Sealed


@dataclass(frozen=True, eq=False)
class Duals:
    """The master's prices, each block's cost at them, and the bound that they prove."""

    prices: Floats
    mix_costs: Floats
    bound: float


@dataclass(kw_only=True)
class Node:
    """By block: its region, its frontier, and a floor under its cost at the prices ``priced_at``.

    The blocks' exchanges stand end to end in ``priced_at``, ``least`` and ``most``; ``owner`` gives their blocks.
    A frontier is still to be cut to its block's entry in ``narrowed``, which the next worker to read it does.
    """

    regions: dict[int, Region]
    frontiers: list[Sealed[Frontier]]
    floors: Floats
    owner: Ints
    priced_at: Floats
    least: Floats
    most: Floats
    narrowed: dict[int, Region] = field(default_factory=dict)
    bound: float = -math.inf
    gap_when_tightened: float = math.inf
    is_priced_in_full: bool = True
    duals: Duals | None = None
    conflicts: dict[int, Conflict] = field(default_factory=dict)

    def shifts(self, prices: Floats) -> Floats:
        """For each block, the least by which any response's cost changes on the way to these prices."""
        change = prices - self.priced_at
        most_saved = np.maximum(change * self.least, change * self.most)
        return -np.bincount(self.owner, most_saved, len(self.floors)).astype(float)

    def child(self, narrower: dict[int, Region]) -> "Node | None":
        """The part of this node within these regions; None if that is empty."""
        regions, narrowed = dict(self.regions), dict(self.narrowed)
        for index, region in narrower.items():
            if (shared := region.within(regions.get(index, Region()))) is None:
                return None
            regions[index], narrowed[index] = shared, narrowed.get(index, Region()).within(region) or region
        own: dict[str, Any] = {name: getattr(self, name).copy() for name in ("frontiers", "floors", "priced_at")}
        return replace(self, regions=regions, narrowed=narrowed, duals=None, conflicts={}, **own)
