"""Yearbook tables, with a column for each month or each day, into a row per time."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchhydro.errors import TorchHydroError
from torchhydro.reading import words
from torchhydro.reading.dates import Times, calendar
from torchhydro.reading.table import Table, as_text, whole_numbers

_ROMAN = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"]


def month_columns(table: Table) -> dict[str, int]:
    """The number of the month that each column stands for, if there is one for all twelve."""
    numbers = {name: _ROMAN.index(name) + 1 if name in _ROMAN else words.month_number(name) for name in table.columns}
    months = {name: number for name, number in numbers.items() if number > 0}
    return months if sorted(months.values()) == list(range(1, 13)) else {}


def unfold(table: Table, times: Times) -> tuple[Table, Times]:
    """`table` and `times` as they are, unless the columns are the months of a year or the days of a month."""
    if len(table.columns) < 12 or (times.wall != times.wall.astype("datetime64[M]")).any():
        return table, times
    year = times.wall.astype("datetime64[Y]").astype(np.int64) + 1970
    if months := month_columns(table):
        first = next(iter(months.values()))
        if first != 1 and not times.split_years:
            raise TorchHydroError(
                f"{table.label} has a column for each month, starting with {next(iter(months))}, so the calendar year "
                "of each value is in doubt. Write each year as in 2023/24, or save the table with a row for each month."
            )
        day_column = next((name for name in table.columns if name in words.DAY), None)
        day = whole_numbers(as_text(table.columns.pop(day_column))) if day_column else 1
        dates = {name: calendar(year + (month < first), month, day) for name, month in months.items()}
        return _stack(table, dates, "value", "month")
    numbered: dict[str, dict[str, int]] = {}
    for name in table.columns:
        if found := re.fullmatch(r"(\D*?)[ _]?(\d\d?)", name):
            numbered.setdefault(found[1], {})[name] = int(found[2])
    month = times.wall.astype("datetime64[M]").astype(np.int64) % 12 + 1
    for stem, days in numbered.items():
        if list(days.values()) == list(range(1, 32)) and stem not in words.STATION and stem not in words.CODE:
            name = stem if stem and stem not in words.DAY else "value"
            return _stack(table, {column: calendar(year, month, day) for column, day in days.items()}, name, "day")
        if list(days.values()) == list(range(1, 13)) and (not stem or stem in words.MONTH) and (month == 1).all():
            return _stack(table, {column: calendar(year, n, 1) for column, n in days.items()}, "value", "month")
    return table, times


def _stack(table: Table, dates: dict[str, np.ndarray], name: str, period: str) -> tuple[Table, Times]:
    wall = np.concatenate(list(dates.values()))
    values = pa.concat_arrays([as_text(table.columns[column]) for column in dates])
    real = np.flatnonzero(~np.isnat(wall))  # there is a cell for 30 February too
    if not len(real):
        raise TorchHydroError(f"{table.label} has a column for each {period}, but its rows give no valid dates.")
    table.columns = {
        key: column for key, column in table.columns.items() if key in words.STATION or key in words.PARAMETER
    }
    stacked = table.take(real % len(table.lines))
    stacked.columns[name] = pc.if_else(pc.equal(values, ""), None, values).take(real)
    stacked.notes.append(f"The table has a column for each {period}; they were read as one series, '{name}'.")
    return stacked, Times(wall[real])
