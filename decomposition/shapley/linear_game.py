"""The game in which players bring columns to a linear problem."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from decomposition.errors import InputError
from decomposition.highs import Solver, solve_linear
from decomposition.problem import Bools, Floats, LinearProblem


@dataclass(frozen=True, eq=False)
class LinearGame:
    """A coalition's value is minus the problem's least cost, with the ``columns`` of all other players held at 0.

    So the Shapley values share out what all players together save.
    """

    problem: LinearProblem
    columns: Sequence[Sequence[int]]

    def __post_init__(self) -> None:
        owned = [column for columns in self.columns for column in columns]
        if len(set(owned)) < len(owned) or not all(0 <= column < self.problem.column_count for column in owned):
            raise InputError(
                f"columns: each must be one of the problem's {self.problem.column_count}, and have one player."
            )

    def __call__(self, coalitions: Bools) -> Floats:
        problem, solver, values = self.problem, Solver(self.problem), []
        if coalitions.shape[1] != len(self.columns):
            raise InputError(f"players: the game has {len(self.columns)}, not {coalitions.shape[1]}.")
        columns = np.array([column for own in self.columns for column in own], dtype=int)
        for coalition in coalitions:
            present = np.repeat(coalition, [len(own) for own in self.columns])
            if problem.integer.any():
                solution = solve_linear(problem.fixed(columns[~present], np.zeros((~present).sum())))
                status, cost = solution.status, solution.objective
            else:
                solver.set_bounds(
                    columns, *(np.where(present, ends[columns], 0.0) for ends in (problem.lower, problem.upper))
                )
                status, cost = solver.solve(), solver.objective
            if status != "optimal":
                raise InputError(
                    f"The problem is {status} for the coalition of the players {np.flatnonzero(coalition).tolist()}."
                )
            values.append(-cost)
        return np.array(values)
