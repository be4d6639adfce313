"""A model with all that it has learnt, and its forecasts in real units."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from pydantic import AliasChoices, BaseModel, Field

from torchhydro.config import Config
from torchhydro.data.bounds import Bounds
from torchhydro.data.calendar import day_of_year, season_positions, step_days, time_grid
from torchhydro.data.panel import InputLayout, Panel, RiverSpan, build_panel
from torchhydro.data.rivers import Rivers
from torchhydro.data.scaling import RiverScale
from torchhydro.data.usual import ColumnStats
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.intervals import RECENT_STEPS, Calibration, error_predictors
from torchhydro.heads.base import Seasons, SeriesHead
from torchhydro.model.defaults import AR_ORDER, layout_of, model_name
from torchhydro.model.features import Features, context_width
from torchhydro.model.network import Network
from torchhydro.model.pretrained import PretrainedMember, PretrainedSpec
from torchhydro.pretrained.network import RiverNetwork

_ROWS_PER_CHUNK = 4096
REFERENCES = ("persistence", "ar", "climatology")


class ModelSpec(BaseModel, frozen=True):
    """Everything about a model that is not an array."""

    config: Config
    step: str
    units: dict[str, str]
    utc_offsets: dict[str, int] = {}
    """The clock that each river was learnt on, in minutes ahead of UTC, where its file gave a zone."""
    periods: dict[str, str]
    """The first times of training, validation and test, and the first after the record."""
    data_hash: str
    rivers: dict[str, RiverScale]
    embeds_rivers: bool = Field(
        validation_alias=AliasChoices("embeds_rivers", "tells_rivers_apart"), serialization_alias="tells_rivers_apart"
    )
    """The head has inputs that say which river it sees. They stay when a pooled model is fine-tuned on one."""
    inherited: dict[str, str] = {}
    """For a fine-tuned model: the time up to which the models before it had learnt each river."""
    chosen: list[list[int]] | None = None
    """Per column, the components that `model.select` kept."""
    by_lead: bool = False
    """Each lead sees the inputs known ahead up to its own date. In format 1 every lead sees the whole horizon."""
    usual: dict[str, dict[str, ColumnStats]] = {}
    """By river and column, what the rows learnt from were like. A morning's data are checked against it."""
    pretrained: PretrainedSpec | None = None

    @property
    def is_fitted(self) -> bool:
        """False for the pretrained model as shipped, which has learnt nothing from these rivers."""
        return self.pretrained is None or self.pretrained.adapted

    @property
    def name(self) -> str:
        return (
            model_name(self.config)
            if self.pretrained is None or self.is_fitted
            else f"pretrained {self.pretrained.name}"
        )

    @property
    def layout(self) -> InputLayout:
        layout = layout_of(self.config, self.by_lead)
        if self.is_fitted:
            return layout
        target, *inputs = layout.columns
        columns = [target, *(replace(one, optional=True) for one in inputs)]
        return replace(layout, columns=columns, from_last_observation=True)


@dataclass
class Model:
    spec: ModelSpec
    network: Network
    autoregression: np.ndarray
    """`(river, lead, AR_ORDER + 1)`: the AR reference on raw values, oldest lag first and the intercept last."""
    calibrations: list[Calibration] = field(default_factory=list)
    references: dict[str, np.ndarray] = field(default_factory=dict)
    """`normals`, `(river, season)`: the climatology. `shares`, `(river, lead, reference)`: for `model.blend: auto`."""
    pretrained: PretrainedMember | None = None

    @classmethod
    def untrained(cls, spec: ModelSpec, weights: RiverNetwork | None = None) -> "Model":
        """`weights` are those of its pretrained part, if it has one."""
        config, rivers = spec.config, len(spec.rivers)
        context = context_width(config, spec.step)
        network = Network(config, spec.layout, context, rivers, spec.embeds_rivers, spec.chosen)
        part = PretrainedMember.of(spec.pretrained, config, rivers, weights) if spec.pretrained else None
        return cls(spec, network.eval(), np.zeros((rivers, config.horizon, AR_ORDER + 1)), pretrained=part)

    def with_weather_ahead(self, is_forecast: bool) -> "Model":
        """The same model, whose quantiles allow for errors in the weather ahead, or take it as measured."""
        return replace(self, pretrained=self.pretrained and replace(self.pretrained, weather_is_forecast=is_forecast))

    @property
    def config(self) -> Config:
        return self.spec.config

    @property
    def has_series_head(self) -> bool:
        """Whether the heads are statistical models, which run through the record from its start."""
        return isinstance(self.network.heads[0], SeriesHead)

    @property
    def reference_names(self) -> tuple[str, ...]:
        """Format 1 has no climatology."""
        return REFERENCES if "normals" in self.references else REFERENCES[:-1]

    @cached_property
    def seasons_ahead(self) -> np.ndarray:
        """`(day of the year, lead)`: the season forecast from an origin. An export knows no more of it than the day."""
        step, seasons = self.spec.step, np.zeros(366, dtype=int)
        # A month's first or last day must fall in that month in leap years and in others.
        for grid in ["D", step] if step_days(step) > 1 else ["D"]:
            times = time_grid("2000-01-01", "2001-12-31", step=grid)
            period, seasons[times.day_of_year - 1] = season_positions(times, step)
        passed = np.arange(1, self.config.horizon + 1) * step_days(step) * period / 365.25
        return (seasons[:, None] + passed.round().astype(int)) % period

    def refuse_whole_series(self) -> None:
        if self.config.protocol != "causal":
            raise TorchHydroError(
                "This run used protocol=whole_series: its inputs were decomposed together with their future, which a "
                "real forecast does not have. Train again with protocol=causal."
            )

    def panel(self, rivers: Rivers) -> Panel:
        return build_panel(rivers, self.spec.layout, self.spec.rivers)

    def features(self, panel: Panel, origins: np.ndarray | None = None, compact: bool = False) -> Features:
        """For the given origins, or for every whole window. The pretrained model as shipped needs none."""
        if not self.spec.is_fitted:
            origins = np.zeros(0, dtype=int)
        elif origins is None or self.has_series_head:
            origins = np.flatnonzero(panel.complete)
        return Features(panel, origins, self.network.encoders[0].chain, self.config, self.network.dtype, compact)

    def encode(self, scale: RiverScale, last: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the heads should give for `observed`, and the weight of its squared error (0 where it is missing)."""
        if self.config.model.output == "level":
            target, weight = scale.scalers[0].scale(observed), np.ones((len(last), 1))
        else:
            height = scale.height(last)[:, None]
            target, weight = (observed - last[:, None]) / height, (height / scale.change) ** 2
        return np.nan_to_num(target), weight * ~np.isnan(observed)

    def decode(self, scale: RiverScale, last: np.ndarray, output: np.ndarray) -> np.ndarray:
        if self.config.model.output == "level":
            return scale.scalers[0].unscale(output)
        return last[:, None] + output * scale.height(last)[:, None]

    def clip(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(values, 0.0) if self.config.data.kind == "flow" else values

    def forecast(self, features: Features, span: RiverSpan, origins: np.ndarray) -> np.ndarray:
        """`(origin, lead)` for origins of one river."""
        own = self.forecast_without_pretrained(features, span, origins) if self.spec.is_fitted else np.zeros(())
        return self.with_pretrained(features.panel, span, origins, own)

    def with_pretrained(self, panel: Panel, span: RiverSpan, origins: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The same, given `forecast_without_pretrained`."""
        if self.pretrained is None:
            return own
        forecast = self.pretrained.mean(panel, span, origins, own)
        return self.within_bounds(forecast, panel.last[origins], span.scale.bounds)

    def forecast_without_pretrained(self, features: Features, span: RiverSpan, origins: np.ndarray) -> np.ndarray:
        """The same without the pretrained part."""
        forecast, panel = self.head_forecast(features, span, origins), features.panel
        if self.config.model.blend:
            references = self.reference_forecasts(panel, span, origins)
            forecast = self.blended(forecast, references, self.shares(span.river))
        return self.within_bounds(forecast, panel.last[origins], span.scale.bounds)

    def head_forecast(self, features: Features, span: RiverSpan, origins: np.ndarray) -> np.ndarray:
        """The same before any blend or bound."""
        output = (
            self._series_output(features, span, origins)
            if self.has_series_head
            else self._network_output(features, origins)
        )
        return self.decode(span.scale, features.panel.last[origins], output)

    def shares(self, river: int) -> np.ndarray:
        """`(lead, reference)`: how much of the forecast comes from each of `REFERENCES`."""
        if self.config.model.blend == "auto":
            return self.references["shares"][river]
        fixed = [(self.config.model.blend or 0.0) if name == "ar" else 0.0 for name in REFERENCES]
        return np.tile(fixed, (self.config.horizon, 1))

    def blended(self, forecast: np.ndarray, references: dict[str, np.ndarray], shares: np.ndarray) -> np.ndarray:
        leaning = (shares[..., REFERENCES.index(name)] * values for name, values in references.items())
        return sum(leaning, start=(1 - shares.sum(-1)) * forecast)

    def within_bounds(self, forecast: np.ndarray, last: np.ndarray, bounds: Bounds | None) -> np.ndarray:
        return self.clip(forecast if bounds is None else bounds.hold(forecast, last[:, None]))

    def reference_forecasts(self, panel: Panel, span: RiverSpan, origins: np.ndarray) -> dict[str, np.ndarray]:
        """`(origin, lead)` for each of `reference_names`."""
        persistence = panel.last[origins, None].repeat(self.config.horizon, axis=1)
        forecasts = {"persistence": persistence, "ar": self.ar_forecast(panel, span, origins)}
        if "normals" in self.references:
            days = day_of_year(panel.time[origins]) - 1
            forecasts["climatology"] = self.references["normals"][span.river, self.seasons_ahead[days]]
        return forecasts

    def ar_forecast(self, panel: Panel, span: RiverSpan, origins: np.ndarray) -> np.ndarray:
        return self.autoregress(self.autoregression[span.river], panel.history(span, origins, AR_ORDER))

    def autoregress(self, weights: np.ndarray, history: np.ndarray) -> np.ndarray:
        return self.clip((history[:, None] * weights[..., :-1]).sum(-1) + weights[..., -1])

    def predictors(self, panel: Panel, span: RiverSpan, origins: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        history = panel.history(span, origins, min(RECENT_STEPS, max(panel.layout.window, 2)))
        return error_predictors(forecast, history, span.scale.low, np.array(span.scale.change))

    def quantiles(
        self, panel: Panel, span: RiverSpan, origins: np.ndarray, forecast: np.ndarray, levels: np.ndarray
    ) -> np.ndarray:
        """`(origin, lead, level)`"""
        quantiles = self.own_quantiles(panel, span, origins, forecast, levels)
        if self.pretrained is not None:
            quantiles = self.pretrained.quantiles(panel, span, origins, forecast, levels, quantiles)
        return self.quantiles_within_bounds(quantiles, panel.last[origins], span.scale.bounds)

    def own_quantiles(
        self, panel: Panel, span: RiverSpan, origins: np.ndarray, forecast: np.ndarray, levels: np.ndarray
    ) -> np.ndarray:
        """The same from the calibrated errors alone, before any bound."""
        if not self.spec.is_fitted:
            return forecast[..., None]
        offsets = self.calibrations[span.river].offsets(self.predictors(panel, span, origins, forecast), levels)
        return forecast[..., None] + offsets * np.array(span.scale.change)[:, None]

    def quantiles_within_bounds(self, quantiles: np.ndarray, last: np.ndarray, bounds: Bounds | None) -> np.ndarray:
        return self.clip(quantiles if bounds is None else bounds.hold_quantiles(quantiles, last[:, None]))

    @torch.no_grad()
    def newest_components(self, features: Features, positions: np.ndarray) -> torch.Tensor:
        """`(position, component)`: the target's components as they stood at each position."""
        encoder = self.network.encoders[0]
        chunks = torch.from_numpy(positions).split(_ROWS_PER_CHUNK)
        return torch.cat([encoder.components(features.batch(chunk).stacks[0])[..., -1] for chunk in chunks])

    def series(self, features: Features, span: RiverSpan, stop: int) -> tuple[int, np.ndarray, Seasons]:
        """For statistical heads: the first position, `(component, time)` up to `stop` with NaN in gaps, and seasons."""
        panel = features.panel
        start = span.start + panel.layout.window - 1
        values = self.newest_components(features, np.arange(start, stop)).numpy().T
        times = pd.DatetimeIndex(panel.time[start : stop + panel.layout.horizon])
        seasons = Seasons(*season_positions(times, panel.step))
        return start, np.where(np.isnan(panel.observed[start:stop]), np.nan, values), seasons

    def _series_output(self, features: Features, span: RiverSpan, origins: np.ndarray) -> np.ndarray:
        start, values, seasons = self.series(features, span, origins[-1] + 1)
        pairs = zip(self.network.heads_of(span.river), values, strict=True)
        return np.sum([head.roll(series, seasons)[origins - start] for head, series in pairs], axis=0)

    @torch.no_grad()
    def _network_output(self, features: Features, origins: np.ndarray) -> np.ndarray:
        chunks = torch.from_numpy(origins).split(_ROWS_PER_CHUNK)
        return torch.cat([self.network(features.batch(chunk)) for chunk in chunks]).double().numpy()
