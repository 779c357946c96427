"""Table I: every kind of unit as one generic store, measured from what it would do anyway."""

from dataclasses import dataclass

import numpy as np

from coordination.units.physical import ByUnit, Units
from decomposition.problem import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Storage(ByUnit):
    """Arrays by unit, or by unit and interval. A state of charge is the one at the interval's end.

    A unit's *deviation* is its state of charge less ``baseline_soc``. Charging and discharging are power on top
    of ``baseline_kw``, which may range from ``lowest_kw`` to ``highest_kw``. Each interval, (1a):

        deviation = kept * deviation before + soc_per_charge_kw * charge - soc_per_discharge_kw * discharge - leak
    """

    hours: float
    capacity_kwh: Floats
    kept: Floats
    leak: Floats
    soc_per_charge_kw: Floats
    soc_per_discharge_kw: Floats
    max_step: Floats
    baseline_soc: Floats
    room_above: Floats
    room_below: Floats
    baseline_kw: Floats
    highest_kw: Floats
    lowest_kw: Floats

    def __len__(self) -> int:
        return len(self.kept)

    @property
    def charge_room_kw(self) -> Floats:
        return np.maximum(self.highest_kw - self.baseline_kw, 0.0)

    @property
    def discharge_room_kw(self) -> Floats:
        return np.maximum(self.baseline_kw - self.lowest_kw, 0.0)

    def inflow(self, charge_kw: Floats, discharge_kw: Floats) -> Floats:
        """What these powers add to the state of charge in an interval."""
        return self.soc_per_charge_kw[:, None] * charge_kw - self.soc_per_discharge_kw[:, None] * discharge_kw

    def powers_for(self, inflow: Floats) -> tuple[Floats, Floats]:
        """The charging and the discharging that give this inflow, whatever their limits."""
        gain, loss = self.soc_per_charge_kw[:, None], self.soc_per_discharge_kw[:, None]
        return np.maximum(inflow, 0.0) / gain, np.maximum(-inflow, 0.0) / loss

    def resting(self, deviation: Floats) -> Floats:
        """Where these deviations are after an interval without any inflow."""
        return self.kept[:, None] * deviation - self.leak[:, None]

    def deviation(self, charge_kw: Floats, discharge_kw: Floats) -> Floats:
        """(1a), from a deviation of zero."""
        deviation = self.inflow(charge_kw, discharge_kw) - self.leak[:, None]
        for interval in range(1, deviation.shape[1]):
            deviation[:, interval] += self.kept * deviation[:, interval - 1]
        return deviation

    def one_way(self, charge_kw: Floats, discharge_kw: Floats) -> tuple[Floats, Floats]:
        """The same states of charge without charging and discharging at once. No power rises."""
        return self.powers_for(self.inflow(charge_kw, discharge_kw))


def as_storage(units: Units, clock_hours: Floats, hours: float, outdoor_c: Floats) -> Storage:
    """``clock_hours`` is the time of day at which each interval starts."""
    cools, is_car = units.cools, units.kind == "ev"
    band = units.max_temp_c - units.min_temp_c
    lost = -np.expm1(-hours / (units.resistance_c_per_kw * units.capacitance_kwh_per_c))
    kw_per_degree = 1 / (units.cop * units.resistance_c_per_kw)
    capacity = np.where(cools, hours * band * kw_per_degree / lost, units.capacity_kwh)
    kept = np.where(cools, 1 - lost, (1 - np.nan_to_num(units.self_discharge_per_hour)) ** hours)

    plugged, at_end, progress, stay = _plugged(units, clock_hours, hours)
    plugged, at_end = (np.where(is_car[:, None], share, 1.0) for share in (plugged, at_end))
    to_add = np.nan_to_num(units.target_soc - units.initial_soc)
    steady_kw = np.nan_to_num(to_add * capacity / units.charge_efficiency)[:, None] / stay
    cooling_kw = np.maximum(outdoor_c - units.setpoint_c[:, None], 0.0) * kw_per_degree[:, None]

    def by_kind(cooler: Floats | float, store: Floats) -> Floats:
        return np.where(cools, cooler, store)[:, None]

    baseline_soc = by_kind((units.max_temp_c - units.setpoint_c) / band, units.initial_soc) + to_add[:, None] * progress
    return Storage(
        hours=hours,
        capacity_kwh=capacity,
        kept=kept,
        # A thermostat makes up its own losses; a battery does not.
        leak=np.where(cools, 0.0, (1 - kept) * units.initial_soc),
        soc_per_charge_kw=hours * np.where(cools, 1.0, units.charge_efficiency) / capacity,
        soc_per_discharge_kw=hours / np.where(cools, 1.0, units.discharge_efficiency) / capacity,
        max_step=np.where(cools, hours * units.max_change_c_per_hour / band, np.inf),
        baseline_soc=baseline_soc,
        # A car leaves with exactly its target, so it has no room while it is away.
        room_above=at_end * np.maximum(by_kind(1.0, units.max_soc) - baseline_soc, 0.0),
        room_below=at_end * np.maximum(baseline_soc - by_kind(0.0, units.min_soc), 0.0),
        baseline_kw=np.where(cools[:, None], cooling_kw, plugged * steady_kw),
        # In cool weather a room is below its set point by an unknown amount, so it is not cooled further.
        highest_kw=plugged * by_kind(units.rated_kw, units.charge_kw) * ~(cools[:, None] & (cooling_kw == 0)),
        lowest_kw=plugged * by_kind(np.nan_to_num(units.min_kw), -units.discharge_kw),
    )


def battery_storage(batteries: Units, hours: float) -> Storage:
    """A battery is the same at all times, so the arrays by interval have one column."""
    return as_storage(batteries, np.zeros(1), hours, np.zeros(1))


def stay_hours(units: Units) -> Floats:
    return (units.departure_hour - units.arrival_hour) % 24


def _plugged(units: Units, clock_hours: Floats, hours: float) -> tuple[Floats, Floats, Floats, Floats]:
    """By interval: the share that a car is plugged in; 1 if it is at the end; its stay's progress; its length."""
    start = (clock_hours - np.nan_to_num(units.arrival_hour)[:, None]) % 24
    stay = np.nan_to_num(stay_hours(units), nan=1.0)[:, None] + 0 * start
    jumps = (np.diff(clock_hours) - hours + 12) % 24 - 12
    for last in np.flatnonzero(np.abs(jumps) > 1e-6).tolist():
        # A stay that spans a clock change is shorter or longer than the clock says.
        since = hours * (np.arange(len(clock_hours)) - last - 1)
        at_change = np.where(start[:, [last]] + hours > 24, start[:, [last]] - 24, start[:, [last]]) + hours
        real = stay - jumps[last]
        within = (at_change < np.minimum(stay, real)) & (since > -at_change - hours) & (since < real - at_change)
        start, stay = np.where(within, (at_change + since) % 24, start), np.where(within, real, stay)
    end = start + hours
    plugged = (np.clip(stay - start, 0.0, hours) + np.clip(end - 24, 0.0, stay)) / hours
    end = np.where(end > 24, end - 24, end)
    return plugged, 1.0 * (end < stay - 1e-9), np.minimum(end / stay, 1.0), stay
