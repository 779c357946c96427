"""pandapower networks into the grid model. pandapower itself works out switches, taps and admittances."""

import copy
from collections import Counter
from collections.abc import Iterable
from itertools import compress
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.auxiliary import _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors

from decomposition.errors import InputError
from decomposition.problem import Floats, Ints
from networks.grid import Branches, Complexes, Generators, Grid

Net = Any  # a pandapowerNet

DEFAULT_MIN_VM_PU, DEFAULT_MAX_VM_PU = 0.9, 1.1
UNRATED_MVA = 9900.0  # what pandapower's test systems hold where they have no rating
_MODELLED = {"bus", "line", "trafo", "load", "sgen", "storage", "gen", "ext_grid", "shunt"}
_NOT_PHYSICAL = {"controller", "measurement", "group"}


def grid_from_pandapower(net: Net) -> Grid:
    """The network as a grid model; ``net`` is not changed. What is not modelled is refused by name."""
    _refuse_what_is_not_modelled(net)
    net = copy.deepcopy(net)
    case = _power_flow_case(net)
    count, base_mva = len(case["bus"]), case["baseMVA"]
    lookup = net._pd2ppc_lookups["bus"]
    live = net.bus[net.bus.in_service & (lookup[net.bus.index] < count)]
    bus_of = {int(label): int(lookup[label]) for label in live.index}
    _refuse_unsupplied(net, bus_of)
    buses = np.array(list(bus_of.values()))
    min_vm_pu, max_vm_pu = np.zeros(count), np.full(count, np.inf)
    np.maximum.at(min_vm_pu, buses, _column(live, "min_vm_pu", DEFAULT_MIN_VM_PU))
    np.minimum.at(max_vm_pu, buses, _column(live, "max_vm_pu", DEFAULT_MAX_VM_PU))
    names = {bus: str(label) for label, bus in reversed(bus_of.items())}
    return Grid(
        bus_names=tuple(names.get(bus, "at an open switch") for bus in range(count)),
        bus_of=bus_of,
        reference_bus=_reference_bus(case, names),
        min_vm_pu=min_vm_pu,
        max_vm_pu=max_vm_pu,
        load_mva=_power(net, "load", bus_of, count),
        generation_mva=_power(net, "sgen", bus_of, count) - _power(net, "storage", bus_of, count),
        y_shunt=case["bus"][:, idx_bus.GS] + 1j * case["bus"][:, idx_bus.BS],
        branches=_branches(net, case, base_mva),
        generators=_generators(net, bus_of),
    )


def _power_flow_case(net: Net) -> dict[str, Any]:
    """What ``runpp`` would solve. The public ``to_ppc`` drops the columns that hold iron losses."""
    try:
        _init_runpp_options(
            net,
            algorithm="nr",
            calculate_voltage_angles=True,
            init="flat",
            max_iteration="auto",
            tolerance_mva=1e-8,
            trafo_model="t",
            trafo_loading="current",
            enforce_p_lims=False,
            enforce_q_lims=False,
            check_connectivity=True,
            voltage_depend_loads=False,
            numba=False,
        )
        return _pd2ppc(net)[1]
    except (ValueError, KeyError, IndexError, UserWarning, FloatingPointError) as error:
        raise InputError(f"pandapower cannot make a power-flow case of this network: {error}") from error


def active(net: Net, table: str, buses: Iterable[int]) -> pd.DataFrame:
    """The table's elements that are in service at a live bus."""
    elements = net[table]
    return elements[elements.in_service.astype(bool) & elements.bus.isin(list(buses))]


def _refuse_what_is_not_modelled(net: Net) -> None:
    def first(table: pd.DataFrame) -> str:
        return ", ".join(map(str, table.index[:5]))

    faults = [
        f"{name} {first(table[table.in_service.astype(bool)])}: this kind of element is not modelled."
        for name, table in net.items()
        if isinstance(table, pd.DataFrame) and "in_service" in table and name not in _MODELLED | _NOT_PHYSICAL
        if table.in_service.any()
    ]
    by_voltage = net.load[net.load.in_service & net.load.filter(like="const_").fillna(0).any(axis=1)]
    if len(by_voltage):
        faults.append(f"load {first(by_voltage)}: voltage-dependent loads are not modelled.")
    with_impedance = net.switch[(net.switch.et == "b") & net.switch.closed & (_column(net.switch, "z_ohm", 0.0) > 0)]
    if len(with_impedance):
        faults.append(f"switch {first(with_impedance)}: switches with an impedance are not modelled.")
    if len(net.pwl_cost):
        faults.append(f"pwl_cost {first(net.pwl_cost)}: piecewise costs are not modelled. Use poly_cost.")
    for name in ("load", "sgen", "storage"):
        priced = net[name][net[name].in_service & net[name].index.isin(net.poly_cost.element[net.poly_cost.et == name])]
        if len(priced := priced[_column(priced, "controllable", 0.0) > 0]):
            faults.append(f"{name} {first(priced)}: only a gen is dispatched. Make it one, or not controllable.")
        blank = net[name][net[name].in_service & net[name][["p_mw", "q_mvar", "scaling"]].isna().any(axis=1)]
        if len(blank):
            faults.append(f"{name} {first(blank)}: p_mw, q_mvar or scaling is missing.")
    if not net.ext_grid.in_service.any() and not (net.gen.in_service & net.gen.slack).any():
        faults.append("The network has no ext_grid or slack generator in service.")
    if faults:
        raise InputError("\n".join(faults))


def _refuse_unsupplied(net: Net, bus_of: dict[int, int]) -> None:
    dark = net.bus.index[net.bus.in_service].difference(list(bus_of))
    used = sorted({int(bus) for name in ("load", "sgen", "storage", "gen") for bus in active(net, name, dark).bus})
    if used:
        raise InputError(
            f"bus {', '.join(map(str, used[:10]))}: has load or generation but no path to the reference bus. "
            "Connect it or take it out of service."
        )


def _reference_bus(case: dict[str, Any], names: dict[int, str]) -> int:
    references = np.flatnonzero(case["bus"][:, idx_bus.BUS_TYPE] == idx_bus.REF).tolist()
    if len(references) > 1:
        graph = nx.Graph(case["branch"][:, :2].real.astype(int).tolist())
        joined = all(bus in graph for bus in references) and nx.is_connected(graph)
        fix = "Make all but one a gen." if joined else "Study each island on its own."
        raise InputError(f"bus {', '.join(names[bus] for bus in references)}: each is a reference bus. {fix}")
    return references[0]


def _column(table: pd.DataFrame, name: str, default: float) -> Floats:
    values = table[name].to_numpy(dtype=float, na_value=np.nan) if name in table else np.full(len(table), np.nan)
    return np.where(np.isnan(values), default, values)


def _buses(elements: pd.DataFrame, bus_of: dict[int, int]) -> Ints:
    return np.array([bus_of[label] for label in elements.bus], dtype=np.int64)


def _power(net: Net, table: str, bus_of: dict[int, int], count: int) -> Complexes:
    elements, total = active(net, table, bus_of), np.zeros(count, dtype=complex)
    power = (_column(elements, "p_mw", 0.0) + 1j * _column(elements, "q_mvar", 0.0)) * _column(elements, "scaling", 1.0)
    np.add.at(total, _buses(elements, bus_of), power)
    return total


def _branches(net: Net, case: dict[str, Any], base_mva: float) -> Branches:
    kept = case["internal"]["branch_is"]
    rows = case["branch"].real.copy()
    shift_rad = np.radians(rows[:, idx_brch.SHIFT])
    rows[:, idx_brch.SHIFT] = 0.0
    labels = [f"line {a}-{b}" for a, b in zip(net.line.from_bus, net.line.to_bus, strict=True)]
    labels += [f"trafo {a}-{b}" for a, b in zip(net.trafo.hv_bus, net.trafo.lv_bus, strict=True)]
    repeats = Counter(labels)
    elements = [(table, int(index)) for table in ("line", "trafo") for index in net[table].index]
    labels = [
        f"{label} #{index}" if repeats[label] > 1 else label for label, (_, index) in zip(labels, elements, strict=True)
    ]
    # pandapower lists lines, then transformers; any further rows are elements out of service.
    kept = kept[: len(labels)]
    names = tuple(compress(labels, kept))
    impedance = np.abs(rows[:, idx_brch.BR_R] + 1j * rows[:, idx_brch.BR_X])
    if len(bad := np.flatnonzero(~(impedance > 0))):
        raise InputError(f"{names[bad[0]]}: its impedance is zero or missing. Join such buses with a switch.")
    y_tt, y_ff, y_ft, y_tf = branch_vectors(rows, len(rows))
    from_bus, to_bus = rows[:, idx_brch.F_BUS].astype(np.int64), rows[:, idx_brch.T_BUS].astype(np.int64)
    return Branches(
        names=names,
        elements=tuple(compress(elements, kept)),
        near=np.concatenate([from_bus, to_bus]),
        far=np.concatenate([to_bus, from_bus]),
        y_self=base_mva * np.concatenate([y_ff, y_tt]),
        y_mutual=base_mva * np.concatenate([y_ft, y_tf]),
        shift_rad=np.concatenate([shift_rad, -shift_rad]),
        rating_mva=_ratings_mva(net)[:, kept].ravel(),
    )


def _ratings_mva(net: Net) -> Floats:
    """At the from-ends and at the to-ends: the power at 1 pu that pandapower calls ``max_loading_percent``."""
    line, trafo, kv = net.line, net.trafo, net.bus.vn_kv

    def share(table: pd.DataFrame) -> Floats:
        return (
            _column(table, "df", 1.0)
            * _column(table, "parallel", 1.0)
            * _column(table, "max_loading_percent", 100.0)
            / 100
        )

    line_mva = [
        np.sqrt(3) * _column(line, "max_i_ka", np.inf) * kv[line[end]].to_numpy() for end in ("from_bus", "to_bus")
    ]
    trafo_mva = [
        (trafo.sn_mva * kv[trafo[f"{side}_bus"]].to_numpy() / trafo[f"vn_{side}_kv"]).to_numpy()
        for side in ("hv", "lv")
    ]
    nominal = np.hstack([line_mva, trafo_mva])
    rating = nominal * np.concatenate([share(line), share(trafo)])
    return np.where((rating > 0) & (nominal < UNRATED_MVA * 0.999), rating, np.inf)


def _generators(net: Net, bus_of: dict[int, int]) -> Generators:
    tables = {name: active(net, name, bus_of) for name in ("ext_grid", "gen")}
    keys = [(name, index) for name, table in tables.items() for index in table.index]
    terms = ["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]
    costs = {(row.et, row.element): [getattr(row, term) for term in terms] for row in net.poly_cost.itertuples()}

    def joined(column: str, default: float) -> Floats:
        return np.concatenate([_column(table, column, default) for table in tables.values()])

    p_mw = joined("p_mw", 0.0) * joined("scaling", 1.0)
    is_gen = np.array([name == "gen" for name, _ in keys])
    fixed = is_gen & (joined("controllable", 1.0) == 0)
    return Generators(
        names=tuple(f"{name} {index}" for name, index in keys),
        bus=np.concatenate([_buses(table, bus_of) for table in tables.values()]),
        p_mw=p_mw,
        vm_pu=joined("vm_pu", 1.0),
        min_p_mw=np.where(fixed, p_mw, joined("min_p_mw", -np.inf)),
        max_p_mw=np.where(fixed, p_mw, joined("max_p_mw", np.inf)),
        min_q_mvar=joined("min_q_mvar", -np.inf),
        max_q_mvar=joined("max_q_mvar", np.inf),
        cost=np.array([costs.get(key, [0.0 if free else np.nan] * 3) for key, free in zip(keys, fixed, strict=True)]),
    )
