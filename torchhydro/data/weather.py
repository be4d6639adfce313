"""Which columns are rain and air temperature, and their values in mm and degrees C."""

import shlex
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from torchhydro.data.units import convert
from torchhydro.errors import TorchHydroError
from torchhydro.reading.words import Vocabulary

RAIN = Vocabulary(
    "(p|pr|pp|ppt|rr|rsk|tp|pcp|prec|ptot)( (mm|in|cm|obs|sum|tot|total|mean|day|d))*",
    within="prcp|precip\\w*|rain\\w*|niederschlag\\w*|regen|pluie|pluviometrie|lluvia|chuva|pioggia|neerslag|"
    "nedb[oø]r|nederbord|opad|осадки|降水量?|降雨量?|雨量|00045",
)
TEMPERATURE = Vocabulary(
    "(t|ta|tas|tg|tm|tmk|t2m|tair|t ?(mean|avg|ave|moy|med)|(t|tas|temp) ?(max|min)|tn|tx)( (c|f|k|deg ?[cf]|air))*",
    within="(air|luft)?temp|(luft)?temperat\\w*|tmean|tavg|tmax|tmin|температура|气温|00020|00021",
)
_SOMETHING_ELSE = Vocabulary(
    within="water|wasser\\w*|eau|agua|stream|river|soil|dew\\w*|sea|00010|prob\\w*|chance|cum\\w*|accum\\w*|"
    "anomaly|std|sd|range|days|hours|duration|intensity"
)
_HIGHEST = Vocabulary("tx", within="(t|tas|temp)?max(imum)?")
_LOWEST = Vocabulary("tn", within="(t|tas|temp)?min(imum)?")
UNIT_NAMES = {"F": "degrees Fahrenheit", "K": "kelvin", "in": "inches", "m": "metres", "kg/m2/s": "kg/m2/s"}


class Weather(BaseModel, frozen=True):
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
    columns: Iterable[str],
    units: Mapping[str, str],
    rain: str | None = None,
    temperature: str | None = None,
    ask: bool = True,
) -> Weather:
    """`rain` and `temperature` settle it. Where several columns could be meant, `ask`, or else take the first."""
    names = [name for name in columns if name not in _SOMETHING_ELSE and name not in (rain, temperature)]
    rains = [rain] if rain else [name for name in names if name in RAIN]
    if not rains:
        return Weather()
    every = [name for name in names if name in TEMPERATURE]
    lowest, highest = ([name for name in every if name in words] for words in (_LOWEST, _HIGHEST))
    means = [temperature] if temperature else [name for name in every if name not in lowest + highest]
    for key, found in (("rain", rains), ("temperature", means)):
        if ask and len(found) > 1:
            raise TorchHydroError(
                f"Several columns could be the {key}: {', '.join(found[:20])}. Choose one, as in "
                f"data.{key}={shlex.quote(found[0])}, or leave the weather out with data.inputs=[]."
            )
    temperatures = means[:1] or ([lowest[0], highest[0]] if lowest and highest else [])
    chosen = [rains[0], *temperatures]
    return Weather(rain=rains[0], temperature=temperatures, units={n: units[n] for n in chosen if n in units})


def with_likely_units(weather: Weather, frame: pd.DataFrame) -> Weather:
    """For columns without a unit: the likely one, where no climate has such values in C or mm."""
    likely = {}
    for name in weather.temperature:
        values = frame[name].to_numpy()
        if (values > 50).any() and (warm := np.nanquantile(values, 0.9)) > 50:
            likely[name] = "K" if warm > 200 else "F"
    if weather.rain is not None:
        depths = frame[weather.rain].to_numpy()
        rain = depths[~np.isnan(depths)]
        if len(rain) >= 300 and 0 < rain.mean() < 0.4 and rain.max() < 15:
            likely[weather.rain] = "in" if rain.max() > 0.3 else "m" if rain.max() > 0.004 else "kg/m2/s"
    return weather.model_copy(update={"units": likely | weather.units})
