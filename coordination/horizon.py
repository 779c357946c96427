"""The intervals of a study, and users' time series on them."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, time
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from coordination.files import InputFile
from coordination.schema import Section
from coordination.tables import Table, column_key
from coordination.words import counted, did_you_mean
from decomposition.errors import InputError
from decomposition.problem import Floats

_DAYS = ("%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d %b %Y")
_CLOCKS = (" %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def _moment(value: Any) -> Any:
    if isinstance(value, date) and not isinstance(value, datetime):
        return datetime.combine(value, time())
    try:
        return datetime.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        raise ValueError(f'"{value}" is no date and time. Write it like 2016-07-25T10:00.') from None


class Horizon(Section):
    start: Annotated[datetime, BeforeValidator(_moment)] | None = Field(
        None, description="Start of the first interval; by default the first time in the profiles."
    )
    intervals: int = Field(1, ge=1, le=100_000, description="How many intervals are binding.")
    window: int = Field(1, ge=1, le=1_000, description="How many intervals each solve looks at.")
    interval_minutes: int = Field(60, ge=1, le=1440, description="Length of an interval.")

    @property
    def hours(self) -> float:
        return self.interval_minutes / 60


@dataclass(frozen=True, eq=False)
class Profiles:
    """Time series on the horizon. They reach as far as the last window does, or as the table if it is shorter."""

    times: list[datetime]
    names: list[str]
    _read: Callable[[str], Floats]

    def __len__(self) -> int:
        return len(self.times)

    def label(self, interval: int) -> str:
        return self.times[interval].isoformat(sep=" ", timespec="minutes")

    def series(self, name: str | None, place: str) -> Floats:
        """The named column, or ones for no name. ``place`` is the key or cell that asks for it."""
        if not name:
            return np.ones(len(self))
        if column_key(name) not in self.names:
            raise InputError(f'{place}: the profiles have no column "{name}".{did_you_mean(name, self.names)}')
        return self._read(column_key(name))


def read_profiles(file: InputFile | None, horizon: Horizon) -> Profiles:
    """Finer rows are averaged over an interval, and a coarser row holds for each interval in it."""
    wanted, length = horizon.intervals + horizon.window - 1, pd.Timedelta(minutes=horizon.interval_minutes)
    if file is None:
        start = horizon.start or datetime(2000, 1, 1)
        return Profiles([start + index * length for index in range(wanted)], [], lambda _: np.ones(wanted))
    table = Table(file, required=["time"])
    times = _times(table)
    step = _step(table, times) if len(times) > 1 else length
    unit = min(step, length)
    if max(step, length) % unit:
        raise InputError(f"{file.place}: rows {step} apart do not fit intervals of {horizon.interval_minutes} minutes.")
    first = _offset_of_start(file, times, horizon, unit)
    count = min(wanted, (len(times) * step - first) // length)
    if count < horizon.intervals:
        raise InputError(
            f"{file.place}: ends at {times[-1]}, which covers {counted(max(count, 0), 'interval')} from the start. "
            f"horizon.intervals asks for {horizon.intervals}."
        )
    rows = ((first // unit + np.arange(count * (length // unit))) // (step // unit)).reshape(count, -1)
    used = range(rows[0, 0], rows[-1, -1] + 1)
    columns: dict[str, Floats] = {}

    def read(name: str) -> Floats:
        if name not in columns:
            columns[name] = table.numbers(name, least=0.0, rows=used)[rows - used.start].mean(axis=1)
            table.raise_faults()
        return columns[name]

    starts = [times[row] + (first + index * length - row * step) for index, row in enumerate(rows[:, 0].tolist())]
    return Profiles(starts, [name for name in table.headers if name not in ("", "time")], read)


def _times(table: Table) -> list[datetime]:
    cells = table.text("time")
    table.raise_faults()
    parsers: list[Callable[[str], datetime]] = [datetime.fromisoformat]
    parsers += [_parser(day + clock) for day in ("%Y-%m-%d", *_DAYS) for clock in _CLOCKS]
    readings = [_parse_while_possible(parse, cells) for parse in parsers]
    whole = {tuple(reading) for reading in readings if len(reading) == len(cells)}
    if len(whole) == 1 and len({moment.tzinfo is None for moment in next(iter(whole))}) == 1:
        return list(whole.pop())
    row = 0 if whole else max(map(len, readings))
    problem = "is no time in the form of the rows above" if row else "is no date and time"
    if whole:
        problem = (
            "could have the day or the month first"
            if len(whole) > 1
            else "starts a column with and without UTC offsets"
        )
    table.fault(row, "time", f'"{cells[row]}" {problem}. Write times like 2016-07-25 10:00.')
    table.raise_faults()
    return []


def _parser(form: str) -> Callable[[str], datetime]:
    return lambda cell: datetime.strptime(cell, form)


def _parse_while_possible(parse: Callable[[str], datetime], cells: list[str]) -> list[datetime]:
    moments = []
    for cell in cells:
        try:
            moments.append(parse(cell))
        except ValueError:
            break
    return moments


def _step(table: Table, times: list[datetime]) -> pd.Timedelta:
    steps = pd.Series([later - earlier for earlier, later in pairwise(times)])
    usual = steps.mode().max()
    for row in steps.index[(steps != usual) | (steps <= pd.Timedelta(0))]:
        advice = "Rows must rise in equal steps; around a clock change, give UTC offsets."
        table.fault(row + 1, "time", f"{times[row + 1]} follows {times[row]}. {advice}")
    table.raise_faults()
    return usual


def _offset_of_start(file: InputFile, times: list[datetime], horizon: Horizon, unit: pd.Timedelta) -> pd.Timedelta:
    start = horizon.start or times[0]
    if start.tzinfo is None and times[0].tzinfo is not None:
        # A start without an offset is on the table's own clock.
        nearest = min(times, key=lambda moment: abs(moment.replace(tzinfo=None) - start))
        start = start.replace(tzinfo=nearest.tzinfo)
    if start.tzinfo is not None and times[0].tzinfo is None:
        raise InputError(f"horizon.start: has a UTC offset, but the times in {file.place} have none.")
    offset = pd.Timedelta(start - times[0])
    if offset < pd.Timedelta(0) or offset % unit:
        raise InputError(f"horizon.start: no row of {file.place} starts at {start}. Its first is at {times[0]}.")
    return offset
