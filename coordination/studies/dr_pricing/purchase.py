"""(2) and (3): what is bought at each incentive, from all participants or from a coalition. Workers import this."""

from dataclasses import dataclass, replace

import numpy as np

from coordination.studies.dr_pricing.model import Dispatch, at_incentive
from decomposition.errors import SolverError
from decomposition.problem import Bools, Floats
from decomposition.quadratic import Optimum, QuadraticSolver, sweep


@dataclass(frozen=True, eq=False)
class Purchases:
    """The game whose values are the savings against ``reference_cost``, one for each of the incentive ``shares``.

    The offers in ``dispatch`` cost their whole reference price.
    """

    dispatch: Dispatch
    shares: Floats
    reference_cost: float

    def __call__(self, coalitions: Bools) -> Floats:
        solver, costs = QuadraticSolver(self.dispatch.problem), at_incentive(self.dispatch, self.shares)
        return np.array(
            [self.reference_cost - self.dispatch.cost(self.solve(solver, members)[0], costs) for members in coalitions]
        )

    def solve(self, solver: QuadraticSolver, members: Bools) -> tuple[Floats, Floats]:
        """The dispatch and the row duals, one row per incentive."""
        problem = self.dispatch.problem
        problem = replace(problem, upper=problem.upper * np.append(np.ones(self.dispatch.generators), members))
        free, whole = at_incentive(self.dispatch, np.array([0.0, 1.0]))

        def at(share: float) -> Optimum:
            if (optimum := solver.solve(replace(problem, cost=free + share * (whole - free)))) is None:
                raise SolverError("A purchase was found infeasible, although buying nothing is feasible.")
            return optimum

        return sweep(at, self.shares)
