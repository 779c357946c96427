"""The intervals of a study, and users' time series on them."""

import sys
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timezone
from itertools import accumulate, pairwise
from typing import Annotated, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BeforeValidator, Field

from coordination.files import InputFile
from coordination.schema import Section
from coordination.tables import Table, column_key
from coordination.words import counted, did_you_mean
from decomposition.errors import InputError
from decomposition.problem import Floats, Ints

_DAYS = ("%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d %b %Y")
_CLOCKS = (" %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def _moment(value: Any) -> Any:
    if isinstance(value, date) and not isinstance(value, datetime):
        return datetime.combine(value, time())
    try:
        return datetime.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        raise ValueError(f'"{value}" is no date and time. Write it like 2016-07-25T10:00.') from None


def _zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'"{name}" is no time zone. Write it like "Europe/Berlin".') from None


class Horizon(Section):
    start: Annotated[datetime, BeforeValidator(_moment)] | None = Field(
        None, description="Start of the first interval; by default the first time in the profiles."
    )
    intervals: int | None = Field(None, ge=1, le=100_000, description="How many intervals are binding.")
    days: int | None = Field(None, ge=1, le=3660, description="The same in calendar days, if `intervals` is not set.")
    interval_minutes: int = Field(60, ge=1, le=1440, description="Length of an interval.")
    time_zone: Annotated[str, AfterValidator(_zone)] | None = Field(
        None, description="Zone of the results, and of all times that have no UTC offset, such as `Europe/Berlin`."
    )

    @property
    def hours(self) -> float:
        return self.interval_minutes / 60


class DayAhead(Horizon):
    days: int = Field(1, ge=1, le=3660, description="The same in calendar days, if `intervals` is not set.")


class RollingHorizon(Horizon):
    window: int = Field(1, ge=1, le=1_000, description="How many intervals each solve looks at.")


@dataclass(frozen=True, eq=False)
class _Source:
    """A table, and for each interval the rows that make it up."""

    table: Table
    rows: Ints


@dataclass(frozen=True, eq=False)
class Profiles:
    """Time series on the horizon. The first ``binding`` intervals count; any others are only looked ahead to."""

    times: list[datetime]
    binding: int
    _sources: dict[str, _Source]
    _read: dict[tuple[str, bool], Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.times)

    @property
    def names(self) -> list[str]:
        return list(self._sources)

    @property
    def clock_hours(self) -> Floats:
        """The time of day at which each interval starts."""
        return np.array([moment.hour + moment.minute / 60 for moment in self.times])

    @property
    def wall_minutes(self) -> Ints:
        """Each interval's start on the local clock, in minutes since 1970."""
        return np.array([moment.replace(tzinfo=None) for moment in self.times], dtype="datetime64[m]").astype(int)

    def first(self, count: int) -> "Profiles":
        """The cells of later intervals are then never read."""
        return Profiles(self.times[:count], min(self.binding, count), self._sources)

    def label(self, interval: int) -> str:
        return self.times[interval].isoformat(sep=" ", timespec="minutes")

    @property
    def labels(self) -> list[str]:
        return [self.label(interval) for interval in range(len(self))]

    def has(self, name: str) -> bool:
        return column_key(name) in self._sources

    def series(self, name: str | None, place: str, *, signed: bool = False) -> Floats:
        """The named column, or ones for no name. ``place`` is the key or cell that asks for it."""
        if not name:
            return np.ones(len(self))
        key = column_key(name)
        if key not in self._sources:
            tables = " and ".join(dict.fromkeys(source.table.place for source in self._sources.values()))
            where = f'there is no column "{name}" in {tables or "the profiles"}'
            raise InputError(f"{place}: {where}.{did_you_mean(name, self.names)}")
        if (key, signed) not in self._read:
            table, rows = self._sources[key].table, self._sources[key].rows[: len(self)]
            used = range(rows[0, 0], rows[-1, -1] + 1)
            values = table.numbers(key, least=-np.inf if signed else 0.0, rows=used)
            table.raise_faults()
            self._read[key, signed] = values[rows - used.start].mean(axis=1)
        return self._read[key, signed]


def read_profiles(file: InputFile | None, horizon: Horizon, also: InputFile | None = None) -> Profiles:
    """Finer rows are averaged over an interval, and a coarser row holds for each interval in it.

    Windows shorten where a table ends. The columns of ``also`` join those of ``file``, on the same instants.
    """
    zone = ZoneInfo(horizon.time_zone) if horizon.time_zone else None
    length = pd.Timedelta(minutes=horizon.interval_minutes)
    tables = [Table(source, required=["time"]) for source in (file, also) if source is not None]
    stamps = [_in_zone(_times(table), zone) for table in tables]
    start = _start(horizon.start, stamps[0] if stamps else [datetime(2000, 1, 1)], zone)
    end = pd.Timestamp(start).tz_convert(zone) if zone else pd.Timestamp(start)
    binding = horizon.intervals or max((end + pd.DateOffset(days=horizon.days or 0) - start) // length, 1)
    count = binding + (horizon.window - 1 if isinstance(horizon, RollingHorizon) else 0)
    sources: dict[str, _Source] = {}
    for table, times in zip(tables, stamps, strict=True):
        rows = _rows_by_interval(table, times, start, length, binding, count)
        count = len(rows)
        for name in sorted(set(table.headers) - {"", "time"}, key=table.headers.index):
            if sources.setdefault(name, _Source(table, rows)).table is not table:
                raise InputError(f"{table.place}: column {name} is also in {tables[0].place}. Keep one of them.")
    return Profiles(_local_starts(start, length, count, zone, stamps[0] if stamps else [start]), binding, sources)


def read_history(file: InputFile, horizon: Horizon) -> Profiles:
    """All of a table, on intervals of the horizon's length and on its clock, from the first that starts on the grid."""
    zone = ZoneInfo(horizon.time_zone) if horizon.time_zone else None
    table, length = Table(file, required=["time"]), pd.Timedelta(minutes=horizon.interval_minutes)
    times = _in_zone(_times(table), zone)
    first = _local_starts(times[0], length, 1, zone, times)[0]
    start = times[0] + -pd.Timedelta(hours=first.hour, minutes=first.minute, seconds=first.second) % length
    rows = _rows_by_interval(table, times, start, length, 1, sys.maxsize)
    sources = {name: _Source(table, rows) for name in table.headers if name not in ("", "time")}
    return Profiles(_local_starts(start, length, len(rows), zone, times), len(rows), sources)


def _local_starts(
    start: datetime, length: pd.Timedelta, count: int, zone: ZoneInfo | None, known: list[datetime]
) -> list[datetime]:
    """Without a zone, the offsets of the ``known`` times give the local clock."""
    step = length.to_pytimedelta()
    starts = [start + index * step for index in range(count)]
    if start.tzinfo is None:
        return starts
    return [moment.astimezone(zone or known[max(bisect_right(known, moment) - 1, 0)].tzinfo) for moment in starts]


def _in_zone(times: list[datetime], zone: ZoneInfo | None) -> list[datetime]:
    """Times without an offset get the zone's. An hour that comes twice is the later one the second time."""
    if zone is None or times[0].tzinfo is not None:
        return times
    latest = accumulate(times[:-1], max, initial=datetime.min)
    local = (moment.replace(tzinfo=zone, fold=moment <= seen) for moment, seen in zip(times, latest, strict=True))
    return [moment.astimezone(UTC) for moment in local]


def _start(given: datetime | None, times: list[datetime], zone: ZoneInfo | None) -> datetime:
    start = given or times[0]
    if start.tzinfo is None and zone is None and times[0].tzinfo is not None:
        # A start without an offset is on the table's own clock.
        nearest = min(times, key=lambda moment: abs(moment.replace(tzinfo=None) - start))
        return start.replace(tzinfo=nearest.tzinfo)
    start = _in_zone([start], zone)[0]
    # Arithmetic on a time with a named zone would follow the wall clock.
    return start if (offset := start.utcoffset()) is None else start.astimezone(timezone(offset))


def _rows_by_interval(
    table: Table, times: list[datetime], start: datetime, length: pd.Timedelta, binding: int, wanted: int
) -> Ints:
    if (start.tzinfo is None) != (times[0].tzinfo is None):
        raise InputError(
            f"{table.place}: its times and the horizon's start do not both have a UTC offset. Set horizon.time_zone."
        )
    step = _step(table, times) if len(times) > 1 else length
    unit, first = min(step, length), pd.Timedelta(start - times[0])
    if max(step, length) % unit:
        raise InputError(
            f"{table.place}: rows {step} apart do not fit intervals of {length.total_seconds() / 60:g} minutes."
        )
    if first < pd.Timedelta(0) or first % unit:
        raise InputError(f"horizon.start: no row of {table.place} starts at {start}. Its first is at {times[0]}.")
    count = min(wanted, (len(times) * step - first) // length)
    if count < binding:
        raise InputError(
            f"{table.place}: ends at {times[-1]}, which covers {counted(max(count, 0), 'interval')} from the start. "
            f"The horizon asks for {binding}."
        )
    return ((first // unit + np.arange(count * (length // unit))) // (step // unit)).reshape(count, -1)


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
        advice = (
            "Rows must rise in equal steps. Fill any gap; around a clock change, give UTC offsets, "
            "or local times and horizon.time_zone."
        )
        table.fault(row + 1, "time", f"{times[row + 1]} follows {times[row]}. {advice}")
    table.raise_faults()
    return usual
