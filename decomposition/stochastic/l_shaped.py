"""The L-shaped method: Benders decomposition with one cut per scenario, in a trust region."""

from decomposition.problem import Floats
from decomposition.stochastic.problem import TwoStageSolution
from decomposition.stochastic.search import Search

FIRST_RADIUS = 0.3  # of the spread of the scenarios' own decisions


def solve_l_shaped(search: Search, start: Floats | None = None) -> TwoStageSolution:
    """Cuts come from linear relaxations, so integer recourse may leave a gap."""
    if search.can_split:
        search.begin(start)
        search.add_cuts(search.recourse.master(search.problem.risk), FIRST_RADIUS)
    return search.solution()
