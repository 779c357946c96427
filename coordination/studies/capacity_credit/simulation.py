"""Sequential Monte Carlo, on any worker: all variants of the system meet the same outages and the same owners.

A *lane* is one sample at one extra load. Each has its own clock, and skips the hours in which nothing is short and
its stores are on schedule.
"""

from dataclasses import dataclass

import numpy as np

from coordination.quantiles import lognormal
from coordination.studies.capacity_credit.network import Network
from coordination.studies.capacity_credit.outages import TOLERANCE_MW, available_mw
from coordination.studies.capacity_credit.system import Stores, System
from coordination.units.physical import KW_PER_MW
from decomposition.deadlines import is_past
from decomposition.problem import Bools, Floats, Ints

HOURS_PER_DAY = 24
ON_SCHEDULE_SOC = 1e-6


@dataclass(frozen=True, eq=False)
class Variant:
    """``extra_mw`` are the loads to add in every hour, spread like the load. A negative one is firm capacity."""

    with_candidates: bool
    stores: Stores
    extra_mw: Floats


@dataclass(frozen=True, eq=False)
class Owners:
    """``planned_score`` is the normal score of the contraction that the operator reckons with."""

    count: int
    planned_score: float
    contraction_std: float
    memory_hours: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    system: System
    variants: list[Variant]
    owners: Owners
    samples: int
    seed: list[int]
    deadline: float


@dataclass(frozen=True, eq=False)
class Shortages:
    """By sample and extra load; and at the first extra load, the energy by hour, summed over the samples."""

    hours: Floats
    energy_mwh: Floats
    events: Floats
    by_hour_mwh: Floats


@dataclass(frozen=True, eq=False)
class Simulated:
    """By variant. ``plain`` has by sample the hours and the energy short of the existing generators on one bus."""

    variants: list[Shortages]
    plain: Floats


@dataclass(frozen=True, eq=False)
class _Supply:
    """``total_mw`` is by hour of all samples in a row. ``by_bus_mw`` has the ``tight`` ones, which may be short."""

    total_mw: Floats
    tight: Ints
    by_bus_mw: Floats


def simulate(batch: Batch) -> Simulated | None:
    """None once the time has run out."""
    system, network = batch.system, Network(batch.system, np.empty(0, dtype=np.int64))
    most_mw = {
        side: max(own.extra_mw.max() for own in batch.variants if own.with_candidates == side)
        for side in sorted({own.with_candidates for own in batch.variants})
    }
    parts: dict[bool, list[tuple[Floats, Ints, Floats]]] = {side: [] for side in most_mw}
    for sample, drawn_mw in enumerate(available_mw(system, batch.samples, [*batch.seed, 0])):
        if is_past(batch.deadline):
            return None
        for side, extra_mw in most_mw.items():
            own_mw = drawn_mw[:, 0] + drawn_mw[:, 1] if side else drawn_mw[:, 0]
            tight = _tight_hours(system, network, own_mw, system.load_mw + extra_mw)
            parts[side].append((own_mw.sum(axis=1), sample * len(own_mw) + tight, own_mw[tight]))
    supplies = {side: _Supply(*map(np.concatenate, zip(*own, strict=True))) for side, own in parts.items()}
    short_mw = np.maximum(system.load_mw - supplies[False].total_mw.reshape(batch.samples, -1), 0.0)
    found = [_Lanes(batch, own, supplies[own.with_candidates]).run() for own in batch.variants]
    plain = np.column_stack([(short_mw > TOLERANCE_MW).sum(axis=1), short_mw.sum(axis=1)])
    return None if None in found else Simulated([own for own in found if own], plain)


def _tight_hours(system: System, network: Network, supply_mw: Floats, load_mw: Floats) -> Ints:
    """A day whose least supply serves its highest load has none, since that dispatch can be scaled down."""
    starts = system.day_starts
    doubtful = network.is_short(np.minimum.reduceat(supply_mw, starts), np.maximum.reduceat(load_mw, starts))
    hours = np.flatnonzero(doubtful[system.day])
    return hours[network.is_short(supply_mw[hours], load_mw[hours])]


class _Lanes:
    """``now`` counts the hours of all samples in a row. The stores' arrays are by store and lane."""

    def __init__(self, batch: Batch, variant: Variant, supply: _Supply) -> None:
        self.batch, self.stores, self.supply = batch, variant.stores, supply
        self.network, self.hours = Network(batch.system, variant.stores.bus), len(batch.system.load_mw)
        self.sample, self.step = (own.ravel() for own in np.indices((batch.samples, len(variant.extra_mw))))
        self.extra_mw, self.now = variant.extra_mw[self.step], self.sample * self.hours
        self.deviation, self.discomfort = np.zeros((2, len(variant.stores.bus), len(self.now)))
        self.most_mw = np.array([self.stores.storage.charge_room_kw, self.stores.storage.discharge_room_kw]) / KW_PER_MW
        self.on_schedule, self.last_short = np.ones(len(self.now), dtype=bool), np.full(len(self.now), -2)
        self.totals, self.by_hour_mwh = np.zeros((3, len(self.now))), np.zeros(self.hours)
        rng, shape = (
            np.random.default_rng([*batch.seed, 1]),
            (batch.samples, batch.system.day[-1] + 1, batch.owners.count),
        )
        self.is_on = rng.random(shape, dtype=np.float32)[:, :, variant.stores.number] < variant.stores.on_probability
        # The operator stops at the bound that it reckons with, and the owners at their own.
        self.score = np.maximum(
            rng.standard_normal(shape, dtype=np.float32)[:, :, variant.stores.number], batch.owners.planned_score
        )

    def run(self) -> Shortages | None:
        lanes, tight = np.arange(len(self.now)), np.append(self.supply.tight, self.batch.samples * self.hours)
        while len(lanes):
            if is_past(self.batch.deadline):
                return None
            place = np.searchsorted(tight, self.now[lanes])
            skipped = np.where(self.on_schedule[lanes], tight[place] - self.now[lanes], 0)
            self.now[lanes] += skipped
            self.discomfort[:, lanes] *= np.exp(-(skipped + 1) / self.batch.owners.memory_hours)
            going = self.now[lanes] < (self.sample[lanes] + 1) * self.hours
            lanes, place = lanes[going], place[going]
            self._hour(lanes, place, tight[place] == self.now[lanes])
            self.now[lanes] += 1
        hours, energy_mwh, events = self.totals.reshape(3, self.batch.samples, -1)
        return Shortages(hours, energy_mwh, events, self.by_hour_mwh)

    def _hour(self, lanes: Ints, place: Ints, is_tight: Bools) -> None:
        """In an emergency the stores give what is needed. Otherwise they head for their schedule, (6b) and (6c)."""
        storage, planned, system, now = self.stores.storage, self.stores.planned, self.batch.system, self.now[lanes]
        hour = now % self.hours
        resting = storage.resting(np.where(self.on_schedule[lanes], planned[:, hour - 1], self.deviation[:, lanes]))
        wanted_mw, selling_mw = self._powers_mw(planned[:, hour] - resting)
        supply_mw = np.zeros((len(lanes), len(system.load_share)))
        supply_mw[:, 0], supply_mw[is_tight] = self.supply.total_mw[now], self.supply.by_bus_mw[place[is_tight]]
        load_mw = np.maximum(system.load_mw[hour] + self.extra_mw[lanes], 0.0)
        can_give_mw = self._can_give_mw(lanes, system.day[hour], resting)
        found = self.network.dispatch(supply_mw, load_mw, can_give_mw.T, wanted_mw.T, is_tight)
        emergency = found.shed_mw + found.discharge_mw.sum(axis=1) > TOLERANCE_MW
        given_mw = np.where(emergency, found.discharge_mw.T, selling_mw)
        self.deviation[:, lanes] = reached = resting + KW_PER_MW * storage.inflow(found.charge_mw.T, given_mw)
        self.on_schedule[lanes] = (np.abs(reached - planned[:, hour]) <= ON_SCHEDULE_SOC).all(axis=0)
        self.discomfort[:, lanes] += (found.discharge_mw / np.maximum(self.most_mw[1].T, 1e-12) / HOURS_PER_DAY).T
        short = found.shed_mw > TOLERANCE_MW
        self.totals[:, lanes] += short, short * found.shed_mw, short & (self.last_short[lanes] < now - 1)
        self.last_short[lanes[short]] = now[short]
        np.add.at(self.by_hour_mwh, hour, short * found.shed_mw * (self.step[lanes] == 0))

    def _can_give_mw(self, lanes: Ints, day: Ints, resting: Floats) -> Floats:
        """The more a store was called on lately, the more of its range its owners withhold."""
        storage, today = self.stores.storage, (self.sample[lanes], day)
        mean = self.stores.aversion[:, None] * self.discomfort[:, lanes]
        withheld = lognormal(self.score[today].T, mean, np.minimum(self.batch.owners.contraction_std, mean))
        floor = withheld * (storage.room_above + storage.room_below) - storage.room_below
        return self.is_on[today].T * self._powers_mw(floor - resting)[1]

    def _powers_mw(self, inflow: Floats) -> Floats:
        """The charging and the discharging that come nearest to this inflow."""
        return np.minimum(np.array(self.stores.storage.powers_for(inflow)) / KW_PER_MW, self.most_mw)
