"""The inputs of a model that has not been trained: whatever weather a file holds, in mm and degrees C."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchhydro.config.schema import DataConfig
from torchhydro.data.calendar import step_days
from torchhydro.data.rivers import Fault
from torchhydro.data.units import convert, same_unit
from torchhydro.data.variables import Variable, kind_by_name
from torchhydro.data.weather import UNIT_NAMES, Weather, find_weather, with_likely_units
from torchhydro.errors import TorchHydroError
from torchhydro.reading import Ensemble, Reading, find_column

# In mm a day. Few basins on earth have more, while a temperate one in tenths of a millimetre does.
_WETTEST_CLIMATE = 13.0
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
    rain = next((weather.rain for weather in weathers.values() if weather.rain), None)
    temperature = next((weather.temperature for weather in weathers.values() if weather.temperature), [])
    labels = Weather(rain=rain, temperature=[" and ".join(temperature)] if temperature else [])

    converted, notes = {}, []
    warnings = [Fault("left_out", problem, series=name) for name, problem in problems.items()]
    for name, labelled in weathers.items():
        reading = readings.pop(name)
        weather = labelled if data.resample else with_likely_units(labelled, reading.frame.loc[:known_until])
        for column, unit in weather.units.items():
            wanted = "mm" if column == weather.rain else "C"
            if column not in labelled.units:
                warnings.append(Fault("units", _guessed(column, unit, reading.frame[column]), column, name))
            elif not same_unit(unit, wanted):
                notes.append(f"'{column}' was converted from {unit} to {wanted}.")
        if weather.rain and weather.rain not in weather.units and (doubt := _too_wet(reading.frame[weather.rain])):
            warnings.append(Fault("units", doubt, weather.rain, name))
        converted[name] = _with_weather(reading, weather, labels, data.resample)
    variables = dict(zip(labels.columns, [Variable("rain", "mm"), Variable("temperature", "C")], strict=False))
    return FoundInputs(converted, variables, others, list(dict.fromkeys(notes)), warnings)


def weather_of(reading: Reading, target: str, data: DataConfig) -> Weather:
    """A file's rain and temperature, under its own names. They are sought among `data.inputs`, or else everywhere."""
    frame = reading.frame
    rain, temperature = (
        None if name is None else find_column(frame, name, f"data.{key}")
        for key, name in (("rain", data.rain), ("temperature", data.temperature))
    )
    listed = [find_column(frame, entry.name, "data.inputs") for entry in data.inputs or []]
    offered = [name for name in frame.columns if name != target] if data.inputs is None else listed
    weather = find_weather(offered, reading.units, rain, temperature)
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


def _other_inputs(reading: Reading, weather: Weather, data: DataConfig) -> list[str]:
    named = [*(entry.name for entry in data.inputs or []), *filter(None, [data.temperature])]
    return [
        name for name in dict.fromkeys(named) if find_column(reading.frame, name, "data.inputs") not in weather.columns
    ]


def _odd_ones_out(readings: dict[str, Reading], targets: dict[str, str], data: DataConfig) -> dict[str, str]:
    """Why a river cannot go with the rest: all need one step and one quantity. Daily flow wins, or else the most."""
    kinds = {
        name: (data.kind or kind_by_name(target), data.resample or readings[name].frame.index.freqstr)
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


def _with_weather(reading: Reading, weather: Weather, labels: Weather, resample: str | None) -> Reading:
    """The reading with its weather converted, under the names in `labels`.

    Where it will be resampled, rain is given per resampled step, so that the mean over such a step is its depth.
    """
    frame, days = reading.frame, step_days(reading.frame.index.freqstr)
    steps = _RESAMPLED_DAYS[resample] / days if resample else 1.0

    def convert_weather(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each column is `(time, scenario)`, or `(time, 1)` where the scenarios agree."""
        rain, temperature = weather.values(columns, np.full((len(frame), 1), np.nan), days)
        return dict(zip(labels.columns, (rain * steps, temperature), strict=False))

    columns = dict(zip(frame.columns, frame.to_numpy().T[..., None], strict=True))
    ensemble = reading.ensemble
    if ensemble:
        scenarios = convert_weather(columns | {name: values.to_numpy() for name, values in ensemble.columns.items()})
        varying = {name: pd.DataFrame(values, frame.index) for name, values in scenarios.items() if values.shape[1] > 1}
        unconverted = {name: values for name, values in ensemble.columns.items() if name not in scenarios}
        ensemble = Ensemble(ensemble.size, unconverted | varying)
    columns |= convert_weather(columns)
    joined = pd.DataFrame(np.array(list(columns.values()))[..., 0].T, frame.index, list(columns), copy=False)
    joined.attrs = frame.attrs
    units = reading.units | dict(zip(labels.columns, ("mm", "C"), strict=False))
    return replace(reading, frame=joined, units=units, ensemble=ensemble)
