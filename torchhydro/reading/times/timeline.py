"""Finds the columns of a table that hold its dates, times of day and zones, and combines them."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import words
from torchhydro.reading.tables.cells import DATE_NUMBER, is_clock, is_date
from torchhydro.reading.tables.table import RawTable, as_text, counted, is_text, quoted, spread, whole_numbers
from torchhydro.reading.times.clocks import (
    is_daily,
    offset_in_seconds,
    offsets_of_named_zone,
    parse_clocks,
    stated_zone,
    zone_offsets,
)
from torchhydro.reading.times.date_parts import from_parts, has_month_columns, mostly, named_part, repeated, whole_part
from torchhydro.reading.times.dates import (
    NO_TIME,
    Times,
    parse_dates,
)
from torchhydro.reading.times.padding import is_padding
from torchhydro.reading.values.columns import match_name
from torchhydro.utils.shell import setting

_PARTS = (words.YEAR, words.WATER_YEAR, words.MONTH, words.DAY, words.DAY_OF_YEAR, words.HOUR)


def take_times(table: RawTable, options: ReadOptions) -> Times:
    """The time of each row. The columns that it was read from are removed from `table`."""
    columns, notes, layout = dict(table.columns), list(table.notes), list(table.layout)
    name = _date_column(table, options)
    is_part = name is None or name in words.YEAR or name in words.WATER_YEAR
    times, used = from_parts(table, options) if is_part else (None, [])
    if times is None:
        name = name or _numeric_date_column(table)
        times, used = parse_dates(table, name, options), [name]
    _add_time_of_day(table, times, used)
    if (faulty := np.isnat(times.wall) | (times.wall < np.datetime64("0001-01-02"))).any():
        repeats = [column for column in table.columns if _repeats_the_date(table, column)]
        wrong = faulty if faulty.mean() > 0.5 else faulty & ~is_padding(table, faulty, used, repeats, options)
        if not wrong.any():  # read again, since the padding may have hidden a doubt about the other rows
            notes.append(
                f"Skipped {counted(faulty.sum(), 'row')} with no value and a date that does not exist, from "
                f"{table.place(faulty.argmax())}."
            )
            real = np.flatnonzero(~faulty)
            table.columns = {name: cells.take(real) for name, cells in columns.items()}
            table.lines, table.notes, table.layout = table.lines[real], notes, layout
            return take_times(table, options)
        row = np.argmax(wrong)
        if (empty := wrong & table.columns[used[0]].is_null().to_numpy(zero_copy_only=False)).any():
            row = np.argmax(empty)
            raise table.error(
                row, f"the empty cell in {quoted(used[0])} is not a date. Fill it in on every row, or delete the row."
            )
        shown = quoted(" ".join(table.cell(column, row)[1:-1] for column in used))
        order = f" in the order data.date_order={options.date_order}" if options.date_order else ""
        raise table.error(
            row,
            f"{shown} is not a date{order}. Correct or delete the row; or, for a spelling that is not recognised, "
            "set data.date_format (such as %d.%m.%Y) or data.date_column.",
        )
    if times.offsets is None:
        times.offsets = _stated_offsets(table, times.wall, used, options)
    table.layout.append(f"times from {', '.join(map(quoted, used))}")
    for column in list(table.columns):
        if column in used or _repeats_the_date(table, column):
            del table.columns[column]
    return times


def _stated_offsets(table: RawTable, wall: np.ndarray, used: list[str], options: ReadOptions) -> np.ndarray | None:
    """Each row's offsets from UTC, where the names of the time columns or the lines above the table give a zone."""
    # Open-Meteo keeps one offset through clock changes, so `data.timezone` must not be applied to its times.
    if options.timezone and (offset_in_seconds(table.preamble) is None or is_daily(wall)):
        return None
    if (ahead := stated_zone(used, table.preamble)) is not None:
        return np.full((len(wall), 2), ahead)
    if "utc_offset_seconds" in table.preamble:
        table.notes.append("The utc_offset_seconds above the table could not be read. Set data.timezone instead.")
    return offsets_of_named_zone(wall, table.preamble)


def _repeats_the_date(table: RawTable, name: str) -> bool:
    """Year, month and day columns beside a date are no measurements."""
    if len(words.plain(name)) <= 2 and words.plain(name) not in ("yr", "wy", "dd", "hr"):
        return False
    if name in words.DAY and has_month_columns(table):
        return False  # a yearbook's days, which its months complete
    return any(name in part for part in _PARTS) and mostly(table, name, re.compile(r"\d{1,4}").fullmatch)


def _date_column(table: RawTable, options: ReadOptions) -> str | None:
    if options.date_column:
        return match_name(list(table.columns), options.date_column, "data.date_column")
    found = [
        name
        for name, column in table.columns.items()
        if pa.types.is_timestamp(column.type) or (is_text(column) and mostly(table, name, is_date))
    ]
    if options.date_format and not found:
        return next(filter(words.names_time, table.columns), next(iter(table.columns)))
    if len(found) > 1:
        found = [name for name in found if name not in words.BOOKKEEPING] or found
        # A column that is sparse, constant or coarser than another (the month beside the day) is not the time axis.
        variety = {name: pc.count_distinct(table.columns[name]).as_py() for name in found}
        found = [name for name in found if 2 * variety[name] > max(variety.values())]
        if not _agree(table, found, options):
            raise table.error(
                0,
                f"several columns hold dates ({', '.join(map(quoted, found))}). Choose the one that all values "
                f"belong to, as in {setting('data.date_column', found[0])}; "
                "tables side by side need a file each.",
            )
    if (
        found
        and found[0] in words.BOOKKEEPING
        and any(name in words.YEAR or name in words.DATE for name in table.columns)
    ):
        return None
    return found[0] if found else None


def _agree(table: RawTable, names: list[str], options: ReadOptions) -> bool:
    """Whether columns give the same dates, however they spell them."""
    if len(names) == 1:
        return True
    unnoted = replace(table, notes=[], layout=[])
    first, *others = (parse_dates(unnoted, name, options).wall for name in names)
    unit = "D" if len(np.unique(first.astype("datetime64[D]"))) == len(np.unique(first)) else "us"
    return all((first.astype(f"datetime64[{unit}]") == wall.astype(f"datetime64[{unit}]")).all() for wall in others)


def _numeric_date_column(table: RawTable) -> str:
    names = list(table.columns)
    named = [name for name in names if words.names_time(name) and table.columns[name].null_count < len(table.lines)]
    if named:
        return max(named, key=lambda name: mostly(table, name, re.compile(DATE_NUMBER).fullmatch))
    for name in names[:2]:  # without a name to go by, the numbers must run like dates
        sample = spread(table.columns[name])
        if name not in words.FLOW_OR_STAGE and sample and all(re.fullmatch(DATE_NUMBER, cell) for cell in sample):
            steps = np.diff([float(cell.replace(",", ".")) for cell in sample])
            if steps.any() and ((steps >= 0).all() or (steps <= 0).all()):
                return name
    raise TorchHydroError(
        f"{table.label} has no column of dates that is recognised (its columns are "
        f"{', '.join(map(quoted, names[:20]))}). Name it with data.date_column, or add one."
    )


def _add_time_of_day(table: RawTable, times: Times, used: list[str]) -> None:
    rest = [name for name in table.columns if name not in used]
    at_midnight = not any((wall > wall.astype("datetime64[D]")).any() for wall in (times.wall[:100], times.wall))
    clocks = [name for name in rest if is_text(table.columns[name]) and mostly(table, name, is_clock)]
    clocks = [name for name in clocks if name in words.CLOCK] or clocks
    coded = [name for name in rest if name in words.CLOCK or name in words.HOUR]
    if at_midnight and clocks:
        parts = pc.extract_regex(
            pc.utf8_lower(as_text(table.columns[clocks[0]])),
            r"^(?:1899-12-3\d |1900-01-01 )?(?P<clock>.*?(?: ?[ap]\.?m\.?)?) ?(?P<zone>[a-z]+|[+-]\d[\d:]*)?$",
        )
        clock, zone = (part.fill_null("?") for part in parts.flatten())
        times.wall = times.wall + parse_clocks(clock)
        times.offsets = zone_offsets(table, zone) if times.offsets is None else times.offsets
        used.append(clocks[0])
    elif at_midnight:
        coded += [name for name in rest if words.plain(name) == "h" and repeated(times.wall)]
        if not table.has_header and repeated(times.wall):
            coded += [name for name in rest[:-1] if _spans_a_day(table, name)]
        for name in coded:
            if (clock_times := _coded_clock(table, name)) is not None:
                times.wall = times.wall + clock_times
                used.append(name)
                for part, unit in ((words.MINUTE, "m"), (words.SECOND, "s")):
                    if repeated(times.wall) and (values := named_part(table, part, 0, 59, used)) is not None:
                        times.wall = np.where(values < 0, NO_TIME, times.wall + values.astype(f"timedelta64[{unit}]"))
                break
    for name in rest:
        if name in words.ZONE or (not table.has_header and mostly(table, name, re.compile("[ECMP][SD]T").fullmatch)):
            if times.offsets is None:
                times.offsets = zone_offsets(table, as_text(table.columns[name]))
            used.append(name)
    used += [name for name in rest if name not in used and name in words.MINUTE and _all_zero(table, name, used)]


def _spans_a_day(table: RawTable, name: str) -> bool:
    """Whether an unnamed column runs through the hours, as 0 to 23 or as 0000 to 2345."""
    values = np.unique(whole_numbers(as_text(table.columns[name])))
    hours = values if values[-1] <= 24 else np.unique(values // 100)
    return len(hours) >= 24 and hours[0] >= 0 and hours[-1] <= 24 and len(values) <= 24 * 12


def _all_zero(table: RawTable, name: str, used: list[str]) -> bool:
    return any(part in words.HOUR for part in used) and set(spread(table.columns[name])) <= {"0", "00"}


def _coded_clock(table: RawTable, name: str) -> np.ndarray | None:
    """A time of day written as a number: hours, hhmm, or a spreadsheet's fraction of a day."""
    text = as_text(table.columns[name])
    if (values := whole_part(table, name, 0, 2400)) is not None:
        return parse_clocks(text if values.max() <= 24 else pc.utf8_lpad(text, 4, "0"))
    try:
        numbers = pc.replace_substring(text, ",", ".").cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    if not ((numbers >= 0) & (numbers <= 24)).all() or words.plain(name) == "h":
        return None
    if np.isin(np.round(numbers % 1, 2), (0, 0.1, 0.15, 0.2, 0.3, 0.4, 0.45, 0.5)).all() and (numbers % 0.5).any():
        minutes = np.floor(numbers) * 60 + numbers % 1 * 100  # 9.30 for half past nine
    else:
        minutes = numbers * (1440 if numbers.max() <= 1 else 60)
    return np.round(minutes).astype("timedelta64[m]")
