"""The one reader of users' tables. It takes CSV as people save it, and reports all faults at once."""

import csv
import difflib
import io
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

import numpy as np

from coordination.files import InputFile
from coordination.words import did_you_mean
from decomposition.errors import InputError
from decomposition.problem import Floats

DELIMITERS = ",;\t|"
MOST_TITLE_ROWS = 20
MOST_FAULTS_SHOWN = 30

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def column_key(header: str) -> str:
    """Headers match whatever their letter case and spacing."""
    return re.sub(r"[\s_-]+", "_", header.strip().casefold())


class Table:
    """Read each column with the method for its kind, then call ``raise_faults``.

    A cell that is at fault gives a placeholder, so that reading can go on to find the other faults.
    """

    def __init__(self, file: InputFile, required: Sequence[str], optional: Sequence[str] = ()) -> None:
        self.place = file.place
        self._faults: list[tuple[int, str]] = []
        header, records = _split(file, required)
        self.headers = [column_key(cell) for cell in header]
        # Other columns are the user's own business, unless one is an optional column misspelt.
        for name in set(self.headers).difference(required, optional):
            if close := difflib.get_close_matches(name, set(optional).difference(self.headers), n=1, cutoff=0.85):
                raise InputError(f'{self.place}: column "{name}" is not known. Did you mean "{close[0]}"?')
        self._lines = [line for line, _ in records]
        self._cells = [cells for _, cells in records]
        width = max(place for place, name in enumerate(self.headers) if name) + 1
        for row, cells in enumerate(self._cells):
            if any(cells[width:]):
                self.fault(row, "", f"has more cells than the header's {width}. Quote text that holds the separator.")

    def __len__(self) -> int:
        return len(self._cells)

    def line(self, row: int) -> int:
        """The row's number in the file."""
        return self._lines[row]

    def fault(self, row: int, column: str, message: str) -> None:
        where = f"{self.place}, row {self._lines[row]}{f', column {column}' if column else ''}"
        if not any(known.startswith(f"{where}:") for _, known in self._faults[-MOST_FAULTS_SHOWN:]):
            self._faults.append((row, f"{where}: {message}"))

    def raise_faults(self) -> None:
        if self._faults:
            messages = [message for _, message in sorted(self._faults, key=lambda fault: fault[0])]
            if len(messages) > MOST_FAULTS_SHOWN:
                messages[MOST_FAULTS_SHOWN:] = [f"{self.place}: and {len(messages) - MOST_FAULTS_SHOWN} more faults."]
            raise InputError("\n".join(messages))

    def text(self, column: str, *, optional: bool = False, unique: bool = False) -> list[str]:
        """An optional column may be missing, and its cells empty."""
        if self.headers.count(column) > 1:
            raise InputError(f"{self.place}: two columns are called {column}. Rename or remove one.")
        if column not in self.headers:
            return [""] * len(self)
        place = self.headers.index(column)
        cells = [cells[place] if place < len(cells) else "" for cells in self._cells]
        first: dict[str, int] = {}
        for row, cell in enumerate(cells):
            if not cell and not optional:
                self.fault(row, column, "is empty.")
            elif unique and first.setdefault(cell, row) != row:
                self.fault(row, column, f'"{cell}" is already in row {self._lines[first[cell]]}.')
        return cells

    def choices(self, column: str, allowed: Collection[str], *, optional: bool = False) -> list[str]:
        """Each cell as it is spelt in ``allowed``; letter case matters only where it tells two apart."""
        spellings = {column_key(word): word for word in allowed} | {word: word for word in allowed}
        words = []
        for row, cell in enumerate(self.text(column, optional=optional)):
            words.append(spellings.get(cell) or spellings.get(column_key(cell), ""))
            if cell and not words[-1]:
                known = (
                    f" Choose one of: {', '.join(allowed)}." if 0 < len(allowed) <= 12 else did_you_mean(cell, allowed)
                )
                self.fault(row, column, f'"{cell}" is not known.{known}')
        return words

    def numbers(
        self,
        column: str,
        *,
        least: float = -math.inf,
        above: float = -math.inf,
        most: float = math.inf,
        default: float | None = None,
        rows: Iterable[int] | None = None,
    ) -> Floats:
        """The column's numbers, or only those of ``rows``. Empty cells are faults unless there is a default."""
        cells, values = self.text(column, optional=True), []
        for row in range(len(self)) if rows is None else rows:
            value = self._number(row, column, cells[row]) if cells[row] or default is None else default
            if value < least or value <= above or value > most:
                rule = (
                    f"at most {most:g}"
                    if value > most
                    else f"at least {least:g}"
                    if value < least
                    else f"above {above:g}"
                )
                self.fault(row, column, f"{cells[row]} is not {rule}.")
                value = math.nan
            values.append(value)
        return np.array(values, dtype=float)

    def whole_numbers(self, column: str) -> list[int | None]:
        values = self.numbers(column).tolist()
        for row, value in enumerate(values):
            if not math.isnan(value) and not value.is_integer():
                self.fault(row, column, f"{value:g} is not a whole number.")
        return [int(value) if value.is_integer() else None for value in values]

    def _number(self, row: int, column: str, cell: str) -> float:
        text = cell.replace("\N{MINUS SIGN}", "-")
        if not text:
            self.fault(row, column, "is empty.")
        elif not _NUMBER.fullmatch(text) or not math.isfinite(float(text.replace(",", "."))):
            self.fault(row, column, f'"{cell}" is not a number. Write it like 4.5 or 4,5, without unit or grouping.')
        elif _MAYBE_THOUSANDS.fullmatch(text) and self._decimal_marks != {text[-4]}:
            whole, decimal = text[:-4] + text[-3:], f"{text}0"
            self.fault(row, column, f'"{cell}" is ambiguous. Write {whole} or {decimal}.')
        else:
            return float(text.replace(",", "."))
        return math.nan

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks in the numbers that leave no doubt; the point if there are none."""
        numbers = (cell for cells in self._cells for cell in cells if _NUMBER.fullmatch(cell))
        clear = (cell for cell in numbers if not _MAYBE_THOUSANDS.fullmatch(cell))
        return {mark for cell in clear for mark in ".," if mark in cell} or {"."}


def _split(file: InputFile, required: Sequence[str]) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, found by its required names, and the rows under it that hold anything, with their numbers."""
    text = file.text()
    top = text.split("\n", MOST_TITLE_ROWS + 1)[: MOST_TITLE_ROWS + 1]
    found: Counter[tuple[int, str]] = Counter()
    for number, line in enumerate(top):
        for delimiter in DELIMITERS:
            keys = {column_key(cell.strip().strip('"')) for cell in line.split(delimiter)}
            found[number, delimiter] = len(keys.intersection(required)) * 1000 + min(len(keys), 999)
    (skipped, delimiter), _ = found.most_common(1)[0]
    reader = csv.reader(io.StringIO(text.split("\n", skipped)[-1]), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(skipped + number, [cell.strip() for cell in cells]) for number, cells in enumerate(reader, start=1)]
    except csv.Error as error:
        raise InputError(f"{file.place}, row {skipped + reader.line_num}: not CSV: {error}.") from None
    header = rows[0][1] if rows else []
    keys = {column_key(cell) for cell in header}
    if missing := [name for name in required if name not in keys]:
        seen = f"Its header reads: {', '.join(header)[:200]}." if any(header) else "It is empty."
        raise InputError(f"{file.place}: has no column {', '.join(missing)}. {seen}")
    records = [(line, cells) for line, cells in rows[1:] if any(cells) and cells != header]
    if not records:
        raise InputError(f"{file.place}: has a header but no rows.")
    return header, records
