"""The intervals that one solve looks at, and what a model of the transmission grid must do with them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from coordination.studies.tso_dso.feeder import NEGLIGIBLE_MW
from coordination.studies.tso_dso.feeder_blocks import FeederBlock, anticipated_block
from coordination.studies.tso_dso.interval import FeederState, Interval
from coordination.studies.tso_dso.linear_window import LinearWindow
from coordination.studies.tso_dso.market import Market
from coordination.studies.tso_dso.plan import IntervalPlan, Schedule
from coordination.study import Run
from decomposition.bilevel.knowledge import WarmStart
from decomposition.procurement.problem import ProcurementSolution
from decomposition.progress import Control, Effort
from networks.grid import Complexes


class OutOfTimeError(Exception):
    pass


@dataclass(eq=False, kw_only=True)
class Window:
    """The TSO sees the feeders of the first ``seen`` intervals, and anticipates those of the others.

    ``previous`` is the last binding schedule. ``stages`` name the window's solves in the log.
    """

    market: Market
    run: Run
    tag: str
    intervals: list[Interval]
    seen: int
    previous: Schedule
    warm: WarmStart
    stages: list[str] = field(default_factory=list)

    @property
    def binding(self) -> Interval:
        return self.intervals[0]

    @property
    def label(self) -> str:
        return self.market.profiles.label(self.binding.forecast.index)

    @property
    def feeders(self) -> list[FeederState]:
        """In the order of the blocks, as far as they are seen."""
        return [feeder for interval in self.intervals[: self.seen] for feeder in interval.feeders]

    def blocks(self, *, blind: bool = False) -> list[list[FeederBlock]]:
        """By interval. A ``blind`` TSO sees no feeder at all."""
        return [
            self._anticipated(interval) if blind or place >= self.seen else interval.blocks(self.market, self.run.pool)
            for place, interval in enumerate(self.in_time())
        ]

    def in_time(self) -> Iterator[Interval]:
        for interval in self.intervals:
            if self.run.expired:
                raise OutOfTimeError
            yield interval

    def control(self, step: str) -> Control:
        self.stages.append(f"{self.tag}{self.label}, {step}")
        return self.run.control(self.stages[-1], self.market.settings.absolute_gap)

    def ac_control(self) -> Control:
        """The optimal power flow counts its cost per hour."""
        return self.run.control(f"{self.tag}{self.label}, AC optimal power flow").scaled(1 / self.market.hours)

    def new_effort(self) -> Effort:
        return Effort(self.market.settings.proof_effort * len(self.intervals) * len(self.market.feeders))

    def take_plans(self, candidate: "Candidate") -> None:
        for interval, plan in zip(self.intervals, candidate.plans, strict=True):
            interval.plan = plan

    def widen(self, blocks: Sequence[int]) -> bool:
        """Give these blocks' voltages more room. True if any got it."""
        feeders = self.feeders if self.market.holds_set_points else []
        return sum(feeders[block].widen() for block in blocks if block < len(feeders)) > 0

    def uses_last_resort(self, place: int, plan: IntervalPlan) -> bool:
        return self.last_resort_mw(place, plan) > NEGLIGIBLE_MW

    def last_resort_mw(self, place: int, plan: IntervalPlan) -> float:
        """On both levels."""
        feeders = zip(self.intervals[place].forecast.feeders, plan.feeders, strict=True)
        in_feeders = sum(float(own.tso_mw[during.controls.offer_count :].sum()) for during, own in feeders)
        return plan.schedule.last_resort_mw + in_feeders

    def _anticipated(self, interval: Interval) -> list[FeederBlock]:
        parts = zip(self.market.feeders, interval.forecast.feeders, interval.forecast.points, strict=True)
        return [
            anticipated_block(during, before, own.options.anticipated_up_share, own.options.anticipated_down_share)
            for own, during, before in parts
        ]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A plan for each interval, and what the window then costs its buyer, to within the ``precision``."""

    plans: list[IntervalPlan]
    cost: float
    precision: float = 0.0


class Formulation(Protocol):
    """A model of the transmission grid, and the way that it is brought to agree with the AC power flow."""

    name: str

    def start(self, window: Window) -> None:
        """Find the state at which to linearize first."""

    def linearize(self, window: Window, *, blind: bool = False) -> LinearWindow: ...

    def monitor(self, window: Window, linear: LinearWindow, solution: ProcurementSolution) -> bool:
        """Add the ratings that the solution breaks to the model. True if there were any."""

    def dispatch(self, window: Window, linear: LinearWindow, solution: ProcurementSolution) -> Candidate | None:
        """What the solution leads to; None if the model must be solved again first."""

    def with_imports(self, window: Window, candidate: Candidate, errors_mva: Complexes) -> Candidate | None:
        """The same choice with the binding feeders' imports corrected; None if that takes another solve."""

    def move_to(self, window: Window, candidate: Candidate, *, unsettled: bool) -> None:
        """Linearize there from now on. ``unsettled`` says that the AC power flow differed from it."""

    def tighten(self, window: Window, linear: LinearWindow, solution: ProcurementSolution) -> bool:
        """Improve the model where its optimum is lower than any dispatch has come. True if it could."""

    def explained(self, window: Window, candidate: Candidate) -> IntervalPlan:
        """The binding plan, with the causes of its last resort."""
