"""A table into a record for each of its stations."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchhydro.config.data import DataConfig
from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import words
from torchhydro.reading.forecasts.refusal import why_no_record
from torchhydro.reading.record import NO_VALUES, Reading, Station
from torchhydro.reading.stations.coarsening import coarsen, first_period, fits_into
from torchhydro.reading.stations.joining import join
from torchhydro.reading.stations.members import choose_members, members_side_by_side, with_ensemble
from torchhydro.reading.stations.statements import stated_quantities, stated_units
from torchhydro.reading.stations.titles import stated_levels, stated_title
from torchhydro.reading.tables.table import RawTable, as_text, quoted, spread, tidy
from torchhydro.reading.times.clocks import stated_zone, to_standard_time
from torchhydro.reading.times.dates import Times
from torchhydro.reading.times.grid import regular
from torchhydro.reading.times.matrix import unfold
from torchhydro.reading.times.steps import parse_step
from torchhydro.reading.times.timeline import take_times
from torchhydro.reading.values.columns import match_name, matching_names
from torchhydro.reading.values.numbers import Unread, read_numbers
from torchhydro.reading.values.quantities import how_to_combine, quantity_by_name
from torchhydro.utils.shell import setting

_NO_ROWS = pd.DataFrame()
_STATUS = words.Vocabulary(
    within="provi[sz]\\w+|approved|prelim\\w+|final|(un)?checked|valid\\w*|raw|good|estimated|(un)?geprue?ft|roh\\w*"
)


class NoValuesError(TorchHydroError):
    """A table, or one station's share of it, has dates and nothing else."""


def same_station(name: str, wanted: str) -> bool:
    """A config file, like a spreadsheet, drops the zeros in front of a number."""
    return name.casefold().lstrip("0") == wanted.strip().casefold().lstrip("0")


def read_stations(table: RawTable, options: ReadOptions, step: str | None) -> dict[str | None, Reading | NoValuesError]:
    """By station, or under None where the table names none. Stations other than `data.station` are not read."""
    if why := why_no_record(table):
        if options.duplicates == "error":
            raise TorchHydroError(why)
        table.notes.append(why)
    table, times = unfold(table, take_times(table, options), options)
    if options.member is not None or options.duplicates == "error":
        table, times = choose_members(table, times, options.member, options.station_column)
    column = _station_column(table, times, options)
    groups = _groups(table, column) if column else {table.station: np.arange(len(table.lines))}
    results: dict[str | None, Reading | NoValuesError] = {}
    # The longest first, so that its step can serve a station with a row or two.
    for station, rows in sorted(groups.items(), key=lambda group: -len(group[1])):
        if options.station and station and len(groups) > 1 and not same_station(station, options.station):
            results[station] = NoValuesError("not asked for")
            continue
        part, when = (table, times) if len(groups) == 1 else (table.take(rows), times.take(rows))
        if len(groups) > 1:
            part.label = f"{table.label}, station {station}"
        try:
            results[station] = reading = _read_station(part, when, column, options, step)
            step = step or reading.frame.index.freqstr
        except NoValuesError as problem:
            results[station] = problem
    return {station: results[station] for station in groups}


def _groups(table: RawTable, name: str) -> dict[str | None, np.ndarray]:
    coded = as_text(table.columns[name]).dictionary_encode()
    labels, codes = [tidy(label) for label in coded.dictionary.to_pylist()], coded.indices.to_numpy()
    if "" in labels and len(labels) > 2:
        raise table.error(np.argmax(codes == labels.index("")), f"{quoted(name)} is empty. Fill it in on every row.")
    if "" in labels:
        return {max(labels) or None: np.arange(len(codes))}
    merged, distinct = pd.factorize(np.array(labels, object))
    rows = np.argsort(merged[codes], kind="stable")
    return dict(zip(distinct, np.split(rows, np.cumsum(np.bincount(merged[codes]))[:-1]), strict=True))


def _is_label(table: RawTable, name: str, times: Times) -> bool:
    """Whether a column sorts rows into groups, rather than being a measurement called 'gauge' or a row number."""
    column = table.columns[name]
    count = pc.count_distinct(column).as_py()
    sample = spread(column)
    measured = count > 1 and all(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in sample)
    if count == 0 or (measured and not _overlap(times)):
        return False
    if count == 1:
        return len(table.columns) > 1
    if 2 * count > len(column):
        return _overlap(times) and not all(re.fullmatch(r"[-\d.,]+", cell) for cell in sample)
    if _overlap(times) or not any(re.fullmatch(r"[-\d.,]+", cell) for cell in sample):
        return True
    codes = as_text(column).dictionary_encode().indices.to_numpy()
    could_be_stage = words.plain(name) in ("gauge", "gage", "river") and min(map(len, sample)) < 4
    return np.count_nonzero(np.diff(codes)) == count - 1 and not could_be_stage and len(table.columns) > 1


def _overlap(times: Times) -> bool:
    wall = times.wall if times.scenarios is None else times.wall[times.scenarios <= 0]
    return len(pd.unique(wall)) <= 0.9 * len(wall)


def _station_column(table: RawTable, times: Times, options: ReadOptions) -> str | None:
    if table.station is not None:
        return None
    if options.station_column:
        return match_name(list(table.columns), options.station_column, "data.station_column")
    named = [name for name in table.columns if name in words.STATION]
    if not table.has_header and "column_1" in table.columns:  # it stands before the date
        named = [
            name
            for name in ["column_1"]
            if all(re.fullmatch(r"\d{4,}|.*[A-Za-z].*", c) for c in spread(table.columns[name]))
        ]
    labels = [name for name in named if _is_label(table, name, times)]
    # The gauge rather than its river, and its number rather than its name.
    return max(
        labels,
        key=lambda name: (
            pc.count_distinct(table.columns[name]).as_py() * (words.plain(name) != "id"),
            not words.plain(name).endswith("name"),
        ),
        default=None,
    )


def _read_station(
    table: RawTable, times: Times, station: str | None, options: ReadOptions, step: str | None
) -> Reading:
    """One station's rows; where a column says what each row measures, each quantity becomes a column."""
    kinds = [n for n in table.columns if n in words.PARAMETER and n != station and _is_label(table, n, times)]
    kind = next((name for name in kinds if pc.count_distinct(table.columns[name]).as_py() > 1), None)
    if kind is None:
        return _read_series(table, times, station, options, step)
    parts = []
    for label, rows in _groups(table, kind).items():
        try:
            reading = _read_station(table.take(rows), times.take(rows), station, options, step)
        except NoValuesError:
            continue
        # A bare 'value' takes the quantity's name; a code such as 1 or 00060 needs the column's name too.
        names = {
            name: str(label) if name in words.VALUE and not str(label).isdigit() else f"{name}_{label}"
            for name in reading.frame.columns
        }
        units = {names[name]: unit for name, unit in reading.units.items()}
        quantities = {names[name]: own for name, own in reading.quantities.items()}
        frame, ensemble = reading.frame.rename(columns=names), reading.ensemble
        if ensemble:
            ensemble = replace(ensemble, columns={names[name]: own for name, own in ensemble.columns.items()})
        renamed = replace(reading, frame=frame, units=units, quantities=quantities, ensemble=ensemble)
        parts.append((f"{kind} {label}", renamed))
    if not parts:
        raise NoValuesError(f"{table.label} has dates but no values. Export the record again.")
    return join(parts, options)


def _not_a_measurement(table: RawTable, name: str, station: str | None) -> str | None:
    column = table.columns[name]
    if column.null_count == len(column):
        return NO_VALUES
    if name == station:
        return "it names the station"
    if pa.types.is_timestamp(column.type):
        return "it holds dates"
    if name in words.POSITION and len(table.columns) > 1 and len(set(spread(column))) == 1:
        return "it describes the site"
    sample = spread(column)
    if any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", cell) for cell in sample):
        return None
    variety = len(set(sample))
    if variety == 1 and len(column) > 1 and len(table.columns) > 1 and re.fullmatch(r"0\d{3,}|\d{6,}", sample[0]):
        return "it holds one site number or code"
    labels = name in words.CODE or name in words.PARAMETER or name in words.UNIT
    if (labels and variety <= 12) or (variety == 1 and name in words.STATION):
        return "it holds flags or codes"
    if (labels or name == "column_1") and len(table.columns) > 1 and all(cell.isdecimal() for cell in sample):
        return (
            "it numbers the rows"
            if variety == len(sample) and pc.count_distinct(column).as_py() == len(column)
            else None
        )
    return None


def _read_series(table: RawTable, times: Times, station: str | None, options: ReadOptions, step: str | None) -> Reading:
    doubted = [name for name in table.columns if name not in options.constant_columns()]
    left_out = {name: why for name in doubted if (why := _not_a_measurement(table, name, station))}
    candidates = [name for name in table.columns if name not in left_out]
    values, spoiled = {}, []
    for name, result in read_numbers(table, candidates, options).items():
        if isinstance(result, Unread):
            left_out[name] = result.reason
            if not (result.spoiled or station or table.station):
                _note_names_in_blocks(table, name)
            if result.spoiled:
                spoiled.append(name)
                table.notes.append(f"The column {quoted(name)} was left out: {result.reason}.")
        else:
            values[name] = result
    if spoiled and not values:
        raise TorchHydroError(f"The column {quoted(spoiled[0])} cannot be read: {left_out[spoiled[0]]}.")
    if not values:
        reasons = "; ".join(f"{quoted(name)}: {why}" for name, why in list(left_out.items())[:6])
        raise NoValuesError(
            f"{table.label} has dates but no column of measurements ({reasons or 'it has no other column'}). "
            "Export the record again, with its values."
        )
    units, quantities = stated_units(table, list(values)), stated_quantities(table, list(values))
    names = {name: name for name in values}
    if table.variable:
        names = {name: table.variable if len(values) == 1 else f"{name}_{table.variable}" for name in values}
        table.notes[:] = [note.replace("'value'", quoted(table.variable)) for note in table.notes]
        quantities = {} if quantity_by_name(table.variable) else quantities
    elif not table.has_header and len(values) == 1 and not spoiled:
        names = dict.fromkeys(values, "flow")
        table.notes[:] = [re.sub(r"^'column_\d+'", "'flow'", note) for note in table.notes]
        stated = next(iter(quantities.values()), "flow")
        though = "" if stated == "flow" else f", though the file says that it holds {stated.replace('other', 'none')}"
        table.notes.append(f"The file has no header; its one column of values is called 'flow'{though}.")
    values = {names[name]: own for name, own in values.items()}
    units = {names[name]: unit for name, unit in units.items()}
    quantities = {names[name]: own for name, own in quantities.items() if name in names}
    if isinstance(options, DataConfig) and options.rain:
        quantities |= dict.fromkeys(matching_names(list(values), options.rain), "rain")
    if times.members:
        table, times, values = members_side_by_side(table, times, values, options.timezone is not None)
    wall, offset = to_standard_time(table, times.wall, times.offsets, options.timezone)
    minutes = stated_zone([], table.preamble) if table.preamble else None
    title_offset = None if minutes is None else pd.Timedelta(minutes=minutes)
    named = Station(stated_title(table.preamble) if table.preamble and not table.station else None)
    named = replace(named, levels=stated_levels(table.preamble)) if table.preamble else named
    named = replace(named, day_offset=title_offset if offset is None else None)
    blank = Reading(_NO_ROWS, table.notes, units, table.layout, offset, quantities, title_offset, station=named)
    reading = _on_steps(blank, table, wall, values, times.members, options, step)
    if options.off_step == "drop" and (emptied := [name for name, own in reading.frame.items() if not own.count()]):
        raise TorchHydroError(
            f"{table.label}: data.off_step=drop leaves {quoted(emptied[0])} without values. Use data.off_step=mean."
        )
    reading.frame.attrs = {"left_out": left_out, "spoiled": spoiled}
    return reading


def _on_steps(
    blank: Reading,
    table: RawTable,
    wall: np.ndarray,
    values: dict[str, np.ndarray],
    members: tuple[str, ...],
    options: ReadOptions,
    hint: str | None,
) -> Reading:
    """`blank`, a reading with no rows yet, with `values` at a regular step: the file's own, or else `data.step`.

    In an ensemble of `members`, a column of `values` may be `(time, member)`.
    """
    if not options.step or options.off_step != "mean":
        return with_ensemble(replace(blank, frame=regular(table, wall, values, options, hint)), members)
    wanted, trial = parse_step(options.step), replace(table, notes=list(table.notes))
    with suppress(TorchHydroError):  # if the rows have no step of their own
        frame = regular(trial, wall, values, options.model_copy(update={"step": None, "off_step": "error"}), None)
        if 2 * len(wall) > len(frame) and fits_into(parse_step(frame.index.freqstr), wanted):
            fine = with_ensemble(replace(blank, frame=frame, notes=trial.notes), members)
            return coarsen(fine, wanted, first_period(frame, options.step), options, any_reading_will_do=True)
    firsts = {name: own.reshape(len(wall), -1)[:, 0] for name, own in values.items()}
    rows = replace(blank, frame=pd.DataFrame(firsts, pd.DatetimeIndex(wall)).sort_index())
    summed = [name for name in values if how_to_combine(rows, name) == "sum"]
    return with_ensemble(replace(blank, frame=regular(table, wall, values, options, hint, summed)), members)


def _note_names_in_blocks(table: RawTable, name: str) -> None:
    """A column of text that keeps each name for a stretch, and never returns to one, may name stations."""
    if name in words.CODE or table.columns[name].null_count:
        return
    coded = as_text(table.columns[name]).dictionary_encode()
    labels, codes = coded.dictionary, coded.indices.to_numpy()
    if len(labels) > 1 and (np.diff(codes) >= 0).all() and np.bincount(codes).min() >= 10:
        first, second = labels[:2].to_pylist()
        if all(len(label) > 2 and label not in _STATUS and words.month_number(label) < 0 for label in (first, second)):
            where = table.place(codes.searchsorted(1))
            table.notes.append(
                f"{quoted(name)} changes from {quoted(first)} to {quoted(second)} on {where}, and the rows were read "
                f"as one series. If it names the station, set {setting('data.station_column', name)}."
            )
