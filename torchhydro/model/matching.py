"""A new file read as the rivers and columns that a fitted model knows."""

import logging
import re
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from torchhydro.config.reading import ReadOptions
from torchhydro.config.schema import DataConfig
from torchhydro.data.calendar import step_days
from torchhydro.data.faults import Fault
from torchhydro.data.levels import expected_unit
from torchhydro.data.rivers import Rivers, load_rivers
from torchhydro.data.units import convert, same_unit
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.model.fitted import ModelSpec
from torchhydro.reading import EnsembleError

log = logging.getLogger("torchhydro")

_FILE_KEYS = ["target", "inputs", *ReadOptions.model_fields]
_FAILURES_THAT_MEAN_ALL = 8


def read_for_model(
    spec: ModelSpec, data: Any, series: str | None, options: dict[str, Any], faults: list[Fault] | None = None
) -> Rivers:
    """The model's own rivers out of `data`: in its order and units, and under its names.

    What is amiss is added to `faults`, or else logged.
    """
    trained = spec.config.data
    if data is None and trained.path is None and trained.example not in spec.rivers:
        raise TorchHydroError("This model was fitted on data in memory. Give the record to forecast from.")
    name = series or (next(iter(spec.rivers)) if len(spec.rivers) == 1 else None)
    settings = _file_settings(spec, options)
    rivers, unread = _load_readable(spec, settings, data, name)
    if rivers.step != spec.step:
        raise TorchHydroError(
            f"The model was trained at the step {spec.step}, and this record's is {rivers.step}. "
            "Give one at the same step."
        )
    frames = rivers.frames
    if name is not None and len(frames) == 1:
        frames = dict.fromkeys([name], *frames.values())
    elif name is not None:
        if name not in frames:
            raise TorchHydroError(f"The data holds no river '{name}'. Give one river's record, or data.station=NAME.")
        frames = {name: frames[name]}
    strangers = [name for name in frames if name not in spec.rivers]
    if len(strangers) == len(frames):
        raise TorchHydroError(
            f"The model has no river '{strangers[0]}'. {did_you_mean(strangers[0], spec.rivers)} Say which it is with "
            "--series NAME, or fine-tune on a new river with training.start_from."
        )
    found = [Fault("left_out", f"No forecast: {why}", series=river) for river, why in unread.items()]
    if strangers and not isinstance(data, Rivers):
        found.append(Fault("left_out", f"Not forecast, as the model has not learnt them: {', '.join(strangers)}."))
    if name is None and not settings.station and _is_collection(data, trained, len(frames)):
        absent = "No forecast: it is not in the data, or has no values there."
        found += [Fault("left_out", absent, series=river) for river in spec.rivers if river not in {*frames, *unread}]

    labels = [str(trained.target), *(entry.name for entry in trained.inputs or [])]
    as_read = dict(zip(frames, rivers.frames, strict=True)) if len(rivers.frames) == 1 else {}
    own = {}
    offsets: dict[str, int] = {}
    for river in (river for river in spec.rivers if river in frames):
        source = as_read.get(river, river)
        given = rivers.units_by_river.get(source, rivers.units)
        units = {label: given.get(column) for label, column in zip(labels, rivers.columns, strict=False)}
        frame = frames[river].iloc[:, : len(labels)].set_axis(labels, axis=1)
        own[river], mismatches = (frame, []) if isinstance(data, Rivers) else _in_model_units(frame, units, spec, river)
        found += [replace(fault, series=river) for fault in mismatches]
        offsets |= {river: rivers.utc_offsets[source]} if source in rivers.utc_offsets else {}
    if faults is None:
        if unread:
            raise TorchHydroError(next(iter(unread.values())))
        for message in dict.fromkeys(fault.message for fault in found if fault.kind == "units" or not fault.series):
            log.warning("%s", message)
    else:
        faults += [fault for fault in found if fault not in faults]
    return replace(rivers, frames=own, units=spec.units, utc_offsets=offsets)


def _is_collection(data: Any, trained: DataConfig, rivers: int) -> bool:
    """Whether `data` should hold every river: a folder or a long table does, and files picked by name need not."""
    source = trained.path if data is None else data
    if isinstance(source, Rivers | Mapping) or (isinstance(source, list | tuple) and len(source) == rivers):
        return False
    return rivers > 1 or (isinstance(source, str | PathLike) and Path(source).expanduser().is_dir())


def _in_model_units(
    frame: pd.DataFrame, units: dict[str, str | None], spec: ModelSpec, river: str
) -> tuple[pd.DataFrame, list[Fault]]:
    days, faults = step_days(spec.step), []
    for name, given in units.items():
        learnt = expected_unit(spec.units.get(name), spec.usual.get(river, {}).get(name), days)
        if not (learnt and given) or same_unit(given, learnt, min(days, 1.0)):
            continue
        values = convert(frame[name], given, learnt, step_days=days)
        # Between an amount and a rate lies the step of the readings, which a mean over a longer one has lost.
        averaged = spec.config.data.resample or days > 1
        if values is None or (averaged and convert(1.0, given, learnt) != convert(1.0, given, learnt, step_days=2)):
            message = f"'{name}' is in {given}, but the model learnt it in {learnt}, and one cannot be worked out"
            faults.append(Fault("units", f"{message} from the other. Convert it first.", name))
        else:
            log.warning("'%s' was converted from %s to %s, in which the model learnt it.", name, given, learnt)
            frame = frame.assign(**{name: values})
    return frame, faults


def _load_by_any_unit(spec: ModelSpec, settings: DataConfig, data: Any, only: str | None) -> Rivers:
    """A column that was learnt as 'flow (m3/s)' may come as 'flow (ft3/s)'."""

    def bare(name: str) -> str:
        return re.sub(rf"\s*[(\[]{re.escape(spec.units[name])}[)\]]$", "", name) if name in spec.units else name

    try:
        return _load(spec, settings, data, only)
    except TorchHydroError as error:
        inputs = [entry.model_copy(update={"name": bare(entry.name)}) for entry in settings.inputs or []]
        without = settings.model_copy(update={"target": bare(str(settings.target)), "inputs": inputs})
        if without == settings or isinstance(error, EnsembleError):
            raise
        return _load(spec, without, data, only)


def _file_settings(spec: ModelSpec, options: dict[str, Any]) -> DataConfig:
    if unknown := sorted(set(options) - set(_FILE_KEYS)):
        raise TorchHydroError(f"'{unknown[0]}' is not about reading a file. {did_you_mean(unknown[0], _FILE_KEYS)}")
    settings = spec.config.updated({f"data.{key}": value for key, value in options.items()}).data
    inputs = [entry.name for entry in spec.config.data.inputs or []]
    if len(settings.inputs or []) != len(inputs):
        raise TorchHydroError(f"data.inputs must name this file's columns for: {', '.join(inputs) or 'no inputs'}.")
    return settings


def _load(spec: ModelSpec, settings: DataConfig, data: Any, only: str | None) -> Rivers:
    one_of_many = len(spec.rivers) > 1

    def load(source: Any) -> Rivers:
        return load_rivers(settings, source, spec.step, one_of_many, lambda river: spec.utc_offsets.get(only or river))

    # Files named after a pooled model's rivers are rivers, not columns to join.
    return _together([load(file) for file in data], spec.step) if _named_files(spec, data) else load(data)


def _named_files(spec: ModelSpec, data: Any) -> bool:
    files = data if isinstance(data, list | tuple) and all(isinstance(file, str | PathLike) for file in data) else []
    return len(spec.rivers) > 1 and bool(files) and all(Path(file).stem in spec.rivers for file in files)


def _load_readable(spec: ModelSpec, settings: DataConfig, data: Any, only: str | None) -> tuple[Rivers, dict[str, str]]:
    """The rivers that can be read, and why each other one cannot, so that one failed download spares the rest."""
    try:
        return _load_by_any_unit(spec, settings, data, only), {}
    except TorchHydroError as error:
        if only or settings.station or isinstance(error, EnsembleError):
            raise
        failure = error
    if isinstance(data, Mapping):
        sources = {river: ({river: data[river]}, settings) for river in spec.rivers if river in data}
    elif _named_files(spec, data):
        sources = {Path(file).stem: (file, settings) for file in data}
    else:
        sources = {river: (data, settings.model_copy(update={"station": river})) for river in spec.rivers}
    each: list[Rivers] = []
    unread: dict[str, str] = {}
    for river, (source, own) in sources.items():
        try:
            each.append(_load_by_any_unit(spec, own, source, None))
        except EnsembleError:
            raise
        except TorchHydroError as error:
            unread[river] = str(error)
        if not each and len(unread) >= _FAILURES_THAT_MEAN_ALL:
            break
    if not each:
        raise failure
    return _together(each, spec.step), unread


def _together(each: list[Rivers], step: str) -> Rivers:
    odd_one = next((rivers for rivers in each if rivers.step != step), each[0])

    def units(rivers: Rivers) -> dict[str, str]:
        pairs = zip(odd_one.columns, rivers.columns, strict=True)
        return {label: rivers.units[column] for label, column in pairs if column in rivers.units}

    return replace(
        odd_one,
        frames={
            name: frame.set_axis(odd_one.columns, axis=1) for rivers in each for name, frame in rivers.frames.items()
        },
        utc_offsets={name: offset for rivers in each for name, offset in rivers.utc_offsets.items()},
        units_by_river={name: units(rivers) for rivers in each for name in rivers.frames},
    )
