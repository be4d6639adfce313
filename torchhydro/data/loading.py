"""The one way from a config and its files to `Rivers`, for training, forecasting and pretraining alike."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config.basin import read_basin
from torchhydro.config.schema import DataConfig
from torchhydro.data.archives import ArchiveFile
from torchhydro.data.attributes import load_attributes
from torchhydro.data.bundled import EXAMPLES, read_example
from torchhydro.data.found_inputs import find_inputs, weather_of
from torchhydro.data.gauge_columns import split_by_gauge
from torchhydro.data.resampling import resample
from torchhydro.data.rivers import Fault, Rivers
from torchhydro.data.variables import input_variable, target_doubt, target_variable
from torchhydro.errors import TorchHydroError
from torchhydro.reading import (
    Ensemble,
    Quantity,
    Reading,
    choose_target,
    find_column,
    quantity_of,
)
from torchhydro.reading.record import NO_VALUES
from torchhydro.reading.stations.jumps import unit_change_notes
from torchhydro.reading.times.clocks import offset_name
from torchhydro.services import read_source

log = logging.getLogger("torchhydro")

_MOST_NOTES = 12
_MINUTE = pd.Timedelta(minutes=1)


def load_rivers(
    data: DataConfig,
    source: Any = None,
    *,
    find_weather: bool = False,
    known_until: pd.Timestamp | None = None,
    is_next: bool = False,
    step: str | None = None,
    one_of_many: bool = False,
    utc_offset_of: Callable[[str], int | None] = lambda river: None,
    quiet: bool = False,
) -> Rivers:
    """Read the records, choose their columns, and bring them to the step that `data` asks for.

    Args:
        data: The config's `data` section.
        source: What to read. By default `data.path`, or else the example.
        find_weather: Take each river's rain and temperature without being told, in mm and degrees C, as a pretrained
            model needs them. A river that does not fit with the others is then left out, with a warning.
        known_until: A unit that has to be guessed is guessed from the rows up to this time.
        is_next: The records are for the next forecast. An input may then be empty, and every scenario of a weather
            ensemble is read, where otherwise `data.member` has to choose one.
        step: The step of files that are too short to show their own.
        one_of_many: A lone river is one of a model's many, so `flow` and `stage` stand for any column of that kind.
        utc_offset_of: Gives the clock to put a river on, in minutes ahead of UTC.
        quiet: Do not log the notes. They are in the result either way.
    """
    if isinstance(source, Rivers):
        return source
    readings, target, inputs = _read(data, source, step, is_next, find_weather)
    # For training, two columns are more often a river and its input than two rivers.
    if gauges := split_by_gauge(readings, data, 2 if find_weather else 3):
        readings, target = gauges, next(iter(gauges.values())).frame.columns[0]
    readings = {name: _on_clock(reading, utc_offset_of(name)) for name, reading in readings.items()}
    frames = {name: reading.frame for name, reading in readings.items()}
    attributes, notes = load_attributes(data, data.path if source is None else source, frames)
    del frames  # `_choose_columns` frees each river's other columns as it goes.
    archive = ArchiveFile.read(data.forecasts, data, readings) if data.forecasts else None
    if find_weather:
        rivers = _with_found_inputs(readings, data, target, known_until)
    else:
        targets = {}
        for name, reading in readings.items():
            with _naming(name, len(readings) > 1):
                targets[name] = _target_of(reading, target, one_of_many or len(readings) > 1, data.kind)
        if is_next:
            readings = {name: _with_empty_inputs(reading, inputs) for name, reading in readings.items()}
        if archive and data.inputs is None and not inputs:
            inputs = archive.inputs(readings[name], targets[name])
        rivers = _choose_columns(readings, data, targets, inputs)
        if target is None and (quantity := rivers.variables[rivers.target].quantity) not in ("flow", "stage"):
            what = "no flow or stage" if quantity == "other" else quantity
            rivers = replace(rivers, notes=(f"The target, '{rivers.target}', is {what}.", *rivers.notes))
    warnings = (*rivers.warnings, *_service_warnings(rivers))
    rivers = replace(rivers, attributes=attributes, notes=(*rivers.notes, *notes), warnings=warnings)
    rivers = archive.attach(rivers, is_found_weather=find_weather) if archive else rivers
    for note in [] if quiet else rivers.notes:
        log.warning("%s", note)
    return rivers


def load_by_kind(data: DataConfig) -> list[Rivers]:
    """As `load_rivers` with `find_weather`, but the rivers of each step and quantity are kept, as a group."""
    readings, target, _ = _read(data, None, None, False, True)
    groups: dict[tuple[str | None, str], dict[str, Reading]] = {}
    for name, reading in readings.items():
        quantity = "flow"
        # A river without a target is left out later, with its reason.
        with suppress(TorchHydroError):
            column = _target_of(reading, target, len(readings) > 1, data.kind or "flow")
            quantity = target_variable(reading, column, data).quantity
        groups.setdefault((data.resample or reading.frame.index.freqstr, quantity), {})[name] = reading
    loaded, errors = [], []
    for group in groups.values():
        try:
            loaded.append(_with_found_inputs(group, data, target, None))
        except TorchHydroError as error:
            errors.append(error)
    if not loaded:
        raise errors[0]
    for reason in errors:
        log.warning("Some rivers are left out. %s", reason)
    return loaded


def weather_columns(data: DataConfig, source: Any) -> tuple[list[str], bool]:
    """The first river's rain and temperature, under the file's own names, and whether they go on past its target."""
    readings, target, _ = _read(data, source, None, False, True)
    reading = next(iter(readings.values()))
    target = _target_of(reading, target, len(readings) > 1, data.kind or "flow")
    columns = weather_of(reading, target, data)[0].columns
    later = reading.frame.loc[reading.frame[target].last_valid_index() :, columns].iloc[1:]
    return columns, bool(columns and later.count().all())


def without_left_out(rivers: list[str], warnings: list[Fault]) -> list[str]:
    """The rivers that no warning leaves out. If none is left, the first reason becomes an error."""
    reasons = {fault.series: fault.message for fault in warnings if fault.kind == "left_out"}
    if kept := [name for name in rivers if name not in reasons]:
        return kept
    raise TorchHydroError(f"{rivers[0]}: {reasons[rivers[0]]}" if len(rivers) > 1 else reasons[rivers[0]])


def _read(
    data: DataConfig, source: Any, step: str | None, ensemble: bool, takes_weather: bool
) -> tuple[dict[str, Reading], str | None, list[str]]:
    """Each river as it was read, and the names of the target and the inputs to take from it."""
    source = data.path if source is None else source
    target, inputs = data.target, [entry.name for entry in data.inputs or []]
    step = None if data.resample else step
    if isinstance(source, dict) and source and all(isinstance(one, Reading) for one in source.values()):
        return dict(source), target, inputs
    if read_basin(source):
        raise TorchHydroError(
            f"{source} is a basin file, which forecast, train and predict take. Name one gauge's record."
        )
    if source is not None:
        return read_source(source, data, step, takes_weather=takes_weather, is_next=ensemble), target, inputs
    if data.example is None:
        raise TorchHydroError("This config was used on a table given in Python. Give it again, or a file as data.path.")
    usual_target, *usual_inputs = EXAMPLES[data.example]
    target = target or usual_target
    if data.inputs is None and target == usual_target:
        inputs = usual_inputs
    return read_example(data.example, data, step), target, inputs


def _service_warnings(rivers: Rivers) -> list[Fault]:
    fetched = {name: station.fetched for name, station in rivers.stations.items() if station.fetched}
    doubts = [Fault(kind, message, series=name) for name, one in fetched.items() for kind, message in one.warnings]
    return doubts + [Fault("left_out", why, series=name) for one in fetched.values() for name, why in one.left_out]


def _with_found_inputs(
    readings: dict[str, Reading], data: DataConfig, target: str | None, known_until: pd.Timestamp | None
) -> Rivers:
    names, targets, warnings = list(readings), {}, []
    for name, reading in readings.items():
        try:
            targets[name] = _target_of(reading, target, len(names) > 1, data.kind or "flow")
        except TorchHydroError as error:
            warnings.append(Fault("left_out", str(error), series=name))
    found = find_inputs(readings, targets, data, known_until)
    warnings += found.warnings
    without_left_out(names, warnings)
    for name, reading in found.readings.items():
        is_river = target_variable(reading, targets[name], data).quantity in ("flow", "stage")
        if is_river and (doubt := target_doubt(reading, targets[name], data)):
            warnings.append(Fault("columns", doubt, targets[name], name))
    inputs = [*found.weather, *found.others]
    outlasted = [
        name for name, reading in found.readings.items() if not inputs and _is_outlasted(reading, targets[name])
    ]
    rivers = _choose_columns(found.readings, data, targets, inputs)
    for name in outlasted:  # or its empty rows would pass for a gauge that is late
        rivers.frames[name] = rivers.frames[name].loc[: rivers.frames[name].last_valid_index()]
    variables = rivers.variables | found.weather
    # Rivers that are only forecast together need not share a unit.
    if len({units.get(rivers.target) for units in rivers.units_by_river.values()}) > 1:
        variables[rivers.target] = replace(variables[rivers.target], unit=None)
    return replace(rivers, variables=variables, notes=(*rivers.notes, *found.notes), warnings=tuple(warnings))


def _is_outlasted(reading: Reading, target: str) -> bool:
    """Whether a column that is no river, such as a weather forecast, goes on after the target's last value."""
    if not np.isnan(reading.frame[target].iloc[-1]) or (reading.ensemble and target in reading.ensemble.columns):
        return False
    later = reading.frame.loc[reading.frame[target].last_valid_index() :].iloc[1:]
    return any(later[name].count() and quantity_of(reading, name) not in ("flow", "stage") for name in later)


def _choose_columns(
    readings: dict[str, Reading], data: DataConfig, targets: dict[str, str], inputs: list[str]
) -> Rivers:
    """The target and the inputs of each river, under common names. It empties `readings`, to save memory."""
    offsets = {
        name: reading.utc_offset // _MINUTE for name, reading in readings.items() if reading.utc_offset is not None
    }
    chosen: dict[str, list[str]] = {}
    notes: list[str] = []
    for name, reading in readings.items():
        prefix = f"{name}: " if len(readings) > 1 else ""
        with _naming(name, len(readings) > 1):
            columns = [targets[name], *(find_column(reading.frame, column, "data.inputs") for column in inputs)]
        _refuse_repeats(columns)
        chosen[name] = columns
        # These come first, as only so many notes are shown.
        notes[:0] = [prefix + note for column in columns for note in unit_change_notes(reading.frame[column])]
        notes += [prefix + note for note in reading.notes]
    if len(notes) > _MOST_NOTES:
        more = f"{len(notes) - _MOST_NOTES} more notes on the files; `torchhydro inspect FILE` shows a file's."
        notes = [*notes[:_MOST_NOTES], more]

    first = next(iter(readings))
    labels = [_common_target(readings, targets), *chosen[first][1:]]
    variables = {labels[0]: target_variable(readings[first], targets[first], data)}
    variables |= {column: input_variable(readings[first], column) for column in labels[1:]}
    stations = {name: reading.station for name, reading in readings.items()}
    frames, units, ensembles = {}, {}, {}
    for name, columns in chosen.items():
        reading, label_of = readings.pop(name), dict(zip(columns, labels, strict=True))
        units[name] = {label: unit for column, label in label_of.items() if (unit := reading.units.get(column))}
        is_ready = reading.frame.columns.tolist() == columns == labels
        frames[name] = _resampled(reading.frame if is_ready else reading.frame[columns].set_axis(labels, axis=1), data)
        if ensemble := reading.ensemble:
            varying = {label_of[column]: values for column, values in ensemble.columns.items() if column in label_of}
            ensembles[name] = Ensemble(ensemble.size, {label: _resampled(varying[label], data) for label in varying})
    return Rivers(frames, _common_step(frames), variables, offsets, units, ensembles, tuple(notes), stations=stations)


def _with_empty_inputs(reading: Reading, inputs: list[str]) -> Reading:
    """The reading with those of the inputs that its file has a column for, but no value in."""
    reasons = reading.frame.attrs.get("left_out", {})
    empty = [name for name in inputs if reasons.get(name) == NO_VALUES]
    return replace(reading, frame=reading.frame.assign(**dict.fromkeys(empty, float("nan")))) if empty else reading


@contextmanager
def _naming(river: str, is_one_of_many: bool) -> Iterator[None]:
    """Put the river's name in front of an error, if there are several rivers."""
    try:
        yield
    except TorchHydroError as error:
        raise TorchHydroError(f"{river}: {error}" if is_one_of_many else str(error)) from None


def _resampled(frame: pd.DataFrame, data: DataConfig) -> pd.DataFrame:
    return resample(frame, data.resample, data.aggregate, data.min_coverage) if data.resample else frame


def _on_clock(reading: Reading, minutes: int | None) -> Reading:
    """The reading with its times moved to the clock that is so many minutes ahead of UTC."""
    if minutes is None or reading.utc_offset is None or reading.utc_offset == minutes * _MINUTE:
        return reading
    notes = [*reading.notes, f"Times were put on the model's clock, {offset_name(minutes * _MINUTE)}."]
    return replace(reading.shifted(minutes * _MINUTE), notes=notes)


def _target_of(reading: Reading, target: str | None, one_of_many: bool, preferred: Quantity | None) -> str:
    """An agency may name each river's column differently, so among many, `flow` and `stage` stand for any such.

    `preferred` chooses between a flow and a stage, where no target is named.
    """
    try:
        return choose_target(reading, target, preferred)
    except TorchHydroError:
        likely = [
            name for name in reading.frame if target in ("flow", "stage") and quantity_of(reading, name) == target
        ]
        if one_of_many and len(likely) == 1:
            return likely[0]
        raise


def _common_target(readings: dict[str, Reading], targets: dict[str, str]) -> str:
    """The name that the rivers' targets share, or else `flow` or `stage` if all are that."""
    columns = [targets[name] for name in readings]
    if len({column.casefold() for column in columns}) == 1:
        return columns[0]
    kinds = {quantity_of(reading, targets[name]) for name, reading in readings.items()}
    if kinds not in ({"flow"}, {"stage"}):
        examples = {targets[name]: name for name in readings}
        listed = ", ".join(f"'{column}' in {name}" for column, name in list(examples.items())[:5])
        raise TorchHydroError(f"The rivers' targets differ: {listed}. Pool only flow or only stage, named alike.")
    return str(kinds.pop())


def _refuse_repeats(columns: list[str]) -> None:
    for position, column in enumerate(columns):
        if column in columns[:position]:
            why = "is the target, whose past is always used" if column == columns[0] else "is listed twice"
            raise TorchHydroError(f"data.inputs: '{column}' {why}. Take it out of the list.")


def _common_step(frames: dict[str, pd.DataFrame]) -> str:
    by_step = {frame.index.freqstr: name for name, frame in frames.items()}
    if len(by_step) > 1:
        examples = ", ".join(f"{name} has {step}" for step, name in by_step.items())
        raise TorchHydroError(f"The rivers have different steps: {examples}. Set data.resample, or train them apart.")
    return next(iter(by_step))
