"""When an algorithm stops, and what it tells the caller meanwhile."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from decomposition.deadlines import is_past
from decomposition.problem import Floats, LinearProblem, Solution, Status

ENTRIES_PER_UNIT_OF_WORK = 1000


@dataclass(frozen=True)
class Iteration:
    """One line of the iteration log. ``objective`` is infinite until a solution is known."""

    number: int
    seconds: float
    bound: float
    objective: float


@dataclass(frozen=True, kw_only=True)
class Control:
    """Stop at the absolute ``gap``, at the ``relative_gap`` or at the ``deadline``, whichever comes first.

    The deadline is as in ``time.time()``, so that it holds on any node. The default relative gap is about as
    much as the arithmetic can resolve.
    """

    gap: float = 1e-6
    relative_gap: float = 1e-11
    deadline: float = math.inf
    on_iteration: Callable[[Iteration], None] | None = None

    @property
    def expired(self) -> bool:
        return is_past(self.deadline)

    def finer(self, times: float) -> "Control":
        """For an inner solve, whose own gap adds to the whole's. It has no callback, so it can go to a worker."""
        return Control(gap=self.gap / times, relative_gap=self.relative_gap / times, deadline=self.deadline)

    def scaled(self, factor: float) -> "Control":
        """For the problem with its objective times ``factor``. The callback still sees the original's values."""

        def on_iteration(line: Iteration) -> None:
            if self.on_iteration is not None:
                self.on_iteration(replace(line, bound=line.bound / factor, objective=line.objective / factor))

        return replace(self, gap=factor * self.gap, on_iteration=on_iteration)


@dataclass
class Effort:
    """The work that a proof may still take. Unlike a deadline, it ends every run at the same point."""

    left: float = math.inf

    @property
    def is_spent(self) -> bool:
        return self.left <= 0

    def spend(self, work: float) -> None:
        self.left -= work

    @contextmanager
    def share(self, share: float) -> Iterator["Effort"]:
        """So much of what is left. What is spent of it is spent of the whole."""
        part = Effort(allowed := share * self.left)
        try:
            yield part
        finally:
            self.spend(allowed - part.left if allowed < math.inf else 0.0)


def work_of(problem: LinearProblem) -> float:
    """Of one warm solve; a small LP counts about 1."""
    return 1 + problem.matrix.nnz / ENTRIES_PER_UNIT_OF_WORK


@dataclass
class Bounds:
    """The best solution and the best lower bound of a minimisation so far."""

    control: Control
    objective: float = math.inf
    bound: float = -math.inf
    x: Floats | None = None
    prices: Floats | None = None
    iterations: int = 0
    started: float = field(default_factory=time.perf_counter)

    @property
    def cutoff(self) -> float:
        """What a lower bound must reach to show that nothing worth having lies below it."""
        if self.objective == math.inf:
            return math.inf
        share = self.control.relative_gap / (1 + self.control.relative_gap)
        return self.objective - max(self.control.gap, share * abs(self.objective))

    @property
    def closed(self) -> bool:
        return self.bound >= self.cutoff

    def offer(self, objective: float, x: Floats, prices: Floats | None = None) -> None:
        if objective < self.objective:
            self.objective, self.x, self.prices = objective, x, prices

    def prove(self, bound: float) -> None:
        self.bound = min(max(self.bound, bound), self.objective)

    def log(self) -> None:
        self.iterations += 1
        if self.control.on_iteration is not None:
            seconds = time.perf_counter() - self.started
            self.control.on_iteration(Iteration(self.iterations, seconds, self.bound, self.objective))

    def solution(self) -> Solution:
        status: Status = "stopped" if not self.closed else "infeasible" if self.x is None else "optimal"
        return Solution(status, self.objective, min(self.bound, self.objective), self.x, self.prices)


UNBOUNDED = Solution("unbounded", -math.inf, -math.inf, None)


def is_proven(objective: float, bound: float, relative_gap: float) -> bool:
    """For a minimisation's objective that was worked out anew, and so may differ from the solver's by rounding."""
    return objective - bound <= max(relative_gap * abs(objective), 2e-6)
