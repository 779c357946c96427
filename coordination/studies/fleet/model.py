"""The dispatch problem (11): the units, and the balance that they share."""

from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo

from coordination.quantiles import robust_factor
from coordination.studies.fleet.groups import PricedUnits
from coordination.studies.fleet.inputs import FleetInputs
from coordination.units.limits import Model, limits_of
from coordination.units.statement import add_unit
from coordination.units.storage import as_storage
from decomposition.problem import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class FleetModel:
    """Series are by interval. ``demand_kw`` is the load and baseline less PV, and the reserve for their errors.

    ``reliability`` is that of the reserve behind each unit in each interval, and 0 where there is none.
    """

    inputs: FleetInputs
    model: Model
    units: PricedUnits
    on_probability: Floats
    reliability: Floats
    demand_kw: Floats
    margin_kw: Floats

    @property
    def max_import_kw(self) -> Floats:
        """The limit, or where there is none more than the fleet could draw: the master must be bounded."""
        most = np.maximum(self.demand_kw + self.inputs.pv_kw, 0.0) + self.units.limits.max_charge_kw.sum(axis=0) + 1.0
        return np.minimum(self.inputs.import_limit_kw, most)

    @property
    def min_import_kw(self) -> float:
        return -self.inputs.size * self.inputs.settings.system.export_limit_kw


def build_model(inputs: FleetInputs, model: Model) -> FleetModel:
    settings, units, hours = inputs.settings, inputs.units, inputs.hours
    clock, gamma, fleet = inputs.profiles.clock_hours, settings.risk.gamma, settings.fleet
    storage = as_storage(units, clock, hours, inputs.outdoor_c)
    limits = limits_of(units, storage, settings.behaviour, model, gamma, inputs.margin)
    if fleet.dispatch == "peak":
        in_peak = (clock - fleet.peak_from_hour) % 24 < ((fleet.peak_to_hour - fleet.peak_from_hour) % 24 or 24)
        limits = replace(limits, max_discharge_kw=limits.max_discharge_kw * in_peak)

    on_probability = np.minimum(np.outer(units.on_probability, inputs.on_factor), 1.0)
    # (16a): the reliability at which unit and reserve both fail with probability gamma.
    needed = np.maximum(1 - gamma / np.maximum(1 - on_probability, 1e-12) - 1e-12, 0.0)
    reliability = {"none": 0 * needed, "deterministic": 1.0 * (needed > 0), "probabilistic": needed}[
        settings.reserve.kind
    ]
    reserve_price = settings.reserve.price_per_kwh * reliability**settings.reserve.price_exponent * (reliability > 0)
    limited = settings.reserve.max_kw is not None or settings.reserve.ramp_kw_per_hour is not None

    errors = (settings.system.load_error * inputs.load_kw, settings.system.pv_error * inputs.pv_kw)
    baseline_variance = np.square(settings.behaviour.baseline_error * storage.baseline_kw).sum(axis=0)
    error_std_kw = np.sqrt(np.square(errors).sum(axis=0) + baseline_variance)
    margin_kw = error_std_kw * (0.0 if model == "M1" else robust_factor("normal", gamma))
    return FleetModel(
        inputs=inputs,
        model=model,
        units=PricedUnits(
            limits=limits,
            charge_cost=hours * units.charge_price_per_kwh[:, None] + 0 * reserve_price,
            discharge_cost=hours * (units.discharge_price_per_kwh[:, None] + reserve_price),
            backed=reliability > 0 if limited and settings.reserve.kind != "none" else None,
        ),
        on_probability=on_probability,
        reliability=reliability,
        demand_kw=inputs.load_kw + storage.baseline_kw.sum(axis=0) - inputs.pv_kw + margin_kw,
        margin_kw=margin_kw,
    )


def build_system(fleet: FleetModel, *, with_units: bool, least_shortfall: bool = False) -> pyo.ConcreteModel:
    """The whole problem; or, without the units, the master to whose ``shared`` rows their groups add."""
    model = pyo.ConcreteModel()
    model.times = pyo.RangeSet(0, len(fleet.demand_kw) - 1)
    model.unit = pyo.Block(
        range(len(fleet.units) * with_units), rule=lambda block, k: add_unit(block, fleet.units.limits, k)
    )
    add_balance(model, fleet, least_shortfall)
    if fleet.units.backed is not None:
        add_reserve(model, fleet)
    if least_shortfall:
        model.cost = pyo.Objective(expr=fleet.inputs.hours * pyo.quicksum(model.shortfall_kw.values()))
    else:
        minimise_cost(model, fleet)
    return model


def shared_rows(model: pyo.ConcreteModel) -> list[pyo.Constraint]:
    """In the order of a group's exchange."""
    return [*model.balance.values(), *(model.covered.values() if model.component("covered") else ())]


def add_balance(model: pyo.ConcreteModel, fleet: FleetModel, least_shortfall: bool) -> None:
    """(10) and (12e). Only PV may be spilled: as an inequality, (12e) would dump power bought at a negative price."""
    most, unlimited = (
        fleet.max_import_kw,
        np.maximum(fleet.demand_kw, 0.0) + fleet.units.limits.max_charge_kw.sum(axis=0),
    )
    model.import_kw = pyo.Var(model.times, bounds=lambda _, t: (fleet.min_import_kw, most[t]))
    model.curtailed_kw = pyo.Var(model.times, bounds=lambda _, t: (0.0, fleet.inputs.pv_kw[t]))
    model.shortfall_kw = pyo.Var(model.times, bounds=lambda _, t: (0.0, unlimited[t] * least_shortfall))

    def balance(_: pyo.ConcreteModel, t: int) -> object:
        response = pyo.quicksum(unit.discharge_kw[t] - unit.charge_kw[t] for unit in model.unit.values())
        return model.import_kw[t] - model.curtailed_kw[t] + model.shortfall_kw[t] + response == float(
            fleet.demand_kw[t]
        )

    model.balance = pyo.Constraint(model.times, rule=balance)


def add_reserve(model: pyo.ConcreteModel, fleet: FleetModel) -> None:
    """(15): the reserve equals the discharge of the units that it backs."""
    reserve, backed, inputs = fleet.inputs.settings.reserve, fleet.units.backed, fleet.inputs
    assert backed is not None
    most = (
        float(fleet.units.limits.max_discharge_kw.sum(axis=0).max())
        if reserve.max_kw is None
        else inputs.size * reserve.max_kw
    )
    model.reserve_kw = pyo.Var(model.times, bounds=(0.0, most))
    model.covered = pyo.Constraint(
        model.times,
        rule=lambda _, t: (
            model.reserve_kw[t] - pyo.quicksum(unit.discharge_kw[t] for k, unit in model.unit.items() if backed[k, t])
            == 0
        ),
    )
    if reserve.ramp_kw_per_hour is not None:
        ramp = inputs.size * inputs.hours * reserve.ramp_kw_per_hour
        model.reserve_ramp = pyo.Constraint(
            model.times, rule=lambda _, t: (-ramp, model.reserve_kw[t] - (model.reserve_kw[t - 1] if t else 0.0), ramp)
        )


def minimise_cost(model: pyo.ConcreteModel, fleet: FleetModel) -> None:
    """(6) and (7), with the reserve's price in the cost of discharging."""
    prices = (fleet.inputs.hours * fleet.inputs.price_per_kwh).tolist()
    charging, discharging = fleet.units.charge_cost, fleet.units.discharge_cost
    incentives = (
        float(charging[k, t]) * unit.charge_kw[t] + float(discharging[k, t]) * unit.discharge_kw[t]
        for k, unit in model.unit.items()
        for t in model.times
    )
    model.cost = pyo.Objective(
        expr=pyo.quicksum(prices[t] * model.import_kw[t] for t in model.times) + pyo.quicksum(incentives)
    )
