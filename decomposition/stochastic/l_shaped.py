"""The L-shaped method: Benders decomposition with one cut per scenario, in a trust region."""

from decomposition.benders import TrustRegion, add_cuts_until_closed
from decomposition.problem import Floats
from decomposition.stochastic.problem import TwoStageSolution
from decomposition.stochastic.search import Search

FIRST_RADIUS = 0.3  # of the spread of the scenarios' own decisions


def solve_l_shaped(search: Search, start: Floats | None = None) -> TwoStageSolution:
    """Cuts come from linear relaxations, so integer recourse may leave a gap."""
    if search.can_split:
        search.begin(start)
        region = None if search.problem.first_stage.integer.any() else TrustRegion(search.scale, FIRST_RADIUS)
        add_cuts_until_closed(search.recourse.master(search.problem.risk), search.evaluate, search.bounds, region)
    return search.solution()
