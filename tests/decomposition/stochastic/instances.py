import itertools

import numpy as np
import pyomo.environ as pyo
from pyscipopt import Model, quicksum

from decomposition import Control, TwoStageProblem, solve_two_stage
from tests.decomposition.builders import INF, linear

METHODS = ["hedging", "l_shaped", "monolithic"]


def farmer_model(harvest):
    """Birge and Louveaux, Introduction to Stochastic Programming, section 1.1."""
    model = pyo.ConcreteModel()
    model.acres = pyo.Var(["wheat", "corn", "beets"], within=pyo.NonNegativeReals)
    model.bought = pyo.Var(["wheat", "corn"], within=pyo.NonNegativeReals)
    model.sold = pyo.Var(["wheat", "corn", "beets", "extra beets"], within=pyo.NonNegativeReals)
    model.sold["beets"].setub(6000)
    model.land = pyo.Constraint(expr=sum(model.acres.values()) <= 500)
    model.feed = pyo.ConstraintList()
    for crop, tons, needed in (("wheat", 2.5, 200), ("corn", 3, 240)):
        model.feed.add(harvest * tons * model.acres[crop] + model.bought[crop] - model.sold[crop] >= needed)
    model.beets = pyo.Constraint(
        expr=model.sold["beets"] + model.sold["extra beets"] <= harvest * 20 * model.acres["beets"]
    )
    variables = [*model.acres.values(), *model.bought.values(), *model.sold.values()]
    model.cost = pyo.Objective(expr=np.dot([150, 230, 260, 238, 210, -170, -150, -36, -10], variables))
    return model


def farmer_models():
    return {"bad": farmer_model(0.8), "usual": farmer_model(1.0), "good": farmer_model(1.2)}


def random_two_stage(seed, integers=(), complete=False):
    """Three decisions, one of them free of cost. Unless ``complete``, many decisions leave a scenario infeasible."""
    rng = np.random.default_rng(seed)
    common, cost, scenarios = rng.integers(-3, 4, (4, 7)), rng.integers(-5, 6, 7) * [0, 1, 1, 1, 1, 1, 1], []
    for _ in range(5):
        matrix = common + rng.integers(-1, 2, (4, 7))
        limits = matrix @ rng.uniform(0, 1, 7) + rng.uniform(0, 3, 4)
        rows = [(-INF, [*row, -complete], limit) for row, limit in zip(matrix, limits, strict=True)]
        rows.append((-INF, [1, 1, 1, 0, 0, 0, 0, 0], 2))
        own = [*(cost + rng.integers(-2, 3, 7) * (np.arange(7) > 2)), 8]
        scenarios.append(linear(own, rows, [(0, 1)] * 3 + [(0, 3)] * 4 + [(0, INF)], integers))
    return TwoStageProblem(scenarios=scenarios, probabilities=rng.dirichlet(np.ones(5)), decisions=3)


def optimum_by_scip(problem):
    """An extensive form written anew, for another solver."""
    model, risk = Model(), problem.risk
    model.hideOutput()
    threshold, shared, objective = model.addVar(lb=None), None, 0
    for scenario, probability in zip(problem.scenarios, problem.probabilities, strict=True):
        ends = zip(scenario.lower, scenario.upper, scenario.integer, strict=True)
        x = [
            model.addVar(lb=max(low, -1e20), ub=min(high, 1e20), vtype="I" if whole else "C")
            for low, high, whole in ends
        ]
        shared = shared or x
        for own, first in itertools.islice(zip(x, shared, strict=False), problem.decisions * (x is not shared)):
            model.addCons(own == first)
        for low, row, high in zip(scenario.row_lower, scenario.matrix.toarray(), scenario.row_upper, strict=True):
            model.addCons(max(low, -1e20) <= (quicksum(row * x) <= min(high, 1e20)))
        cost, excess = quicksum(scenario.cost * x) + scenario.offset, model.addVar()
        model.addCons(excess >= cost - threshold)
        objective += probability * (
            risk.mean_weight * cost + risk.cvar_weight * (threshold + excess / (1 - risk.level))
        )
    model.setObjective(objective)
    model.optimize()
    assert model.getStatus() in ("optimal", "infeasible")
    return model.getObjVal() if model.getStatus() == "optimal" else INF


def solved_with_valid_bounds(problem, optimum, relative_gap=1e-7, pool=None, **options):
    log, slack = [], 1e-5 * max(abs(optimum), 1) if optimum < INF else 0
    solution = solve_two_stage(problem, pool, Control(relative_gap=relative_gap, on_iteration=log.append), **options)
    assert all(line.bound - slack <= optimum <= line.objective + slack for line in [*log, solution])
    for scenario, x, cost in zip(
        problem.scenarios, solution.values, solution.costs, strict=solution.decision is not None
    ):
        assert scenario.violation(x) < 1e-6
        assert np.allclose(x[: problem.decisions], solution.decision)
        assert np.isclose(scenario.objective(x), cost)
    return solution
