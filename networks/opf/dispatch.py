"""What every formulation of the optimal power flow returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from decomposition.errors import InputError
from decomposition.problem import Floats
from networks.grid import Complexes, Grid
from networks.linearization import Voltages
from networks.net_tables import some
from networks.opf.misses import Conflict
from networks.opf.model import OpfModel

Formulation = Literal["dc", "decoupled", "taylor", "ac"]
Outcome = Literal["optimal", "stopped", "infeasible"]


class FarOutputError(InputError):
    """A unit gives all that the model lets it, which is less than its own limit."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Dispatch:
    """A point of the model; where there is no solution, the one that comes nearest.

    ``feasible`` says whether it keeps all of the model's constraints, and ``mismatch_mva`` by how much it misses the
    worst balance. Prices are NaN unless it is optimal, and so is ``bound_per_h`` where nothing is proven.
    ``rating_price`` is what one more MVA of each branch's rating would save per hour.
    """

    status: Outcome
    feasible: bool
    cost_per_h: float
    bound_per_h: float
    voltages: Voltages
    p_mw: Floats
    q_mvar: Floats
    flows_mva: Complexes
    price_per_mwh: Floats
    price_per_mvarh: Floats
    rating_price: Floats
    mismatch_mva: float
    iterations: int
    conflicts: Sequence[Conflict] = ()

    @staticmethod
    def at(
        model: OpfModel,
        x: Floats,
        flows_mva: Complexes,
        *,
        status: Outcome,
        feasible: bool,
        iterations: int,
        prices: Complexes | None = None,
        rating_duals: Floats | None = None,
        gap: float = np.nan,
        conflicts: Sequence[Conflict] = (),
    ) -> "Dispatch":
        """``prices``, ``rating_duals`` (by end) and ``gap`` are in the model's units."""
        grid, voltages = model.grid, model.voltages(x)
        if status == "optimal":
            _refuse_unbounded(model, x)
        short = grid.at_buses(grid.branches.near, flows_mva) + grid.y_shunt.conj() * voltages.vs - model.supply_mva(x)
        prices = np.full(grid.bus_count, np.nan * (1 + 1j)) if prices is None else prices
        rating_duals = np.full(len(flows_mva), np.nan) if rating_duals is None else rating_duals
        if grid.branches.limits_current:
            rating_duals = rating_duals * voltages.vm_pu[grid.branches.near]
        return Dispatch(
            status=status,
            feasible=feasible,
            cost_per_h=model.base_cost * model.objective(x),
            bound_per_h=model.base_cost * (model.objective(x) - gap),
            voltages=voltages,
            p_mw=model.base_mva * x[model.p],
            q_mvar=model.base_mva * x[model.q],
            flows_mva=flows_mva,
            price_per_mwh=model.base_price * np.where(model.is_priced, prices.real, np.nan),
            price_per_mvarh=model.base_price * np.where(model.is_priced & model.reactive, prices.imag, np.nan),
            rating_price=model.base_price * rating_duals.reshape(2, -1).sum(axis=0),
            mismatch_mva=float(np.abs(short if model.reactive else short.real).max()),
            iterations=iterations,
            conflicts=conflicts,
        )


def by_interval(joint: Dispatch, grids: Sequence[Grid], *, reactive: bool) -> list[Dispatch]:
    """Take apart the dispatch of these grids ``as_islands``. Each interval gets an equal part of the gap."""
    count, buses = len(grids), grids[0].bus_count
    arrays = {name: np.split(value, count) for name, value in vars(joint).items() if isinstance(value, np.ndarray)}
    arrays["flows_mva"] = list(joint.flows_mva.reshape(2, count, -1).transpose(1, 0, 2).reshape(count, -1))
    vs, angles = np.split(joint.voltages.vs, count), np.split(joint.voltages.angle_rad, count)
    parts = []
    for index, grid in enumerate(grids):
        own: dict[str, Any] = {name: values[index] for name, values in arrays.items()}
        cost = float(grid.generators.costs_at(own["p_mw"], own["q_mvar"] if reactive else None).sum())
        own |= {"cost_per_h": cost, "bound_per_h": cost - (joint.cost_per_h - joint.bound_per_h) / count}
        conflicts = [conflict for conflict in joint.conflicts if conflict.bus // buses == index]
        parts.append(replace(joint, voltages=Voltages(vs[index], angles[index]), conflicts=conflicts, **own))
    return parts


def _refuse_unbounded(model: OpfModel, x: Floats) -> None:
    if len(far := np.flatnonzero(np.abs(x[model.p]) * model.base_mva > 0.99 * model.far_mw)):
        names = some(dict.fromkeys(model.grid.generators.names[unit] for unit in far))
        raise FarOutputError(
            f"{names}: the cost falls without end, as nothing limits the power. Set min_p_mw and max_p_mw."
        )
