"""The peer for bilevel problems: SCIP on the follower's KKT conditions, with SOS1 and no big-M.

It reads the MPS and AUX files itself, so it also checks that other solvers can read what we export.
"""

import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyscipopt import Model, quicksum


@dataclass(frozen=True)
class ScipResult:
    """``seconds`` counts SCIP's solve alone, not reading the files or stating the conditions."""

    status: str
    objective: float
    bound: float
    seconds: float


def solve_with_scip(mps: Path, gap: float = 1e-6, time_limit: float = 600.0) -> ScipResult:
    model = Model()
    model.hideOutput()
    model.readProblem(str(mps))
    _add_optimality_conditions(model, *_read_aux(mps.with_suffix(".aux")))
    model.setParams({"limits/time": time_limit, "limits/absgap": gap, "limits/gap": 0.0})
    started = time.perf_counter()
    model.optimize()
    seconds = time.perf_counter() - started
    status = "optimal" if model.getStatus() == "gaplimit" else model.getStatus()
    objective = model.getObjVal() if model.getNSols() else float("inf")
    return ScipResult(status, objective, model.getDualbound(), seconds)


def _read_aux(aux: Path) -> tuple[dict[str, float], set[str]]:
    lines = aux.read_text().splitlines()
    variables = lines[lines.index("@VARSBEGIN") + 1 : lines.index("@VARSEND")]
    rows = lines[lines.index("@CONSTRSBEGIN") + 1 : lines.index("@CONSTRSEND")]
    return {name: float(cost) for name, cost in map(str.split, variables)}, set(rows)


def _add_optimality_conditions(model: Model, cost: dict[str, float], rows: set[str]) -> None:
    variables = {variable.name: variable for variable in model.getVars()}
    limits = [
        (model.getValsLinear(row), model.getLhs(row), model.getRhs(row)) for row in model.getConss() if row.name in rows
    ]
    limits += [({name: 1.0}, variables[name].getLbOriginal(), variables[name].getUbOriginal()) for name in cost]
    stationarity: dict[str, list[Any]] = defaultdict(list)
    for coefficients, lower, upper in limits:
        body = quicksum(value * variables[name] for name, value in coefficients.items())
        for sign, limit in [(1.0, upper)] if lower == upper else [(1.0, upper), (-1.0, lower)]:
            if model.isInfinity(abs(limit)):
                continue
            multiplier = model.addVar(lb=None if lower == upper else 0.0)
            if lower < upper:
                slack = model.addVar()
                model.addCons(sign * body + slack == sign * limit)
                model.addConsSOS1([multiplier, slack])
            for name in coefficients.keys() & cost.keys():
                stationarity[name].append(sign * coefficients[name] * multiplier)
    for name, value in cost.items():
        model.addCons(quicksum(stationarity[name]) == -value)
