"""Schedule the stores, lay out the variants of the system, and simulate them."""

from dataclasses import dataclass, replace

import numpy as np

from coordination.quantiles import robust_factor
from coordination.studies.capacity_credit.arbitrage import schedule
from coordination.studies.capacity_credit.inputs import CreditInputs
from coordination.studies.capacity_credit.outages import exact_risk
from coordination.studies.capacity_credit.simulation import Batch, Owners, Shortages, Variant, simulate
from coordination.studies.capacity_credit.system import Plants, Stores
from coordination.study import Run, Unsolved
from decomposition.problem import Floats

WITHOUT, WITH = "without candidates", "with candidates"
STEPS, HEADROOM = 5, 1.5
HOURS_PER_TASK, MOST_OWNER_DAYS_PER_TASK = 1_000_000, 2_000_000


@dataclass(frozen=True, eq=False)
class Adequacy:
    variants: dict[str, Variant]
    shortages: dict[str, Shortages]
    plain: Floats


def solve(inputs: CreditInputs, run: Run) -> Adequacy | Unsolved:
    """The samples are cut into the same batches on any number of workers."""
    settings, system, rules = inputs.settings, inputs.system, inputs.settings.availability
    variants, total = _variants(inputs, run), settings.samples.count
    owners = Owners(
        len(inputs.batteries), robust_factor("normal", rules.gamma), rules.contraction_std, rules.memory_hours
    )
    size = min(
        HOURS_PER_TASK // len(system.day), MOST_OWNER_DAYS_PER_TASK // ((system.day[-1] + 1) * max(owners.count, 1))
    )
    batches = [
        Batch(
            system=system,
            variants=list(variants.values()),
            owners=owners,
            samples=int(min(size, total - first)),
            seed=[settings.seed, first],
            deadline=run.deadline,
        )
        for first in range(0, total, size)
    ]
    done = [own for own in run.pool.map(simulate, batches) if own]
    if sum(len(own.plain) for own in done) < 2:
        return Unsolved("stopped", "The time ran out before any samples were complete.")
    shortages = {name: _joined([own.variants[k] for own in done]) for k, name in enumerate(variants)}
    return Adequacy(variants, shortages, np.vstack([own.plain for own in done]))


def _joined(parts: list[Shortages]) -> Shortages:
    hours, energy_mwh, events = (
        np.vstack([getattr(own, name) for own in parts]) for name in ("hours", "energy_mwh", "events")
    )
    return Shortages(hours, energy_mwh, events, np.sum([own.by_hour_mwh for own in parts], axis=0))


def _scheduled(inputs: CreditInputs, stores: Stores, plants: Plants, run: Run) -> Stores:
    """Without a price, they trade on the load that these plants leave."""
    price = inputs.system.net_load_mw(plants) if inputs.price is None else inputs.price
    rules = (price, inputs.system.day, inputs.settings.arbitrage.kept_share)
    plans = run.pool.map(schedule, [(stores.storage.take(np.array([k])), *rules) for k in range(len(stores.number))])
    return replace(stores, planned=np.reshape(plans, stores.planned.shape))


def _variants(inputs: CreditInputs, run: Run) -> dict[str, Variant]:
    plants, new, once = inputs.system.plants, inputs.stores.candidate, np.zeros(1)
    existing = _scheduled(inputs, inputs.stores.take(~new), plants.take(~plants.candidate), run)
    if not inputs.nameplate_mw:
        return {WITHOUT: Variant(False, existing, once)}
    stores, steps_mw = (
        _scheduled(inputs, inputs.stores, plants, run),
        np.linspace(0, _most_credit_mw(inputs), STEPS + 1),
    )
    variants = {WITHOUT: Variant(False, existing, -steps_mw), WITH: Variant(True, stores, steps_mw)}
    if inputs.settings.compare and (stores.aversion + 1 - stores.on_probability)[new].any():
        on_probability, aversion = np.where(new, 1.0, stores.on_probability), stores.aversion * ~new
        variants["always available"] = Variant(
            True, replace(stores, on_probability=on_probability, aversion=aversion), once
        )
    if inputs.settings.compare and new.any():
        full = np.where(new[:, None], stores.storage.room_above, stores.planned)
        variants["kept full"] = Variant(True, replace(stores, planned=full), once)
    return variants


def _most_credit_mw(inputs: CreditInputs) -> float:
    """Wind and sun are worth little more than their output in the hours at risk. Finer steps then find their credit."""
    system, plants = inputs.system, inputs.system.plants
    risk, new = exact_risk(system, plants.take(~plants.candidate))[0], plants.take(plants.candidate)
    if len(system.rating_mw) or not risk.any():
        return inputs.nameplate_mw
    unused = 1 - (HEADROOM * risk @ system.factors / risk.sum()).clip(0.05, 1)
    return inputs.nameplate_mw - float(new.max_mw @ unused[new.profile])
