"""Further solves that put the bids in context. They keep the units' safe limits, so R2 does not enter them."""

from dataclasses import dataclass

import numpy as np

from coordination.studies.vpp.days import Days
from coordination.studies.vpp.plan import Plan
from coordination.studies.vpp.solve import Bidder
from decomposition.problem import Floats
from decomposition.progress import Control
from decomposition.stochastic.recourse import Recourse
from decomposition.stochastic.search import solve_extensive
from decomposition.stochastic.solve import solve_with


@dataclass(frozen=True, eq=False)
class Tried:
    """Bids, and their profit in each scenario of the solve and on each day held out."""

    bid_kw: Floats
    profit: Floats
    held_out_profit: Floats | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Context:
    """``naive`` bids for the mean day. ``frontier`` is by theta.

    ``foresight`` has each scenario's profit had it been known.
    """

    chosen: Tried
    naive: Tried
    foresight: Floats
    frontier: dict[float, Tried]


def examine(bidder: Bidder, plan: Plan) -> Context | None:
    """None if the time ran out. The frontier goes on from the cuts of the solve, and ends where the time does."""
    plant, run, settings, first = bidder.plant, bidder.run, bidder.settings, bidder.first
    quiet = Control(relative_gap=settings.relative_gap / 10, deadline=run.deadline)

    def one_way(days: Days) -> Recourse:
        problem = plant.one_way(plant.problem(days), days)
        return Recourse(problem, run.pool, first.bases if days is bidder.days else None)

    seen = one_way(bidder.days)
    seen = seen if seen.problem.has_integer_recourse else first
    unseen = None if plant.inputs.held_out is None else one_way(plant.inputs.held_out)

    def tried(bid_kw: Floats | None) -> Tried | None:
        if bid_kw is None:
            return None
        profits = [
            None if days is None else -(days.trials.get(bid_kw.tobytes()) or days.evaluate(bid_kw, quiet)).costs
            for days in (seen, unseen)
        ]
        complete = all(profit is None or np.isfinite(profit).all() for profit in profits)
        return Tried(bid_kw, profits[0], profits[1]) if complete and profits[0] is not None else None

    # The mean of all candidates, which a reduction would shift.
    mean_day = one_way(plant.inputs.candidates.mean()).problem.with_risk(plant.risk(0.0))
    chosen, naive = tried(plan.bid_kw), tried(solve_extensive(mean_day, quiet).decision)
    foresight = -np.array([outcome.cost for outcome in seen.alone(quiet)])
    if chosen is None or naive is None or not np.isfinite(foresight).all():
        return None
    bids: dict[float, Floats] = {}
    for theta in sorted(set(settings.risk.frontier) - {settings.risk.theta}):
        control = run.control(f"frontier, theta {theta:g}", relative_gap=settings.relative_gap, sign=-1.0)
        solution = solve_with(first, plant.risk(theta), control, method="l_shaped")
        if solution.status == "optimal" and solution.decision is not None:
            bids[theta] = solution.decision
    points = {theta: point for theta, bid_kw in bids.items() if (point := tried(bid_kw))} | {
        settings.risk.theta: chosen
    }
    return Context(chosen=chosen, naive=naive, foresight=foresight, frontier=dict(sorted(points.items())))
