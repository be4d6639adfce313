"""A new file read as the rivers and columns that a fitted model knows."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from torchhydro.config.reading import ReadOptions
from torchhydro.config.schema import DataConfig
from torchhydro.data.calendar import step_days
from torchhydro.data.column_stats import expected_unit
from torchhydro.data.loading import load_rivers
from torchhydro.data.rivers import Fault, Rivers
from torchhydro.data.units import convert, same_unit
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.model.spec import TrainedSpec

_FILE_KEYS = [
    "target",
    "inputs",
    "forecasts",
    "location",
    "weather",
    "since",
    "attribute_table",
    *ReadOptions.model_fields,
]
_FAILURES_THAT_MEAN_ALL = 8


class NewRiversError(TorchHydroError):
    """The data holds only rivers that the model has not learnt. A pooled network can still be set up for them."""


def read_new_rivers(spec: TrainedSpec, data: Any, series: str | None, options: dict[str, Any], is_next: bool) -> Rivers:
    """Rivers that the model has not learnt, with their attributes: under its column names, but in their own units."""
    settings = _file_settings(spec, options).model_copy(update={"attributes": spec.config.data.attributes})
    settings = settings.model_copy(update={"station": series} if series else {})
    rivers = _Loader(spec, is_next).load(settings, data, None)
    return _under_names(rivers, list(spec.variables))


def read_for_model(
    spec: TrainedSpec,
    data: Any,
    series: str | None = None,
    options: dict[str, Any] | None = None,
    is_next: bool = False,
) -> Rivers:
    """The model's own rivers out of `data`: in its order and units, and under its names.

    The arguments are those of `ModelSource.match`. What was assumed and what is amiss are in the result.
    """
    trained = spec.config.data
    if data is None and trained.path is None and trained.example not in spec.rivers:
        raise TorchHydroError("This model was fitted on data in memory. Give the record to forecast from.")
    name = series or (next(iter(spec.rivers)) if len(spec.rivers) == 1 else None)
    settings = _file_settings(spec, options or {})
    if series and series not in spec.rivers:
        settings = settings.model_copy(update={"basins": [series] if settings.basins else None})
    rivers, unread = _load_readable(_Loader(spec, is_next), settings, data, name)
    if unread and not is_next:
        raise TorchHydroError(next(iter(unread.values())))
    if rivers.step != spec.step:
        raise TorchHydroError(
            f"The model was trained at the step {spec.step}, and this record's is {rivers.step}. "
            "Give one at the same step."
        )
    # A name that neither the model nor the data has is a slip, and a table without a name may be any river.
    is_unnamed = list(rivers.frames) == ["river"] and not isinstance(data, str | PathLike | Mapping)
    may_be_new = len(spec.rivers) > 1 and not is_unnamed and (series is None or series in rivers.frames)
    if name is not None and len(rivers.frames) == 1:
        rivers = rivers.renamed(name)
    elif name is not None:
        if name not in rivers.frames:
            raise TorchHydroError(f"The data holds no river '{name}'. Give one river's record, or data.station=NAME.")
        rivers = rivers.only([name])
    frames = rivers.frames
    strangers = [name for name in frames if name not in spec.rivers]
    if len(strangers) == len(frames):
        raise (NewRiversError if may_be_new else TorchHydroError)(
            f"The model has no river '{strangers[0]}'. {did_you_mean(strangers[0], spec.rivers)} Say which it is with "
            "--series NAME, or fine-tune on a new river with training.start_from."
            + (" A pooled MLP or LSTM forecasts a new river that has a name, as in {'name': table}." * is_unnamed)
        )
    found = [Fault("left_out", f"No forecast: {why}", series=river) for river, why in unread.items()]
    if strangers and not isinstance(data, Rivers):
        found.append(Fault("left_out", f"Not forecast, as the model has not learnt them: {', '.join(strangers)}."))
    if is_next and name is None and not settings.station and _is_collection(data, trained, len(frames)):
        absent = "No forecast: it is not in the data, or has no values there."
        found += [Fault("left_out", absent, series=river) for river in spec.rivers if river not in {*frames, *unread}]

    rivers = _under_names(rivers.only(river for river in spec.rivers if river in frames), list(spec.variables))
    if isinstance(data, Rivers):
        return replace(rivers, variables=spec.variables, notes=())
    return in_model_units(replace(rivers, warnings=(*rivers.warnings, *found)), spec)


def _under_names(rivers: Rivers, names: list[str]) -> Rivers:
    """The first so many columns, renamed."""
    new_name = dict(zip(rivers.columns, names, strict=False))

    def renamed(by_column: dict[str, Any]) -> dict[str, Any]:
        return {new_name[column]: value for column, value in by_column.items() if column in new_name}

    return replace(
        rivers,
        frames={river: frame.iloc[:, : len(names)].set_axis(names, axis=1) for river, frame in rivers.frames.items()},
        variables=renamed(rivers.variables),
        units_by_river={river: renamed(units) for river, units in rivers.units_by_river.items()},
        ensembles={river: replace(one, columns=renamed(one.columns)) for river, one in rivers.ensembles.items()},
        archives={river: archive.under_names(new_name) for river, archive in rivers.archives.items()},
    )


def _is_collection(data: Any, trained: DataConfig, rivers: int) -> bool:
    """Whether `data` should hold every river: a folder or a long table does, and files picked by name need not."""
    source = trained.path if data is None else data
    if isinstance(source, Rivers | Mapping) or (isinstance(source, list | tuple) and len(source) == rivers):
        return False
    return rivers > 1 or (isinstance(source, str | PathLike) and Path(source).expanduser().is_dir())


def in_model_units(rivers: Rivers, spec: TrainedSpec) -> Rivers:
    """Each column converted to the unit that the model learnt it in, or else with a warning that it cannot be."""
    days, notes, warnings = step_days(spec.step), list(rivers.notes), list(rivers.warnings)
    frames, ensembles, stations = dict(rivers.frames), dict(rivers.ensembles), dict(rivers.stations)
    archives = dict(rivers.archives)
    for river in frames:
        for name, given in rivers.units_by_river.get(river, rivers.units).items():
            learnt = expected_unit(spec.units.get(name), spec.usual.get(river, {}).get(name), days)
            if not learnt or same_unit(given, learnt, min(days, 1.0)):
                continue
            values = convert(frames[river][name], given, learnt, step_days=days)
            # Between an amount and a rate lies the step of the readings, which a mean over a longer one has lost.
            averaged = spec.config.data.resample or days > 1
            if values is None or (averaged and convert(1.0, given, learnt) != convert(1.0, given, learnt, step_days=2)):
                message = f"'{name}' is in {given}, but the model learnt it in {learnt}, and one cannot be worked out"
                warnings.append(Fault("units", f"{message} from the other. Convert it first.", name, river))
                continue
            notes.append(f"'{name}' was converted from {given} to {learnt}, in which the model learnt it.")
            frames[river] = frames[river].assign(**{name: values})
            if name == spec.target and (station := stations.get(river)):
                levels: Any = {
                    key: convert(level, given, learnt, step_days=days) for key, level in station.levels.items()
                }
                stations[river] = replace(station, levels={key: float(f"{levels[key]:.4g}") for key in levels})
            if (ensemble := ensembles.get(river)) and name in ensemble.columns:
                scenarios: Any = convert(ensemble.columns[name], given, learnt, step_days=days)
                ensembles[river] = replace(ensemble, columns=ensemble.columns | {name: scenarios})
            if (archive := archives.get(river)) and name in archive.columns:
                issued: Any = convert(archive.columns[name].values, given, learnt, step_days=days)
                columns = archive.columns | {name: replace(archive.columns[name], values=issued)}
                archives[river] = replace(archive, columns=columns)
    return replace(
        rivers,
        frames=frames,
        variables=spec.variables,
        ensembles=ensembles,
        stations=stations,
        archives=archives,
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(warnings),
    )


@dataclass(frozen=True)
class _Loader:
    """`load_rivers` as a model needs it: at its step, on its clock, and with its columns in any unit."""

    spec: TrainedSpec
    is_next: bool

    def load(self, settings: DataConfig, data: Any, only: str | None) -> Rivers:
        """`only` is the model's name for the one river that is wanted, if one is."""
        try:
            return self._load_files(settings, data, only)
        except TorchHydroError:
            inputs = [entry.model_copy(update={"name": self._bare(entry.name)}) for entry in settings.inputs or []]
            without_units = settings.model_copy(update={"target": self._bare(str(settings.target)), "inputs": inputs})
            if without_units == settings:
                raise
            return self._load_files(without_units, data, only)

    def _bare(self, name: str) -> str:
        """A column that was learnt as 'flow (m3/s)' may come as 'flow (ft3/s)'."""
        unit = self.spec.units.get(name)
        return re.sub(rf"\s*[(\[]{re.escape(unit)}[)\]]$", "", name) if unit else name

    def _load_files(self, settings: DataConfig, data: Any, only: str | None) -> Rivers:
        spec = self.spec
        load = partial(
            load_rivers,
            settings,
            is_next=self.is_next,
            step=spec.step,
            one_of_many=len(spec.rivers) > 1,
            utc_offset_of=lambda river: spec.utc_offsets.get(only or river),
            quiet=True,
        )
        # Files named after a pooled model's rivers are rivers, not columns to join.
        return _together([load(file) for file in data], spec.step) if _named_files(spec, data) else load(data)


def _file_settings(spec: TrainedSpec, options: dict[str, Any]) -> DataConfig:
    if unknown := sorted(set(options) - set(_FILE_KEYS)):
        raise TorchHydroError(f"'{unknown[0]}' is not about reading a file. {did_you_mean(unknown[0], _FILE_KEYS)}")
    settings = spec.config.updated({f"data.{key}": value for key, value in options.items()}).data
    inputs = [entry.name for entry in spec.config.data.inputs or []]
    if len(settings.inputs or []) != len(inputs):
        raise TorchHydroError(f"data.inputs must name this file's columns for: {', '.join(inputs) or 'no inputs'}.")
    # The model holds its own rivers' attributes.
    return settings.model_copy(update={"attributes": None})


def _named_files(spec: TrainedSpec, data: Any) -> bool:
    files = data if isinstance(data, list | tuple) and all(isinstance(file, str | PathLike) for file in data) else []
    return len(spec.rivers) > 1 and bool(files) and all(Path(file).stem in spec.rivers for file in files)


def _load_readable(loader: _Loader, settings: DataConfig, data: Any, only: str | None) -> tuple[Rivers, dict[str, str]]:
    """The rivers that can be read, and why each other one cannot, so that one failed download spares the rest."""
    spec = loader.spec
    try:
        return loader.load(settings, data, only), {}
    except TorchHydroError as error:
        if only or settings.station:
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
            each.append(loader.load(own, source, None))
        except TorchHydroError as error:
            unread[river] = str(error)
        if not each and len(unread) >= _FAILURES_THAT_MEAN_ALL:
            break
    if not each:
        raise failure
    return _together(each, spec.step), unread


def _together(each: list[Rivers], step: str) -> Rivers:
    """Rivers that were loaded apart, as one. If any is not at `step`, the result has its step, to be refused."""
    odd_one = next((rivers for rivers in each if rivers.step != step), each[0])
    each = [_under_names(rivers, odd_one.columns) for rivers in each]
    by_river = {
        key: {name: value for rivers in each for name, value in getattr(rivers, key).items()}
        for key in ("frames", "utc_offsets", "units_by_river", "ensembles", "stations", "archives")
    }
    notes = dict.fromkeys(note for rivers in each for note in rivers.notes)
    return replace(odd_one, **by_river, notes=tuple(notes))  # type: ignore[arg-type]
