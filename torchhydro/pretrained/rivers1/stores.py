"""Snow and soil stores. They are not calibrated: the network learns which of them speak for a river."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

SNOW_DAYS = 256
SOIL_DAYS = 128
_BAND_OFFSETS = (-4.0, 0.0, 4.0)  # degrees C, for the high, middle and low parts of a basin
_SNOW_CAPACITY = 3000.0  # mm
_MELT_RATE = 3.0  # mm per degree-day
_SOIL_CAPACITIES = (30.0, 100.0, 300.0)  # mm
_USUAL_EVAPORATION = 2.0  # mm per day, where there is no temperature


class Stores(NamedTuple):
    snow: Tensor
    """`(..., band, day)` in mm."""
    soil: Tensor
    """`(..., store, day)`, from 0 (empty) to 1 (full)."""
    melt: Tensor
    water: Tensor
    """Rain that is not snow, plus melt."""
    runoff: Tensor
    """The part of `water` that falls on wet soil."""


def run_stores(rain: Tensor, temperature: Tensor, snow: Tensor | None = None, soil: Tensor | None = None) -> Stores:
    """From `(..., day)` weather with NaN in gaps, and the `(..., 3)` stores of the day before."""
    has_rain, has_temperature = ~rain.isnan(), ~temperature.isnan()
    rain, temperature = rain.nan_to_num(0.0), temperature.nan_to_num(0.0)
    first_snow = rain.new_zeros(1) if snow is None else snow[..., None]
    first_soil = rain.new_full((1,), 0.5) if soil is None else soil[..., None]

    bands = temperature[..., None, :] + rain.new_tensor(_BAND_OFFSETS)[:, None]
    snowfall = (rain * has_temperature)[..., None, :] * (0.6 - bands / 4).clamp(0, 1)
    could_melt = _MELT_RATE * bands.clamp(min=0) * has_temperature[..., None, :]
    snow = _SNOW_CAPACITY * bucket((snowfall - could_melt) / _SNOW_CAPACITY, first_snow / _SNOW_CAPACITY, SNOW_DAYS)
    melt = torch.minimum(could_melt, _day_before(snow, first_snow) + snowfall).mean(-2)
    water = (rain - snowfall.mean(-2)).clamp(min=0) + melt

    evaporation = torch.where(has_temperature, 0.15 * (temperature + 4).clamp(min=0), _USUAL_EVAPORATION)
    gain = ((water - evaporation) * has_rain)[..., None, :] / rain.new_tensor(_SOIL_CAPACITIES)[:, None]
    soil = bucket(gain, first_soil, SOIL_DAYS)
    wetness = (soil + _day_before(soil, first_soil)).mean(-2) / 2
    return Stores(snow, soil, melt, water, water * wetness.square())


def bucket(gain: Tensor, first: Tensor, days: int) -> Tensor:
    """`level[t] = clamp(level[t - 1] + gain[t], 0, 1)`, started from `first` at most `days` (a power of two) before.

    Two such steps make one of the same form, so spans double and no loop runs over the days.
    """
    low, high, span = torch.zeros_like(gain), torch.ones_like(gain), 1
    while span < min(days, gain.shape[-1]):
        low, high = (
            _between(earlier(low, span) + gain, low, high),
            _between(earlier(high, span, 1.0) + gain, low, high),
        )
        gain, span = gain + earlier(gain, span), 2 * span
    return _between(first + gain, low, high)


def _between(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`x.clamp(low, high)`, but that loses the gradient if `x` is under two equal limits, as after a drought."""
    return x.maximum(low).minimum(high)


def earlier(x: Tensor, days: int, fill: float = 0.0) -> Tensor:
    """The value of `days` before, along the last axis."""
    return pad(x, (days, 0), value=fill)[..., : x.shape[-1]] if days else x


def _day_before(level: Tensor, first: Tensor) -> Tensor:
    return torch.cat([first.expand_as(level[..., :1]), level[..., :-1]], -1)
