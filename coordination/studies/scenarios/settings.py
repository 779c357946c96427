"""The keys of a ``scenarios`` case."""

from typing import Literal, Self

from pydantic import Field, model_validator

from coordination.horizon import Horizon
from coordination.scenarios.generator import ALIKE
from coordination.scenarios.source import HistorySource
from coordination.schema import Section, Settings

Method = Literal["chains", "monte-carlo", "worst-year"]


class Count(Section):
    count: int = Field(10, ge=1, le=100_000, description="How many to generate. The worst year is always one.")


class WorstYear(Section):
    variable: str | None = Field(None, description="The variable whose mean decides; the first by default.")
    worst: Literal["highest", "lowest"] = Field("highest", description="Which of its means is the worst.")


class Year(Horizon):
    days: int = Field(365, ge=1, le=3660, description="The same in calendar days, if `intervals` is not set.")
    interval_minutes: Literal[60] = Field(60, description="Length of an interval; this study is hourly.")


class ScenarioSettings(HistorySource, Settings):
    variables: list[str] = Field([], description="Columns of the history to generate together; all by default.")
    method: Method = Field("chains", description="The generator, or one of its baselines.")
    seed: int = Field(0, ge=0, description="Seed of all draws.")
    alike: float = Field(ALIKE, ge=0.5, le=1, description="Concordance from which hours or seasons form one slice.")
    held_out_share: float = Field(0.2, ge=0, le=0.5, description="Share of the weeks on which the report tests it.")
    scenarios: Count = Count()
    worst_year: WorstYear = WorstYear()
    horizon: Year = Year()

    @model_validator(mode="after")
    def _has_history(self) -> Self:
        if self.history is None and self.sessions is None:
            raise ValueError("name a table in history or in sessions.")
        return self
