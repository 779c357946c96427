"""What to do when the master's mix of a block's responses is not itself a response."""

from dataclasses import dataclass

import numpy as np

from decomposition.bilevel.follower import members
from decomposition.bilevel.master import Mix
from decomposition.bilevel.search import Region, Search
from decomposition.highs import Solver
from decomposition.problem import Floats


@dataclass(frozen=True)
class Conflict:
    """``branches`` hold every response and exclude the mix; ``guess`` is a convex piece near the mix.

    ``severity`` is what the follower would save by leaving the mix, and only ranks conflicts.
    """

    branches: list[Region]
    guess: Region
    severity: float


def resolve_mix(search: Search, mix: Mix, region: Region) -> Floats | Conflict:
    """The mixed point if it is a true response, or else the conflict in it."""
    total = sum(weight for weight, _ in mix)
    x = np.sum([weight / total * response.x for weight, response in mix], axis=0)
    if halves := search.make_integral(x, region):
        return Conflict(halves, halves[0], 0.0)
    always_tight = -1
    for _, response in mix:
        always_tight &= response.tight
    optimal, clause = search.follower.judge(search.tight_at(x) | always_tight, region.barred)
    if optimal:
        return x

    def weight_relying_on(side: int) -> float:
        return sum(weight for weight, response in mix if response.support >> side & 1)

    # Every response's support holds a side of the clause, and the mix leaves all of those sides slack.
    side = 1 << max(members(clause), key=weight_relying_on)
    heaviest = max(mix, key=lambda entry: entry[0])[1]
    guess, severity = _true_response(search, x, region)
    return Conflict([Region(tight=side), Region(barred=side)], Region(guess or heaviest.support), severity)


def _true_response(search: Search, x: Floats, region: Region) -> tuple[int | None, float]:
    """The support of what the follower would really do at the mix, and what that saves it."""
    problem = search.problem
    solver = Solver(problem.follower_problem(x), presolve="off")
    if solver.solve() != "optimal":
        return None, 0.0
    saving = float(problem.follower_cost @ x[problem.follower_columns]) - solver.objective
    true = x.copy()
    true[problem.follower_columns] = solver.x
    optimal, support = search.follower.judge(search.tight_at(true), region.barred)
    return support if optimal else None, saving
