"""Unfolds a table with a row for each period and a column for each part of it, such as years by months.

The result has one row for each time.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import limits, words
from torchhydro.reading.tables.cells import WEEKDAY
from torchhydro.reading.tables.parts import clock_label, grouped, in_turn, month_groups, month_label, number_label
from torchhydro.reading.tables.table import RawTable, as_text, counted, matches, quoted, whole_numbers
from torchhydro.reading.times.dates import Times, calendar, day_of_year
from torchhydro.reading.times.padding import rows_with_values
from torchhydro.reading.times.steps import DEKAD_DAYS, HALF_MONTH_DAYS
from torchhydro.reading.times.water_years import calendar_years, note_calendar_years
from torchhydro.reading.values.numbers import read_numbers

_FIRST_DAYS = {3: DEKAD_DAYS, 2: HALF_MONTH_DAYS}
_PART_NAMES = {3: "ten-day period", 2: "half-month"}


@dataclass
class _Parts:
    """The `columns` that together hold one series, and the month, day or minute that each stands for.

    `period` is what messages call one column. Whichever of the lists is None is taken from the row's own date.
    """

    period: str
    columns: list[str]
    months: list[int] | None = None
    days: list[int] | None = None
    minutes: list[int] | None = None
    days_of_year: list[int] | None = None
    guessed: bool = False
    """True if the columns' labels were not recognised, so that the first was assumed to be January."""


def unfold(table: RawTable, times: Times, options: ReadOptions) -> tuple[RawTable, Times]:
    """The table with a row for each time, if its columns are the parts of each row's year, month or day.

    Any other `table` is returned unchanged, with its `times`.
    """
    if len(table.columns) < 2:
        return table, times
    if not (groups := _find_parts(table, times, options)):
        _note_possible_parts(table, times)
        return table, times
    parts = next(iter(groups.values()))
    groups = {rest: group for rest, group in groups.items() if replace(group, columns=parts.columns) == parts}
    unfolded = {name for group in groups.values() for name in group.columns}
    beside = [name for name in table.columns if name not in unfolded]
    day_column = next((name for name in beside if name in words.DAY), None) if parts.months and not parts.days else None
    rows = np.arange(len(table.lines))
    if day_column:  # a yearbook, whose sums and means stand under the days
        rows = rows[matches(as_text(table.columns[day_column]), r"\d.*")]
    limits.check_shape(len(rows) * len(parts.columns), len(groups), table.label)
    kinds = (words.STATION, words.PARAMETER, words.UNIT)
    kept = {name: table.columns[name] for name in beside if any(name in kind for kind in kinds)}
    source = np.tile(rows, len(parts.columns))
    stacked = replace(table, columns=kept, has_header=True).take(source)
    names = [_series_name(rest, group, len(groups) > 1) for rest, group in groups.items()]
    for name, group in zip(names, groups.values(), strict=True):
        values = pa.concat_arrays([as_text(table.columns[column]).take(rows) for column in group.columns])
        stacked.columns[name] = pc.if_else(pc.equal(values, ""), None, values)
        bracketed = re.search(r"[(\[]([^()\[\]]+)[)\]]$", group.columns[0])
        if unit := table.units.get(group.columns[0]) or (bracketed and words.is_unit(bracketed[1]) and bracketed[1]):
            stacked.units[name] = unit
    others = [name for name in beside if name not in {*kept, day_column} and name not in words.CODE]
    stacked.notes.append(
        f"The table has a column for each {parts.period}, {quoted(parts.columns[0])} to {quoted(parts.columns[-1])}; "
        f"they were read as one series, {' and '.join(map(quoted, names))}."
        + (" The first was taken for January; if it is not, name the months in English." if parts.guessed else "")
        + (f" Left out: {', '.join(map(quoted, others[:6]))}." if others else "")
    )
    day = whole_numbers(pc.utf8_rtrim(as_text(table.columns[day_column]), "."))[source] if day_column else None
    wall = _dates(stacked, times.take(source), parts, day, options)
    real = _without_padding(stacked, np.isnat(wall), parts, names, options)
    return stacked.take(real), replace(times.take(source), wall=wall).take(real)


def _note_possible_parts(table: RawTable, times: Times) -> None:
    """Add a note if the table has as many columns as a year or day has parts, but nothing shows that they are parts."""
    names = [name for name in _unlabelled(list(table.columns)) if name not in words.NO_PART and name not in words.CODE]
    if any(name in words.WEATHER for name in names):
        return
    timed = [name for name in names if ":" in name and clock_label(name)]
    if len(names) in (12, 13, 24, 36, 52, 53) and _rows_start(times, "Y"):
        parts, mend = "year", "label them as in Jan, Jan II or dekad 1, or give each value a row with its date"
    elif (len(names) in (24, 48, 96) or len(timed) > 1) and _rows_start(times, "D"):
        parts, mend = "day", "label them with evenly spaced times such as 01:00, or give each value a row with its time"
    else:
        return
    table.notes.append(
        f"The columns {quoted(names[0])} to {quoted(names[-1])} were read as {len(names)} separate series. "
        f"If they are the parts of each row's {parts}, {mend}."
    )


def _rows_start(times: Times, unit: str) -> bool:
    """Whether every row's time is the start of a year ("Y"), month ("M") or day ("D")."""
    return all((wall == wall.astype(f"datetime64[{unit}]")).all() for wall in (times.wall[:3], times.wall))


def _series_name(rest: str, parts: _Parts, several: bool) -> str:
    """A name for the unfolded series: `rest`, the text that its columns' labels share, or else "value"."""
    column = parts.columns[0]
    if parts.period == "day" and (stem := re.fullmatch(r"(\D+?)[ _]?0?1", column)) and not parts.months:
        return "value" if stem[1] in words.DAY else stem[1]
    own = rest if len(rest) == 1 and several else " ".join(word for word in rest.split() if word not in words.PART)
    if not own or not (several or own in words.FLOW_OR_STAGE or own in words.RAIN or len(own) > 3):
        return "value"
    spelled = re.search(re.escape(own), column, re.IGNORECASE)
    return spelled[0] if spelled else own


def _dates(table: RawTable, times: Times, parts: _Parts, day: np.ndarray | None, options: ReadOptions) -> np.ndarray:
    """The time of each cell of the unfolded table, from its row's time and its column's part."""

    def each(numbers: list[int]) -> np.ndarray:
        return np.repeat(numbers, len(times.wall) // len(numbers))

    if parts.minutes:
        return times.wall + each(parts.minutes).astype("timedelta64[m]")
    year, month = np.divmod(times.wall.astype("datetime64[M]").astype(np.int64) + 1970 * 12, 12)
    if parts.days_of_year:
        return day_of_year(year, each(parts.days_of_year))
    day = each(parts.days) if parts.days else day
    if parts.months is None:
        return calendar(year, month + 1, 1 if day is None else day)
    month = each(parts.months)
    crosses_new_year = any(np.diff(parts.months) < 0) and in_turn(list(dict.fromkeys(parts.months)))
    start = options.water_year_start or (parts.months[0] if crosses_new_year else 1)
    if start == 1 and times.years != "plain" and not options.water_year_start:
        raise TorchHydroError(
            f"{table.label} has a row for each water year, and its columns do not show when that year starts. "
            "Set its first month, as in data.water_year_start=10 for October."
        )
    if start == 1 and parts.columns[0].isdecimal():
        note_calendar_years(table)
    if start > 1:
        seen = None if day is None else day * rows_with_values(table, [], options)
        year = calendar_years(table, year, month, seen, start, times.years, options, assume=times.years != "plain")
    return calendar(year, month, 1 if day is None else day)


def _without_padding(
    table: RawTable, impossible: np.ndarray, parts: _Parts, names: list[str], options: ReadOptions
) -> np.ndarray:
    """The positions of the cells whose day exists.

    Cells such as 30 February are dropped if they are empty or zero. Any other value in one is an error.
    """
    if impossible.any():
        filled = impossible & rows_with_values(table, [], options)
        zeros = np.all([matches(table.columns[name], r"0+([.,]0*)?") for name in names], axis=0)
        if (filled & ~zeros).any():
            cell = np.argmax(filled & ~zeros)
            column = parts.columns[cell * len(parts.columns) // len(filled)]
            raise table.error(
                cell,
                f"{table.cell(names[0], cell)} under {quoted(column)} belongs to a day that does not exist. "
                "Check the year, and that no cell has slipped into another column; or empty this one.",
            )
        if impossible.all():
            raise TorchHydroError(f"{table.label} has a column for each {parts.period}, but no row with a valid date.")
        if filled.any():
            table.notes.append(f"Dropped {counted(filled.sum(), 'zero')} on days that do not exist.")
    return np.flatnonzero(~impossible)


def _find_parts(table: RawTable, times: Times, options: ReadOptions) -> dict[str, _Parts]:
    """Each group of columns that makes one series, keyed by the text that their labels share: "flow" for flow1 to
    flow31."""

    rows_start = partial(_rows_start, times)

    def runs_on(columns: list[str]) -> bool:
        return _runs_on(table, times, columns, options)

    names = list(table.columns)
    found = _parts_of_week_or_hour(names, times)
    if not found and rows_start("Y"):
        found = _parts_of_year(names, runs_on)
    if not found and rows_start("M"):
        found = _parts_of_month(names)
    if not found and (len(times.wall) == 1 or not rows_start("M")):
        found = _parts_of_day(names, lambda columns: rows_start("D") and runs_on(columns))
        return found if found and rows_start("D") else {}
    return found


def _says(rest: str, vocabulary: words.Vocabulary) -> bool:
    return any(word in vocabulary for word in rest.split())


def _unlabelled(names: list[str]) -> list[str]:
    return [name for name in names if name not in words.STATION and name not in words.SUMMARY]


def _parts_of_year(names: list[str], runs_on: Callable[[list[str]], bool]) -> dict[str, _Parts]:
    if found := _parts_of_named_months(names):
        return found
    if named := month_groups(names):
        return {rest: _Parts("month", list(own), list(own.values())) for rest, own in named.items()}
    for rest, own in grouped(names, number_label).items():
        columns, numbers = list(own), list(own.values())
        counts = numbers == list(range(1, len(numbers) + 1))
        if len(numbers) == 12 and in_turn(numbers) and (not rest or _says(rest, words.MONTH) or runs_on(columns)):
            found[rest] = _Parts("month", columns, numbers)
        elif counts and len(numbers) in (24, 36) and (_says(rest, words.PART_OF_MONTH) or runs_on(columns)):
            parts = len(numbers) // 12
            months = [n // parts + 1 for n in range(len(numbers))]
            found[rest] = _Parts(_PART_NAMES[parts], columns, months, list(_FIRST_DAYS[parts]) * 12)
        elif counts and len(numbers) == 4 and (_says(rest, words.QUARTER) or (rest == "q" and runs_on(columns))):
            found[rest] = _Parts("quarter", columns, [1, 4, 7, 10], [1] * 4)
        elif counts and len(numbers) in (365, 366):
            found[rest] = _Parts("day", columns, days_of_year=numbers)
    columns = _unlabelled(names)
    if not found and [(month_label(name) or ("", 0))[1] for name in columns] == [1, 4, 7, 10]:
        return {"": _Parts("quarter", columns, [1, 4, 7, 10], [1] * 4)}
    if not found and len(columns) in (12, 13) and runs_on(columns[:12]):  # a thirteenth is for the whole year
        return {"": _Parts("month", columns[:12], list(range(1, 13)), guessed=True)}
    return found


def _parts_of_named_months(names: list[str]) -> dict[str, _Parts]:
    """Parts whose labels have a month and a number, such as 'Jan II', '1月上旬' or '15-Jan'."""
    labels = {name: month_label(name) for name in names} if len(names) >= 24 else {}
    dated = {name: (own[1], part[1]) for name, own in labels.items() if own and (part := number_label(own[0]))}
    months, numbers = ([pair[at] for pair in dated.values()] for at in (0, 1))
    parts = len(dated) // 12
    if len(set(dated.values())) == len(dated) >= 365:
        return {"": _Parts("day", list(dated), months, numbers)}
    if parts in _FIRST_DAYS and numbers == numbers[:parts] * 12 and len(set(dated.values())) == len(dated):
        return {"": _Parts(_PART_NAMES[parts], list(dated), months, list(_FIRST_DAYS[parts]) * 12)}
    return {}


def _parts_of_month(names: list[str]) -> dict[str, _Parts]:
    found = {}
    for rest, own in grouped(names, number_label).items():
        columns, numbers = list(own), tuple(own.values())
        counts = numbers == tuple(range(1, len(numbers) + 1))
        named = _says(rest, words.PART_OF_MONTH) or (rest == "d" and len(numbers) == 3)
        if counts and len(numbers) == 31:
            found[rest] = _Parts("day", columns, days=list(numbers))
        elif len(numbers) in _FIRST_DAYS and ((counts and named) or (not rest and numbers in _FIRST_DAYS.values())):
            found[rest] = _Parts(_PART_NAMES[len(numbers)], columns, days=list(_FIRST_DAYS[len(numbers)]))
    return found


def _parts_of_week_or_hour(names: list[str], times: Times) -> dict[str, _Parts]:
    weekdays = [name for name in names if re.fullmatch(WEEKDAY, f"{name.lower()} ")]
    if len(weekdays) == 7 and (pd.DatetimeIndex(times.wall).day_name().str[:3] == weekdays[0][:3].title()).all():
        return {"": _Parts("day of the week", weekdays, minutes=list(range(0, 7 * 1440, 1440)))}
    past = {name: int(found[1]) for name in names if (found := re.fullmatch(r"(?:[:+]|min ?)(\d\d?)", name))}
    even = len(past) > 1 and set(np.diff(list(past.values()))) == {60 / len(past)}
    if even and (times.wall == times.wall.astype("datetime64[h]")).all():
        return {"": _Parts("part of the hour", list(past), minutes=list(past.values()))}
    return {}


def _parts_of_day(names: list[str], runs_on: Callable[[list[str]], bool]) -> dict[str, _Parts]:
    found = {}
    for rest, own in grouped(names, number_label).items() if len(names) >= 48 else ():
        if list(own.values()) in (list(range(1, 49)), list(range(1, 97))) and (not rest or runs_on(list(own))):
            found[rest] = _Parts("time of day", list(own), minutes=[n * 1440 // len(own) for n in own.values()])
    for rest, own in grouped(names, clock_label).items() if not found else ():
        minutes = np.unwrap(list(own.values()), period=1440, discont=721).astype(int)  # a day may run past midnight
        gaps = set(np.diff(minutes).tolist())
        if len(gaps) != 1 or (gap := gaps.pop()) <= 0 or 1440 % gap or gap * (len(own) - 1) > 1440:
            continue
        whole_day = gap * len(own) == 1440
        if _says(rest, words.HOUR_LABEL):
            fits = whole_day or (len(own) >= 3 and rest != "h")  # h1 to h6 are more likely six stage gauges
        else:
            fits = whole_day and len(own) >= 4 and (not rest or runs_on(list(own)))
        if fits:
            found[rest] = _Parts("time of day", list(own), minutes=minutes.tolist())
    if not found and len(columns := _unlabelled(names)) == 24 and names[-1].startswith("column_") and runs_on(columns):
        return {"": _Parts("hour", columns, minutes=list(range(60, 1441, 60)))}
    return found


def _runs_on(table: RawTable, times: Times, columns: list[str], options: ReadOptions) -> bool:
    """Whether each row's values continue from the end of the row before.

    They do if `columns` are consecutive times, and do not if they are separate gauges or ensemble members.
    """
    head = replace(table, columns={name: table.columns[name] for name in columns})
    head = head.take(np.argsort(times.wall[:500], kind="stable"))
    read = [values for values in read_numbers(head, columns, options).values() if isinstance(values, np.ndarray)]
    if len(read) < len(columns):
        return False
    values = np.column_stack(read)
    values = values[~np.isnan(values).any(axis=1)]
    if len(values) < 6:
        return False
    over_the_end = np.median(np.abs(values[1:, 0] - values[:-1, -1]))
    along, down = (np.median(np.abs(np.diff(values, axis=axis))) for axis in (1, 0))
    return bool(over_the_end < 0.5 * down and over_the_end <= 3 * along)
