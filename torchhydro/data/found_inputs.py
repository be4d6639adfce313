"""The inputs of a model that has not been trained: whatever weather a file holds, in mm and degrees C."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise

import numpy as np
import pandas as pd

from torchhydro.config.schema import DataConfig
from torchhydro.data.calendar import step_days
from torchhydro.data.rivers import Fault
from torchhydro.data.variables import Variable, input_variable, target_variable
from torchhydro.data.weather import Weather, daily_depths, find_weather, with_likely_units
from torchhydro.data.weather_units import TENTHS_OF_MM, UNIT_NAMES, is_too_wet
from torchhydro.errors import TorchHydroError
from torchhydro.reading import Ensemble, Reading, find_column, quantity_of, words
from torchhydro.reading.record import column_labels
from torchhydro.reading.times.grid import shown
from torchhydro.reading.values.quantities import quantity_by_name
from torchhydro.reading.values.rain import behaves_like_rain, rain_of_running_total, without_running_total
from torchhydro.reading.values.units import convert, same_unit
from torchhydro.utils.shell import setting

_RESAMPLED_DAYS = {"hourly": 1 / 24, "daily": 1.0, "monthly": 365.25 / 12, "annual": 365.25, "water_year": 365.25}


@dataclass(frozen=True)
class FoundInputs:
    readings: dict[str, Reading]
    """The rivers that can be used, each with its weather under the names in `weather`."""
    weather: dict[str, Variable]
    """Rain, then temperature, as far as any river has them."""
    others: list[str]
    """The columns of `data.inputs` that are neither."""
    notes: list[str]
    warnings: list[Fault]


def find_inputs(
    readings: dict[str, Reading], targets: dict[str, str], data: DataConfig, known_until: pd.Timestamp | None
) -> FoundInputs:
    """Give all rivers the same weather columns, though each file may name them its own way, or lack them.

    Args:
        readings: The rivers as they were read. One that cannot be used is left out, with a warning.
        targets: Each river's column to forecast.
        data: May name the weather, and other inputs.
        known_until: A unit that has to be guessed is guessed from the rows up to this time.
    """
    weathers, others, problems = {}, [], _odd_ones_out(readings, targets, data)
    for name in (name for name in targets if name not in problems):
        try:
            weathers[name] = weather_of(readings[name], targets[name], data)
            others = _other_inputs(readings[name], weathers[name], data)
        except TorchHydroError as error:
            weathers.pop(name, None)
            problems[name] = str(error)
    rain = next((first.rain for first, *_ in weathers.values() if first.rain), None)
    temperature = next((first.temperature for first, *_ in weathers.values() if first.temperature), [])
    labels = Weather(rain=rain, temperature=[" and ".join(temperature)] if temperature else [])

    converted: dict[str, Reading] = {}
    notes: list[str] = []
    warnings = [Fault("left_out", problem, series=name) for name, problem in problems.items()]
    for name, periods in weathers.items():
        reading, doubts = readings.pop(name), []
        if periods[0].rain is None and data.inputs is None:
            doubts += _rain_left_out(reading, targets[name])
        reading = _without_running_totals(reading, periods, data, known_until, notes)
        days, known = step_days(reading.frame.index.freqstr), _arrays(_until(reading.frame, known_until))
        with_units = [with_likely_units(weather, known, days) for weather in periods]
        for labelled, weather in zip(periods, with_units, strict=True):
            doubts += _unit_doubts(labelled, weather, known, days)
            notes += [
                f"'{column}' was converted from {unit} to {_wanted_unit(weather, column)}."
                for column, unit in labelled.units.items()
                if not same_unit(unit, _wanted_unit(weather, column), days)
            ]
        notes += [
            f"After {shown(reading.frame[str(earlier.rain)].last_valid_index())}, the weather is from "
            f"{', '.join(map(repr, later.columns))}."
            for earlier, later in pairwise(periods)
        ]
        warnings += [replace(doubt, series=name) for doubt in dict.fromkeys(doubts)]
        converted[name] = _with_weather(reading, with_units, labels, data.resample)
    variables = dict(zip(labels.columns, [Variable("rain", "mm"), Variable("temperature", "C")], strict=False))
    return FoundInputs(converted, variables, others, list(dict.fromkeys(notes)), warnings)


def weather_of(reading: Reading, target: str, data: DataConfig) -> list[Weather]:
    """A file's rain and temperature under its own names, as `find_weather` gives them.

    They are sought among `data.inputs`, or else everywhere.
    """
    frame = reading.frame
    rain, temperature = (
        None if name is None else find_column(frame, name, f"data.{key}")
        for key, name in (("rain", data.rain), ("temperature", data.temperature))
    )
    listed = [find_column(frame, entry.name, "data.inputs") for entry in data.inputs or []]
    offered = [name for name in frame.columns if name != target] if data.inputs is None else listed
    # A gauge's own 'Temperature' may be the water's, so a weather file's is suggested first.
    offered.sort(key=lambda name: reading.files.get(name) == reading.files.get(target))
    variables = {name: input_variable(reading, name) for name in [*offered, *filter(None, [rain, temperature])]}
    periods = find_weather(frame, variables, rain, temperature)
    for weather in periods:
        for column, unit in weather.units.items():
            if convert(1.0, unit, wanted := _wanted_unit(weather, column)) is None:
                raise TorchHydroError(
                    f"'{column}' is in {unit}, which cannot be converted to {wanted}. Convert it, choose another "
                    "column with data.rain or data.temperature, or leave the weather out with data.inputs=[]."
                )
    # The highest reading of a day says little of its depth of rain.
    if not data.resample or data.aggregate == "mean":
        return periods
    if rain:
        raise TorchHydroError(
            f"data.aggregate={data.aggregate} does not give a day's depth of rain. Leave one key out."
        )
    return [Weather()]


def _wanted_unit(weather: Weather, column: str) -> str:
    return "mm" if column == weather.rain else "C"


def _until(frame: pd.DataFrame, time: pd.Timestamp | None) -> pd.DataFrame:
    return frame if time is None else frame.loc[:time]


def _arrays(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    return dict(zip(frame.columns, frame.to_numpy().T, strict=True))


def _other_inputs(reading: Reading, periods: list[Weather], data: DataConfig) -> list[str]:
    named = [*(entry.name for entry in data.inputs or []), *filter(None, [data.temperature])]
    weather = [column for period in periods for column in period.columns]
    return [name for name in dict.fromkeys(named) if find_column(reading.frame, name, "data.inputs") not in weather]


def _odd_ones_out(readings: dict[str, Reading], targets: dict[str, str], data: DataConfig) -> dict[str, str]:
    """Why a river cannot go with the rest: all need one step and one quantity. Daily flow wins, or else the most."""
    kinds = {
        name: (
            target_variable(readings[name], target, data).quantity,
            data.resample or readings[name].frame.index.freqstr,
        )
        for name, target in targets.items()
    }
    counts = Counter(kinds.values())
    usual = max(counts, key=lambda kind: (kind == ("flow", "D"), counts[kind]), default=None)
    return {
        name: f"It has {kind[0]} at a step of {kind[1]}, and the others have {usual[0]} at a step of {usual[1]}. "
        "Give it in a command of its own."
        for name, kind in kinds.items()
        if usual and kind != usual
    }


def _rain_left_out(reading: Reading, target: str) -> list[Fault]:
    """A warning for the first column of unknown meaning that behaves like rain, or for rain that cannot be read."""
    for name, why in reading.frame.attrs.get("left_out", {}).items():
        if quantity_by_name(name) == "rain" and name not in words.CODE and why != "it has no values":
            return [Fault("columns", f"'{name}' is named like rain, but was left out: {why}.", name)]
    for name in reading.frame:
        if name != target and quantity_of(reading, name) is None and behaves_like_rain(reading.frame[name]):
            message = (
                f"'{name}' was left out, though it behaves like rain. If it is rain, add {setting('data.rain', name)}. "
                "If it is not, data.inputs=[] ends this warning."
            )
            return [Fault("columns", message, name)]
    return []


def _without_running_totals(
    reading: Reading, periods: list[Weather], data: DataConfig, known_until: pd.Timestamp | None, notes: list[str]
) -> Reading:
    """The reading with the rain of each step in place of a running total. It says so in `notes`."""
    rain_of = partial(without_running_total, for_days=data.resample not in (None, "hourly"))
    for name in {weather.rain for weather in periods if weather.rain}:
        if rain_of_running_total(_until(reading.frame, known_until)[name]) is not None:
            notes.append(f"'{name}' is a running total, so the rain of each step was taken from its rise.")
            ensemble = reading.ensemble
            if ensemble and name in ensemble.columns:
                ensemble = replace(ensemble, columns=ensemble.columns | {name: ensemble.columns[name].apply(rain_of)})
            frame = reading.frame.copy()
            frame[name] = rain_of(frame[name])
            reading = replace(reading, frame=frame, ensemble=ensemble)
    return reading


def _unit_doubts(labelled: Weather, weather: Weather, known: dict[str, np.ndarray], days: float) -> list[Fault]:
    """A warning for each unit that `weather` has and `labelled` lacks, and for rain that is too heavy to go without."""
    doubts = []
    for column, unit in weather.units.items():
        if column not in labelled.units:
            message = (
                f"'{column}' has no unit, and with a mean of {np.nanmean(known[column]):.3g} and a highest value of "
                f"{np.nanmax(known[column]):.3g} it was taken to be in {UNIT_NAMES[unit]}, and converted. Put the unit "
                f"in its header, as in '{column} ({unit})'."
            )
            doubts.append(Fault("units", message, column))
    if (rain := weather.rain) and rain not in weather.units:
        daily = daily_depths(known[rain], days)
        if is_too_wet(daily, is_labelled=False):
            message = (
                f"'{rain}' has no unit, and was read as {365.25 * daily.mean():,.0f} mm a year. If it is in tenths of "
                f"a millimetre, call it '{rain} ({TENTHS_OF_MM})'. If not, call it '{rain} (mm)'."
            )
            doubts.append(Fault("units", message, rain))
    return doubts


def _with_weather(reading: Reading, periods: list[Weather], labels: Weather, resample: str | None) -> Reading:
    """The reading with its weather converted, under the names in `labels`.

    Where it will be resampled, rain is given per resampled step, so that the mean over such a step is its depth.
    """
    frame, days = reading.frame, step_days(reading.frame.index.freqstr)
    steps = _RESAMPLED_DAYS[resample] / days if resample else 1.0

    def convert_weather(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each column is `(time, scenario)`, or `(time, 1)` where the scenarios agree."""
        each = [weather.values(columns, np.full((len(frame), 1), np.nan), days) for weather in periods]
        rain, temperature = (reduce(_carried_on, pieces) for pieces in zip(*each, strict=True))
        return dict(zip(labels.columns, (rain * steps, temperature), strict=False))

    columns = dict(zip(frame.columns, frame.to_numpy().T[..., None], strict=True))
    ensemble = reading.ensemble
    if ensemble:
        scenarios = convert_weather(columns | {name: values.to_numpy() for name, values in ensemble.columns.items()})
        varying = {name: pd.DataFrame(values, frame.index) for name, values in scenarios.items() if values.shape[1] > 1}
        unconverted = {name: values for name, values in ensemble.columns.items() if name not in scenarios}
        ensemble = Ensemble(ensemble.size, unconverted | varying)
    columns |= convert_weather(columns)
    joined = pd.DataFrame(np.array(list(columns.values()))[..., 0].T, frame.index, column_labels(columns), copy=False)
    joined.attrs = frame.attrs
    units = reading.units | dict(zip(labels.columns, ("mm", "C"), strict=False))
    return replace(reading, frame=joined, units=units, ensemble=ensemble)


def _carried_on(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(earlier), later, earlier)
