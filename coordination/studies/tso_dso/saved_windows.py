"""Milestones at the ends of windows.

Without them a resumed run would build every window again, which is most of the work for few feeders.
"""

import math
from dataclasses import dataclass, field, replace

from coordination.iteration_log import Row
from coordination.studies.tso_dso.cleared import Clearing
from coordination.studies.tso_dso.feasibility import Feasibility
from coordination.studies.tso_dso.interval import Interval
from coordination.studies.tso_dso.market import Market
from coordination.study import Run
from decomposition.bilevel.knowledge import Known, WarmStart
from decomposition.procurement.problem import Procurement

FEEDERS_SAVED_EACH_WINDOW = 50  # saving is the driver's work, so more feeders are saved less often


@dataclass(eq=False)
class Standing:
    """Where the rolling horizon stands between two windows. ``intervals`` are those already looked ahead to."""

    clearing: Clearing
    intervals: list[Interval] = field(default_factory=list)
    ac: Feasibility = field(default_factory=Feasibility)
    warm: WarmStart = field(default_factory=WarmStart)


@dataclass(frozen=True, eq=False)
class Stretch:
    """The windows since the last stretch was saved, with their rows of the iteration log.

    Only the first stretch has the first window.
    """

    clearing: Clearing
    log_rows: list[Row]


@dataclass(frozen=True, eq=False)
class LookAhead:
    """``known`` has an entry for each block of each interval, in their order."""

    intervals: list[Interval]
    ac: Feasibility
    known: list[Known | None]


class SavedWindows:
    def __init__(self, market: Market, run: Run, tag: str) -> None:
        self.market, self.run = market, run
        self.windows, self.log_rows = 0, len(run.log)
        # What is saved goes by the order of the case's tables, which a checkpoint's inputs leave open.
        self.name = tag, *(feeder.name for feeder in market.feeders), *market.settings.transmission.reserves

    def save(self, standing: Standing) -> None:
        clearing, done = standing.clearing, len(standing.clearing.cleared)
        due = done - self.windows >= math.ceil(len(self.market.feeders) / FEEDERS_SAVED_EACH_WINDOW)
        if self.run.milestones is None or not due:
            return
        first_window = None if self.windows else clearing.first_window
        new = replace(clearing, cleared=clearing.cleared[self.windows :], first_window=first_window)
        learned = standing.warm.known
        known = [learned.get(own.bilevel) if learned else None for own in _procurements(standing.intervals)]
        self.run.milestones.save(
            {
                ("cleared from", self.name, self.windows): Stretch(new, self.run.log.rows_from(self.log_rows)),
                ("intervals after", self.name, done): LookAhead(standing.intervals, standing.ac, known),
            }
        )
        self.windows, self.log_rows = done, len(self.run.log)

    def restore(self) -> Standing | None:
        """The latest that was saved whole. Its rows go back into the log."""
        if (milestones := self.run.milestones) is None:
            return None
        stretches, done = [], 0
        while stretch := milestones.load(("cleared from", self.name, done), Stretch):
            stretches.append((done := done + len(stretch.clearing.cleared), stretch))
        while stretches and not (ahead := milestones.load(("intervals after", self.name, stretches[-1][0]), LookAhead)):
            stretches.pop()
        if not stretches or ahead is None:
            return None
        parts = [stretch.clearing for _, stretch in stretches]
        cleared = [interval for part in parts for interval in part.cleared]
        self.run.log.restore([row for _, stretch in stretches for row in stretch.log_rows])
        self.windows, self.log_rows = len(cleared), len(self.run.log)
        known = {own.bilevel: one for own, one in zip(_procurements(ahead.intervals), ahead.known, strict=True) if one}
        return Standing(replace(parts[0], cleared=cleared), ahead.intervals, ahead.ac, WarmStart(known))


def _procurements(intervals: list[Interval]) -> list[Procurement]:
    return [feeder.block.procurement for interval in intervals for feeder in interval.feeders if feeder.block]
