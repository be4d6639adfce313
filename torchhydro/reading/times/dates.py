"""Parses a column of dates, in any of the spellings that agencies use."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading.tables.cells import CLOCK_TIME, WEEKDAY, sample_rows
from torchhydro.reading.tables.table import RawTable, as_text, matches, whole_numbers
from torchhydro.reading.times.clocks import CLOCK_PATTERN, parse_clocks, zone_offsets
from torchhydro.reading.times.steps import commonest
from torchhydro.reading.times.water_years import YearKind
from torchhydro.reading.words import month_number

NO_TIME = np.datetime64("NaT", "us")
_FIELD = r"\d+|\pL{3,}"
_DATE = rf"^(?P<a>{_FIELD})(?:[-/._, ]*|m)(?P<b>{_FIELD})(?:[-/._, ]*(?P<c>\d+))?\.?$"
_TIDYING = (
    (f"^{WEEKDAY}|日", ""),
    ("年|月| de ", "-"),
    (r"([ap])\.[ \x{a0}]m\.", r"\1m"),
    (r"(\d)(?:st|nd|rd|th|er)\b", r"\1"),
    (r"^(\d{4})(\d\d)(\d\d)[ t_/]", r"\1-\2-\3 "),
    (rf"^({CLOCK_TIME}),? +(.*)", r"\2 \1"),
)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass
class Times:
    """The time of each row of a table, before any time zone is applied."""

    wall: np.ndarray
    """The time as the local clock showed it, as `datetime64[us]`. It is NaT where the date cannot be read."""
    offsets: np.ndarray | None = None
    """`(row, 2)`: the minutes by which the row's time, and its zone's standard time, are ahead of UTC. None if
    unknown."""
    years: YearKind = "plain"
    """How the years were written, if the rows are years. One such as 2023/24 is dated by the first of the two."""
    members: tuple[str, ...] = ()
    """The members of the ensemble that the rows hold, if all are to be read."""
    scenarios: np.ndarray | None = None
    """Each row's position among `members`, or -1 if all of them share it."""

    def take(self, rows: np.ndarray) -> "Times":
        offsets, scenarios = (None if own is None else own[rows] for own in (self.offsets, self.scenarios))
        return Times(self.wall[rows], offsets, self.years, self.members, scenarios)


def calendar(year: np.ndarray, month: np.ndarray | int, day: np.ndarray | int) -> np.ndarray:
    """The dates with these years, months and days, and NaT where there is no such day."""
    valid = (year >= 1) & (year <= 9998) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + np.where(valid, day - 1, 0)
    return np.where(valid & (days.astype("datetime64[M]") == months), days.astype("datetime64[us]"), NO_TIME)


def month_numbers(text: pa.Array) -> np.ndarray:
    """The month that each cell names, or -1."""
    coded = text.dictionary_encode()
    numbers = [-1 if word[:1].isdigit() else month_number(word) for word in coded.dictionary.to_pylist()]
    return np.array(numbers, np.int64)[coded.indices.to_numpy()]


def full_years(years: np.ndarray, options: ReadOptions) -> np.ndarray:
    """`years` with a century added to those of two digits, so that the latest is no later than `data.last_year`."""
    short = (years >= 0) & (years < 100)
    if not short.any():
        return years
    last = options.last_year or datetime.date.today().year
    given = years[short]
    for direction in (1, -1):  # rows in order show where a century turns, even in a record of more than 100 years
        ordered = given[::direction]
        changes = np.diff(ordered, prepend=ordered[0])
        if (changes < 0).any() and (changes[changes < 0] <= -80).all() and changes.max() < 80:
            running = (ordered + 100 * np.cumsum(changes < 0))[::direction]
            if len(np.unique(given)) > 1 and np.ptp(running) < 200:
                full = running + (last - running.max()) // 100 * 100
                break
    else:
        present = set(given.tolist())
        # An unbroken run of years does not jump back a century in its middle.
        while len(present) < 100 and last % 100 in present and (last + 1) % 100 in present:
            last -= 1
        full = last - (last - given) % 100
    result = years.copy()
    result[short] = full
    return result


def note_century(table: RawTable, wall: np.ndarray) -> None:
    if len(years := wall[~np.isnat(wall)].astype("datetime64[Y]")):
        table.notes.append(
            f"Two-digit years were read as {years.min()} to {years.max()}. For another century, set data.last_year."
        )


def parse_dates(table: RawTable, name: str, options: ReadOptions) -> Times:
    """The times in the column `name` of `table`. Any guess about their form is noted in `table.notes`."""
    column = table.columns[name]
    if pa.types.is_timestamp(column.type):
        if column.type == pa.timestamp("us"):
            return Times(column.to_numpy(zero_copy_only=False))
        return _from_timestamps(pd.DatetimeIndex(column.to_pandas()))
    text = as_text(column)
    if options.date_format:
        return _by_format(text, options.date_format)
    if re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", text[0].as_py()):
        with suppress(pa.ArrowInvalid):  # unless some row is spelled differently
            return Times(text.cast(pa.timestamp("us")).to_numpy())
    if zoned := re.fullmatch(r"\d{4}-\d\d-\d\d[ T][\d:.]+(Z|[+-]\d\d:\d\d)", text[0].as_py()):
        with suppress(pa.ArrowInvalid):
            utc = text.cast(pa.timestamp("us", "UTC")).to_numpy()
            wall = pc.binary_slice(text.view(pa.large_binary()), 0, -len(zoned[1])).view(text.type)
            wall = wall.cast(pa.timestamp("us")).to_numpy()
            minutes = (wall - utc) / np.timedelta64(1, "m")
            return Times(wall, np.column_stack([minutes, minutes]))
    sample = text.take(sample_rows(len(text)))
    if len(text) > 1 and (first := split_years(text)) is not None:
        table.notes.append(f"Years such as {table.cell(name, 0)} are dated by the first of the two.")
        return Times(calendar(first, 1, 1), years="split")
    if matches(sample, r"\d+([.,]\d+)?").mean() > 0.5 and matches(sample, r"\d{4}\.\d\d|\d\d?\.\d{4}").mean() < 0.9:
        return _from_numbers(table, name, text, options)
    return _from_spellings(table, name, text, options)


def split_years(text: pa.Array) -> np.ndarray | None:
    """If every cell is a pair of years such as 2023/24, the first year of each; otherwise None."""
    if not matches(text.take(sample_rows(len(text))), r"\d{4} ?[-/\x{2013}] ?\d\d(\d\d)?").all():
        return None
    first, last = (whole_numbers(pc.utf8_slice_codeunits(text, *cut)) for cut in ((0, 4), (-2,)))
    return first if ((first + 1) % 100 == last).all() else None


def _from_spellings(table: RawTable, name: str, text: pa.Array, options: ReadOptions) -> Times:
    """Parse dates that are written as text, each with an optional time of day and zone."""
    days, clock, zone = _day_clock_zone(text)
    new_day = np.diff(days.dictionary_encode().indices.to_numpy(), prepend=-1) != 0
    rows = np.flatnonzero(new_day)  # a day's run of rows is read once, and reported at its first
    firsts = replace(table, columns={name: table.columns[name].take(rows)}, lines=table.lines[rows])
    wall = _from_fields(firsts, name, days.take(rows), options)[np.cumsum(new_day) - 1] + parse_clocks(clock)
    return Times(wall, None if zone is None else zone_offsets(table, zone))


def _day_clock_zone(text: pa.Array) -> tuple[pa.Array, pa.Array, pa.Array | None]:
    """Split each cell into its date, its time of day and its zone."""
    if matches(text, r"\d+[-/.]\d+[-/.]\d+ \d+:[\d:]+").all():
        halves = pc.split_pattern(text, " ")
        return pc.list_element(halves, 0), pc.list_element(halves, 1), None
    text = pc.utf8_lower(text)
    for pattern, replacement in _TIDYING:
        if pc.any(pc.match_substring_regex(text, pattern)).as_py():
            text = pc.replace_substring_regex(text, pattern, replacement)
    day = r"\d{4}-\d\d-\d\d|[\pL\d]+[-/._, ]+[\pL\d]+[-/._, ]+\d+\.?|\d+\pL{3}\d+"
    parts = pc.extract_regex(text, rf"^(?P<day>{day})(?:[ t_,:-]+(?P<clock>{CLOCK_PATTERN}))?\s*(?P<zone>[a-z(+-].*)?$")
    days, clock, zone = (part.fill_null("") for part in parts.flatten())
    return pc.utf8_rtrim(pc.if_else(pc.equal(days, ""), text, days), "-"), clock, zone


def _from_timestamps(index: pd.DatetimeIndex) -> Times:
    wall = index.tz_localize(None).as_unit("us").to_numpy()
    if index.tz is None:
        return Times(wall)
    minutes = (wall - index.tz_convert(None).to_numpy()) / np.timedelta64(1, "m")
    return Times(wall, np.column_stack([minutes, minutes]))


def _by_format(text: pa.Array, pattern: str) -> Times:
    try:
        return _from_timestamps(
            pd.DatetimeIndex(pd.to_datetime(text.to_pandas(), format=pattern, errors="coerce", utc="%z" in pattern))
        )
    except (ValueError, re.error) as error:
        raise TorchHydroError(f"data.date_format is not a pattern such as %d.%m.%Y: {error}") from None


def _from_numbers(table: RawTable, name: str, text: pa.Array, options: ReadOptions) -> Times:
    """Parse dates that are numbers: years, digits such as 20240131, Excel's serial days, or time since 1970."""
    whole = whole_numbers(text)
    numeric = matches(text, r"\d{1,15}([.,]\d+)?")
    values = pc.replace_substring(pc.if_else(numeric, text, "nan"), ",", ".").cast(pa.float64()).to_numpy()
    if not numeric.any():
        return Times(np.full(len(text), NO_TIME))
    typical = float(np.nanmedian(values))
    digits = int(np.median(pc.utf8_length(pc.replace_substring_regex(text, r"[.,].*", "")).to_numpy()))
    if digits <= 4 and typical < 2300:
        return Times(calendar(np.where(typical >= 600, whole, -1), 1, 1))
    if digits <= 5:
        table.notes.append(f"The numbers in '{name}' were read as Excel dates, days since 1899-12-30.")
        plausible = (values > 60) & (values < 110_000)
        # A serial with five decimals is good to a second, and gauges are read on the minute.
        minutes = np.round(np.where(plausible, values, 0) * 1440)
        seconds = np.round(np.where(plausible, values, 0) * 86_400)
        seconds = minutes * 60 if np.abs(seconds - minutes * 60).max() <= 5 else seconds
        return Times(np.where(plausible, np.datetime64("1899-12-30", "us") + seconds.astype("timedelta64[s]"), NO_TIME))
    choices = []
    if digits == 6 and not options.date_order:
        choices.append(calendar(whole // 100, whole % 100, 1))
    if digits == 7:
        choices.append(day_of_year(whole // 1000, whole % 1000))
    if digits in (8, 10, 12, 14) and (digits > 8 or options.date_order in (None, "ymd")):
        days, clock = np.divmod(whole * 10 ** (14 - digits), 10**6)
        clocks = parse_clocks(pc.utf8_lpad(pa.array(clock).cast(pa.string()), 6, "0"))
        choices.append(calendar(days // 10_000, days // 100 % 100, days % 100) + clocks)
    for wall in choices:
        if np.mean((wall >= np.datetime64("1700")) & (wall < np.datetime64("2200"))) > (
            0.9 if digits in (6, 10) else 0.5
        ):
            return Times(wall)
    if digits <= 8:
        padded = pc.utf8_lpad(text, 6 if digits == 6 else 8, "0")
        return Times(
            _from_fields(table, name, pc.replace_substring_regex(padded, r"^(\d\d)(\d\d)", r"\1/\2/"), options)
        )
    table.notes.append(f"The numbers in '{name}' were read as time since 1970-01-01 UTC.")
    microseconds = np.where((whole >= 0) & (whole < 10**13), whole, 0) * (10**6 if digits <= 10 else 10**3)
    wall = np.where((whole >= 0) & (whole < 10 ** (digits + 1)), microseconds.astype("datetime64[us]"), NO_TIME)
    return Times(wall, np.zeros((len(wall), 2)))


def day_of_year(year: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The date of each `day` (from 1) of each `year`, and NaT where the year has no such day."""
    start = calendar(year, 1, 1)
    wall = start + (np.clip(day, 0, 400) - 1).astype("timedelta64[D]")
    return np.where(wall.astype("datetime64[Y]") == start.astype("datetime64[Y]"), wall, NO_TIME)


def _from_fields(table: RawTable, name: str, text: pa.Array, options: ReadOptions) -> np.ndarray:
    """Parse dates of two or three fields. Rows may be spelt differently, but must share one order of day and month."""
    fields = [part.fill_null("") for part in pc.extract_regex(text, _DATE).flatten()]
    a, b, c = (whole_numbers(part) for part in fields)
    named_a, named_b = month_numbers(fields[0]), month_numbers(fields[1])
    length_a, length_b, length_c = (pc.utf8_length(part).to_numpy() for part in fields)
    year_first = (length_a == 4) & (a >= 0)
    two_fields = length_c == 0
    b_month = np.where(named_b > 0, named_b, b)
    c = np.where((length_c == 2) | (length_c == 4) | year_first, c, -1)
    b_year = np.where(((length_b == 2) & (named_a > 0)) | (length_b == 4), b, -1)
    open_order = ~year_first & ~two_fields & (named_a < 0)
    if not options.last_year and ((named_a > 0) & two_fields & (b <= 31)).all():
        _refuse_yearless(table, name, named_a, b)

    readings, short = {}, {}
    for order in [options.date_order] if options.date_order else _ORDERS:
        as_ymd = year_first | (open_order & (order == "ymd") & (length_c <= 2))
        as_mdy = ~as_ymd & ((named_a > 0) | two_fields | ((order == "mdy") & (named_b < 0)))
        year = np.where(as_ymd, a, np.where(two_fields, b_year, c))
        if order == "ymd":
            year = np.where(open_order & ~as_ymd & (named_b < 0), -1, year)
        month = np.where(as_mdy, np.where(named_a > 0, named_a, a), b_month)
        day = np.where(two_fields, 1, np.where(as_ymd, c, np.where(as_mdy, b, a)))
        four_digits = np.where(as_ymd, length_a, np.where(two_fields, length_b, length_c)) == 4
        readings[order] = calendar(np.where(four_digits, year, full_years(year, options)), month, day)
        short[order] = (~four_digits & (year >= 0)).any()
        if not open_order.any():
            break
    order = _choose_order(table, name, readings)
    if open_order.any():
        table.layout.append(f"dates with the {_ORDERS[order]}")
        if year_first.any():
            _refuse_swapped(table, name, year_first, c, np.maximum(a, b)[open_order])
    if short[order]:
        note_century(table, readings[order])
    return readings[order]


def _choose_order(table: RawTable, name: str, readings: dict[str, np.ndarray]) -> str:
    """Choose among `readings`, the dates under each order of day, month and year, or ask for `data.date_order`."""
    faults = {order: np.isnat(wall).sum() for order, wall in readings.items()}
    fitting: list[str] = []
    for order, wall in readings.items():
        if faults[order] == min(faults.values()) and not any(np.array_equal(wall, readings[o]) for o in fitting):
            fitting.append(order)
    if min(faults.values()):
        return fitting[0]  # the caller reports the first row that is no date
    if "ymd" in fitting and len(fitting) > 1:
        # With day and two-digit year exchanged, neighbouring rows lie years apart.
        travel = {order: np.abs(np.diff(readings[order].astype(np.int64) / 1e6)).sum() for order in fitting}
        others = min(travel[order] for order in fitting[:-1])
        fitting = ["ymd"] if 3 * travel["ymd"] < others else fitting[:-1] if 3 * others < travel["ymd"] else fitting
    if len(fitting) > 1:
        shares = {order: _share_of_steps(readings[order]) for order in fitting}
        best, second = sorted(fitting, key=shares.__getitem__, reverse=True)[:2]
        if shares[best] >= 0.75 and shares[second] < 0.5:
            table.notes.append(
                f"Dates such as {table.cell(name, len(table.lines) - 1)} were read with the {_ORDERS[best]}, as only "
                "that gives an even step; data.date_order sets another order."
            )
            return best
        row = np.argmax(readings[fitting[0]] != readings[fitting[1]])
        choices = " or ".join(f"data.date_order={o} ({readings[o][row].astype('datetime64[D]')})" for o in fitting)
        raise table.error(
            row, f"the date {table.cell(name, row)} is ambiguous, and no other row settles the order. Set {choices}."
        )
    return fitting[0]


def _share_of_steps(wall: np.ndarray) -> float:
    """The share of a regular grid that the dates would fill, at their commonest step in days or in months."""
    days = np.unique(wall.astype("datetime64[D]"))
    months = np.unique(days.astype("datetime64[M]"))
    gaps = np.diff(months if len(months) == len(days) else days).astype(np.int64)
    return len(gaps) * commonest(gaps) / gaps.sum() if len(gaps) > 2 else 0.5


def _refuse_yearless(table: RawTable, name: str, month: np.ndarray, number: np.ndarray) -> None:
    """Refuse dates such as Jan-01, Jan-02: they are more likely days without a year than the Januaries of two years."""
    if 2 * np.count_nonzero((np.diff(month) == 0) & (np.abs(np.diff(number)) == 1)) > len(month):
        raise table.error(
            0,
            f"{table.cell(name, 0)} and the dates after it seem to be days without a year. Add the year to each; "
            "or, if they are months with two-digit years, set data.last_year.",
        )


def _refuse_swapped(table: RawTable, name: str, converted: np.ndarray, day: np.ndarray, other_days: np.ndarray) -> None:
    """Refuse a column in which a spreadsheet has exchanged day and month.

    A spreadsheet that expects the other order wrongly converts the dates up to the 12th, and leaves the others as text.
    """
    if (day[converted] <= 12).all() and (other_days > 12).all() and converted.sum() > 1:
        row = np.argmax(~converted)
        raise table.error(
            row,
            f"{table.cell(name, row)} is text, while all dates up to the 12th were converted, so a spreadsheet has "
            "probably exchanged their day and month. Use the file as it was downloaded.",
        )
