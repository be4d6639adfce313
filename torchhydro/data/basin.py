"""A basin's records: each gauge's own, with the gauges above it as further columns."""

from collections import Counter
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config.basin import BasinConfig, GaugeConfig
from torchhydro.config.schema import DataConfig
from torchhydro.data.loading import load_rivers, without_left_out
from torchhydro.data.rivers import Fault, Rivers
from torchhydro.data.variables import Variable
from torchhydro.errors import TorchHydroError
from torchhydro.reading import Reading, read_rivers, read_with_ensemble
from torchhydro.reading.values.columns import matching_names

MOST_UPSTREAM = 3
"""A gauge reads all that flow straight to it, and further ones until it has this many."""


@dataclass(frozen=True)
class BasinRecords:
    gauges: dict[str, Rivers]
    """Each holds one river. Its last columns are the gauges of `upstream_read`, under their names."""
    left_out: list[Fault]


def upstream_read(basin: BasinConfig, gauge: GaugeConfig) -> list[str]:
    return basin.above(gauge.name)[: max(MOST_UPSTREAM, len(set(gauge.upstream)))]


def load_basin(basin: BasinConfig, data: DataConfig, **options: Any) -> BasinRecords:
    """Read every gauge, with the `options` of `load_rivers`. One that cannot be read spares the others."""
    own, left_out, files = {}, [], dict[str, dict[str, Reading]]()
    for gauge in basin.gauges:
        try:
            own[gauge.name] = _load_gauge(gauge, gauge.source or basin.source, data, files, options)
        except TorchHydroError as error:
            left_out.append(Fault("left_out", f"No forecast. {error}", series=gauge.name))
    step = max(steps := Counter(river.step for river in own.values()), key=steps.__getitem__, default=None)
    for name in (name for name, river in own.items() if river.step != step):
        why = f"Its step is {own[name].step}, and that of most gauges {step}. Give them all one with data.resample."
        left_out.append(Fault("left_out", f"No forecast. {why}", series=name))
    own = {name: own[name] for name in without_left_out([gauge.name for gauge in basin.gauges], left_out)}
    joined = {
        gauge.name: _with_upstream(own[gauge.name], {name: own.get(name) for name in upstream_read(basin, gauge)})
        for gauge in basin.gauges
        if gauge.name in own
    }
    return BasinRecords(joined, left_out)


def side_by_side(gauges: list[Rivers]) -> Rivers:
    """Single rivers as one `Rivers`, to be forecast each by its own model. Their columns may differ."""
    merged: dict[str, Any] = {}
    for name in (field.name for field in fields(Rivers) if field.name != "variables"):
        parts = [getattr(river, name) for river in gauges]
        if isinstance(parts[0], dict):
            merged[name] = {key: value for part in parts for key, value in part.items()}
    notes = dict.fromkeys(note for river in gauges for note in river.notes)
    warnings = (replace(one, series=next(iter(river.frames))) for river in gauges for one in river.warnings)
    return replace(gauges[0], **merged, notes=tuple(notes), warnings=tuple(warnings))


def _load_gauge(
    gauge: GaugeConfig, source: Any, data: DataConfig, files: dict[str, dict[str, Reading]], options: dict[str, Any]
) -> Rivers:
    """`files` keeps what has been read, since one file may hold hundreds of gauges."""
    keys: dict[str, Any] = {"path": None, "target": gauge.column or data.target, "station": gauge.station}
    keys |= {} if gauge.inputs is None else {"inputs": gauge.inputs}
    keys |= {} if gauge.location is None else {"location": gauge.location}
    if (
        gauge.source is None
        and not (gauge.location or data.location)
        and all(Path(one).exists() for one in np.atleast_1d(source))
    ):
        if str(source) not in files:
            files[str(source)] = (read_with_ensemble if options.get("is_next") else read_rivers)(source, data)
        source = _part_of(files[str(source)], gauge)
        if not gauge.column and matching_names(list(source[gauge.name].frame), gauge.name):
            keys["target"] = gauge.name
    settings = DataConfig.model_validate(data.model_dump(exclude_unset=True) | keys)
    river = load_rivers(settings, source, quiet=True, **options)
    if len(river.frames) > 1:
        raise TorchHydroError(
            f"Its source holds {', '.join(list(river.frames)[:8])}. Give the gauge a column or a station."
        )
    river = river.renamed(gauge.name)
    station = river.stations[gauge.name]
    station = replace(station, title=None, levels=gauge.levels or station.levels, upstream=tuple(gauge.upstream))
    if gauge.latitude is not None:
        station = replace(station, latitude=gauge.latitude, longitude=gauge.longitude)
    return replace(river, stations={gauge.name: station})


def _part_of(shared: dict[str, Reading], gauge: GaugeConfig) -> dict[str, Reading]:
    """The station of a shared source that holds a gauge."""
    wanted = (gauge.station or gauge.name).casefold().lstrip("0")
    found = [reading for name, reading in shared.items() if len(shared) == 1 or name.casefold().lstrip("0") == wanted]
    if not found:
        raise TorchHydroError(f"The basin's source has no such station. Give it one of {', '.join(list(shared)[:8])}.")
    return {gauge.name: found[0]}


def _with_upstream(river: Rivers, upstream: dict[str, Rivers | None]) -> Rivers:
    """One that could not be read gives an empty column, so that a trained model finds the others in their places."""
    [(name, frame)] = river.frames.items()
    columns, variables, units = {}, dict(river.variables), dict(river.units_by_river.get(name, {}))
    for label, other in upstream.items():
        if label in frame:
            raise TorchHydroError(
                f"'{label}' is both upstream of '{name}' and one of its columns. Leave the column out."
            )
        values = pd.Series(dtype=float) if other is None else other.frames[label].iloc[:, 0]
        if other and name in river.utc_offsets and label in other.utc_offsets:
            values = values.shift(freq=pd.Timedelta(minutes=river.utc_offsets[name] - other.utc_offsets[label]))
        columns[label] = values.reindex(frame.index)
        variables[label] = other.variables[other.target] if other else Variable(variables[river.target].quantity)
        units |= {label: unit} if (unit := variables[label].unit) else {}
    return replace(river, frames={name: frame.assign(**columns)}, variables=variables, units_by_river={name: units})
