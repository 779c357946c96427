"""By how much a point misses each constraint, and which limits are in conflict where none can be kept."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from decomposition.problem import Floats
from networks.grid import Complexes
from networks.net_tables import INJECTION_SIGN, some
from networks.opf.model import OpfModel, Rows
from networks.power_flow import allowed_mva

NEGLIGIBLE_MISS = 2e-5
# A limit is in the conflict if easing it would mend this share of what easing the most telling one would.
TELLING_SHARE = 0.02
BALANCE = "balance"


@dataclass(frozen=True)
class Conflict:
    """A limit that the nearest dispatch misses by ``excess``, or that holds it back if that is 0.

    For a balance, ``excess`` is the power that is missing, or negative if it is left over. ``bus`` is a bus nearby.
    """

    element: str
    limit: str
    value: float
    excess: float
    unit: str
    bus: int


def misses(model: OpfModel, x: Floats, flows_mva: Complexes) -> dict[str, Floats]:
    """By kind of row and element, in the model's units: positive above an upper limit, negative below a lower one."""
    grid, ends, voltages = model.grid, model.grid.branches, model.voltages(x)
    entering = grid.at_buses(ends.near, flows_mva) + grid.y_shunt.conj() * voltages.vs
    short, differences = (entering - model.supply_mva(x)) / model.base_mva, model.differences(x)
    off_limits = (voltages.vs - np.clip(voltages.vs, grid.min_vm_pu**2, grid.max_vm_pu**2)) * model.reactive
    held = grid.min_vm_pu == grid.max_vm_pu
    return {
        "balance_p": short.real,
        "balance_q": short.imag * model.reactive,
        "voltage": off_limits * ~held,
        "set_point": off_limits * held,
        "angle": differences - np.clip(differences, ends.min_angle_rad, ends.max_angle_rad),
        "rating": np.maximum(np.abs(flows_mva) - allowed_mva(grid, voltages), 0.0) / model.base_mva,
        "link": -np.clip(0.0, *model.link_room(x)),
        "soft_extension": -np.clip(0.0, *model.extension_room(x)),
    }


def weighted_sum(model: OpfModel, missed: Mapping[str, Floats]) -> float:
    return sum(model.miss_weights[kind] * float(np.abs(values).sum()) for kind, values in missed.items())


def find_conflicts(
    model: OpfModel,
    missed: Mapping[str, Floats],
    rows: Rows,
    row_duals: Floats,
    column_duals: Floats,
    rating_duals: Floats,
) -> list[Conflict]:
    """From the solution that misses the limits by least: those that it misses, worst first, then the others."""
    # Only an extension's owner knows what its rows stand for.
    duals, missed = {"rating": -rating_duals}, {kind: own for kind, own in missed.items() if kind != "soft_extension"}
    for kind in set(missed).intersection(rows.places) - {"rating"}:
        duals[kind] = np.bincount(rows.elements[kind], row_duals[rows.places[kind]], len(missed[kind])).astype(float)
    ranked: list[tuple[float, float, Conflict]] = []
    for kind, values in missed.items():
        worths = (
            duals.get(kind, 0 * values)
            / model.miss_weights["voltage" if kind == "set_point" else kind]
            * (not kind.startswith(BALANCE))
        )
        for k in np.flatnonzero((np.abs(values) > NEGLIGIBLE_MISS) | (np.abs(worths) > 1e-3)).tolist():
            miss = float(values[k]) if abs(values[k]) > NEGLIGIBLE_MISS else 0.0
            conflict = _row_conflict(model, kind, k, miss, upper=(miss or -worths[k]) > 0)
            ranked.append((model.miss_weights[kind] * abs(miss), abs(worths[k]), conflict))
    ranked += [(0.0, worth, conflict) for worth, conflict in _column_conflicts(model, column_duals)]
    telling = TELLING_SHARE * min(max((worth for miss, worth, _ in ranked if not miss), default=0.0), 1.0)
    conflicts: dict[tuple[str, str, int], Conflict] = {}
    for miss, worth, conflict in sorted(ranked, key=lambda entry: (-entry[0], -entry[1])):
        if miss or worth >= telling:
            conflicts.setdefault((conflict.element, conflict.limit, conflict.bus), conflict)  # one end of a branch
    return list(conflicts.values())


def _row_conflict(model: OpfModel, kind: str, k: int, miss: float, *, upper: bool) -> Conflict:
    grid, ends, mw = model.grid, model.grid.branches, miss * model.base_mva
    if kind.startswith(BALANCE):
        return Conflict(f"bus {grid.bus_names[k]}", BALANCE, 0.0, mw, "MW" if kind == "balance_p" else "Mvar", k)
    if kind in ("voltage", "set_point"):
        limit, name = (grid.max_vm_pu[k], "upper") if upper else (grid.min_vm_pu[k], "lower")
        name = "voltage set point" if kind == "set_point" else f"{name} voltage limit"
        return Conflict(f"bus {grid.bus_names[k]}", name, limit, abs(max(limit**2 + miss, 0.0) ** 0.5 - limit), "pu", k)
    if kind == "link":
        assert model.links is not None
        (element, name, unit), last = model.links.names[k], model.links.matrix[[k]].indices.max()
        limit = abs((model.links.upper if upper else model.links.lower)[k])
        return Conflict(element, name, limit, abs(mw), unit, int(grid.generators.bus[last]))
    branch = k % len(ends)
    if kind == "angle":
        limit = np.degrees((ends.max_angle_rad if upper else ends.min_angle_rad)[k])
        return Conflict(ends.names[k], "angle limit", limit, abs(np.degrees(miss)), "degrees", int(ends.near[k]))
    return Conflict(
        ends.names[branch],
        "rating",
        ends.rating_mva[k],
        mw,
        "MW" if not model.reactive else "MVA",
        int(ends.near[branch]),
    )


def _column_conflicts(model: OpfModel, duals: Floats) -> Iterator[tuple[float, Conflict]]:
    """The units' limits never give way. Each is named in its own table's sign."""
    units = model.grid.generators
    limits = np.array([[*units.min_p_mw, *units.min_q_mvar], [*units.max_p_mw, *units.max_q_mvar]])
    for output in np.flatnonzero(np.abs(duals[model.outputs[: len(units) * (1 + model.reactive)]]) > 1e-2).tolist():
        (reactive, unit), dual = divmod(output, len(units)), duals[model.outputs[output]]
        if not limits[:, output].any():
            continue  # such as a synchronous condenser's active power
        sign, upper = INJECTION_SIGN[units.elements[unit][0]], dual < 0
        name = f"{'max' if upper == (sign > 0) else 'min'}_{'q_mvar' if reactive else 'p_mw'}"
        value, bus = sign * limits[int(upper), output], int(units.bus[unit])
        yield abs(dual), Conflict(units.names[unit], name, value, 0.0, "Mvar" if reactive else "MW", bus)


def describe_conflicts(conflicts: Sequence[Conflict], most: int = 4) -> str:
    """Two sentences: what the nearest dispatch misses, and what holds it back."""
    parts = []
    for unit in ("MW", "Mvar"):
        for sign, words in ((1, "is missing"), (-1, "is left over")):
            if at := [c for c in conflicts if c.limit == BALANCE and c.unit == unit and sign * c.excess > 0]:
                total, buses = sum(abs(c.excess) for c in at), some((c.element.removeprefix("bus ") for c in at), most)
                parts.append(f"{_amount(total, unit)} {words} at bus {buses}")
    beyond = [c for c in conflicts if c.excess and c.limit != BALANCE]
    parts += [
        f"{c.element} passes its {c.limit} of {_amount(c.value, c.unit)} by {_amount(c.excess, c.unit, 3)}"
        for c in beyond[:most]
    ]
    parts += [f"{len(beyond) - most:,} more limits are passed"] * (len(beyond) > most)
    held = dict.fromkeys(
        f"the {c.limit} of {c.element} ({_amount(c.value, c.unit)})" for c in conflicts if not c.excess
    )
    return f"At best, {'; '.join(parts)}." + (f" In the way: {some(held, most)}." if held else "")


def _amount(value: float, unit: str, digits: int = 4) -> str:
    return f"{value:z,.0f} {unit}" if abs(value) >= 10**digits - 1 else f"{value:z,.{digits}g} {unit}"
