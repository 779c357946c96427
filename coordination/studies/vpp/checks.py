"""Checks of a plan that share no code with the solver."""

import numpy as np

from coordination.quantiles import mean_with_interval
from coordination.report import Check
from coordination.studies.vpp.plan import Plan
from coordination.units.simulation import play

TOLERANCE = 1e-6
SIMULATED_UNIT_DAYS, DRAWS = 1000, 50
ROWS_AT_A_TIME = 5000


def check_plan(plan: Plan) -> tuple[list[Check], dict[str, float]]:
    """The checks, and the figures behind them."""
    settlement = Check(
        "The settlement is within the bound",
        plan.objective - plan.bound <= TOLERANCE * max(abs(plan.objective), 1.0),
        f"Settled from powers and prices alone, the objective is {plan.objective:,.4f}; "
        f"the solver had {plan.solver_objective:,.4f}.",
    )
    if not len(plan.plant.limits):
        return [settlement], {}
    inputs, gamma = plan.plant.inputs, plan.plant.inputs.settings.risk.gamma
    excess, rows = 0.0, np.arange(len(plan.charge_kw))
    for part in np.array_split(rows, len(rows) // ROWS_AT_A_TIME + 1):
        excesses = plan.limits_of(part).excesses(plan.charge_kw[part], plan.discharge_kw[part])
        excess = max(excess, *(float(values.max()) for values in excesses.values()))
    rng = np.random.default_rng([inputs.settings.seed, 1])
    days = rng.choice(len(plan.days), SIMULATED_UNIT_DAYS, p=plan.days.probability)
    units = rng.integers(len(inputs.units), size=SIMULATED_UNIT_DAYS)
    drawn, storage = days * len(inputs.units) + units, plan.plant.limits.storage.take(units)
    played = play(
        inputs.units.take(units),
        storage,
        inputs.settings.behaviour,
        plan.charge_kw[drawn],
        plan.discharge_kw[drawn],
        DRAWS,
        rng,
    )
    worst, lowest, _ = max(mean_with_interval(rates) for rates in played.rates.values())
    checks = [
        Check(
            "Every unit keeps its constraints in every scenario",
            excess <= TOLERANCE,
            f"Recomputed from its powers alone, the largest excess is {excess:.1e}.",
        ),
        settlement,
        Check(
            "The units' risk is as promised",
            lowest <= gamma,
            f"In {DRAWS} draws for {SIMULATED_UNIT_DAYS:,} schedules, the kind of chance constraint that broke "
            f"most did so {worst:.2%} of the time, against {gamma:.2%} allowed.",
        ),
    ]
    return checks, {"max_unit_excess": excess, "lorp": float(played.lorp.mean())}
