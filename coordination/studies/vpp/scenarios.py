"""Scenarios from the user's table, or from days of history."""

from collections.abc import Callable, Mapping

import numpy as np

from coordination.files import InputFile
from coordination.horizon import Profiles
from coordination.studies.vpp.days import OUTPUTS, PRICES, Days
from coordination.studies.vpp.settings import VppSettings
from coordination.tables import Table, column_key
from decomposition.errors import InputError
from decomposition.problem import Floats, Ints
from decomposition.stochastic.problem import PROBABILITY_TOLERANCE


def days_of_history(settings: VppSettings, history: Profiles, day: Profiles, capacity_kw: Mapping[str, float]) -> Days:
    """Where there are forecasts, a past day lends its errors to those of the day to bid for."""
    place = settings.scenarios.history.place if settings.scenarios.history else ""
    windows = _windows(history, day)
    if not len(windows):
        raise InputError(f"{place}: holds no other {len(day)} intervals that start at {day.label(0)[11:16]}.")

    def column(key: str, source: Profiles = history) -> Floats:
        return source.series(getattr(settings.columns, key), f"columns.{key}", signed=key not in OUTPUTS)

    series = _series(settings, capacity_kw, place, history.has, column, lambda row: f"{place}, at {history.label(row)}")
    days = {name: values[windows] for name, values in series.items()}
    for key, names in {"price_forecast": PRICES, "wind_forecast": ["wind"], "pv_forecast": ["pv"]}.items():
        name = getattr(settings.columns, key)
        wanted = history.has(name) or day.has(name) or settings.columns.renames(key)
        if not wanted or capacity_kw.get(names[0]) == 0:
            continue
        forecast, past = column(key, day), column(key)
        for shifted in names:
            days[shifted] = days[shifted] + forecast - past[windows]
        if names[0] in OUTPUTS:
            # No error of a summer evening makes the sun shine at night.
            most = max(series[names[0]].max(), forecast.max()) * ((forecast > 0) | (key != "pv_forecast"))
            days[names[0]] = np.clip(days[names[0]], 0.0, most)
    labels = np.array([history.label(start)[:10] for start in windows[:, 0]], dtype=object)
    return Days(name=labels, probability=np.full(len(windows), 1 / len(windows)), **days)


def _windows(history: Profiles, day: Profiles) -> Ints:
    """Stretches as long as the horizon that start at its time of day, and overlap neither it nor each other."""
    clock, wall = history.clock_hours, [moment.replace(tzinfo=None) for moment in history.times]
    first, last = (day.times[end].replace(tzinfo=None) for end in (0, -1))
    # An hour's overlap is allowed, or a clock change would cost a day.
    slack = round(1 / ((clock[1] - clock[0]) % 24 or 24)) if len(clock) > 1 else 0
    starts: list[int] = []
    for start in np.flatnonzero(clock[: max(len(history) - len(day) + 1, 0)] == day.clock_hours[0]).tolist():
        apart = not starts or (start >= starts[-1] + len(day) - slack and wall[start] != wall[starts[-1]])
        if apart and (wall[start] > last or wall[max(start + len(day) - 1 - slack, start)] < first):
            starts.append(start)
    return np.array(starts, dtype=int)[:, None] + np.arange(len(day))


def days_of_table(settings: VppSettings, file: InputFile, intervals: int, capacity_kw: Mapping[str, float]) -> Days:
    known = [column_key(name) for name in settings.columns.model_dump().values()]
    table = Table(file, required=["scenario", "interval"], optional=["probability", *known])
    names, rows = _rows_by_scenario(table, intervals)

    def has(name: str) -> bool:
        return column_key(name) in table.headers

    def column(key: str) -> Floats:
        if not has(name := getattr(settings.columns, key)):
            raise InputError(f'columns.{key}: there is no column "{name}" in {table.place}.')
        return table.numbers(column_key(name), least=0.0 if key in OUTPUTS else -np.inf)

    def where(row: int) -> str:
        return f"{table.place}, row {table.line(row)}"

    probability = _probabilities(table, rows)
    series = _series(settings, capacity_kw, table.place, has, column, where)
    table.raise_faults()
    if abs(probability.sum() - 1) > PROBABILITY_TOLERANCE:
        raise InputError(f"{table.place}: the scenarios' probabilities sum to {probability.sum():.6g}, not to 1.")
    days = Days(name=names, probability=probability, **{name: values[rows] for name, values in series.items()})
    return days.take(np.flatnonzero(probability))


def _rows_by_scenario(table: Table, intervals: int) -> tuple[np.ndarray, Ints]:
    """Intervals count from 0, or from 1 if the table has no 0."""
    scenarios, numbers = table.text("scenario"), table.whole_numbers("interval")
    table.raise_faults()
    places = {name: place for place, name in enumerate(dict.fromkeys(scenarios))}
    first = 0 if 0 in numbers else 1
    found: dict[tuple[int, int], int] = {}
    for row, (name, number) in enumerate(zip(scenarios, numbers, strict=True)):
        if number is None or not first <= number < first + intervals:
            table.fault(row, "interval", f"{number} is outside the horizon's {first} to {first + intervals - 1}.")
        elif (earlier := found.setdefault((places[name], number - first), row)) != row:
            table.fault(row, "interval", f"scenario {name} has interval {number} in row {table.line(earlier)} too.")
    table.raise_faults()
    starts = {name: row for row, name in reversed(list(enumerate(scenarios)))}
    for name, place in places.items():
        if (gap := next((t for t in range(intervals) if (place, t) not in found), None)) is not None:
            table.fault(starts[name], "scenario", f"{name} lacks interval {first + gap} of the horizon's {intervals}.")
    table.raise_faults()
    rows = np.array([[found[place, interval] for interval in range(intervals)] for place in places.values()])
    return np.array(list(places), dtype=object), rows


def _probabilities(table: Table, rows: Ints) -> Floats:
    """One cell of a scenario is enough."""
    if "probability" not in table.headers:
        return np.full(len(rows), 1 / len(rows))
    given = table.numbers("probability", least=0, most=1, default=np.nan)[rows]
    probability = np.fmax.reduce(given, axis=1)
    for scenario in np.flatnonzero(np.isnan(probability)):
        table.fault(rows[scenario, 0], "probability", "is empty in all rows of this scenario.")
    for row in rows[given < probability[:, None]]:
        table.fault(row, "probability", "differs from another row of its scenario.")
    return probability


def _series(
    settings: VppSettings,
    capacity_kw: Mapping[str, float],
    place: str,
    has: Callable[[str], bool],
    column: Callable[[str], Floats],
    where: Callable[[int], str],
) -> dict[str, Floats]:
    """By row. From one real-time price, an imbalance gets the worse of that and the day-ahead price."""
    day_ahead, names = column("day_ahead_price"), settings.columns
    if has(names.up_price) or has(names.down_price) or names.renames("up_price", "down_price"):
        up, down = column("up_price"), column("down_price")
    elif has(names.real_time_price):
        real_time = column("real_time_price")
        up, down = np.maximum(day_ahead, real_time), np.minimum(day_ahead, real_time)
    else:
        raise InputError(
            f'{place}: needs the column "{names.real_time_price}", or "{names.up_price}" and "{names.down_price}". '
            "Other names go in the keys under columns."
        )
    fee = settings.market.imbalance_fee_per_mwh
    if len(crossed := np.flatnonzero(up + fee < down - fee)):
        row, more = int(crossed[0]), f" So do {len(crossed) - 1:,} more." if len(crossed) > 1 else ""
        raise InputError(
            f"{where(row)}: has a down price of {down[row]:g} above its up price of {up[row]:g}.{more} "
            "The up price is paid for a shortfall, and cannot be less than what a surplus earns."
        )
    outputs = {name: column(name) if capacity_kw[name] else np.zeros(len(up)) for name in OUTPUTS}
    return {"day_ahead_price": day_ahead, "up_price": up + fee, "down_price": down - fee, **outputs}
