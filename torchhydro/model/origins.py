"""Some origins of one river in a panel, as the members of a model read them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchhydro.data.calendar import day_of_year, step_number, time_grid
from torchhydro.data.future import FutureInputs
from torchhydro.data.panel import Panel, RiverSpan
from torchhydro.data.scaling import RiverScale
from torchhydro.evaluation.intervals import Calibration
from torchhydro.model.features import Features
from torchhydro.model.network import Network
from torchhydro.model.series_heads import series_output
from torchhydro.model.spec import PretrainedSpec
from torchhydro.pretrained.family import Future, Output, Predictor, Record

_ROWS_PER_CHUNK = 4096


@dataclass(frozen=True)
class RiverOrigins:
    """The times of one river to forecast from, with its record and what was known of the steps after each.

    It is what `Member.predict` takes, and the `Origins` protocol describes its methods. Its arrays have a row for each
    origin and each scenario of that origin's future.
    """

    panel: Panel
    span: RiverSpan
    positions: np.ndarray
    """Where the origins lie in the panel, in order."""
    future: FutureInputs
    features: Features | None
    """What `Member.features` gave for these positions, or for more."""
    factors: dict[str, float] = field(default_factory=dict)
    """What some columns of `future` are multiplied by."""

    @classmethod
    def of(cls, panel: Panel, span: RiverSpan, positions: np.ndarray, features: Features | None) -> "RiverOrigins":
        """With the record's own later rows as what was known ahead, as in training, even if there is an archive."""
        return cls(panel, span, positions, FutureInputs(panel.frames[span.name]), features)

    @cached_property
    def rows(self) -> np.ndarray:
        """Each row's position in the panel."""
        return self.positions.repeat(self.future.scenarios)

    @property
    def last(self) -> np.ndarray:
        return self.panel.last[self.rows, None]

    @property
    def river(self) -> Tensor:
        return torch.tensor(self.span.river)

    @property
    def scale(self) -> RiverScale:
        return self.span.scale

    @property
    def is_forecast(self) -> bool:
        return self.future.is_forecast

    def with_more(self, columns: list[str], factor: float) -> "RiverOrigins":
        return replace(self, factors=dict.fromkeys(columns, factor))

    def history(self, steps: int) -> np.ndarray:
        return self.panel.history(self.span, self.rows, steps)

    def of_river(self, by_river: Any, pick: Callable[[Any], Any] = np.asarray) -> np.ndarray:
        return np.asarray(pick(by_river[self.span.river]), dtype=float)

    def calibration(self, calibrations: Sequence[Calibration], probabilities: np.ndarray) -> Calibration:
        return calibrations[self.span.river]

    def in_season(self, normals: np.ndarray, seasons_ahead: np.ndarray) -> np.ndarray:
        return normals[self.span.river, seasons_ahead[day_of_year(self.panel.time[self.rows]) - 1]]

    @torch.no_grad()
    def run_network(self, network: Network) -> np.ndarray:
        assert self.features is not None
        if network.has_series_head:
            return series_output(network, self.features, self.span, self.rows)
        if future := self._future_outside_record():
            pieces = (slice(at, at + _ROWS_PER_CHUNK) for at in range(0, len(self.rows), _ROWS_PER_CHUNK))
            given = ((self.rows[rows], {name: values[rows] for name, values in future.items()}) for rows in pieces)
            return (
                torch.cat([network(self.features.batch_with_future(self.span, *one)) for one in given]).double().numpy()
            )
        chunks = torch.from_numpy(self.rows).split(_ROWS_PER_CHUNK)
        return torch.cat([network(self.features.batch(chunk)) for chunk in chunks]).double().numpy()

    @torch.inference_mode()
    def run_predictor(self, predictor: Predictor, spec: PretrainedSpec) -> Output:
        panel, rows = self.panel, self.panel.rows(self.span, self.rows)
        frame = panel.frames[self.span.name].iloc[: rows[-1] + panel.layout.horizon + 1]
        future = None
        if given := self._future_outside_record():
            future = Future(*spec.by_role({name: torch.tensor(given[name]) for name in panel.layout.names})[1:])
        return predictor(pretrained_record(frame, panel, spec), rows, self.river, future, self.future.is_forecast)

    def as_array(self, tensor: Tensor) -> np.ndarray:
        return tensor.double().numpy()

    def _future_outside_record(self) -> dict[str, np.ndarray] | None:
        if self.future.is_in_record and not self.factors:
            return None
        future = self.future.at(self.panel.rows(self.span, self.positions), self.panel.layout.horizon)
        return future | {name: future[name] * factor for name, factor in self.factors.items()}


def pretrained_record(frame: pd.DataFrame, panel: Panel, spec: PretrainedSpec) -> Record:
    """Rows of one of the panel's frames as pretrained weights read them, followed by an empty horizon."""
    values = np.pad(frame.to_numpy(dtype=float).T, ((0, 0), (0, panel.layout.horizon)), constant_values=np.nan)
    columns = dict(zip(frame.columns, torch.from_numpy(values), strict=True))
    times = time_grid(frame.index[0], periods=values.shape[1], step=panel.step)
    roles = spec.by_role({name: columns[name] for name in panel.layout.names})
    first = int(step_number(times[:1].to_numpy().astype("datetime64[m]").astype(float)[0], panel.step))
    return Record(*roles, torch.from_numpy(day_of_year(times)), first + torch.arange(len(times)))
