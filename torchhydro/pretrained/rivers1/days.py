"""A daily record, and the series that both the river's signature and the network's inputs are made from."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhydro.layers._roots import root
from torchhydro.pretrained.rivers1.stores import Stores, earlier, run_stores

_MOST_RAIN = 500.0  # mm
_TEMPERATURES = (-60.0, 50.0)  # degrees C


class Days(NamedTuple):
    """Each is `(..., day)`. Flow is in any unit, rain in mm and temperature in degrees C."""

    flow: Tensor
    """The latest observation."""
    age: Tensor
    """Days since that observation."""
    seen: Tensor
    paired: Tensor
    """Flow was observed on this day and the one before. The changes are 0 elsewhere."""
    change: Tensor
    root_change: Tensor
    """Of the square root of flow."""
    relative_change: Tensor
    """Over the mean of the two days, so from -2 to 2."""
    rain: Tensor
    temperature: Tensor
    has_rain: Tensor
    has_temperature: Tensor
    stores: Stores

    @classmethod
    def of(cls, flow: Tensor, rain: Tensor, temperature: Tensor) -> "Days":
        """Missing values are NaN."""
        rain, temperature = possible_weather(rain.float(), temperature.float())
        seen, day = ~flow.isnan(), torch.arange(flow.shape[-1], device=flow.device)
        latest = torch.where(seen, day, 0).cummax(-1).values
        flow = flow.float().nan_to_num(0.0).clamp(min=0).gather(-1, latest)
        paired = seen & earlier(seen, 1)
        before = earlier(flow, 1)
        change = (flow - before) * paired
        return cls(
            flow,
            day - latest,
            seen,
            paired,
            change,
            (root(flow) - root(before)) * paired,
            2 * change / (flow + before).clamp(min=1e-30),
            rain.nan_to_num(0.0),
            temperature.nan_to_num(0.0),
            ~rain.isnan(),
            ~temperature.isnan(),
            run_stores(rain, temperature),
        )

    def since(self, day: int) -> "Days":
        later = {name: series[..., day:] for name, series in self._asdict().items() if name != "stores"}
        return Days(**later, stores=Stores(*(series[..., day:] for series in self.stores)))


def possible_weather(rain: Tensor, temperature: Tensor) -> tuple[Tensor, Tensor]:
    """Impossible values count as missing."""
    plausible = (temperature > _TEMPERATURES[0]) & (temperature < _TEMPERATURES[1])
    return rain.where(rain >= 0, torch.nan).clamp(max=_MOST_RAIN), temperature.where(plausible, torch.nan)
