"""Reads dates that are spread over several columns: the year in one, the month in another, and so on.

The `used` argument here lists the columns that have been taken so far. A function that takes another appends it.
"""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import words
from torchhydro.reading.tables.parts import month_groups, month_label, number_label
from torchhydro.reading.tables.table import RawTable, as_text, spread, whole_numbers
from torchhydro.reading.times.counted_months import start_of_counted_months
from torchhydro.reading.times.dates import (
    Times,
    calendar,
    day_of_year,
    full_years,
    note_century,
    parse_dates,
    split_years,
)
from torchhydro.reading.times.padding import rows_with_values
from torchhydro.reading.times.steps import DEKAD_DAYS, HALF_MONTH_DAYS
from torchhydro.reading.times.water_years import YearKind, calendar_years, first_month

_ANY_NAME = words.Vocabulary(".*")
_PERIOD = words.Vocabulary("period[eo]?|part|third")
_DAY_AND_MONTH = re.compile(r"\d\d?[-. ]*[^\W\d]{3,}\.?").fullmatch


def whole_part(table: RawTable, name: str, lowest: int, highest: int) -> np.ndarray | None:
    """The column `name` as whole numbers, or None unless 80% of them lie from `lowest` to `highest`.

    Month names count as numbers. The caller reports any row that is out of range.
    """
    text = as_text(table.columns[name])
    values = whole_numbers(text)
    if highest == 12 and (values < 0).any():
        coded = text.dictionary_encode()
        labels = [month_label(cell) for cell in coded.dictionary[:100].to_pylist()]
        numbers = np.array([*(label[1] if label and not label[0] else -1 for label in labels), -1])
        values = np.maximum(values, numbers[coded.indices.to_numpy().clip(max=len(labels))])
    return values if np.mean((values >= lowest) & (values <= highest)) >= 0.8 else None


def named_part(
    table: RawTable, vocabulary: words.Vocabulary, lowest: int, highest: int, used: list[str]
) -> np.ndarray | None:
    """The values of the first unused column whose name is in `vocabulary` and whose values are in range, or None."""
    for name in table.columns:
        if name in vocabulary and name not in used and (values := whole_part(table, name, lowest, highest)) is not None:
            used.append(name)
            return values
    return None


def _cycling_part(table: RawTable, highest: int, used: list[str]) -> np.ndarray | None:
    """The values of a column that counts from 1 to `highest` again and again, whatever its name; or None."""
    for name in list(table.columns)[:8]:
        if name in used or name in words.STATION or name in words.CODE or name in words.FLOW_OR_STAGE:
            continue
        if not mostly(table, name, re.compile(r"\d\d?").fullmatch):
            continue
        values = whole_numbers(as_text(table.columns[name]))
        if np.array_equal(np.unique(values), np.arange(highest) + 1) and np.mean(np.abs(np.diff(values)) <= 1) > 0.8:
            used.append(name)
            return values
    return None


def from_parts(table: RawTable, options: ReadOptions) -> tuple[Times | None, list[str]]:
    """The table's times and the columns that they came from, or `(None, [])` if its dates are not in parts."""
    if not table.has_header:
        return _from_unnamed_parts(table, options)
    used: list[str] = []
    year, kind = _named_year(table, used)
    if year is None and _cycling_part(table, 12, []) is not None:
        year = named_part(table, _ANY_NAME, 1700, 2200, used)
    if year is None:
        return None, []
    month = named_part(table, words.MONTH, 1, 12, used)
    if month is None and kind != "plain" and (month := named_part(table, words.WATER_MONTH, 1, 12, used)) is not None:
        month = _from_water_months(table, used[-1], year, month, options)
    month, part_day = _parts_of_months(table, year, month, used)
    if month is None:
        month, part_day = _days_without_year(table, used)
    if month is None and repeated(year) and not has_month_columns(table):
        month = _cycling_part(table, 12, used)
    day = part_day if month is None or part_day is not None else named_part(table, words.DAY, 1, 31, used)
    if day is None and month is not None and repeated(year * 12 + month):
        day = _cycling_part(table, 31, used)
        day = named_part(table, _PERIOD, 1, 3, used) if day is None else day
    if month is not None and day is not None:
        day = _first_days(table, month, day)
    ordinal = None if day is not None else named_part(table, words.DAY_OF_YEAR, 1, 366, used)
    if month is None and ordinal is None and not has_month_columns(table):
        ordinal = named_part(table, words.DAY, 1, 366, used) if len(np.unique(year)) < len(year) else None
    if day is None and ordinal is None:
        for name in table.columns:  # a full date in digits, beside its year
            if name not in used and name in words.DATE and mostly(table, name, re.compile(r"\d{5,}.*").fullmatch):
                return parse_dates(table, name, options), [name]
        if month is None and np.median(year) < 600 and words.plain(used[0]) != "yy":
            return None, []  # a count of years
    short = np.median(year) < 100
    year = full_years(year, options) if short else year
    if kind != "plain" and ordinal is not None:
        raise TorchHydroError(
            f"{table.label} counts days within water years, so their dates are in doubt. Add a column of dates, or "
            "give the month and the day of the month."
        )
    if month is not None and ordinal is None:
        year, month = _calendar_months(table, year, month, day, kind, used, options)
    elif kind == "split" and len(table.columns) < 12:
        table.notes.append(f"Years such as {table.cell(used[0], 0)} are dated by the first of the two.")
    if ordinal is not None:
        wall = day_of_year(year, ordinal)
    else:
        wall = calendar(year, 1 if month is None else month, 1 if day is None else day)
    if short:
        note_century(table, wall)
    return Times(wall, years=kind), used


def _named_year(table: RawTable, used: list[str]) -> tuple[np.ndarray | None, YearKind]:
    """The column of calendar years, or else of water years, with which kind it is."""
    kinds: dict[YearKind, words.Vocabulary] = {"plain": words.YEAR, "water": words.WATER_YEAR}
    for kind, vocabulary in kinds.items():
        if (year := named_part(table, vocabulary, 0, 2300, used)) is not None:
            return year, kind
    for name in table.columns:
        if name in words.YEAR or name in words.WATER_YEAR:
            text = as_text(table.columns[name])
            if (year := split_years(text)) is not None:
                used.append(name)
                return year, "split"
    return None, "plain"


def _from_water_months(
    table: RawTable, name: str, year: np.ndarray, month: np.ndarray, options: ReadOptions
) -> np.ndarray:
    """Convert months that are counted from the start of the water year to calendar months.

    They are returned unchanged if they are names, or if their order shows that they are calendar months already.
    """
    in_order = (np.diff(month)[np.diff(year) == 1] <= 0).all() and month[0] == 1
    if not (in_order or options.water_year_start) or not mostly(table, name, str.isdecimal):
        return month
    return np.where(month > 0, (month + first_month(table, year, month, "water", options) - 2) % 12 + 1, month)


def _parts_of_months(
    table: RawTable, year: np.ndarray, month: np.ndarray | None, used: list[str]
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Each row's month and first day, if a column numbers the thirds or halves of each month; else `(month, None)`."""
    periods = year if month is None else year * 12 + month
    if not repeated(periods) or any(name in words.DAY or name in words.DAY_OF_YEAR for name in table.columns):
        return month, None
    for vocabulary, days in ((words.DEKAD, DEKAD_DAYS), (words.HALF_MONTH, HALF_MONTH_DAYS)):
        for name in [name for name in table.columns if name in vocabulary and name not in used]:
            coded = as_text(table.columns[name]).dictionary_encode()
            labels = [number_label(cell) or ("", -1) for cell in coded.dictionary.to_pylist()]
            number = np.array([label[1] for label in labels])[coded.indices.to_numpy()]
            if number.max() <= 12 * len(days) and number.max() > (1 if month is not None else len(days)):
                used.append(name)
                months, part = np.divmod(number - 1, len(days))
                return months + 1 if month is None else month, np.where(number > 0, np.take(days, part), -1)
    return month, None


def _first_days(table: RawTable, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """`day` unchanged, unless it only counts to 2 or 3. It then numbers halves or thirds, whose first days are
    given."""
    if day.max() not in (2, 3) or day.min() != 1 or len(np.unique(month)) < 4:
        return day
    first_days, parts = (DEKAD_DAYS, "ten-day periods") if day.max() == 3 else (HALF_MONTH_DAYS, "halves")
    table.notes.append(f"Each month's rows are numbered 1 to {day.max()}, and were read as its {parts}.")
    return np.take(first_days, day - 1)


def _days_without_year(table: RawTable, used: list[str]) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The month and day, from cells such as 01-Oct."""
    for name in table.columns:
        if name not in used and name in words.DATE and mostly(table, name, _DAY_AND_MONTH):
            coded = as_text(table.columns[name]).dictionary_encode()
            labels = [month_label(cell) or ("", -1) for cell in coded.dictionary.to_pylist()]
            pairs = np.array([(month, int(day) if day.isdecimal() else -1) for day, month in labels])
            used.append(name)
            return pairs[coded.indices.to_numpy(), 0], pairs[coded.indices.to_numpy(), 1]
    return None, None


def _calendar_months(
    table: RawTable,
    year: np.ndarray,
    month: np.ndarray,
    day: np.ndarray | None,
    kind: YearKind,
    used: list[str],
    options: ReadOptions,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's calendar year and month, where the file gives water years or counts months from their start."""
    if kind == "plain" and any(name in words.WATER_YEAR for name in table.columns):
        return year, month
    if start := start_of_counted_months(table, month, day, used, options):
        month = np.where(month > 0, (month + start - 2) % 12 + 1, month)
    else:
        start = first_month(table, year, month, kind, options)
    if start > 1 and day is not None:
        day = day * rows_with_values(table, used, options)
    return calendar_years(table, year, month, day, start, kind, options), month


def _from_unnamed_parts(table: RawTable, options: ReadOptions) -> tuple[Times | None, list[str]]:
    """Without a header: a year, then as many of month, day, hour and minute as it takes to tell rows apart."""
    names = list(table.columns)
    for position, name in enumerate(names[:-1][:5]):
        if (year := whole_part(table, name, 1700, 2200)) is None:
            continue
        before = names[max(position - 2, 0) : position]
        if len(before) == 2 and all(whole_part(table, part, 1, 31) is not None for part in before):
            fields = [as_text(table.columns[part]) for part in (*before, name)]
            table.columns[name] = pc.binary_join_element_wise(*fields, pa.scalar("/", pa.large_string()))
            del table.columns[before[0]], table.columns[before[1]]
            return parse_dates(table, name, options), [name]
        following, used = names[position + 1 : -1], [name]
        month = whole_part(table, following[0], 1, 12) if following else None
        if month is None:
            ordinal = (
                whole_part(table, following[0], 1, 366) if following and len(np.unique(year)) < len(year) else None
            )
            if ordinal is not None:
                return Times(day_of_year(year, ordinal)), [name, following[0]]
            if len(np.unique(year)) == 1 < len(year):
                continue  # a station's number
            return Times(calendar(year, 1, 1)), used
        day = whole_part(table, following[1], 1, 31) if len(following) > 1 else None
        if day is not None and len(np.unique(year * 12 + month)) == len(year) and np.ptp(day) > 3:
            day = None
        used += following[: 1 if day is None else 2]
        day = None if day is None else _first_days(table, month, day)
        year, month = _calendar_months(table, year, month, day, "plain", used, options)
        wall = calendar(year, month, 1 if day is None else day)
        for part, highest, unit in zip(following[2:] if day is not None else [], (24, 59), "hm", strict=False):
            values = whole_part(table, part, 0, highest)
            if values is None or not (repeated(wall) or (np.ptp(values) == 0 and (unit == "m" or values[0] == 12))):
                break
            wall = wall + values.astype(f"timedelta64[{unit}]")
            used.append(part)
        return Times(wall), used
    return None, []


def repeated(wall: np.ndarray) -> bool:
    """Whether over a quarter of the rows repeat another's value, so that a finer part of the time must be elsewhere."""
    return len(np.unique(wall)) < 0.75 * len(wall)


def has_month_columns(table: RawTable) -> bool:
    """Whether the table has a column for each month, by name or by number."""
    numbered = [found[1] for name in table.columns if (found := number_label(name)) and not found[0]]
    return bool(month_groups(table.columns)) or sorted(numbered) == list(range(1, 13))


def mostly(table: RawTable, name: str, test: Callable[[str], object]) -> bool:
    """Whether `test` is true for over half of a sample of the cells in the column `name`."""
    sample = spread(table.columns[name], 15)
    return 2 * sum(bool(test(cell)) for cell in sample) > len(sample)
