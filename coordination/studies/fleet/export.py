"""The whole problem as arrays. Stating 100,000 units in Pyomo would take longer than solving them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from coordination.studies.fleet.model import FleetModel, build_system, shared_rows
from coordination.units.lp import CONSTRAINTS, VARIABLES, burning_pays, unit_batch, with_directions
from decomposition.from_pyomo import compile_model
from decomposition.problem import Floats, Ints, LinearProblem, side_by_side


def whole_problem(fleet: FleetModel, *, names: bool = False) -> LinearProblem:
    """The master's columns and rows, then each unit's. It has binaries only where burning energy could pay."""
    model, units = build_system(fleet, with_units=False), fleet.units
    compiled, (count, intervals) = compile_model(model, names=names), units.charge_cost.shape
    master, together = (
        compiled.problem,
        unit_batch(units.limits, units.charge_cost, units.discharge_cost).together(np.arange(count)),
    )
    if names:
        column_names, row_names = (
            tuple(f"{unit}.{part}[{t}]" for unit in fleet.inputs.units.name for part in parts for t in range(intervals))
            for parts in (VARIABLES, CONSTRAINTS)
        )
        together = replace(together, column_names=column_names, row_names=row_names)
    whole = side_by_side([master, together])
    shared = np.array([compiled.rows[row] for row in shared_rows(model)]).reshape(-1, 1, intervals)
    charge = master.column_count + len(VARIABLES) * intervals * np.arange(count)[:, None] + np.arange(intervals)
    discharge = charge + intervals
    terms: list[tuple[Ints, Ints, Floats | float]] = [(shared[0], charge, -1.0), (shared[0], discharge, 1.0)]
    if units.backed is not None:
        terms.append((shared[1], discharge, -1.0 * units.backed))
    rows, columns, values = (
        np.concatenate([np.broadcast_to(term[k], charge.shape).ravel() for term in terms]) for k in range(3)
    )
    matrix = sparse.csr_array(whole.matrix + sparse.coo_array((values, (rows, columns)), whole.matrix.shape))
    tariff = fleet.inputs.hours * fleet.inputs.price_per_kwh
    burns = burning_pays(units.limits, units.charge_cost + tariff, units.discharge_cost - tariff)
    return with_directions(replace(whole, matrix=matrix), charge[burns], discharge[burns])
