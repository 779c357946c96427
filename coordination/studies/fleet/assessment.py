"""What a schedule would really do: its risks and costs over simulated days."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from coordination.quantiles import mean_with_interval
from coordination.studies.fleet.schedule import Schedule
from coordination.units.simulation import CONSTRAINTS, play
from decomposition.problem import Floats, Ints

UNIT_INTERVALS_SIMULATED = 10_000_000
FEWEST_DRAWS, MOST_DRAWS = 20, 1000
UNITS_AT_A_TIME = 2000
FALSE_ALARM = 1e-3


@dataclass(frozen=True, eq=False)
class Assessment:
    """``indices`` has each index's mean and 95% interval. ``risks`` has a row per kind of chance constraint."""

    draws: int
    indices: dict[str, tuple[float, float, float]]
    risks: pd.DataFrame
    not_served_kwh: Floats


def assess(schedule: Schedule) -> Assessment:
    fleet, inputs = schedule.fleet, schedule.fleet.inputs
    settings, units = inputs.settings, inputs.units
    draws = settings.simulation.draws or min(
        max(UNIT_INTERVALS_SIMULATED // schedule.charge_kw.size, FEWEST_DRAWS), MOST_DRAWS
    )
    # Not the stream of the generated units; and the same for every model, so that they meet the same days.
    rng = np.random.default_rng([settings.seed, 1])
    parts = np.array_split(np.arange(len(units)), math.ceil(len(units) / UNITS_AT_A_TIME))
    storage = fleet.units.limits.storage
    played = [
        play(
            units.take(part),
            storage.take(part),
            settings.behaviour,
            schedule.charge_kw[part],
            schedule.discharge_kw[part],
            draws,
            rng,
        )
        for part in parts
    ]
    shares = [len(part) / len(units) for part in parts]
    gamma, risks = settings.risk.gamma, []
    for name in CONSTRAINTS:
        rates = np.average([part.rates[name] for part in played], axis=0, weights=shares)
        risks.append(_risk(name, rates, np.concatenate([part.broken[name] for part in played]), draws, gamma))
    risks.append(_balance_risk(schedule, draws, rng))
    if settings.reserve.kind != "none":
        risks.append(_availability_risk(schedule, draws, rng))
    not_served = np.sum([part.not_served_kwh for part in played], axis=0)
    penalty = settings.simulation.penalty_share * not_served @ np.abs(inputs.price_per_kwh)
    by_draw = {
        "lorp": np.average([part.lorp for part in played], axis=0, weights=shares),
        "erns_kwh": not_served.sum(axis=1),
        "real_time_penalty": penalty,
        "total_cost": schedule.cost + penalty,
    }
    columns = ["constraint", "gamma", "rate", "rate_low", "rate_high", "worst_rate", "count", "count_above_gamma"]
    indices = {name: mean_with_interval(values) for name, values in by_draw.items()}
    return Assessment(draws, indices, pd.DataFrame(risks, columns=columns), not_served.mean(axis=0))


def _risk(name: str, rates: Floats, broken: Ints, draws: int, gamma: float) -> tuple[object, ...]:
    """The worst of a million constraints looks bad by luck, so each is tested against gamma with that in mind."""
    mean, low, high = mean_with_interval(rates)
    as_many_by_luck = special.bdtrc(np.arange(draws + 1) - 1, draws, gamma)
    above = int((as_many_by_luck[broken] < FALSE_ALARM / broken.size).sum())
    return name, gamma, mean, max(low, 0.0), high, broken.max() / draws, broken.size, above


def _balance_risk(schedule: Schedule, draws: int, rng: np.random.Generator) -> tuple[object, ...]:
    """(9): the planned import and the PV that may be used fall short of the real load."""
    fleet, inputs = schedule.fleet, schedule.fleet.inputs
    system, baseline = inputs.settings.system, fleet.units.limits.storage.baseline_kw
    shape, short = (draws, baseline.shape[1]), []
    load = inputs.load_kw * (1 + system.load_error * rng.standard_normal(shape))
    pv = inputs.pv_kw * (1 + system.pv_error * rng.standard_normal(shape))
    spare = schedule.import_kw + pv - load - (schedule.charge_kw - schedule.discharge_kw).sum(axis=0)
    for row in spare:
        drawn = baseline * inputs.settings.behaviour.baseline_factor(rng.random(baseline.shape))
        short.append(drawn.sum(axis=0) > row + 1e-6)
    return _risk("balance", np.mean(short, axis=1), np.sum(short, axis=0), draws, inputs.settings.risk.gamma)


def _availability_risk(schedule: Schedule, draws: int, rng: np.random.Generator) -> tuple[object, ...]:
    """(16a): a unit is asked to discharge while it is off, and its reserve fails too."""
    fleet, asked = schedule.fleet, schedule.discharge_kw > 1e-6
    broken, rates = np.zeros(asked.shape, dtype=np.int32), []
    for _ in range(draws):
        lost = asked & (rng.random(asked.shape) > fleet.on_probability) & (rng.random(asked.shape) > fleet.reliability)
        broken += lost
        rates.append(lost.mean())
    return _risk("availability", np.array(rates), broken, draws, fleet.inputs.settings.risk.gamma)
