"""Converts water years, which start in another month than January, to calendar years."""

import calendar as gregorian
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import words
from torchhydro.reading.tables.table import RawTable
from torchhydro.reading.times.steps import commonest

YearKind: TypeAlias = Literal["plain", "water", "split"]
"""How a table gives its years: in a plainly named column, in one named like "water year", or split as in 2023/24."""


def first_month(table: RawTable, year: np.ndarray, month: np.ndarray, kind: YearKind, options: ReadOptions) -> int:
    """The month (1 to 12) in which the table's years start: `data.water_year_start`, or what the rows' order shows."""
    if options.water_year_start:
        return options.water_year_start
    start = _turning_month(year, month, kind) or _turning_month(year[::-1], month[::-1], kind)
    start = start or _opening_month(year, month)
    if kind == "plain":
        if start in (None, 1):
            note_calendar_years(table)
        return start or 1
    if start in (None, 1):
        raise TorchHydroError(
            f"{table.label} gives months by water year, and the order of its rows does not show when that year starts. "
            "Set its first month, as in data.water_year_start=10 for October. If the months are counted from that "
            "one, and not from January, also name their column 'water month'."
        )
    return start


def _turning_month(year: np.ndarray, month: np.ndarray, kind: YearKind) -> int | None:
    """The month in which `year` goes up, in rows that run month after month; None if they do not show it."""
    moved = np.diff(month) != 0
    onward = np.diff(month) % 12 == 1
    if not onward.any() or onward.sum() < 0.7 * moved.sum():
        return None
    entered, years_on = month[1:][onward], np.diff(year)[onward]
    within = set(entered[years_on == 0].tolist())
    turns = set(entered[years_on == 1].tolist())
    if len(turns) == 1 and not turns & within:
        # A year that is mistyped for one January is no water year.
        return turns.pop() if kind != "plain" or 1 in within or turns == {1} else None
    # Within one year, its first row shows the start if the year is whole, or if nothing else explains the rows.
    telling = len(within) == 11 or (1 in within and onward.sum() == moved.sum() if kind == "plain" else month[0] == 10)
    if not turns and np.ptp(year) == 0 and telling:
        return int(month[0])
    return None


def _opening_month(year: np.ndarray, month: np.ndarray) -> int | None:
    """The month with which most years' rows begin, if they run past December; None if they do not.

    This works even if the years are out of order or lack some months.
    """
    turns = np.flatnonzero(np.diff(year)) + 1
    if 4 * len(turns) > len(year):  # shuffled rows
        return None
    runs = [pd.unique(own) for own in np.split(month, turns)]
    crossing = [own for own in runs if len(own) >= 3 and own[-1] < own[0]]
    if len(crossing) < max(2, len(runs) / 2):
        return None
    start = commonest(np.array([own[0] for own in crossing]))
    return start if all((np.diff((own - start) % 12) > 0).all() for own in runs) else None


def speaks_of_water_years(title: str) -> bool:
    parts = [word.removesuffix("s") for line in title.splitlines() for word in words.plain(line).split()]
    return any(" ".join(parts[at : at + n]) in words.WATER_YEAR for at in range(len(parts)) for n in (1, 2))


def note_calendar_years(table: RawTable) -> None:
    """Add a note if the text above a table speaks of water years, though it was read in calendar years."""
    if speaks_of_water_years(table.preamble[:1000]):
        table.notes.append(
            "The text above the table speaks of water years, but its years were read as calendar years and month 1 as "
            "January. If they are water years, give the months by name and set data.water_year_start."
        )


def calendar_years(
    table: RawTable,
    year: np.ndarray,
    month: np.ndarray,
    day: np.ndarray | None,
    start: int,
    kind: YearKind,
    options: ReadOptions,
    *,
    assume: bool = True,
) -> np.ndarray:
    """The calendar year of each row, in a table whose years begin in the month `start`.

    Whether a year is named after its first or last month is taken from `data.water_year_named`, or from the leap days.
    Failing those, the usual naming is used if `assume` is true, and otherwise the user is asked. `day` must be 0 in
    rows without a value, so that an empty 29 February is not taken as evidence.
    """
    if start == 1:
        return year
    readings = {"first": year + (month < start), "last": year - (month >= start)}
    named: str | None = "first" if kind == "split" else options.water_year_named
    why = ""
    if named is None:
        leap_days, februaries = ((month == 2) & (day == last) for last in (29, 28))
        possible = [name for name, years in readings.items() if _is_leap(years[leap_days]).all()]
        # With nine months or more in one calendar year, a water year is nearly always named for that one.
        usual = "last" if start >= 10 else "first" if start <= 4 else None
        if len(possible) == 1:
            named, why = possible[0], " Its leap days show which year is meant."
        elif assume and usual and not _only_reading_to_lack_leap_days(readings, usual, februaries):
            other = "first" if usual == "last" else "last"
            named, why = usual, f" If a year is named for its {other} month instead, set data.water_year_named={other}."
        else:
            name, label = gregorian.month_name[start], year[0]
            raise TorchHydroError(
                f"{table.label} has years that start in {name}, so the calendar year of each value is in doubt. Set "
                f"data.water_year_named=first if {label} starts in {name} {label}, or data.water_year_named=last if it "
                f"starts in {name} {label - 1}."
            )
    begins = int(year[0]) - (named == "last")
    table.notes.append(
        f"The years are water years: the first row's was taken to run from {gregorian.month_name[start]} {begins} to "
        f"{gregorian.month_name[start - 1]} {begins + 1}.{why}"
    )
    return readings[named]


def _is_leap(year: np.ndarray) -> np.ndarray:
    return (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))


def _only_reading_to_lack_leap_days(readings: dict[str, np.ndarray], usual: str, februaries: np.ndarray) -> bool:
    return [name for name, years in readings.items() if _is_leap(years[februaries]).any()] == [usual]
