"""The TSO's problem over one look-ahead window, in Pyomo: (3) and (4), less the feeders' own blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from coordination.studies.tso_dso.feeder import MILLI
from coordination.studies.tso_dso.feeder_blocks import FeederBlock
from coordination.studies.tso_dso.market import Market, per_mw
from coordination.studies.tso_dso.system_state import Schedule, SystemState
from decomposition.problem import Floats, Ints
from networks import builders
from networks.grid import Complexes
from networks.linearization import LinearFlows
from networks.sensitivities import tightened

# A limit gives way only where shedding this many MW would not buy one MVA, or one MILLI of squared voltage.
WAIVER_IN_SHED_MW = 50.0
# Dispatched voltages have no cost of their own, and without one the LP would pick any extreme profile.
SETPOINT_COST_PER_MILLI = 1e-3


@dataclass(frozen=True, eq=False)
class IntervalModel:
    """One interval as linearized: the transmission level's ``flows`` at the AC state ``around``, and the feeders.

    ``watched`` lists the polygon sides that are rows, and ``margins`` tighten the limits, by element of
    ``LimitRows``. Generators stay within ``radius_mw`` and ``radius_vs`` of that state. Without blocks, feeders stay
    in it.
    """

    index: int
    around: SystemState
    flows: LinearFlows
    watched: Ints
    radius_mw: float
    margins: Floats
    radius_vs: float
    blocks: Sequence[FeederBlock] = ()

    @property
    def imports_mva(self) -> Complexes:
        """By feeder, with every block at zero."""
        return np.array([source.import_mva for source in self.blocks or self.around.points])

    @cached_property
    def ties(self) -> dict[int, float]:
        """For each feeder whose block follows the voltage, the vs at a rise of zero."""
        return {feeder: block.bus_vs for feeder, block in enumerate(self.blocks) if block.follows_voltage}


def build_window(market: Market, window: Sequence[IntervalModel], previous: Schedule) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel()
    model.t = pyo.Block([interval.index for interval in window])
    for interval in window:
        block = model.t[interval.index]
        builders.add_voltages(block, market.grid)
        builders.add_generators(block, market.grid, market.curves)
        builders.add_trust_region(block, market.grid, interval.around.schedule.p_mw, interval.radius_mw)
        add_reserves(block, market)
        add_last_resort(block, market, interval)
        add_voltage_control(block, market, interval)
        add_power_balance(block, market, interval)
        add_network_limits(block, market, interval)
        add_voltage_ties(block, market, interval)
    add_ramp_limits(model, market, previous)
    minimise_operating_cost(model, market)
    return model


def add_reserves(block: pyo.Block, market: Market) -> None:
    reserves = list(market.settings.transmission.reserves.values())
    block.reserve_mw = pyo.Var(range(len(reserves)), bounds=lambda _, unit: (0.0, reserves[unit].max_mw))
    block.reserve_cost = pyo.Expression(
        expr=sum(unit.price_per_mwh * block.reserve_mw[k] for k, unit in enumerate(reserves))
    )


def add_last_resort(block: pyo.Block, market: Market, interval: IntervalModel) -> None:
    """Shedding, curtailing, and tripping a generator below its ramp limit."""
    load, own = market.load_mva(interval.index).real, market.generation_mva(interval.index).real
    block.shed_mw = pyo.Var(np.flatnonzero(load > 0).tolist(), bounds=lambda _, bus: (0.0, load[bus]))
    block.curtailed_mw = pyo.Var(np.flatnonzero(own > 0).tolist(), bounds=lambda _, bus: (0.0, own[bus]))
    ramped = market.settings.transmission.ramp_share_per_hour is not None
    block.tripped_mw = pyo.Var(range(len(market.grid.generators) * ramped), within=pyo.NonNegativeReals)
    prices = market.settings.last_resort
    cut = pyo.quicksum(block.curtailed_mw.values()) + pyo.quicksum(block.tripped_mw.values())
    shed = pyo.quicksum(block.shed_mw.values())
    block.last_resort_cost = pyo.Expression(expr=prices.shed_price_per_mwh * shed + prices.curtail_price_per_mwh * cut)


def add_voltage_control(block: pyo.Block, market: Market, interval: IntervalModel) -> None:
    """Scheduled: each generator does as in the AC state, holding its set point or else its reactive limit."""
    units, flow = market.grid.generators, interval.around.flow
    dispatched = market.settings.transmission.voltage_control == "dispatched"
    regulating = np.flatnonzero(units.regulates).tolist()
    for unit in np.flatnonzero(~units.regulates).tolist():
        block.q_mvar[unit].fix(units.q_mvar[unit], skip_validation=True)
    block.moved = pyo.Var(regulating * dispatched, within=pyo.NonNegativeReals)
    if dispatched:
        away = [
            MILLI * (block.vs[bus] - vm**2) for bus, vm in zip(units.bus.tolist(), units.vm_pu.tolist(), strict=True)
        ]
        block.moved_either_way = pyo.Constraint(
            regulating, (1, -1), rule=lambda _, unit, way: block.moved[unit] >= way * away[unit]
        )
        if interval.radius_vs < np.inf:
            for bus in units.bus[regulating].tolist():
                block.vs[bus].bounds = (
                    flow.voltages.vs[bus] - interval.radius_vs,
                    flow.voltages.vs[bus] + interval.radius_vs,
                )
        return
    assert flow.at_limit is not None
    limit = np.where(flow.at_limit[units.bus] > 0, units.max_q_mvar, units.min_q_mvar)
    for unit, bus in zip(regulating, units.bus[regulating].tolist(), strict=True):
        if flow.held[bus]:
            block.vs[bus].fix(flow.voltages.vs[bus])
            block.q_mvar[unit].bounds = (None, None)
        else:
            block.q_mvar[unit].fix(limit[unit])


def add_power_balance(block: pyo.Block, market: Market, interval: IntervalModel) -> None:
    """(4b) to (4d). The blocks add their change of import to these rows."""
    load, own = market.load_mva(interval.index), market.generation_mva(interval.index)
    imports = market.grid.at_buses(market.feeder_buses, interval.imports_mva)
    supply_p, supply_q = builders.generator_supply(block, market.grid)
    terms = [(bus, power, 1.0) for bus, power in enumerate((own - load - imports).tolist())]
    terms += [(bus, 1 + 0j, block.reserve_mw[unit]) for unit, bus in enumerate(market.reserve_buses.tolist())]
    for variables, power in ((block.shed_mw, per_mw(load).tolist()), (block.curtailed_mw, (-per_mw(own)).tolist())):
        terms += [(bus, power[bus], variable) for bus, variable in variables.items()]
    for bus, power, amount in terms:
        supply_p[bus], supply_q[bus] = supply_p[bus] + power.real * amount, supply_q[bus] + power.imag * amount
    builders.add_power_balance(block, market.grid, interval.flows, supply_p, supply_q)


def add_network_limits(block: pyo.Block, market: Market, interval: IntervalModel) -> None:
    grid = tightened(market.grid, interval.margins)
    free = np.array([bus for bus, vs in block.vs.items() if not vs.fixed], dtype=np.int64)
    block.overload_mva = pyo.Var(pyo.NonNegativeIntegers, dense=False, within=pyo.NonNegativeReals)
    block.voltage_excess = pyo.Var(free.tolist(), within=pyo.NonNegativeReals)
    builders.add_voltage_limits(block, grid, free, lambda bus: block.voltage_excess[bus] / MILLI)
    builders.add_branch_limits(block, grid, interval.flows, interval.watched, lambda branch: block.overload_mva[branch])
    builders.add_angle_limits(
        block, grid, lambda branch: block.overload_mva[branch] / abs(grid.branches.y_mutual[branch])
    )


def add_voltage_ties(block: pyo.Block, market: Market, interval: IntervalModel) -> None:
    """(4e). Each block subtracts its rise from its row. A miss means that the block's range was too narrow."""
    block.tie_miss = pyo.Var(list(interval.ties), (1, -1), within=pyo.NonNegativeReals)

    def tie(_: pyo.Block, feeder: int) -> Any:
        miss = block.tie_miss[feeder, 1] - block.tie_miss[feeder, -1]
        return MILLI * block.vs[int(market.feeder_buses[feeder])] + miss == MILLI * interval.ties[feeder]

    block.tie = pyo.Constraint(list(interval.ties), rule=tie)


def add_ramp_limits(model: pyo.ConcreteModel, market: Market, previous: Schedule) -> None:
    """(3h) and (3i), from the last binding interval on."""
    transmission, hours = market.settings.transmission, market.hours
    ramps = (transmission.ramp_share_per_hour or 0.0) * hours * np.abs(market.grid.generators.max_p_mw)
    p_before, reserve_before = previous.p_mw.tolist(), previous.reserve_mw.tolist()
    for block in model.t.values():
        block.ramp, block.reserve_ramp = pyo.ConstraintList(), pyo.ConstraintList()
        for unit, tripped in block.tripped_mw.items():
            block.ramp.add((-ramps[unit], block.p_mw[unit] - p_before[unit] + tripped, ramps[unit]))
        for unit, reserve in enumerate(transmission.reserves.values()):
            if reserve.ramp_mw_per_hour is not None:
                ramp = reserve.ramp_mw_per_hour * hours
                block.reserve_ramp.add((-ramp, block.reserve_mw[unit] - reserve_before[unit], ramp))
        p_before, reserve_before = list(block.p_mw.values()), list(block.reserve_mw.values())


def minimise_operating_cost(model: pyo.ConcreteModel, market: Market) -> None:
    shed_price = market.settings.last_resort.shed_price_per_mwh
    for block in model.t.values():
        waivers = (block.overload_mva, block.voltage_excess, block.tie_miss)
        penalties = WAIVER_IN_SHED_MW * shed_price * sum(pyo.quicksum(waiver.values()) for waiver in waivers)
        block.penalty = pyo.Expression(expr=penalties + SETPOINT_COST_PER_MILLI * pyo.quicksum(block.moved.values()))
    costs = (b.generation_cost + b.reserve_cost + b.last_resort_cost + b.penalty for b in model.t.values())
    model.cost = pyo.Objective(expr=market.hours * pyo.quicksum(costs))


def by_index(variables: pyo.Var, count: int) -> Floats:
    """A solved variable with only some of the indices below ``count``, as an array."""
    values = np.zeros(count)
    values[list(variables.keys())] = np.maximum(builders.values_of(variables), 0.0)
    return values
