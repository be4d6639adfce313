"""Holds the rows of a text file or sheet as text cells, and tells whether a cell looks like a date or a number."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchhydro.reading.tables.parts import month_label
from torchhydro.reading.words import month_number

# These patterns are read by both Python and Arrow, so they keep to what the two share.
WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)"
CLOCK_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?"
_WORD = r"[a-zà-žа-я]{3,10}\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th|er)?"
_YEAR = r"(?:1[5-9]|2[01])\d\d"
_SPELLINGS = (
    r"\d{1,4}[-/._]\d{1,2}[-/._]\d{1,4}\.?",
    r"\d{1,2}\. \d{1,2}\. \d{4}|\d{4} \d{1,2} \d{1,2}|\d{1,2} \d{1,2} \d{4}",
    r"\d{4}年\d{1,2}月(?:\d{1,2}日)?",
    rf"(?:{_DAY}|\d{{4}})[-/. ]*(?:de )?{_WORD}[-/., ]*(?:de )?\d{{1,4}}",
    rf"{_WORD}[-/ ]*(?:{_DAY}[-/, ]+)?\d{{2}}(?:\d\d)?",
    rf"{_YEAR}(?:[-/m_]\d{{1,2}}|[-/ ]{_WORD})|\d{{1,2}}(?:--?|/){_YEAR}",
)
_TIME = r"\d{1,2}(?:[:.h]?\d\d(?:[:.]?\d\d(?:[.,]\d+)?)?|h)?"
_TAIL = rf"(?:[ t_,:-]+{_TIME})?(?: ?[a-z(+-][a-z\d:+/_. ()-]*)?"
DATE_TEXT = rf"(?:(?:{WEEKDAY}|{CLOCK_TIME},? +)?(?:{'|'.join(_SPELLINGS)})|\d{{8}}[ t_/]{_TIME}){_TAIL}"
# Dates that could as well be numbers: years, compact digits, Excel serials, seconds since 1970.
DATE_NUMBER = rf"(?:{_YEAR}|\d{{5,14}})(?:[.,]\d+)?|\d\d?\.{_YEAR}"
RULE = r"[-=_:+* ]*|\d+[sdn]"  # a ruled line, or the widths and types of a USGS RDB file
COMMENT = r"(?:#|%|//|!|```).*"
SHEET_ERROR = r"#(?:n/a|nv|value!|ref!|div/0!|num!|name\?|null!|#+)"

_iso_date = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?").fullmatch
_date_text = re.compile(DATE_TEXT, re.IGNORECASE).fullmatch
_date_number = re.compile(DATE_NUMBER).fullmatch
is_number = re.compile(r"[-+\u2212]?[.,]?\d[\d.,' \xa0\u202f]*(?:[eE][-+]?\d+)?").fullmatch
is_clock = re.compile(rf"{CLOCK_TIME}(?: ?(?:[a-z]{{1,5}}|[+-][\d:]+))?", re.IGNORECASE).fullmatch


def is_date(cell: str) -> bool:
    if _iso_date(cell):
        return True
    if len(cell) > 60 or cell.replace(".", "", 1).isdecimal() or not _date_text(cell):
        return False
    words = re.findall(r"[^\W\d_]{3,}", re.sub(r" \d+:\d\d.*|\d{4}-\d\d-\d\d.*", "", cell))
    return not words or any(month_number(word) > 0 for word in words)


def is_comment(cell: str) -> bool:
    return bool(re.match(COMMENT, cell)) and not re.fullmatch(SHEET_ERROR, cell, re.IGNORECASE)


@dataclass(frozen=True)
class Anchor:
    """The column that shows which rows are data, because it holds the dates or a part of them.

    `pattern` is what its cells match, and `support` is the number of sampled rows in which they did.
    """

    column: int
    pattern: str
    support: int = 0


def find_anchor(rows: Sequence[Sequence[str]]) -> Anchor | None:
    """The first column in which most of `rows` have a date, or else a number that could be one; None if none has."""
    dates, numbers = Counter[int](), Counter[int]()
    for row in rows:
        if len(row) > 1 and not is_comment(row[0]):
            for position, cell in enumerate(row[:200]):
                if _date_number(cell):
                    numbers[position] += 1
                elif is_date(cell):
                    dates[position] += 1
    most_dates, most_numbers = max(dates.values(), default=0), max(numbers.values(), default=0)
    if most_dates and 2 * most_dates > most_numbers:
        return Anchor(min(at for at in dates if dates[at] >= 0.8 * most_dates), DATE_TEXT, most_dates)
    if most_numbers:
        return Anchor(min(at for at in numbers if 2 * numbers[at] > most_numbers), DATE_NUMBER, most_numbers)
    return None


def sample_rows(count: int) -> np.ndarray:
    """Which of `count` rows to examine: all in a short file, where titles may outnumber the data, or 41 spread out."""
    return np.arange(count) if count <= 400 else np.linspace(0, count - 1, 41).astype(np.int64)


class Cells:
    """Rows of text cells, which may differ in length (`widths`). Row `i` is line `i + 1` of the source."""

    def __init__(self, rows: pa.Array) -> None:
        self._values = pc.utf8_trim_whitespace(rows.flatten())
        self._filled = np.append(pc.binary_length(self._values).to_numpy() > 0, False)
        self._starts = rows.offsets.to_numpy().astype(np.int64)
        self.widths = np.diff(self._starts)

    def __len__(self) -> int:
        return len(self.widths)

    def row(self, index: int | np.integer) -> list[str]:
        return self._values[self._starts[index] : self._starts[index + 1]].to_pylist()

    def column(self, position: int, rows: np.ndarray) -> pa.Array:
        """The cells at `position` in the given `rows`, with null where a cell is empty or a row is too short."""
        at = np.where(self.widths[rows] > position, self._starts[rows] + position, -1)
        return self._values.take(pa.array(at, mask=~self._filled[at]))

    def filled_widths(self) -> np.ndarray:
        """Each row's length without the empty cells at its end."""
        last_filled = np.maximum.accumulate(np.where(self._filled, np.arange(1, len(self._filled) + 1), 0))
        return np.maximum(np.append(0, last_filled)[self._starts[1:]] - self._starts[:-1], 0)


def turn_upright(cells: Cells) -> Cells | None:
    """`cells` with rows and columns exchanged if time runs across the page; otherwise None.

    Time runs across if there is a column for each date, or a column for each year over rows of months or days.
    """
    if len(cells) > 400:
        return None
    rows = [cells.row(index)[:width] for index, width in enumerate(cells.filled_widths()) if width]
    for index, row in enumerate(rows[:20]):
        below = rows[index + 1 :]
        if len(row) < 3 or not below or is_number(row[0]) or is_date(row[0]) or is_comment(row[0]):
            continue
        if all(re.fullmatch(_YEAR, cell) for cell in row[1:3]):
            months = [
                int(own[0][:9]) if own[0].isdecimal() else (month_label(own[0]) or ("", 0))[1] for own in below[:12]
            ]
            across = sorted(months) == list(range(1, 13)) and len(below) < 20
            across |= len(below) >= 365 and not any(re.search(_YEAR, own[0]) for own in below[:365])
        else:
            across = len(row) > 5 and all(map(is_date, row[1:])) and not any(is_date(c) for r in below for c in r[:9])
        if across:
            turned = [
                list(column)
                for column in zip_longest(
                    ["year" if re.fullmatch(_YEAR, row[1]) else "date", *row[1:]], *below, fillvalue=""
                )
            ]
            return Cells(pa.array(turned, pa.list_(pa.large_string())))
    return None
