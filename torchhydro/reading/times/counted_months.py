"""Months that are numbered from the start of the water year, as in Poland, where month 1 is November."""

import calendar
import re

import numpy as np

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import words
from torchhydro.reading.tables.table import RawTable, as_text, quoted, spread, whole_numbers

_LONGEST_MONTHS = np.array([31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def start_of_counted_months(
    table: RawTable, month: np.ndarray, day: np.ndarray | None, used: list[str], options: ReadOptions
) -> int | None:
    """The calendar month that the file calls month 1, or None if that is January.

    A column of calendar months shows it, and is then added to `used`, the columns that hold the date. Failing that,
    the lengths of the months show it.
    """
    others = [name for name in table.columns if name not in used]
    is_calendar = any(name in words.MONTH and "alend" in name for name in used)
    for name in [] if is_calendar or len(others) < 2 else others[-3:]:
        if (start := _start_by_column(table, name, month)) is not None:
            if _is_polish_archive(table, name):
                table.quantities = {"column_7": "stage", "column_8": "flow", "column_9": "other"}
                table.units = {"column_7": "cm", "column_8": "m3/s"}
            used.append(name)
            table.notes.append(
                f"The months are counted from {calendar.month_name[start]}, as the calendar months in {quoted(name)} "
                "show."
            )
            return start
    if day is None or (start := _start_by_lengths(month, day)) is None:
        return None
    if options.water_year_start != start:
        raise TorchHydroError(
            f"{table.label} has months of the wrong lengths, unless its month 1 is {calendar.month_name[start]}. If "
            f"they are counted from the start of the water year, set data.water_year_start={start}."
        )
    table.notes.append(f"The months are counted from {calendar.month_name[start]}, as their lengths show.")
    return start


def _start_by_column(table: RawTable, name: str, month: np.ndarray) -> int | None:
    """From a column that is always the same number of months ahead of `month`."""
    if not all(re.fullmatch(r"(0?\d|1[012])(\.0*)?", cell) for cell in spread(table.columns[name], 5)):
        return None
    other = whole_numbers(as_text(table.columns[name]))
    ahead = np.unique((other - month) % 12)
    if len(ahead) > 1 or ahead[0] == 0 or not 1 <= other.min() <= other.max() <= 12:
        return None
    # Within a month or two, any column of small codes would pass.
    is_named = name in words.MONTH or _is_polish_archive(table, name)
    if name in words.WATER_MONTH or not (is_named or (len(np.unique(month)) >= 3 and not table.has_header)):
        return None
    return int(ahead[0]) + 1


def _is_polish_archive(table: RawTable, name: str) -> bool:
    """IMGW's daily files have no header. A row starts with a station's nine digits, and ends with the month."""
    codes = spread(next(iter(table.columns.values())), 3)
    return (
        name == "column_10" and len(table.columns) == 10 and all(re.fullmatch(r"\d{9}(\.0*)?", code) for code in codes)
    )


def _start_by_lengths(month: np.ndarray, day: np.ndarray) -> int | None:
    """The one start that makes every month as long as it is, where January does not."""
    if month.min() < 1 or month.max() > 12 or not (day > _LONGEST_MONTHS[month - 1]).any():
        return None
    last_days = np.zeros(12, np.int64)
    np.maximum.at(last_days, month - 1, day)
    seen = last_days >= 28
    last_days = last_days.clip(min=29)
    starts = [start for start in range(2, 13) if (np.roll(_LONGEST_MONTHS, 1 - start) == last_days)[seen].all()]
    return starts[0] if len(starts) == 1 and seen.sum() >= 5 else None
