"""Scores of a forecast against observations. One that is undefined is None, never infinity or NaN."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchhydro.errors import TorchHydroError

THRESHOLDS = (0.01, 0.02, 0.05, 0.1, 0.5, 1.0, 5.0, 10.0, 25.0, 50.0)
"""Levels of the threshold statistics, as percentages of the observed value."""
CRPS_LEVELS = [(2 * at + 1) / 40 for at in range(20)]
"""The quantiles that stand for a forecast distribution: the middle of each twentieth."""

_NAMES = ("nse", "kge", "rmse", "mae", "mse", "bias", "skill", "d", "r", "r2", "mape", "msre", "ms4e", "peak_nse")


def aligned(*series: ArrayLike) -> list[np.ndarray]:
    """The series as float arrays, which must be one-dimensional and equally long."""
    arrays = [np.asarray(values, dtype=float) for values in series]
    if any(array.ndim != 1 or array.shape != arrays[0].shape for array in arrays):
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise TorchHydroError(f"Cannot score series of shapes {shapes}. Give each one value per row, on the same rows.")
    return arrays


def score(
    observed: ArrayLike,
    predicted: ArrayLike,
    persistence: ArrayLike | None = None,
    time: Any = None,
    *,
    thresholds: Sequence[float] = THRESHOLDS,
) -> dict[str, float | None]:
    """Every score, over the `n` rows that have both an observation and a forecast.

    Args:
        persistence: The forecast that `skill` is measured against.
        time: Each row's date, which `peak_nse` needs to find the annual maxima.
        thresholds: A level x gives the key `ts_x`, the percentage of rows whose error is under x percent.
    """
    observed, predicted = aligned(observed, predicted)
    if time is not None and len(time) != len(observed):
        raise TorchHydroError(f"There are {len(time)} dates for {len(observed)} rows. Give one date per row.")
    years = None if time is None else pd.DatetimeIndex(time).year.to_numpy()
    return score_with_years(observed, predicted, persistence, years, thresholds)


def score_with_years(
    observed: np.ndarray,
    predicted: np.ndarray,
    persistence: ArrayLike | None,
    years: np.ndarray | None,
    thresholds: Sequence[float] = THRESHOLDS,
) -> dict[str, float | None]:
    """`score`, for a caller that scores the same rows many times and so has worked out their years."""
    kept = ~(np.isnan(observed) | np.isnan(predicted))
    naive = None if persistence is None else aligned(observed, persistence)[1][kept]
    observed, predicted = observed[kept], predicted[kept]

    scores: dict[str, float] = {}
    if len(observed):
        with np.errstate(all="ignore"):
            error = predicted - observed
            scores = _absolute(error) | _agreement(observed, predicted) | _relative(observed, error, thresholds)
            if naive is not None:
                known = ~np.isnan(naive)
                scores["skill"] = 1 - np.sum(error[known] ** 2) / np.sum((naive - observed)[known] ** 2)
            if years is not None:
                peaks = _annual_peaks(observed, years[kept])
                scores["peak_nse"] = _nse(observed[peaks], predicted[peaks])
    names = (*_NAMES, *map(_threshold_name, thresholds))
    return {"n": len(observed), **{name: _defined(scores.get(name, math.nan)) for name in names}}


def flow_classes(observed: ArrayLike, cuts: tuple[float, float] | None = (0.0, 1.0)) -> np.ndarray:
    """Each row's "low", "medium" or "high", or "" where it is missing.

    `cuts` are in standard deviations above the mean. A value on a cut is medium. With None, low and high are the
    lowest and highest tenth, and a river that rests at its lowest value for longer has all those rows low.
    """
    if cuts is not None and (len(cuts) != 2 or not cuts[0] <= cuts[1]):
        raise TorchHydroError(f"Flow classes cannot be cut at {cuts}. Give two numbers, the lower one first.")
    (values,) = aligned(observed)
    known = np.isfinite(values)
    classes = np.full(len(values), "", dtype="<U6")
    if known.any() and cuts is None:
        low, high = np.quantile(values[known], [0.1, 0.9])
        classes[known] = np.where(values[known] <= low, "low", np.where(values[known] > high, "high", "medium"))
    elif known.any() and cuts is not None:
        anomaly = _anomaly(values[known])
        low, high = np.multiply(cuts, anomaly.std())
        classes[known] = np.where(anomaly < low, "low", np.where(anomaly > high, "high", "medium"))
    return classes


def pinball(observed: ArrayLike, forecast: ArrayLike, level: float) -> float | None:
    """The mean pinball loss of a forecast of the quantile at `level`, in the units of the observations."""
    if not 0 < level < 1:
        raise TorchHydroError(f"A quantile's level cannot be {level}. Give a number between 0 and 1, such as 0.95.")
    observed, forecast = aligned(observed, forecast)
    with np.errstate(all="ignore"):
        excess = (observed - forecast)[~(np.isnan(observed) | np.isnan(forecast))]
        return _defined(np.maximum(level * excess, (level - 1) * excess).sum() / len(excess))


def crps(observed: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of each row.

    `observed` is `(rows,)`, and `members` is `(rows, n)`: for each row, n equally likely values, such as quantiles.
    """
    levels = (np.arange(members.shape[1]) + 0.5) / members.shape[1]
    excess = observed[:, None] - np.sort(members, axis=1)
    return 2 * np.mean(excess * (levels - (excess < 0)), axis=1)


def _defined(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _threshold_name(level: float) -> str:
    return f"ts_{level:g}"


def _anomaly(values: np.ndarray) -> np.ndarray:
    """`values` minus their mean."""
    # The mean of a constant is off by rounding, which would pass for variance. Shifting first gives exact zeros.
    shifted = values - values[0]
    return shifted - shifted.mean()


def _nse(observed: np.ndarray, predicted: np.ndarray) -> float:
    return 1 - np.sum((predicted - observed) ** 2) / np.sum(_anomaly(observed) ** 2)


def _absolute(error: np.ndarray) -> dict[str, float]:
    """The scores that are in the record's units, from the forecast minus the observation."""
    squared = error**2
    mse = squared.mean()
    return {
        "mse": mse,
        "rmse": np.sqrt(mse),
        "mae": np.abs(error).mean(),
        "bias": error.mean(),
        "ms4e": np.mean(squared**2),
    }


def _agreement(observed: np.ndarray, predicted: np.ndarray) -> dict[str, float]:
    """The scores that have no unit and are 1 for a perfect forecast."""
    error, seen, forecast = predicted - observed, _anomaly(observed), _anomaly(predicted)
    misfit, seen_variation, forecast_variation = np.sum(error**2), np.sum(seen**2), np.sum(forecast**2)
    r = np.clip(np.sum(seen * forecast) / np.sqrt(seen_variation) / np.sqrt(forecast_variation), -1, 1)
    spread_ratio = np.sqrt(forecast_variation / seen_variation)
    mean = observed.mean()
    mean_ratio = predicted.mean() / mean if abs(mean) > 1e-12 * np.abs(observed).mean() else np.nan
    return {
        "nse": 1 - misfit / seen_variation,
        "kge": 1 - np.sqrt((r - 1) ** 2 + (spread_ratio - 1) ** 2 + (mean_ratio - 1) ** 2),
        "d": 1 - misfit / np.sum((np.abs(seen + error) + np.abs(seen)) ** 2),
        "r": r,
        "r2": r**2,
    }


def _relative(observed: np.ndarray, error: np.ndarray, thresholds: Sequence[float]) -> dict[str, float]:
    """The scores of the errors relative to the observations; none if any observation is zero."""
    if not observed.all():
        return {}
    ratio = np.abs(error / observed)
    percent = 100 * ratio
    within = {_threshold_name(x): 100 * int(np.count_nonzero(percent < x)) / len(percent) for x in thresholds}
    return {"mape": percent.mean(), "msre": np.mean(ratio**2), **within}


def _annual_peaks(observed: np.ndarray, years: np.ndarray) -> np.ndarray:
    """The row of each year's highest observation."""
    order = np.argsort(years, kind="stable")
    edges = [0, *(np.flatnonzero(np.diff(years[order])) + 1).tolist(), len(order)]
    ordered = observed[order]
    return order[[first + ordered[first:stop].argmax() for first, stop in pairwise(edges)]]
