"""The system as the arrays that workers see. Without a network, it has one bus and no branch."""

from dataclasses import dataclass

import numpy as np

from coordination.units.physical import KW_PER_MW, ByUnit
from coordination.units.storage import Storage
from decomposition.problem import Bools, Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Plants(ByUnit):
    """By generator. ``profile`` is its column among the system's ``factors``."""

    max_mw: Floats
    outage_rate: Floats
    repair_hours: Floats
    bus: Ints
    profile: Ints
    candidate: Bools


@dataclass(frozen=True, eq=False, kw_only=True)
class Stores(ByUnit):
    """By store. ``planned`` has the deviation at each hour's end, by store and hour.

    ``number`` is a store's place in the user's table, so that it meets the same draws in every variant.
    """

    number: Ints
    storage: Storage
    planned: Floats
    on_probability: Floats
    aversion: Floats
    bus: Ints
    candidate: Bools

    @property
    def discharge_mw(self) -> Floats:
        return self.storage.discharge_room_kw[:, 0] / KW_PER_MW

    @property
    def planned_mwh(self) -> Floats:
        return (self.storage.baseline_soc + self.planned) * self.storage.capacity_kwh[:, None] / KW_PER_MW


@dataclass(frozen=True, eq=False, kw_only=True)
class System:
    """``factors`` is by hour and profile, and ``flow_per_mw`` by rated branch and bus. ``day`` counts from 0."""

    load_mw: Floats
    day: Ints
    factors: Floats
    load_share: Floats
    flow_per_mw: Floats
    rating_mw: Floats
    plants: Plants

    @property
    def day_starts(self) -> Ints:
        return np.flatnonzero(np.diff(self.day, prepend=-1))

    def at_buses(self, bus: Ints) -> Floats:
        """By unit and bus."""
        return 1.0 * (bus[:, None] == np.arange(len(self.load_share)))

    def net_load_mw(self, plants: Plants) -> Floats:
        """Less the expected output of those of the plants that follow a profile."""
        following = plants.take(plants.profile > 0)
        return self.load_mw - self.factors[:, following.profile] @ (following.max_mw * (1 - following.outage_rate))
