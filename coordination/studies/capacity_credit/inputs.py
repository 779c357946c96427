"""Read the generators, the storage, the hourly series and the network."""

from dataclasses import dataclass

import numpy as np

from coordination.horizon import Horizon
from coordination.network_input import faults_of, read_buses
from coordination.profiles import Profiles, read_history
from coordination.studies.capacity_credit.settings import CreditSettings
from coordination.studies.capacity_credit.system import Plants, Stores, System
from coordination.tables import Table
from coordination.units.physical import Units
from coordination.units.storage import battery_storage
from coordination.units.table import no_batteries, read_batteries
from decomposition.errors import InputError
from decomposition.problem import Bools, Floats, Ints
from networks.dc import ShiftFactors
from networks.from_pandapower import grid_from_pandapower
from networks.grid import Grid

MOST_GENERATORS, MOST_STORES, MOST_BUSES, MOST_HOURS = 5000, 200, 1000, 5 * 8784
USUAL_REPAIR_HOURS, LARGEST_FACTOR = 50.0, 1.5
YES_OR_NO = {"yes": True, "true": True, "1": True, "x": True, "no": False, "false": False, "0": False}


@dataclass(frozen=True, eq=False, kw_only=True)
class CreditInputs:
    """The ``stores`` have no plan yet."""

    settings: CreditSettings
    profiles: Profiles
    system: System
    batteries: Units
    stores: Stores
    price: Floats | None
    notes: list[str]

    @property
    def nameplate_mw(self) -> float:
        """Of the candidates."""
        plants = self.system.plants
        return float(plants.max_mw @ plants.candidate + self.stores.discharge_mw @ self.stores.candidate)


def read_credit(settings: CreditSettings) -> CreditInputs:
    profiles = read_history(settings.profiles, Horizon(time_zone=settings.horizon.time_zone), [settings.load_profile])
    if len(profiles) > MOST_HOURS:
        raise InputError(f"{settings.profiles.place}: has {len(profiles):,} hours; the limit is {MOST_HOURS:,}.")
    load_mw = settings.load_scale * profiles.series(settings.load_profile, "load_profile")
    grid, load_share, flow_per_mw, rating_mw = _read_network(settings)
    plants, factors = _read_plants(settings, profiles, grid)
    day = np.cumsum(np.diff(np.maximum.accumulate(profiles.wall_minutes // 1440), prepend=-1) > 0) - 1
    system = System(
        load_mw=load_mw,
        day=day,
        factors=factors,
        load_share=load_share,
        flow_per_mw=flow_per_mw,
        rating_mw=rating_mw,
        plants=plants,
    )
    batteries, stores = _read_stores(settings, grid, len(profiles))
    price, notes = settings.arbitrage.price_profile, list(grid.notes) if grid else []
    if grid and not len(rating_mw):
        notes.append("The network has no ratings, so it limits nothing.")
    if not 0.2 <= load_mw.max() / max(plants.max_mw.sum(), 1e-9) <= 1.5:
        notes.append(
            f"The load peaks at {load_mw.max():,.4g} MW, for {plants.max_mw.sum():,.0f} MW of generators. "
            "Check load_scale."
        )
    return CreditInputs(
        settings=settings,
        profiles=profiles,
        system=system,
        batteries=batteries,
        stores=stores,
        price=profiles.series(price, "arbitrage.price_profile", signed=True) if price else None,
        notes=notes,
    )


def _read_network(settings: CreditSettings) -> tuple[Grid | None, Floats, Floats, Floats]:
    """With the load's share by bus, and the rated branches' shift factors and ratings."""
    if settings.grid is None:
        return None, np.ones(1), np.empty((0, 1)), np.empty(0)
    net = settings.grid.read("grid", MOST_BUSES)
    with faults_of(settings.grid.network):
        grid = grid_from_pandapower(net)
        grid.require_one_reference()
        factors, load_mw = ShiftFactors.of(grid), grid.load_mva.real.clip(min=0)
        if not load_mw.any():
            raise InputError("has no load, which is to say where the system's load is.")
    return grid, load_mw / load_mw.sum(), factors.per_mw, factors.rating_mw


def _buses(table: Table, grid: Grid | None) -> Ints:
    return np.zeros(len(table), dtype=np.int64) if grid is None else read_buses(table, grid)


def _candidates(table: Table) -> Bools:
    return np.array([YES_OR_NO.get(word, False) for word in table.choices("candidate", YES_OR_NO, optional=True)])


def _read_plants(settings: CreditSettings, profiles: Profiles, grid: Grid | None) -> tuple[Plants, Floats]:
    """With the factors by hour and profile, of which the first is all ones."""
    table = Table(
        settings.generators,
        ["max_mw", "forced_outage_rate", *["bus"] * bool(grid)],
        ["repair_hours", "profile", "candidate"],
        aliases={"max_mw": ["pmax_mw", "max_p_mw", "capacity_mw"], "forced_outage_rate": ["for", "efor"]},
        most_rows=MOST_GENERATORS,
    )
    named = table.choices("profile", profiles.names, optional=True)
    names = list(dict.fromkeys(["", *named]))
    factors = np.column_stack([profiles.series(name, table.place) for name in names])
    plants = Plants(
        max_mw=table.numbers("max_mw", least=0),
        outage_rate=table.numbers("forced_outage_rate", least=0, most=0.95),
        repair_hours=table.numbers("repair_hours", least=1, most=1e5, default=USUAL_REPAIR_HOURS),
        bus=_buses(table, grid),
        profile=np.array([names.index(name) for name in named]),
        candidate=_candidates(table),
    )
    for row in np.flatnonzero(plants.outage_rate > plants.repair_hours * (1 - plants.outage_rate)).tolist():
        table.fault(row, "repair_hours", "is so short for its outage rate that it would run for less than an hour.")
    for row in np.flatnonzero(factors.max(axis=0)[plants.profile] > LARGEST_FACTOR).tolist():
        table.fault(row, "profile", f"reaches {factors[:, plants.profile[row]].max():g}, but is a factor on max_mw.")
    table.put_off_faults()
    return plants, factors


def _read_stores(settings: CreditSettings, grid: Grid | None, hours: int) -> tuple[Units, Stores]:
    units = no_batteries()
    aversion: Floats = np.empty(0)
    bus: Ints = np.empty(0, dtype=np.int64)
    candidate: Bools = np.empty(0, dtype=bool)
    if settings.batteries is not None:
        units, table = read_batteries(
            settings.batteries, in_mw=True, also=["bus"] * bool(grid), maybe=["candidate", "aversion"]
        )
        if len(table) > MOST_STORES:
            raise InputError(
                f"{table.place}: has {len(table):,} stores; the limit is {MOST_STORES}. Join those of a bus."
            )
        bus, candidate, aversion = (
            _buses(table, grid),
            _candidates(table),
            table.numbers("aversion", least=0, default=0.0),
        )
        for row in np.flatnonzero(
            units.self_discharge_per_hour * units.capacity_kwh > units.charge_efficiency * units.charge_kw
        ).tolist():
            table.fault(row, "charge_mw", "cannot make up for the self-discharge.")
        table.put_off_faults()
    return units, Stores(
        number=np.arange(len(units)),
        storage=battery_storage(units, hours=1.0),
        planned=np.zeros((len(units), hours)),
        on_probability=units.on_probability,
        aversion=aversion,
        bus=bus,
        candidate=candidate,
    )
