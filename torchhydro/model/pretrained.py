"""A model's pretrained part: from a panel's records to the network, and back to real units."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from pydantic import BaseModel
from torch import Tensor

from torchhydro.config import Config
from torchhydro.data.calendar import day_of_year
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

    def record(self, config: Config, columns: dict[str, Any], days_of_year: Tensor) -> Record:
        """From each column as a `(..., day)` tensor."""
        flow = columns[str(config.data.target)]
        extras = torch.stack([flow, *(columns[name] for name in self.extras(config))], -2)[..., 1:, :]
        return Record(flow, *self.weather.values(columns, flow * torch.nan), extras, days_of_year)


class _KeptPass(NamedTuple):
    part: "PretrainedMember"
    """Held so that no other part can get its id."""
    origins: np.ndarray
    first_day: int
    """Where in the panel `found.past` starts."""
    found: Pass


@dataclass(frozen=True)
class PretrainedMember:
    spec: PretrainedSpec
    config: Config
    network: Unadapted
    weather_is_forecast: bool = False
    """Whether the weather ahead may be wrong, or was measured."""

    @classmethod
    def of(cls, spec: PretrainedSpec, config: Config, rivers: int, weights: RiverNetwork | None) -> "PretrainedMember":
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
        days = frame.index.to_numpy()[0].astype("datetime64[D]") + np.arange(values.shape[1])
        columns = dict(zip(frame.columns, torch.from_numpy(values), strict=True))
        return self.spec.record(self.config, columns, torch.from_numpy(day_of_year(days)))

    def mean(self, panel: Panel, span: RiverSpan, origins: np.ndarray, own: np.ndarray) -> np.ndarray:
        """`(origin, lead)`, mixed with `own`, the forecast of the model trained from nothing."""
        return self.network.mean(
            self.members(panel, span, origins), torch.tensor(own), torch.tensor(span.river)
        ).numpy()

    def quantiles(
        self, panel: Panel, span: RiverSpan, origins: np.ndarray, mean: np.ndarray, levels: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """`(origin, lead, level)`, likewise."""
        return self.mixed(span, mean, levels, self.members_quantiles(panel, span, origins, levels), own)

    def members_quantiles(self, panel: Panel, span: RiverSpan, origins: np.ndarray, levels: np.ndarray) -> Tensor:
        """The same before they are mixed."""
        found = self._pass(panel, span, origins)
        knots = self.network.widened_knots(found, torch.tensor(span.river))
        return quantiles_at(levels, knots, found.now.last, found.now.scale)

    def mixed(
        self, span: RiverSpan, mean: np.ndarray, levels: np.ndarray, members: Tensor, own: np.ndarray
    ) -> np.ndarray:
        mixed = self.network.quantiles(members, torch.from_numpy(own), torch.tensor(span.river))
        return around(torch.tensor(mean), mixed, levels).numpy()

    def members(self, panel: Panel, span: RiverSpan, origins: np.ndarray) -> Distribution:
        """With the weather as it was given. The last pass serves if it ran through these days, as origins or not."""
        kept = panel.latest.get((id(self), span.river))
        if kept is None or origins[0] < kept.first_day or origins[-1] > kept.origins[-1]:
            kept = self._keep_pass(panel, span, origins)
        return kept.found.past.at(torch.from_numpy(origins - kept.first_day))

    def _pass(self, panel: Panel, span: RiverSpan, origins: np.ndarray) -> Pass:
        kept = panel.latest.get((id(self), span.river))
        if kept is None or not np.isin(origins, kept.origins).all():
            kept = self._keep_pass(panel, span, origins)
        if len(origins) == len(kept.origins):
            return kept.found
        some = torch.from_numpy(kept.origins.searchsorted(origins))
        return kept.found._replace(rows=kept.found.rows[some], now=kept.found.now.at(some))

    def _keep_pass(self, panel: Panel, span: RiverSpan, origins: np.ndarray) -> _KeptPass:
        found = self._run(panel.frames[span.name], panel.rows(span, origins), span.river)
        panel.latest.clear()
        kept = panel.latest[id(self), span.river] = _KeptPass(self, origins, origins[0] - int(found.rows[0]), found)
        return kept

    @torch.inference_mode()
    def _run(self, frame: pd.DataFrame, rows: np.ndarray, river: int) -> Pass:
        horizon, first_flow = self.config.horizon, int(np.isnan(frame.to_numpy()[:, 0]).argmin())
        first_origin = max(rows[0] - ERROR_DAYS - horizon, first_flow)
        start = max(first_origin - WINDOW, 0) if self.spec.adapted else first_flow
        record = self.record(frame.iloc[start : rows[-1] + horizon + 1])
        days, chosen = torch.arange(first_origin, rows[-1] + 1) - start, torch.from_numpy(rows - first_origin)
        return self.network(record, days, chosen, torch.tensor(river), self.weather_is_forecast)
