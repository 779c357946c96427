"""Decomposition algorithms that know no power systems."""

from typing import TYPE_CHECKING

from decomposition.lazy import lazy_exports

if TYPE_CHECKING:
    from decomposition.benders import solve_benders
    from decomposition.bilevel.blocks import solve_bilevel
    from decomposition.bilevel.files import read_bilevel, write_bilevel
    from decomposition.bilevel.problem import BilevelProblem
    from decomposition.errors import ClusterError, InputError, SolverError
    from decomposition.from_pyomo import compile_model
    from decomposition.pool import open_pool
    from decomposition.problem import LinearProblem, Solution
    from decomposition.progress import Control, Iteration
    from decomposition.shapley.linear_game import LinearGame
    from decomposition.shapley.values import ShapleyValues, shapley_values
    from decomposition.stochastic.from_pyomo import compile_scenarios
    from decomposition.stochastic.problem import TwoStageProblem, TwoStageSolution
    from decomposition.stochastic.reduction import reduce_scenarios
    from decomposition.stochastic.smps import read_smps
    from decomposition.stochastic.solve import solve_two_stage

__all__ = [
    "BilevelProblem",
    "ClusterError",
    "Control",
    "InputError",
    "Iteration",
    "LinearGame",
    "LinearProblem",
    "ShapleyValues",
    "Solution",
    "SolverError",
    "TwoStageProblem",
    "TwoStageSolution",
    "compile_model",
    "compile_scenarios",
    "open_pool",
    "read_bilevel",
    "read_smps",
    "reduce_scenarios",
    "shapley_values",
    "solve_benders",
    "solve_bilevel",
    "solve_two_stage",
    "write_bilevel",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "benders": ["solve_benders"],
        "bilevel.blocks": ["solve_bilevel"],
        "bilevel.files": ["read_bilevel", "write_bilevel"],
        "bilevel.problem": ["BilevelProblem"],
        "errors": ["ClusterError", "InputError", "SolverError"],
        "from_pyomo": ["compile_model"],
        "pool": ["open_pool"],
        "problem": ["LinearProblem", "Solution"],
        "progress": ["Control", "Iteration"],
        "shapley.linear_game": ["LinearGame"],
        "shapley.values": ["ShapleyValues", "shapley_values"],
        "stochastic.from_pyomo": ["compile_scenarios"],
        "stochastic.problem": ["TwoStageProblem", "TwoStageSolution"],
        "stochastic.reduction": ["reduce_scenarios"],
        "stochastic.smps": ["read_smps"],
        "stochastic.solve": ["solve_two_stage"],
    },
)
