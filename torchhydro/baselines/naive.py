"""The two forecasts that any model has to beat."""

from typing import Any, ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from torchhydro.baselines.common import SeriesModel, array, with_gaps
from torchhydro.heads.base import Seasons
from torchhydro.settings import SearchSpace, Share, checked


class Persistence(SeriesModel):
    """The latest observation, at every lead.

    Args:
        features: The number of input features.
        outputs: The number of leads to forecast.
    """

    @checked
    def __init__(self, features: int, outputs: int) -> None:
        super().__init__(features, outputs)

    def fit(self, values: np.ndarray, seasons: Seasons) -> None:
        self._learn_mean(values)

    def roll(self, values: np.ndarray, seasons: Seasons) -> np.ndarray:
        values = np.append(float(self.mean), with_gaps(values))
        latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))
        return np.repeat(values[latest[1:], None], self.outputs, axis=1)


class Climatology(SeriesModel):
    """The training mean for the time of year.

    Args:
        features: The number of input features.
        outputs: The number of leads to forecast.
        smoothing: The width of the moving mean, as a share of the year. The default is 31 days in a daily record, and
            one month in a monthly one.
    """

    search_space: ClassVar[SearchSpace] = {"smoothing": {"low": 0.0, "high": 0.3}}

    normals: Tensor

    @checked
    def __init__(self, features: int, outputs: int, smoothing: Share = 0.085) -> None:
        super().__init__(features, outputs)
        self.smoothing = smoothing
        self._declare(normals=[0.0])

    def fit(self, values: np.ndarray, seasons: Seasons) -> None:
        values = self._learn_mean(values)
        known, period = ~np.isnan(values), seasons.period
        position = seasons.position[: len(values)][known]
        reach = min(int(self.smoothing * period / 2), (period - 1) // 2)
        nearby = (np.arange(period)[:, None] + np.arange(-reach, reach + 1)) % period
        sums = np.bincount(position, values[known], period)[nearby].sum(axis=1)
        counts = np.bincount(position, minlength=period)[nearby].sum(axis=1)
        seen = np.flatnonzero(counts)
        self._store(normals=np.interp(np.arange(period), seen, sums[seen] / counts[seen], period=period))

    def roll(self, values: np.ndarray, seasons: Seasons) -> np.ndarray:
        normals = array(self.normals)[seasons.position[: len(values) + self.outputs]]
        return sliding_window_view(normals, self.outputs)[1:].copy()

    def describe(self) -> dict[str, Any]:
        return {"period": len(self.normals)}
