"""One table of forecasts, long or wide, into rows of issue time, valid time, member and values."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import words
from torchhydro.reading.forecasts import names
from torchhydro.reading.stations.members import MEMBER
from torchhydro.reading.stations.statements import stated_units
from torchhydro.reading.tables.cells import is_date
from torchhydro.reading.tables.table import RawTable, as_text, is_text, quoted, spread, tidy
from torchhydro.reading.times.clocks import named_zone, stated_zone
from torchhydro.reading.times.dates import parse_dates
from torchhydro.reading.times.steps import step_offset
from torchhydro.reading.values.numbers import Unread, read_numbers

KEYS = ("issued", "time", "member", "station", "model")
UNNAMED = "value"
"""Stands for the thing forecast where the table does not name it."""
_LAYOUT = "Give it the columns issued, time (or lead), and one for each thing forecast."


@dataclass(frozen=True)
class Forecasts:
    """What reading an archive gives."""

    rows: pd.DataFrame
    """The columns of `KEYS`, then one of numbers for each thing forecast. `member`, `station` and `model` are
    categories, which are '' where the source has no such column."""
    units: dict[str, str] = field(default_factory=dict)
    utc_offset: pd.Timedelta | None = None
    """Of both times, where the source gives a zone."""
    notes: list[str] = field(default_factory=list)

    @property
    def variables(self) -> list[str]:
        return [name for name in self.rows if name not in KEYS]

    def on_clock(self, utc_offset: pd.Timedelta | None) -> "Forecasts":
        """With its times on the clock that is so far ahead of UTC, if both clocks are known."""
        if utc_offset is None or self.utc_offset in (None, utc_offset):
            return self
        moved = {name: self.rows[name] + (utc_offset - self.utc_offset) for name in ("issued", "time")}
        return replace(self, rows=self.rows.assign(**moved), utc_offset=utc_offset)


def read_table(
    table: RawTable, options: ReadOptions, step: str, known: Collection[str], issued_by_name: pd.Timestamp | None
) -> Forecasts:
    """See `read_forecasts`. `issued_by_name` is the time in the file's name, for a table that has no issue times."""
    issued_name, time_name, lead_name = _time_columns(table, issued_by_name is not None)
    vocabularies = {"member": MEMBER, "station": words.STATION, "model": names.MODEL, "variable": words.PARAMETER}
    label_names = {key: names.first_named(table.columns, vocabulary) for key, vocabulary in vocabularies.items()}
    rows = pd.DataFrame({key: _labels(table, name) for key, name in label_names.items()})
    rows["issued"], offset = _times(table, issued_name, options) if issued_name else (issued_by_name, None)
    if time_name:
        rows["time"], time_offset = _times(table, time_name, options)
        if offset is not None and time_offset is not None:
            rows["issued"] += time_offset - offset
        offset = offset if time_offset is None else time_offset
    elif lead_name:
        rows["time"] = _after(rows["issued"], *_leads(table, lead_name), step, table)

    used = {issued_name, time_name, lead_name, *label_names.values()}
    values = _values(table, [name for name in table.columns if name not in used], options, known)
    units = stated_units(table, list(values))
    wide = {name: parts for name in values if name not in known and (parts := names.numbered(name))}
    if "time" not in rows:
        if not wide:
            raise TorchHydroError(f"{table.label} does not say which time each forecast is for. {_LAYOUT}")
        rows, units = _from_lead_columns(rows, values, wide, step, table), _wide_units(units, wide)
    elif label_names["member"] is None and (members := _member_columns(wide, list(values))):
        rows, units = _from_member_columns(rows, values, members), _wide_units(units, members)
    else:
        rows = rows.assign(**values)
    rows = _by_variable(rows) if label_names["variable"] else rows.drop(columns="variable")
    rows = rows.astype({"issued": "datetime64[us]", "time": "datetime64[us]"})
    return Forecasts(rows[[*KEYS, *(name for name in rows if name not in KEYS)]], units, offset, table.notes)


def date_columns(table: RawTable) -> list[str]:
    """The columns that hold dates: by their cells, or by their name if the dates are written as numbers."""

    def holds_dates(name: str) -> bool:
        if pa.types.is_timestamp(table.columns[name].type):
            return True
        sample, is_named = spread(table.columns[name], 5), name in names.ISSUED or name in names.VALID
        return bool(sample) and all(is_date(cell) or (is_named and re.fullmatch(r"\d{5,14}", cell)) for cell in sample)

    return [name for name in table.columns if holds_dates(name) and not names.is_bookkeeping(name)]


def _time_columns(table: RawTable, is_dated_by_name: bool) -> tuple[str | None, str | None, str | None]:
    """The names of the columns with the issue time, the valid time and the lead."""
    dated, lead = date_columns(table), names.first_named(table.columns, names.LEAD)
    issued = names.first_named(dated, names.ISSUED)
    others = [name for name in dated if name != issued]
    # Of `time` and `valid_time`, the second is the valid time.
    valid = max((name for name in others if name in names.VALID), key=len, default=next(iter(others), None))
    if issued is None and len(others) == 2 and valid and re.search("(?i)valid|target", valid):
        issued = next(name for name in others if name != valid)
    if issued is None and not is_dated_by_name:
        numbered = [parts for name in table.columns if (parts := names.numbered(name))]
        has_leads = any(parts.lead_unit for parts in numbered) or any("lead" in name.lower() for name in table.columns)
        # Beside leads, a table's only date is when the forecast was made, unless it is called a valid time.
        if len(others) != 1 or not (lead or has_leads) or re.search("(?i)valid|target", others[0]):
            raise TorchHydroError(
                f"{table.label} does not say when each forecast was issued (its columns are "
                f"{', '.join(map(quoted, list(table.columns)[:12]))}). {_LAYOUT} Or keep a file for each issue, with "
                "the issue's date in its name, as in 2024-03-31.csv."
            )
        table.notes.append(f"{quoted(others[0])} was read as the time at which each forecast was issued.")
        return others[0], None, lead
    return issued, valid, lead


def _times(table: RawTable, name: str, options: ReadOptions) -> tuple[np.ndarray, pd.Timedelta | None]:
    """A column's times on a clock that never changes, and that clock's offset from UTC if it is known."""
    coded = table.columns[name].dictionary_encode(null_encoding="encode")
    codes = coded.indices.to_numpy()
    # Each time is written on many rows, and parsed once.
    first_rows = pd.Series(codes).drop_duplicates().index.to_numpy()
    times = parse_dates(replace(table, columns={name: coded.dictionary}, lines=table.lines[first_rows]), name, options)
    if np.isnat(times.wall).any():
        row = first_rows[np.isnat(times.wall).argmax()]
        raise table.error(
            row, f"{table.cell(name, row)} in {quoted(name)} is not a date. Write it as 2024-03-31T06:00."
        )
    ahead = stated_zone([name], table.preamble) if times.offsets is None else None
    if times.offsets is not None:
        standard = times.offsets[:, 1].min()
        wall = times.wall + (standard - times.offsets[:, 0]).astype("timedelta64[m]")
        return wall[codes], pd.Timedelta(minutes=standard)
    index = pd.DatetimeIndex(times.wall)
    if ahead is not None or not options.timezone or (index == index.normalize()).all():
        return times.wall[codes], None if ahead is None else pd.Timedelta(minutes=ahead)
    zoned = index.tz_localize(named_zone(options.timezone), ambiguous=False, nonexistent="shift_forward")
    offset = pd.Timedelta(zoned[-1].utcoffset() - zoned[-1].dst())
    return (zoned.tz_convert(None) + offset).to_numpy()[codes], offset


def _labels(table: RawTable, name: str | None) -> pd.Categorical:
    if name is None:
        return pd.Categorical.from_codes(np.zeros(len(table.lines), np.int8), pd.Index([""]))
    coded = table.columns[name].dictionary_encode(null_encoding="encode")
    merged, labels = pd.factorize(np.array([tidy(text) for text in as_text(coded.dictionary).to_pylist()], object))
    return pd.Categorical.from_codes(merged[coded.indices.to_numpy()], pd.Index(labels))


def _leads(table: RawTable, name: str) -> tuple[np.ndarray, str | None]:
    """The column's numbers, and their unit of time if its name or its cells give one."""
    coded = table.columns[name].dictionary_encode(null_encoding="encode")
    codes, cells = coded.indices.to_numpy(), as_text(coded.dictionary).to_pylist()
    if all(re.fullmatch(r"[-+]?\d+(\.\d*)?", cell) for cell in cells):
        return np.array(cells, float)[codes], names.lead_unit(name)
    spelt = [re.sub(r"(?<=\d) ?d$", "D", cell.lstrip("+")) if is_text(coded.dictionary) else "" for cell in cells]
    minutes = pd.to_timedelta([cell if re.search(r"[^\d.]", cell) else "" for cell in spelt], errors="coerce")
    if minutes.hasnans:
        row = np.argmax(minutes.isna()[codes])
        raise table.error(row, f"{table.cell(name, row)} in {quoted(name)} is not a lead. Write it as 3, 6h or 2 days.")
    return (minutes / pd.Timedelta(minutes=1)).to_numpy()[codes], "min"


def _after(issued: pd.Series, leads: np.ndarray, unit: str | None, step: str, table: RawTable) -> np.ndarray:
    """The valid times. Leads without a unit count the record's steps, unless they can only be hours."""
    distinct = np.unique(leads)
    if unit is None:
        in_hours = step == "D" and len(distinct) > 1 and not (distinct % 3).any()
        unit = "h" if in_hours else None
        counted_in = "hours" if in_hours else f"steps of the record ({step})"
        table.notes.append(
            f"Leads were read as {counted_in}. For another unit, name it, as in lead_hours or lead_days."
        )
    if unit:
        return issued.to_numpy() + (leads * names.one_unit(unit).total_seconds()).round().astype("timedelta64[s]")
    times, offset = issued.to_numpy().copy(), step_offset(step)
    for lead in distinct:
        times[leads == lead] = issued[leads == lead] + int(lead) * offset
    return times


def _values(table: RawTable, offered: list[str], options: ReadOptions, known: Collection[str]) -> dict[str, np.ndarray]:
    """The columns of numbers, by name."""
    offered = [
        name
        for name in offered
        if table.columns[name].null_count < len(table.lines)
        and not pa.types.is_timestamp(table.columns[name].type)
        and (name in known or not (names.is_bookkeeping(name) or name in words.CODE or name in words.POSITION))
    ]
    values = {}
    for name, numbers in read_numbers(table, offered, options).items():
        if not isinstance(numbers, Unread):
            values[name] = numbers
        elif numbers.spoiled:
            raise TorchHydroError(f"{table.label}: the column {quoted(name)} cannot be read: {numbers.reason}.")
    if not values:
        raise TorchHydroError(f"{table.label} has no column of forecast values. {_LAYOUT}")
    return values


def _wide_units(units: dict[str, str], wide: dict[str, names.Numbered]) -> dict[str, str]:
    return {(wide[name].variable or UNNAMED) if name in wide else name: unit for name, unit in units.items()}


def _from_lead_columns(
    rows: pd.DataFrame, values: dict[str, np.ndarray], wide: dict[str, names.Numbered], step: str, table: RawTable
) -> pd.DataFrame:
    by_lead: dict[int, dict[str, np.ndarray]] = {}
    for name, parts in wide.items():
        by_lead.setdefault(parts.number, {})[parts.variable or UNNAMED] = values[name]
    long = pd.concat([rows.assign(**columns) for columns in by_lead.values()], ignore_index=True)
    unit = next((parts.lead_unit for parts in wide.values() if parts.lead_unit), None)
    return long.assign(time=_after(long["issued"], np.repeat(list(by_lead), len(rows)), unit, step, table))


def _member_columns(wide: dict[str, names.Numbered], every: list[str]) -> dict[str, names.Numbered]:
    """The columns that are members: at least two of one variable. One with the bare name is the control run."""
    variables = [parts.variable for parts in wide.values()]
    members = {name: parts for name, parts in wide.items() if variables.count(parts.variable) > 1}
    return members | {name: names.Numbered(name, -1, None) for name in every if variables.count(name) > 1}


def _from_member_columns(
    rows: pd.DataFrame, values: dict[str, np.ndarray], members: dict[str, names.Numbered]
) -> pd.DataFrame:
    shared = {name: column for name, column in values.items() if name not in members}
    by_member: dict[int, dict[str, np.ndarray]] = {}
    for name, parts in members.items():
        by_member.setdefault(parts.number, {})[parts.variable or UNNAMED] = values[name]
    long = pd.concat([rows.assign(**shared, **columns) for columns in by_member.values()], ignore_index=True)
    labels = pd.Index([str(number) if number >= 0 else "control" for number in by_member])
    return long.assign(member=pd.Categorical.from_codes(np.arange(len(labels)).repeat(len(rows)), labels))


def _by_variable(rows: pd.DataFrame) -> pd.DataFrame:
    """Where a column says what each row's one value is, each of those things becomes a column."""
    columns = [name for name in rows if name not in (*KEYS, "variable")]
    if len(columns) > 1:
        return rows.drop(columns="variable")
    apart = {name: rows[columns[0]].where(rows["variable"] == name) for name in rows["variable"].cat.categories}
    return rows[list(KEYS)].assign(**apart)
