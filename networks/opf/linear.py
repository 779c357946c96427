"""The optimal power flow on one linear model of the flows: DC, decoupled, or Taylor."""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import count

import numpy as np
from scipy import sparse

from decomposition.conic import ConicProblem, ConicSolution, solve_conic
from decomposition.deadlines import seconds_until
from decomposition.errors import SolverError
from decomposition.highs import Solver
from decomposition.problem import Floats, Ints, LinearProblem
from networks.linearization import LinearFlows
from networks.opf.dispatch import Dispatch
from networks.opf.misses import find_conflicts, misses
from networks.opf.model import OpfModel, Rows, softened
from networks.polygon import Polygons
from networks.power_flow import idle_voltages

NEARLY_BINDING = 0.9


def solve_linear_opf(
    model: OpfModel, flows: LinearFlows, deadline: float = math.inf, *, interior: bool = False
) -> Dispatch:
    """A side of a rating's polygon joins the model once a solution comes near it, so most never do.

    Of equal optima, ``interior`` asks for one in their middle.
    """
    grid, polygons = model.grid, rating_sides(model, flows)
    watched: Ints = np.arange(0 if model.reactive else len(polygons.end))
    curvature = model.curvature + 1e-14 * interior
    origin, nearest = np.zeros(model.size), False
    for iteration in count(1):
        rows = linear_rows(model, flows, polygons, watched)
        problem = model.problem(rows, origin)
        found = _solve(_least_miss(model, problem, rows) if nearest else problem, curvature * (not nearest), deadline)
        if found.status == "infeasible" and not nearest:
            nearest = True
            continue
        if found.status == "stopped":
            x = model.point(idle_voltages(grid, 1.0))
            return Dispatch.at(
                model, x, flows.at(grid, model.voltages(x)), status="stopped", feasible=False, iterations=iteration
            )
        if found.status != "optimal":
            raise Solver(problem).failure(
                f"The linear optimal power flow ended as {found.status}, although all power is bounded."
            )
        x = model.settled(found.x[: model.size])
        flows_mva = flows.at(grid, model.voltages(x))
        room = polygons.constant + polygons.by_vs * x[model.vs[polygons.bus]]
        usage = (polygons.normal * flows_mva[polygons.end]).real / np.maximum(room, 1e-12)
        if not len(np.setdiff1d(np.flatnonzero(usage > 1 + 1e-7), watched)):
            break
        watched = np.union1d(watched, np.flatnonzero(usage > NEARLY_BINDING))
    ends, duals = polygons.end[watched], found.row_duals
    rating_duals = np.bincount(ends, -duals[rows.places["rating"]], len(flows_mva)).astype(float)
    if nearest:
        missed = misses(model, x, flows_mva)
        np.maximum.at(missed["rating"], polygons.end, (usage - 1) * room / model.base_mva)
        conflicts = find_conflicts(model, missed, rows, duals, found.column_duals, rating_duals)
        return Dispatch.at(
            model, x, flows_mva, status="infeasible", feasible=False, iterations=iteration, conflicts=conflicts
        )
    return Dispatch.at(
        model,
        x,
        flows_mva,
        status="optimal",
        feasible=True,
        iterations=iteration,
        prices=rows.prices(duals),
        rating_duals=rating_duals,
        gap=max(model.objective(x) - found.bound, 0.0),
    )


def rating_sides(model: OpfModel, flows: LinearFlows) -> Polygons:
    """Without reactive power a polygon has two sides, and the two ends of a branch carry the same flow."""
    if model.reactive:
        return Polygons.of(model.grid, flows.vm_pu)
    branches = model.grid.branches
    rating = branches.rating_mva.reshape(2, -1)
    rated = np.flatnonzero(np.isfinite(rating.min(axis=0)))
    end = np.repeat(rated + len(branches) * rating.argmin(axis=0)[rated], 2)
    return Polygons(
        end, branches.near[end], np.tile([1 + 0j, -1], len(rated)), np.zeros(len(end)), branches.rating_mva[end]
    )


def linear_rows(model: OpfModel, flows: LinearFlows, polygons: Polygons, sides: Ints, x: Floats | None = None) -> Rows:
    """With these sides of the ratings. The variables are a step from ``x``, by default from zero."""
    branches, x = model.grid.branches, np.zeros(model.size) if x is None else x
    limited = np.flatnonzero(np.isfinite(branches.min_angle_rad) | np.isfinite(branches.max_angle_rad))
    rows = model.rows(flows, x, limited)
    ends, normal = polygons.end[sides], polygons.normal[sides] / model.base_mva
    room = (polygons.constant + polygons.by_vs * x[model.vs[polygons.bus]])[sides] / model.base_mva
    most = room - (normal * flows.at(model.grid, model.voltages(x))[ends]).real
    by_vs = (model.vs[polygons.bus[sides]], -polygons.by_vs[sides] / model.base_mva)
    rows.add("rating", ends, most - np.inf, most, by_vs, *model.flow_terms(flows, ends, normal))
    return rows


def _least_miss(model: OpfModel, problem: LinearProblem, rows: Rows) -> LinearProblem:
    """All sides of one end give way together, or a flow would pay for each side that it passes."""
    weights, ratings = rows.weights(model.miss_weights), rows.places["rating"]
    weights[ratings] = 0.0
    problem = softened(replace(problem, cost=0 * problem.cost, offset=0.0), weights)
    ends, of_side = np.unique(rows.elements["rating"], return_inverse=True)
    places = (np.arange(rows.count)[ratings], problem.column_count + of_side)
    problem = problem.with_columns(
        np.full(len(ends), model.miss_weights["rating"]), np.zeros(len(ends)), np.full(len(ends), np.inf)
    )
    return replace(
        problem, matrix=problem.matrix - sparse.csr_array((np.ones(len(of_side)), places), problem.matrix.shape)
    )


def _solve(problem: LinearProblem, curvature: Floats, deadline: float) -> ConicSolution:
    """HiGHS's own QP solver can cycle, so Clarabel takes quadratic costs. Each stands in where the other fails."""
    if not curvature.any():
        with suppress(SolverError):
            return _solve_by_simplex(problem, deadline)
    hessian = sparse.csc_array(
        sparse.diags_array(np.append(curvature, np.zeros(problem.column_count - len(curvature))))
    )
    try:
        return solve_conic(ConicProblem(problem, hessian), tolerance=1e-9, deadline=deadline)
    except SolverError as error:
        if (linear := _solve_by_simplex(problem, deadline)).status == "optimal":
            (whole := Solver(problem)).set_curvature(hessian.diagonal())
            raise whole.failure(str(error)) from error
        return linear


def _solve_by_simplex(problem: LinearProblem, deadline: float) -> ConicSolution:
    solver = Solver(problem, time_limit=seconds_until(deadline))
    status = solver.solve()
    return ConicSolution(
        status=status,
        objective=solver.objective,
        bound=solver.objective,
        x=solver.x,
        row_duals=solver.row_duals,
        column_duals=np.array(solver.highs.getSolution().col_dual),
        cone_duals=np.empty(0),
    )
