"""The inputs of an exported program, offered to a model's members as the origins to forecast from."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhydro.data.bounds import Bounds
from torchhydro.data.calendar import step_days, step_number
from torchhydro.data.scaling import RiverScale, Scaler
from torchhydro.evaluation.intervals import Calibration
from torchhydro.export.traced import Traced, untraced
from torchhydro.model.chain import apply_layers
from torchhydro.model.config_defaults import AR_ORDER
from torchhydro.model.features import Batch, season_features
from torchhydro.model.network import Network
from torchhydro.model.spec import PretrainedSpec, TrainedSpec
from torchhydro.pretrained.family import Output, Predictor, Record

_SCALER_NUMBERS = ("floor", "knee", "centre", "spread")


def fewest_steps(spec: TrainedSpec) -> int:
    """How many values of each column the local network and the references read."""
    layout = spec.layout
    return max(layout.window + max(one.later for one in layout.columns), (spec.config.model.moves or 0) + 1, AR_ORDER)


def season_tables(spec: TrainedSpec) -> tuple[np.ndarray, np.ndarray]:
    """The seasonal features by day of the year and by minute of the day. Each depends on one alone, so they add up."""
    days = season_features(spec.config, pd.date_range("2000-01-01", periods=366, freq="D"), spec.step)
    minutes = season_features(spec.config, pd.date_range("2000-01-01", periods=1440, freq="min"), spec.step)
    return days, minutes - days[0]


@dataclass(frozen=True)
class _RowCalibration(Calibration):
    """Each row's own river's, with `ratios` already read off at the probabilities that are wanted."""

    def ratios_at(self, levels: np.ndarray) -> np.ndarray:
        return self.ratios


class TracedOrigins:
    """See `Origins`, which describes the methods. Each row of the batch is an origin, with a river of its own.

    `values` is `(row, column, step)`. Each column ends as far after the origin as it is known ahead.
    """

    is_forecast = True

    def __init__(
        self,
        spec: TrainedSpec,
        values: Tensor,
        day_of_year: Tensor | None,
        minute_of_day: Tensor | None,
        time: Tensor | None,
        river: Tensor,
    ) -> None:
        self._spec, self._values, self._day, self._minute, self.river = spec, values, day_of_year, minute_of_day, river
        self._time = time
        self._bridged, self.unusable = self._bridge_gaps(values[..., -fewest_steps(spec) :])
        self.last = self.history(1)
        self.scale = self._scale()

    def with_more(self, columns: list[str], factor: float) -> "TracedOrigins":
        layout, other = self._spec.layout, copy(self)
        factors = np.ones((len(layout.columns), fewest_steps(self._spec)))
        factors[np.isin(layout.names, columns), -layout.horizon :] = factor
        other._bridged = self._bridged * torch.tensor(factors)
        return other

    def history(self, steps: int) -> Any:
        return Traced(self._bridged[:, 0, -steps:])

    def of_river(self, by_river: Any, pick: Callable[[Any], Any] = np.asarray) -> Any:
        return Traced(_rows(np.array([pick(entry) for entry in by_river]), self.river))

    def calibration(self, calibrations: Sequence[Calibration], probabilities: np.ndarray) -> Calibration:
        names = [field.name for field in fields(Calibration) if field.name != "ratios"]
        arrays = {name: self.of_river([getattr(one, name) for one in calibrations]) for name in names}
        return _RowCalibration(**arrays, ratios=self.of_river([one.ratios_at(probabilities) for one in calibrations]))

    def in_season(self, normals: np.ndarray, seasons_ahead: np.ndarray) -> Any:
        # Without the day, either the year has one season or climatology has no share.
        seasons = _rows(seasons_ahead, torch.zeros_like(self.river) if self._day is None else self._day - 1)
        return Traced(_rows(normals, self.river).gather(1, seasons.long()))

    def run_network(self, network: Network) -> Any:
        layout, moves = self._spec.layout, self._spec.config.model.moves
        stacks, known_ahead = [], []
        for at, (encoder, column) in enumerate(zip(network.encoders, layout.columns, strict=True)):
            raw: Any = Traced(self._bridged[:, at, -layout.window - column.later :])
            scaled = untraced(self.scale.scalers[at].scale(raw))
            stacks.append(apply_layers(encoder.chain.frozen, scaled[:, None, : layout.window]).to(network.dtype))
            if column.later:
                known_ahead.append(scaled[:, -layout.horizon :])
        context = [self._bridged[:, 0, :0]]
        if self._day is not None:
            days, minutes = season_tables(self._spec)
            context.append(_rows(days, self._day - 1) + (0 if self._minute is None else _rows(minutes, self._minute)))
        if moves:
            context.append(untraced(self.scale.moves(self.history(moves + 1))))
        batch = Batch(stacks, torch.cat(context + known_ahead, 1).to(network.dtype), self.river)
        return Traced(network(batch).double())

    def run_predictor(self, predictor: Predictor, spec: PretrainedSpec) -> Output:
        """As in `predict`, the inputs ahead are taken as a forecast."""
        assert self._day is not None
        layout, steps, columns = self._spec.layout, predictor.export_steps, {}
        for at, column in enumerate(layout.columns):
            unknown, series = layout.horizon - column.ahead - column.later, self._values[:, at, -steps:]
            series = pad(series.where(series.isfinite(), torch.nan), (0, unknown), value=torch.nan)
            columns[column.name] = series[:, unknown:]
        origin = steps - layout.horizon - 1
        day = self._day[:, None] + ((torch.arange(steps) - origin) * step_days(self._spec.step)).floor().long()
        minutes = torch.zeros_like(self._day) if self._time is None else self._time // 60
        numbers = step_number(minutes.double(), self._spec.step).long()[:, None] + torch.arange(steps) - origin
        record = Record(*spec.by_role(columns), day.where(day > 0, (day - 1) % 365 + 1), numbers)
        return predictor(record, np.array([origin]), self.river, None, True)

    def as_array(self, tensor: Tensor) -> Any:
        return Traced(tensor[:, 0].double())

    def _bridge_gaps(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The values with gaps filled forward, and the `(row, lead)` that `predict` would not give."""
        layout, steps = self._spec.layout, fewest_steps(self._spec)
        position = torch.arange(steps)
        source = torch.where(values.isfinite(), position, -1).cummax(-1).values
        age = position - source
        unusable = (source[..., 0] < 0).any(-1, keepdim=True)
        for at, column in enumerate(layout.columns):
            common = age[:, at, : steps - column.later]
            unusable = unusable | (common[:, -column.lags :] > layout.max_gap).any(-1, keepdim=True)
            if column.ahead:
                unusable = unusable | (common[:, -column.ahead :] > 0).any(-1, keepdim=True)
            if column.later:
                unusable = unusable | (age[:, at, -layout.horizon :].cumsum(-1) > 0)
        return values.gather(-1, source.clamp(min=0)), unusable

    def _scale(self) -> RiverScale:
        """A scale whose numbers are `(row, 1)` tensors, from each row's own river."""
        scales = list(self._spec.rivers.values())

        def column_of(numbers: list[float]) -> Any:
            return self.of_river(numbers)[:, None]

        scalers = []
        for at, scaler in enumerate(scales[0].scalers):
            numbers = {key: column_of([getattr(one.scalers[at], key) for one in scales]) for key in _SCALER_NUMBERS}
            scalers.append(Scaler.model_construct(kind=scaler.kind, **numbers))
        bounds = None
        if scales[0].bounds is not None:
            rows = {name: self.of_river([getattr(one.bounds, name) for one in scales]) for name in Bounds.model_fields}
            bounds = Bounds.model_construct(**(rows | {name: rows[name][:, None] for name in ("bed", "high", "knots")}))
        return RiverScale.model_construct(
            scalers=scalers,
            low=column_of([one.low for one in scales]),
            change=[column_of([one.change[0] for one in scales])],
            cushion=scales[0].cushion,
            bounds=bounds,
        )


def _rows(table: np.ndarray, index: Tensor) -> Tensor:
    # Unlike indexing, this refuses a negative number.
    return torch.tensor(np.ascontiguousarray(table, dtype=float)).index_select(0, index)
