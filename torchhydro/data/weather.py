"""Which columns are rain and air temperature, and their values in mm and degrees C."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from torchhydro.data import weather_units
from torchhydro.data.variables import Variable
from torchhydro.errors import TorchHydroError
from torchhydro.reading import words
from torchhydro.reading.stations.joining import in_succession
from torchhydro.reading.values.units import convert, same_unit
from torchhydro.utils.shell import setting

# Words for how a day's value was made, best first. Among columns that differ only in these, the best is taken.
_STATISTICS = {"rain": ("sum", "total", "tot", "", "mean", "avg"), "temperature": ("mean", "avg", "average", "")}
_SECOND_BEST_RAIN = words.Vocabulary(within="convective|large scale|snow|solid|frozen|freezing|liquid|(ac)?cum\\w*")
_MOST_DAYS_JUDGED = 2000


class Weather(BaseModel, frozen=True):
    """The columns of a record that hold its weather."""

    rain: str | None = None
    temperature: list[str] = []
    """The daily mean, or the lowest and the highest."""
    units: dict[str, str] = {}
    """Of those columns, where they may be other than mm and degrees C."""

    @property
    def columns(self) -> list[str]:
        return [] if self.rain is None else [self.rain, *self.temperature]

    def values(self, columns: Mapping[str, Any], missing: Any, step_days: float = 1.0) -> tuple[Any, Any]:
        """Rain and temperature, from arrays or tensors. `missing` stands for one that is not there."""
        if self.rain is None:
            return missing, missing
        temperatures = [self._converted(columns, name, "C", step_days) for name in self.temperature] or [missing]
        return self._converted(columns, self.rain, "mm", step_days), sum(temperatures) / len(temperatures)

    def _converted(self, columns: Mapping[str, Any], name: str, unit: str, step_days: float) -> Any:
        converted = convert(columns[name], self.units.get(name), unit, step_days=step_days)
        return columns[name] if converted is None else converted


def find_weather(
    frame: pd.DataFrame,
    variables: Mapping[str, Variable],
    rain: str | None = None,
    temperature: str | None = None,
    ask: bool = True,
) -> list[Weather]:
    """The weather of a record, and after it any that carries it on under other names, as a forecast's file does.

    Args:
        frame: The record.
        variables: The columns to choose from, with what each measures.
        rain: The column that the user named as rain.
        temperature: Likewise.
        ask: Raise an error where several columns could be meant. Otherwise the first is taken.

    Returns:
        At least one `Weather`, in order of time. It has no columns if there is no rain.
    """

    def candidates(quantity: str, named: str | None) -> list[list[str]]:
        others = [
            name for name, own in variables.items() if own.quantity == quantity and name not in (rain, temperature)
        ]
        groups = _by_period(frame, list(filter(None, [named])) + others)
        return [[named] if named and named in group else group for group in groups]

    rains = [_best_rain(frame, group, ask) for group in candidates("rain", rain)]
    if not rains:
        return [Weather()]
    groups = candidates("temperature", temperature)
    found = (group if group == [temperature] else _best_temperature(frame, group, ask) for group in groups)
    temperatures = list(filter(None, found)) or [[]]
    units = {name: own.unit for name, own in variables.items() if own.unit}
    periods = []
    for own_rain, own_temperature in zip_longest(rains, temperatures):
        weather = Weather(rain=own_rain or rains[-1], temperature=own_temperature or temperatures[-1])
        periods.append(weather.model_copy(update={"units": {n: units[n] for n in weather.columns if n in units}}))
    return periods


def with_likely_units(weather: Weather, columns: Mapping[str, Any], step_days: float = 1.0) -> Weather:
    """`weather`, with the likely unit of each column that has none and whose values cannot be mm or degrees C.

    `columns` holds the values of each column, at a regular step of `step_days`.
    """
    unlabelled = [name for name in weather.temperature if name not in weather.units]
    if weather.rain is None or (weather.rain in weather.units and not unlabelled):
        return weather
    per_day = max(round(1 / step_days), 1)
    daily = daily_depths(np.asarray(columns[weather.rain]), step_days)
    label = weather.units.get(weather.rain)
    likely: dict[str, str | None] = {}
    if unlabelled:
        rain_unit = "in" if same_unit(label or "", "in") else label or weather_units.rain_unit(daily, weather.rain)
        rows = np.column_stack([np.asarray(columns[name])[::per_day] for name in unlabelled])
        rows = rows[~np.isnan(rows).any(axis=1)][-_MOST_DAYS_JUDGED:]
        likely = dict.fromkeys(unlabelled, weather_units.temperature_unit(rows, rain_unit, step_days))
    if label is None:
        labels = [unit for name in weather.temperature if (unit := weather.units.get(name) or likely[name])]
        known = next((unit for unit in weather_units.UNIT_NAMES if labels and same_unit(labels[0], unit)), None)
        likely[weather.rain] = weather_units.rain_unit(daily, weather.rain, known)
    return weather.model_copy(update={"units": {name: unit for name, unit in likely.items() if unit} | weather.units})


def daily_depths(rain: np.ndarray, step_days: float) -> np.ndarray:
    """The latest years of rain as a depth for each whole day. It is empty for a step that is longer than a day."""
    per_day = round(1 / step_days) if step_days <= 1 else 0
    if not per_day:
        return rain[:0]
    days = rain[: len(rain) // per_day * per_day].reshape(-1, per_day).sum(axis=1) if per_day > 1 else rain
    return days[~np.isnan(days)][-_MOST_DAYS_JUDGED:]


def _by_period(frame: pd.DataFrame, names: list[str]) -> list[list[str]]:
    """The columns in groups, in order of time. Those of one group cover much the same times."""
    groups: list[list[str]] = []
    for name in names:
        if group := next((group for group in groups if not in_succession(frame[[group[0], name]])), None):
            group.append(name)
        else:
            groups.append([name])
    return sorted(groups, key=lambda group: frame[group[0]].first_valid_index()) if len(groups) > 1 else groups


def _best_rain(frame: pd.DataFrame, names: list[str], ask: bool) -> str:
    """All precipitation rather than a part of it, and a day's sum rather than its mean."""
    names = [name for name in names if name not in _SECOND_BEST_RAIN] or names
    names = _with_best_statistic(names, "rain")
    stems = {_stem(name, "rain"): name for name in names}
    for stem, name in stems.items():
        totals = (
            stems.get(stem.replace("rainfall", "rain").replace("rain", word)) for word in ("precipitation", "precip")
        )
        # Rain is the part of precipitation that is not snow, unless the two are different gauges.
        if any(total and total != name and not (frame[name] > frame[total] + 0.11).any() for total in totals):
            names.remove(name)
    return _only(names, "rain", ask)


def _best_temperature(frame: pd.DataFrame, names: list[str], ask: bool) -> list[str]:
    """The mean; or the lowest and the highest, where there is no mean or it is missing on many of their days."""
    lowest, highest = ([name for name in names if name in kind] for kind in (words.LOWEST, words.HIGHEST))
    means = _with_best_statistic([name for name in names if name not in lowest + highest], "temperature")
    extremes = [lowest[0], highest[0]] if lowest and highest else []
    if not means or (extremes and frame[means].count().max() < 0.8 * frame[extremes].count().min()):
        return extremes
    return [_only(means, "temperature", ask)]


def _stem(name: str, quantity: str) -> str:
    return " ".join(word for word in words.plain(name).split() if word not in _STATISTICS[quantity])


def _with_best_statistic(names: list[str], quantity: str) -> list[str]:
    """Less each column that has a better namesake, as `precipitation_mean` has in `precipitation_sum`."""
    order = _STATISTICS[quantity]

    def rank(name: str) -> int:
        return min((order.index(word) for word in words.plain(name).split() if word in order), default=order.index(""))

    return [
        name
        for name in names
        if not any(_stem(other, quantity) == _stem(name, quantity) and rank(other) < rank(name) for other in names)
    ]


def _only(names: list[str], quantity: str, ask: bool) -> str:
    if ask and len(names) > 1:
        raise TorchHydroError(
            f"Several columns could be the {quantity}: {', '.join(names[:20])}. Choose one, as in "
            f"{setting(f'data.{quantity}', names[0])}, or leave the weather out with data.inputs=[]."
        )
    return names[0]
