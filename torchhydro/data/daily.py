"""Daily flow with whatever rain and temperature a file holds, as the pretrained model reads it without training."""

import shlex
from dataclasses import replace
from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config.schema import DataConfig
from torchhydro.data.calendar import step_days
from torchhydro.data.faults import Fault
from torchhydro.data.rivers import Rivers, choose_columns, kind_by_name, read_source, target_of
from torchhydro.data.units import convert, same_unit
from torchhydro.data.weather import UNIT_NAMES, Weather, find_weather, with_likely_units
from torchhydro.errors import TorchHydroError
from torchhydro.reading import Reading, find_column

FEWEST_DAYS = 90
# Flow that is below zero more often than this reverses, or is a level.
_STRAY_SHARE = 0.02
# In mm a day. Few basins on earth have more, while a temperate one in tenths of a millimetre does.
_WETTEST_CLIMATE = 13.0


def load_daily(
    data: DataConfig, source: Any, known_until: pd.Timestamp | None, faults: list[Fault]
) -> tuple[Rivers, Weather, list[str]]:
    """The rivers, the columns that hold their weather in mm and degrees C, and notes on what was converted.

    Units are guessed from the rows up to `known_until`. Each guess, and each river left out, is added to `faults`.
    """
    readings, target, _ = read_source(data, source)
    several, notes = len(readings) > 1, []
    weathers, problems = {}, {}
    for name, reading in readings.items():
        try:
            flow = target_of(reading, target, several)
            weathers[name] = _weather_of(reading, flow, data)
        except TorchHydroError as error:
            problems[name] = str(error)
            continue
        if why := _unsuitable(reading.frame[flow], data):
            problems[name] = f"{why}: {_train_command(data, source, flow)}"
    if len(problems) == len(readings):
        name, problem = next(iter(problems.items()))
        raise TorchHydroError(f"{name}: {problem}" if several else problem)
    found = [Fault("left_out", f"No forecast. {problem}", series=name) for name, problem in problems.items()]

    readings = {name: reading for name, reading in readings.items() if name not in problems}
    rain = next((weathers[name].rain for name in readings if weathers[name].rain), None)
    temperature = next((weathers[name].temperature for name in readings if weathers[name].temperature), [])
    labels = Weather(rain=rain, temperature=[" and ".join(temperature)] if temperature else [])
    for name, reading in readings.items():
        labelled = weathers[name]
        weather = labelled if data.resample else with_likely_units(labelled, reading.frame.loc[:known_until])
        for column, own in weather.units.items():
            wanted = "mm" if column == weather.rain else "C"
            if column not in labelled.units:
                found.append(Fault("units", _guessed(column, own, reading.frame[column]), column, name))
            elif not same_unit(own, wanted):
                notes.append(f"'{column}' was converted from {own} to {wanted}.")
        if weather.rain and weather.rain not in weather.units and (doubt := _too_wet(reading.frame[weather.rain])):
            found.append(Fault("units", doubt, weather.rain, name))
        readings[name] = _with_weather(reading, weather, labels)
    faults += [fault for fault in found if fault not in faults]
    rivers = choose_columns(readings, data, target, labels.columns, several)
    flow_units = {units.get(rivers.columns[0]) for units in rivers.units_by_river.values()}
    units = {name: unit for name, unit in rivers.units.items() if name != rivers.columns[0] or len(flow_units) == 1}
    return replace(rivers, units=units), labels, list(dict.fromkeys(notes))


def weather_columns(data: DataConfig, source: Any) -> tuple[list[str], bool]:
    """The first river's rain and temperature, under the file's own names, and whether they go on past its flow."""
    readings, target, _ = read_source(data, source)
    reading = next(iter(readings.values()))
    flow = target_of(reading, target, len(readings) > 1)
    columns = _weather_of(reading, flow, data).columns
    later = reading.frame.loc[reading.frame[flow].last_valid_index() :, columns].iloc[1:]
    return columns, bool(columns and later.count().all())


def _weather_of(reading: Reading, flow: str, data: DataConfig) -> Weather:
    frame = reading.frame
    rain, temperature = (
        None if name is None else find_column(frame, name, f"data.{key}")
        for key, name in (("rain", data.rain), ("temperature", data.temperature))
    )
    listed = [find_column(frame, entry.name, "data.inputs") for entry in data.inputs or []]
    offered = [name for name in frame.columns if name != flow] if data.inputs is None else listed
    weather = find_weather(offered, reading.units, rain, temperature)
    if unused := [name for name in [*listed, temperature] if name and name not in weather.columns]:
        raise TorchHydroError(
            f"Without training the model reads only rain, and temperature beside it, so it cannot use '{unused[0]}'. "
            "Say which they are with data.rain=COLUMN and data.temperature=COLUMN. `torchhydro train` takes any input."
        )
    for column, unit in weather.units.items():
        wanted = "mm" if column == weather.rain else "C"
        if convert(1.0, unit, wanted) is None:
            raise TorchHydroError(
                f"'{column}' is in {unit}, which cannot be converted to {wanted}. Convert it, choose another column "
                "with data.rain or data.temperature, or leave the weather out with data.inputs=[]."
            )
    # The highest reading of a day says little of its depth of rain.
    if not data.resample or data.aggregate == "mean":
        return weather
    if rain:
        raise TorchHydroError(
            f"data.aggregate={data.aggregate} does not give a day's depth of rain. Leave one key out."
        )
    return Weather()


def _unsuitable(flow: pd.Series, data: DataConfig) -> str | None:
    step, values = flow.index.freqstr, flow.to_numpy()
    seen = ~np.isnan(values)
    if (data.kind or kind_by_name(str(flow.name))) == "stage":
        return f"The pretrained model forecasts flow, and '{flow.name}' is a stage. Train a model of it"
    if data.kind is None and np.count_nonzero(values < 0) > _STRAY_SHARE * np.count_nonzero(seen):
        return f"The pretrained model forecasts flow, and '{flow.name}' is often below zero. Train a model of it"
    if data.resample not in (None, "daily") or (step != "D" and (step_days(step) > 1 or not data.resample)):
        means = " Add data.resample=daily for daily means, or train" if step_days(step) < 1 else " Train"
        return f"The pretrained model forecasts days, and this record's step is {data.resample or step}.{means} a model"
    times = flow.index.to_numpy()[seen]
    days = (times[-1] - times[0]) // np.timedelta64(1, "D") + 1 if len(times) else 0
    dates = np.count_nonzero(np.diff(times.astype("datetime64[D]"))) + 1
    if days < FEWEST_DAYS or dates < FEWEST_DAYS // 2:
        have = days if days < FEWEST_DAYS else dates
        return (
            f"The pretrained model needs {FEWEST_DAYS} days of flow, and '{flow.name}' has {have}. Give a longer "
            "record, or train a model"
        )
    return None


def _train_command(data: DataConfig, source: Any, flow: str) -> str:
    source = data.path if source is None else source
    files = source if isinstance(source, list | tuple) else [source]
    named = [fspath(file) if isinstance(file, str | PathLike) else "FILE" for file in files]
    settings = {"path": named[0] if len(named) == 1 else f"[{','.join(named)}]", "target": flow}
    given = data.model_dump(
        mode="json", exclude_unset=True, exclude={"path", "target", "rain", "temperature", "inputs"}
    )
    settings |= {key: str(value) for key, value in given.items() if value is not None}
    return " ".join(["torchhydro train", *(f"data.{key}={shlex.quote(value)}" for key, value in settings.items())])


def _guessed(column: str, unit: str, values: pd.Series) -> str:
    return (
        f"'{column}' has no unit, and with a mean of {values.mean():.3g} and a highest value of {values.max():.3g} it "
        f"was taken to be in {UNIT_NAMES[unit]}. Put the unit in its header, as in '{column} ({unit})'."
    )


def _too_wet(rain: pd.Series) -> str | None:
    depths = rain.to_numpy()
    known = depths[(depths >= 0) & (depths < 9999)]
    if rain.index.freqstr != "D" or len(known) < 300 or known.mean() < _WETTEST_CLIMATE:
        return None
    return (
        f"'{rain.name}' has no unit, and was read as {365.25 * known.mean():,.0f} mm a year. If it is in tenths of a "
        f"millimetre, divide it by ten. If not, put the unit in its header, as in '{rain.name} (mm)'."
    )


def _with_weather(reading: Reading, weather: Weather, labels: Weather) -> Reading:
    """Under the names that all rivers share. Rain is a day's depth, so that a daily mean of it is too."""
    frame, days = reading.frame, step_days(reading.frame.index.freqstr)
    missing = np.full(len(frame), np.nan)
    rain, temperature = weather.values({name: frame[name].to_numpy() for name in weather.columns}, missing, days)
    columns = dict(zip(labels.columns, (rain / days, temperature), strict=False))
    units = reading.units | dict(zip(labels.columns, ("mm", "C"), strict=False))
    columns = dict(zip(frame.columns, frame.to_numpy().T, strict=True)) | columns
    joined = pd.DataFrame(np.array(list(columns.values())).T, frame.index, list(columns), copy=False)
    joined.attrs = frame.attrs
    return replace(reading, frame=joined, units=units)
