"""The records of a source that names gauges or a location: fetched, joined to any files, and given their weather."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config.data import DataConfig
from torchhydro.errors import TorchHydroError
from torchhydro.reading import Reading
from torchhydro.reading.stations.joining import join
from torchhydro.reading.values.columns import matching_names
from torchhydro.services import open_meteo
from torchhydro.services.gauges import FetchedGauge, noting, step_wanted
from torchhydro.services.schemes import gauges_in, names_gauge, service_of
from torchhydro.services.session import ServiceError, Session
from torchhydro.services.weather import COLUMNS, weather_columns, with_weather

Read = Callable[[Any], dict[str, Reading]]


def read_with_services(
    source: Any, data: DataConfig, read: Read, model_step: str | None, takes_weather: bool, is_next: bool
) -> dict[str, Reading]:
    """Every river of `source`, by name. The arguments are those of `torchhydro.services.read_source`."""
    source = _apart_if_all_gauges(source)
    with ExitStack() as stack:
        gauges: dict[str, FetchedGauge] = {}
        fetched: dict[str, Reading] = {}
        failures: dict[str, TorchHydroError] = {}
        for word in dict.fromkeys(gauges_in(source)):
            try:
                gauges[word] = FetchedGauge(service_of(word)(stack.enter_context(Session())), word)
                fetched[word] = _gauge_reading(gauges[word], data, model_step, is_next)
            except TorchHydroError as error:
                failures[word] = error
                if not (is_next and isinstance(source, Mapping)):
                    raise
        # One gauge that fails must not cost the others their morning's forecast.
        rivers = source.items() if failures else []
        left_out = {name: failures[word] for name, one in rivers for word in gauges_in(one) if word in failures}
        if left_out and not (source := {name: one for name, one in rivers if name not in left_out}):
            raise next(iter(left_out.values()))
        readings = read(_replaced(source, fetched))
        if data.location and len(readings) > 1:
            raise TorchHydroError(
                f"data.location is the place of one river, and there are {len(readings)}. Choose one with "
                "data.station, or give each gauge its own location in a basin file."
            )
        for name, reading in readings.items():
            gauge = gauges.get(reading.station.fetched.source or "") if reading.station.fetched else None
            session = gauge.session if gauge else stack.enter_context(Session())
            reading = _with_upstream_gauges(session, reading, data)
            reading = _with_any_weather(session, reading, data, gauge, takes_weather, is_next)
            notes = list(dict.fromkeys([*reading.notes, *session.notes]))
            others, left_out = tuple((river, str(error)) for river, error in left_out.items()), {}
            warnings = tuple(dict.fromkeys(session.warnings))
            station = noting(reading.station, session, warnings=warnings, left_out=others)
            readings[name] = replace(reading, notes=notes, station=station)
    return readings


def _apart_if_all_gauges(source: Any) -> Any:
    """Files in a list are joined into one river, but gauges in a list are a river each."""
    if isinstance(source, list | tuple) and len(source) > 1 and all(map(names_gauge, source)):
        return {word.replace(":", "-"): word for word in source}
    return source


def _replaced(source: Any, fetched: dict[str, Reading]) -> Any:
    if isinstance(source, Mapping):
        return {name: _replaced(entry, fetched) for name, entry in source.items()}
    if isinstance(source, list | tuple):
        # What is joined takes its name, its day and its station from the first part.
        return [_replaced(entry, fetched) for entry in sorted(source, key=names_gauge, reverse=True)]
    return fetched.get(source, source) if isinstance(source, str) else source


def _gauge_reading(gauge: FetchedGauge, data: DataConfig, model_step: str | None, is_next: bool) -> Reading:
    step, quantities = step_wanted(data, model_step), gauge.quantities(data)
    reading = gauge.reading(data, step, quantities)
    if is_next:
        return replace(reading, station=gauge.with_official_news(reading.station, quantities[0], step))
    return reading


def _with_upstream_gauges(session: Session, reading: Reading, data: DataConfig) -> Reading:
    """Each input that names a gauge becomes a column of that name, at the record's step."""
    named = gauges_in([entry.name for entry in data.inputs or []])
    words = [word for word in named if not matching_names(list(reading.frame), word)]
    parts, station = [("the record", reading)], reading.station
    for word in words:
        gauge = FetchedGauge(service_of(word)(session), word)
        index, own = reading.frame.index, DataConfig(since=data.since)
        is_short = index[0] + index.freq < index[0] + pd.Timedelta(days=1)
        [quantity], step = gauge.quantities(own), step_wanted(own, index.freqstr if is_short else None)
        other = gauge.reading(own, step, [quantity])
        frame, units = other.frame.rename(columns={quantity: word}), {word: other.units[quantity]}
        parts.append((word, replace(other, frame=frame, units=units, quantities={word: quantity})))
        station = noting(station, session, gauge.service.credit)
    return replace(join(parts, data), station=station) if words else reading


def _with_any_weather(
    session: Session, reading: Reading, data: DataConfig, gauge: FetchedGauge | None, takes_all: bool, is_next: bool
) -> Reading:
    columns = weather_columns(reading, data, takes_all)
    # A user who joins a file of rain to a gauge has chosen the weather.
    brings_own = columns.get("rain") in reading.frame or (takes_all and data.inputs is None and "rain" not in columns)
    if not columns or data.weather == "none" or reading.ensemble or not (data.location or (gauge and not brings_own)):
        return reading
    try:
        points = list(data.location or (gauge.points() if gauge else []))
        if not points:
            raise ServiceError("The gauge's position is not known. Give it as data.location=[LATITUDE,LONGITUDE].")
        # To a model that reads no weather ahead, rows after the last flow would look like a gauge that has failed.
        reads_ahead = takes_all or data.known_ahead or any(entry.known_ahead for entry in data.inputs or [])
        ahead = "none" if not reads_ahead else data.weather if is_next else "single"
        longer = with_weather(session, reading, data, points, columns, ahead)
    except ServiceError as error:
        if not is_next:
            raise ServiceError(f"The weather could not be fetched. {error}") from None
        session.warnings.append(("no_weather", f"The weather could not be fetched, and was left out. {error}"))
        # A model that was trained on these columns expects them, if only as gaps.
        absent = {name: COLUMNS[quantity][1] for quantity, name in columns.items() if name not in reading.frame}
        absent = {} if data.inputs is None and not data.rain else absent
        return replace(
            reading, frame=reading.frame.assign(**dict.fromkeys(absent, np.nan)), units=reading.units | absent
        )
    return replace(longer, station=noting(reading.station, session, open_meteo.CREDIT, weather_points=tuple(points)))
