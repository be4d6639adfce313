"""What a river can do next, so that no head forecasts what it cannot."""

from typing import Any

import numpy as np
from pydantic import BaseModel

_KNOT_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
_FEWEST_FALLS = 30
# One reading in a thousand may be a fault of the gauge.
_STEEPEST = 0.001
_STEEPER = 1.1
_DRY_SHARE = 0.005
_MOST_RISE = 10


class Bounds(BaseModel, frozen=True, allow_inf_nan=False):
    """A river falls little faster than it has from such a height, and stays under ten times its greatest height."""

    bed: float
    """Heights are measured from here: zero for flow, and well below the lowest value for stage."""
    high: float
    knots: list[float]
    """Heights, from low water to high."""
    kept: list[list[float]]
    """`(lead, knot)`: the least share of its height that the river has kept, from that height or a lower one."""

    @classmethod
    def learn(cls, target: np.ndarray, horizon: int, is_flow: bool) -> "Bounds":
        low, high = float(np.nanmin(target)), float(np.nanmax(target))
        bed = 0.0 if is_flow else low - (high - low)
        heights = np.maximum(target - bed, 0)
        knots = np.nanquantile(heights, _KNOT_LEVELS)
        if np.mean(heights[~np.isnan(heights)] == 0) < _DRY_SHARE:
            heights[heights == 0] = np.nan
        kept = [_least_kept(heights[:-lead], heights[lead:], knots) for lead in range(1, horizon + 1)]
        return cls(bed=bed, high=high, knots=knots.tolist(), kept=kept)

    def hold(self, forecast: np.ndarray, last: np.ndarray) -> np.ndarray:
        """`(origin, lead)` forecasts, moved inside the bounds that follow from the `(origin, 1)` last values."""
        ceiling = self.bed + _MOST_RISE * (np.maximum(last, self.high) - self.bed)
        return np.minimum(np.maximum(forecast, self._floor(last, 1.0)), ceiling)

    def hold_quantiles(self, quantiles: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The same for `(origin, lead, level)`, with room for a fall that the record has not shown."""
        return np.maximum(quantiles, self.lowest_quantile(last)[..., None])

    def lowest_quantile(self, last: np.ndarray) -> np.ndarray:
        """`(origin, lead)`: the bound of `hold_quantiles`."""
        return self._floor(last, 0.5)

    def _floor(self, last: np.ndarray, share: float) -> np.ndarray:
        # Export runs this on tensors, with a first axis of rows on every field.
        knots, kept = (_array(numbers) for numbers in (self.knots, self.kept))
        heights = np.amax(np.minimum((last - self.bed)[..., None], knots) * kept, axis=-1)
        return np.minimum(self.bed + share * heights, last)


def _array(numbers: Any) -> np.ndarray:
    return np.array(numbers) if isinstance(numbers, list) else numbers


def _least_kept(before: np.ndarray, after: np.ndarray, knots: np.ndarray) -> list[float]:
    known = (before > 0) & ~np.isnan(after)
    before, shares = before[known], np.minimum(after[known] / before[known], 1)
    if len(shares) < _FEWEST_FALLS:
        return [0.0] * len(knots)
    classes = [shares[before <= knot] for knot in knots]
    return [float(np.quantile(own if len(own) >= _FEWEST_FALLS else shares, _STEEPEST)) ** _STEEPER for own in classes]
