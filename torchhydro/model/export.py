"""A fitted model as one `torch.export` program, from raw recent values to forecasts in real units."""

import warnings
from copy import deepcopy
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchhydro import registry
from torchhydro.data.bounds import Bounds
from torchhydro.data.scaling import RiverScale, Scaler
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.intervals import RECENT_STEPS, Calibration, error_predictors, quantile_name
from torchhydro.model.chain import apply_layers
from torchhydro.model.defaults import AR_ORDER
from torchhydro.model.export_pretrained import PretrainedProgram, latest
from torchhydro.model.features import Batch, season_features
from torchhydro.model.fitted import Model
from torchhydro.model.traced import Traced

_LAYERS = ("modwt", "modwt_mra", "dwt", "atrous", "learnable_wavelet", "denoise", "ebayes", "ssa", "learnable_ssa")
_HEADS = ("mlp", "lstm", "linear")
_SCALER_NUMBERS = ("floor", "knee", "centre", "spread")
_CALIBRATION = [field.name for field in fields(Calibration)]


def export_program(model: Model) -> tuple[torch.export.ExportedProgram, dict[str, Any]]:
    """The program, and a description of its inputs and outputs."""
    _refuse_unfit(model)
    program = _Program(deepcopy(model)).eval().requires_grad_(False)
    values = torch.ones(2, len(program.layout.columns), program.most_steps, dtype=torch.float64)
    keywords = {name: torch.ones(2, dtype=torch.int64) for name in program.keywords}
    batch = {0: torch.export.Dim("batch")}
    with torch.no_grad(), warnings.catch_warnings():
        # nn.LSTM keeps a second list of its own weights, which export takes for new state.
        warnings.filterwarnings("ignore", ".*_flat_weights")
        shapes = dict.fromkeys(["values", *keywords], batch)
        if program.pretrained:
            shapes["values"] = batch | {2: torch.export.Dim("steps", min=2)}
        exported = torch.export.export(program, (values,), keywords, dynamic_shapes=shapes, strict=False)
    # These would carry the paths of this machine to whoever is sent the file.
    for node in exported.graph.nodes:
        node.meta.pop("stack_trace", None)
    return exported, program.description()


def _refuse_unfit(model: Model) -> None:
    config, head = model.config, model.config.model.head.type
    others = [layer.type for layer in config.model.layers or [] if layer.type not in _LAYERS]
    model.refuse_whole_series()
    if custom := [name for name in others if name not in registry.LAYERS] + sorted({head} - set(registry.HEADS)):
        why = f"{custom[0]} is not one of torchhydro's own parts"
    elif others:
        why = f"{others[0]} iterates, which a fixed graph cannot do. These layers export: {', '.join(_LAYERS)}"
    elif head not in _HEADS:
        how = "runs through the whole record from its start" if model.has_series_head else "is not a neural network"
        why = f"{head} {how}. The heads that export are {', '.join(_HEADS)}"
    elif not model.network.has_neural_head and len(model.spec.rivers) > 1:
        why = f"{head} is a separate model for each river. One river exports, as do many with mlp or lstm"
    else:
        return
    raise TorchHydroError(f"This model cannot be exported: {why}. `torchhydro predict` forecasts with it as it is.")


@dataclass(frozen=True)
class _RowCalibration(Calibration):
    """Each row's own river's, with `ratios` already read off at the levels."""

    def ratios_at(self, levels: np.ndarray) -> np.ndarray:
        return self.ratios


class _Program(nn.Module):
    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model, self.network, self.layout = model, model.network, model.spec.layout
        self.moves = model.config.model.moves or 0
        self.steps = max(self.layout.window + max(one.later for one in self.layout.columns), self.moves + 1, AR_ORDER)
        self.pretrained = PretrainedProgram(model.pretrained, self.layout) if model.pretrained else None
        self.most_steps = max(self.steps, self.pretrained.steps if self.pretrained else 0)
        self.levels = np.array(sorted(set(model.config.quantiles)), dtype=float)
        scales = list(model.spec.rivers.values())
        self.kinds = [scaler.kind for scaler in scales[0].scalers]

        # Each seasonal feature depends on the day or on the minute alone, so two tables add up to all of them.
        days = season_features(model.config, pd.date_range("2000-01-01", periods=366, freq="D"), model.spec.step)
        clock = pd.date_range("2000-01-01", periods=1440, freq="min")
        minutes = season_features(model.config, clock, model.spec.step) - days[0]
        seasonal = days.size > 0
        needs = {
            "day_of_year": seasonal or self.pretrained,
            "minute_of_day": seasonal and minutes.any(),
            "river": len(scales) > 1,
        }
        self.keywords = [name for name, needed in needs.items() if needed]
        tables = {
            "days": days,
            "minutes": minutes,
            "scalers": [[[getattr(one, key) for key in _SCALER_NUMBERS] for one in scale.scalers] for scale in scales],
            "lows": [scale.low for scale in scales],
            "changes": [scale.change for scale in scales],
            "autoregression": model.autoregression,
            **{name: [getattr(calibration, name) for calibration in model.calibrations] for name in _CALIBRATION},
            "ratios": [calibration.ratios_at(self.levels) for calibration in model.calibrations],
            "shares": [model.shares(river) for river in range(len(scales))],
        }
        if model.config.model.blend == "auto":
            tables |= {"normals": model.references["normals"], "seasons": model.seasons_ahead}
        self.bounded = scales[0].bounds is not None
        if self.bounded:
            tables |= {name: [getattr(scale.bounds, name) for scale in scales] for name in Bounds.model_fields}
        for name, table in tables.items():
            self.register_buffer(name, torch.tensor(np.array(table, dtype=float)).contiguous())

    def description(self) -> dict[str, Any]:
        spec = self.model.spec
        columns = [
            {"name": one.name, "unit": spec.units.get(one.name), "ahead": one.ahead + one.later}
            for one in self.layout.columns
        ]
        return {
            "format": 1,
            "step": spec.step,
            "steps": self.most_steps,
            "fewest_steps": self.steps,
            "columns": columns,
            "keywords": self.keywords,
            "rivers": list(spec.rivers),
            "horizon": self.layout.horizon,
            "outputs": ["predicted", *map(quantile_name, self.levels)],
        }

    def forward(
        self,
        values: Tensor,
        day_of_year: Tensor | None = None,
        minute_of_day: Tensor | None = None,
        river: Tensor | None = None,
    ) -> dict[str, Tensor]:
        model, dtype = self.model, self.network.dtype
        river = values.new_zeros(values.shape[0], dtype=torch.int64) if river is None else river
        if self.pretrained:
            values = latest(values, self.most_steps)
            now, knots = self.pretrained(values[..., -self.pretrained.steps :], day_of_year, river)
        values, unusable = self._bridged(values[..., -self.steps :])
        history: Any = Traced(values[:, 0])
        scale = self._scale(river, columnwise=True)

        stacks, known_ahead = [], []
        for at, (encoder, column) in enumerate(zip(self.network.encoders, self.layout.columns, strict=True)):
            raw: Any = Traced(values[:, at, -self.layout.window - column.later :])
            scaled = _tensor(scale.scalers[at].scale(raw))
            stacks.append(apply_layers(encoder.chain.frozen, scaled[:, None, : self.layout.window]).to(dtype))
            if column.later:
                known_ahead.append(scaled[:, -self.layout.horizon :])
        context = [values[:, 0, :0]]
        if day_of_year is not None:
            clock = 0 if minute_of_day is None else self._rows("minutes", minute_of_day)
            context.append(self._rows("days", day_of_year - 1) + clock)
        if self.moves:
            context.append(_tensor(scale.moves(history[:, -self.moves - 1 :])))
        output: Any = Traced(self.network(Batch(stacks, torch.cat(context + known_ahead, 1).to(dtype), river)).double())

        forecast = model.decode(self._scale(river, columnwise=False), history[:, -1], output)
        if model.config.model.blend:
            shares: Any = Traced(self._rows("shares", river))
            forecast = model.blended(forecast, self._references(history, river, day_of_year), shares)
        forecast = model.within_bounds(forecast, history[:, -1], self._bounds(river))
        if self.pretrained:
            mixed: Any = Traced(self.pretrained.mean(now, _tensor(forecast), river))
            forecast = model.within_bounds(mixed, history[:, -1], self._bounds(river))
        results = {"predicted": forecast}
        if len(self.levels):
            quantiles, bounds = self._own_quantiles(forecast, history, river), self._bounds(river)
            if self.pretrained:
                own = _tensor(forecast), _tensor(quantiles)
                quantiles = Traced(self.pretrained.quantiles(now, knots, *own, self.levels, river))
            quantiles = model.clip(quantiles if bounds is None else bounds.hold_quantiles(quantiles, history[:, -1:]))
            results |= {quantile_name(level): quantiles[..., at] for at, level in enumerate(self.levels)}
        return {name: _tensor(result).masked_fill(unusable, torch.nan) for name, result in results.items()}

    def _references(self, history: Any, river: Tensor, day_of_year: Tensor | None) -> dict[str, Any]:
        weights: Any = Traced(self._rows("autoregression", river))
        found = {"persistence": history[:, -1:], "ar": self.model.autoregress(weights, history[:, -AR_ORDER:])}
        if self.model.config.model.blend == "auto":
            # Without the day, either the year has one season or climatology has no share.
            seasons = self._rows("seasons", torch.zeros_like(river) if day_of_year is None else day_of_year - 1)
            found["climatology"] = Traced(self._rows("normals", river).gather(1, seasons.long()))
        return found

    def _bounds(self, river: Tensor) -> Bounds | None:
        if not self.bounded:
            return None
        rows: dict[str, Any] = {name: Traced(self._rows(name, river)) for name in Bounds.model_fields}
        return Bounds.model_construct(**(rows | {name: rows[name][:, None] for name in ("bed", "high", "knots")}))

    def _rows(self, table: str, index: Tensor) -> Tensor:
        # Unlike indexing, this refuses a negative number.
        return self.get_buffer(table).index_select(0, index)

    def _bridged(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The values with gaps filled forward, and the `(row, lead)` that `predict` would not give."""
        position = torch.arange(self.steps)
        source = torch.where(values.isfinite(), position, -1).cummax(-1).values
        age = position - source
        unusable = (source[..., 0] < 0).any(-1, keepdim=True)
        for at, column in enumerate(self.layout.columns):
            common = age[:, at, : self.steps - column.later]
            unusable = unusable | (common[:, -column.lags :] > self.layout.max_gap).any(-1, keepdim=True)
            if column.ahead:
                unusable = unusable | (common[:, -column.ahead :] > 0).any(-1, keepdim=True)
            if column.later:
                unusable = unusable | (age[:, at, -self.layout.horizon :].cumsum(-1) > 0)
        return values.gather(-1, source.clamp(min=0)), unusable

    def _scale(self, river: Tensor, columnwise: bool) -> RiverScale:
        """Each row's own river's. `columnwise` shapes it for `(row, time)` values, not `(row,)`."""
        numbers = self._rows("scalers", river).unsqueeze(-1)
        scalers = []
        for at, kind in enumerate(self.kinds):
            own: dict[str, Any] = {key: Traced(numbers[:, at, k]) for k, key in enumerate(_SCALER_NUMBERS)}
            scalers.append(Scaler.model_construct(kind=kind, **own))
        low, change = self._rows("lows", river), self._rows("changes", river)[:, 0]
        sizes: list[Any] = [Traced(size[:, None] if columnwise else size) for size in (low, change)]
        cushion = self.model.config.model.cushion
        assert cushion is not None
        return RiverScale.model_construct(scalers=scalers, low=sizes[0], change=sizes[1:], cushion=cushion)

    def _own_quantiles(self, forecast: Any, history: Any, river: Tensor) -> Any:
        rows: list[Any] = [Traced(self._rows(table, river)) for table in ("lows", "changes", *_CALIBRATION)]
        low, change, *calibration = rows
        recent = history[:, -min(RECENT_STEPS, max(self.layout.window, 2)) :]
        offsets = _RowCalibration(*calibration).offsets(
            error_predictors(forecast, recent, low[:, None], change), self.levels
        )
        return forecast[..., None] + offsets * change[..., None]


def _tensor(traced: Any) -> Tensor:
    return traced.tensor
