"""A model's pretrained part: from a panel's records to the network, and back to real units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from pydantic import BaseModel
from torch import Tensor

from torchhydro.config import Config
from torchhydro.data.panel import Panel, RiverSpan
from torchhydro.data.weather import Weather
from torchhydro.pretrained.adapted import Adapted, Distribution, Pass, Record, Setup, Unadapted
from torchhydro.pretrained.inputs import WINDOW
from torchhydro.pretrained.intervals import ERROR_DAYS, around, quantiles_at
from torchhydro.pretrained.network import RiverNetwork
from torchhydro.pretrained.weights import blank_network


class PretrainedSpec(BaseModel, frozen=True):
    name: str
    """The version of the weights."""
    sizes: dict[str, int | bool]
    weather: Weather
    adapted: bool

    def extras(self, config: Config) -> list[str]:
        """The inputs that pretraining never saw."""
        return [entry.name for entry in config.data.inputs or [] if entry.name not in self.weather.columns]

    def setup(self, config: Config) -> Setup:
        ahead = {entry.name for entry in config.data.inputs or [] if entry.known_ahead}
        rain, temperature = self.weather.rain in ahead, ahead.issuperset(self.weather.temperature)
        return Setup(config.horizon, rain, rain and temperature, [name in ahead for name in self.extras(config)])

    def record(self, config: Config, columns: dict[str, Any], day_of_year: Tensor) -> Record:
        """From each column as a `(..., day)` tensor."""
        flow = columns[str(config.data.target)]
        extras = torch.stack([flow, *(columns[name] for name in self.extras(config))], -2)[..., 1:, :]
        return Record(flow, *self.weather.values(columns, flow * torch.nan), extras, day_of_year)


@dataclass(frozen=True)
class PretrainedPart:
    spec: PretrainedSpec
    config: Config
    network: Unadapted
    weather_is_forecast: bool = False
    """Whether the weather ahead may be wrong, or was measured."""

    @classmethod
    def of(cls, spec: PretrainedSpec, config: Config, rivers: int, weights: RiverNetwork | None) -> "PretrainedPart":
        """Without `weights` it is blank, for a saved one to be loaded into. It draws none of the caller's seed."""
        weights, setup = weights or blank_network(spec.sizes), spec.setup(config)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(config.seed)
            network = Adapted(weights, setup, rivers) if spec.adapted else Unadapted(weights, setup)
        return cls(spec, config, network.eval())

    def record(self, frame: pd.DataFrame) -> Record:
        """With empty days for the horizon after it."""
        horizon = self.config.horizon
        values = np.pad(frame.to_numpy(dtype=float).T, ((0, 0), (0, horizon)), constant_values=np.nan)
        days = pd.date_range(frame.index[0], periods=len(frame) + horizon, freq="D").day_of_year
        columns = dict(zip(frame.columns, torch.from_numpy(values), strict=True))
        return self.spec.record(self.config, columns, torch.tensor(days.to_numpy()))

    def mean(self, panel: Panel, span: RiverSpan, origins: np.ndarray, own: np.ndarray) -> np.ndarray:
        """`(origin, lead)`, mixed with `own`, the forecast of the model trained from nothing."""
        return self.network.mean(
            self.members(panel, span, origins), torch.tensor(own), torch.tensor(span.river)
        ).numpy()

    def quantiles(
        self, panel: Panel, span: RiverSpan, origins: np.ndarray, mean: np.ndarray, levels: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """`(origin, lead, level)`, likewise."""
        found = self._pass(panel, span, origins)
        knots = self.network.widened_knots(found, torch.tensor(span.river))
        quantiles = quantiles_at(levels, knots, found.now.last, found.now.scale)
        mixed = self.network.quantiles(quantiles, torch.tensor(own), torch.tensor(span.river))
        return around(torch.tensor(mean), mixed, levels).numpy()

    def members(self, panel: Panel, span: RiverSpan, origins: np.ndarray) -> Distribution:
        return self._pass(panel, span, origins).now

    def _pass(self, panel: Panel, span: RiverSpan, origins: np.ndarray) -> Pass:
        key = (id(self), span.river, origins.tobytes())
        if key not in panel.latest:
            panel.latest.clear()
            panel.latest[key] = (
                self,
                self._run(panel.frames[span.name], panel.rows(span, origins), span.river),
            )
        return panel.latest[key][1]

    @torch.no_grad()
    def _run(self, frame: pd.DataFrame, rows: np.ndarray, river: int) -> Pass:
        horizon, first_flow = self.config.horizon, int(frame.iloc[:, 0].notna().to_numpy().argmax())
        first_origin = max(rows[0] - ERROR_DAYS - horizon, first_flow)
        start = max(first_origin - WINDOW, 0) if self.spec.adapted else first_flow
        record = self.record(frame.iloc[start : rows[-1] + horizon + 1])
        days, chosen = torch.arange(first_origin, rows[-1] + 1) - start, torch.from_numpy(rows - first_origin)
        return self.network(record, days, chosen, torch.tensor(river), self.weather_is_forecast)
