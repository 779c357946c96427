"""Two-stage problems and their solutions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from decomposition.errors import InputError
from decomposition.problem import Bools, Floats, Ints, LinearProblem, Status
from decomposition.stochastic.risk import Risk

# Files round their probabilities; anything further from 1 is a mistake.
PROBABILITY_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStageProblem:
    """Each scenario is a whole problem. Its first ``decisions`` columns must take the same values in all.

    Probabilities are positive, and are scaled to sum to exactly 1. Scenarios may share their arrays.
    """

    scenarios: Sequence[LinearProblem]
    probabilities: Floats
    decisions: int
    names: Sequence[str] = ()
    risk: Risk = field(default_factory=Risk)

    def __post_init__(self) -> None:
        probabilities = np.asarray(self.probabilities, dtype=float)
        count = len(self.scenarios)
        if not count or probabilities.shape != (count,) or len(self.names) not in (0, count):
            raise InputError(f"{count} scenarios have {probabilities.size} probabilities and {len(self.names)} names.")
        if len(wrong := np.flatnonzero(~(probabilities > 0))):
            raise InputError(
                f"Scenario {self.name(wrong[0])}: its probability {probabilities[wrong[0]]} is not above 0."
            )
        if abs(probabilities.sum() - 1) > PROBABILITY_TOLERANCE:
            raise InputError(f"The scenarios' probabilities sum to {probabilities.sum():.6g}, not to 1.")
        for index, scenario in enumerate(self.scenarios):
            if not 0 < self.decisions <= scenario.column_count:
                raise InputError(f"Scenario {self.name(index)}: {self.decisions} of its columns cannot be first-stage.")
        object.__setattr__(self, "probabilities", probabilities / probabilities.sum())

    def __len__(self) -> int:
        return len(self.scenarios)

    def name(self, scenario: int) -> str:
        return self.names[scenario] if self.names else str(scenario + 1)

    def with_cvar(self, weight: float, level: float, *, mean_weight: float = 1.0) -> Self:
        """Minimise ``mean_weight`` times the mean cost plus ``weight`` times the mean of its worst ``1 - level``."""
        return self.with_risk(Risk(mean_weight=mean_weight, cvar_weight=weight, level=level))

    def with_risk(self, risk: Risk) -> Self:
        return self if risk == self.risk else replace(self, risk=risk)

    def take(self, scenarios: Ints, weights: Floats | None = None) -> Self:
        """These scenarios alone, with probabilities in proportion to ``weights``, or else to their own."""
        weights = self.probabilities[scenarios] if weights is None else weights
        return replace(
            self,
            scenarios=[self.scenarios[scenario] for scenario in scenarios],
            probabilities=weights / weights.sum(),
            names=[self.name(scenario) for scenario in scenarios],
        )

    def with_fixed(self, decisions: Ints, values: Floats) -> Self:
        return replace(self, scenarios=[scenario.fixed(decisions, values) for scenario in self.scenarios])

    def with_fixed_recourse(self, integers: Sequence[Floats]) -> Self:
        """With each scenario's integer recourse held at these values, which makes the recourse linear."""
        scenarios = []
        for scenario, values in zip(self.scenarios, integers, strict=True):
            integer = scenario.integer & (np.arange(scenario.column_count) < self.decisions)
            scenarios.append(
                replace(scenario.fixed(integer_recourse(scenario, self.decisions), values), integer=integer)
            )
        return replace(self, scenarios=scenarios)

    @cached_property
    def has_integer_recourse(self) -> bool:
        return any(scenario.integer[self.decisions :].any() for scenario in self.scenarios)

    @property
    def has_integers(self) -> bool:
        return self.has_integer_recourse or bool(self.first_stage.integer.any())

    @property
    def has_binary_decisions(self) -> bool:
        """Whether all of them are."""
        first = self.first_stage
        return bool((first.integer & (first.lower >= 0) & (first.upper <= 1)).all())

    def decision_limits(self) -> tuple[Floats, Floats, Bools]:
        """The lower and upper bounds and the integers that suit every scenario."""
        count = self.decisions
        integer = np.any([scenario.integer[:count] for scenario in self.scenarios], axis=0)
        lower = np.max([scenario.lower[:count] for scenario in self.scenarios], axis=0)
        upper = np.min([scenario.upper[:count] for scenario in self.scenarios], axis=0)
        return lower, upper, integer

    @cached_property
    def first_stage(self) -> LinearProblem:
        """The decision at no cost, within every scenario's bounds and those rows of the first that hold it alone."""
        first, count = self.scenarios[0], self.decisions
        rows = np.flatnonzero(abs(first.matrix[:, count:]).sum(axis=1) == 0)
        lower, upper, integer = self.decision_limits()
        return replace(
            first.part(rows, np.arange(count)), cost=np.zeros(count), lower=lower, upper=upper, integer=integer
        )


def integer_recourse(scenario: LinearProblem, decisions: int) -> Ints:
    return decisions + np.flatnonzero(scenario.integer[decisions:])


@dataclass(frozen=True, eq=False)
class TwoStageSolution:
    """The best ``decision`` found (None if there is none), its objective, and a proven lower bound.

    By scenario, ``costs`` has the whole cost of that decision, and ``values`` all columns, the decision's first.
    """

    status: Status
    objective: float
    bound: float
    decision: Floats | None = None
    costs: Floats = field(default_factory=lambda: np.empty(0))
    values: Sequence[Floats] = ()
