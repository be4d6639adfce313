"""Choosing lags, components and levels from the data. Arrays hold training rows only, with NaN for gaps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchhydro.errors import TorchHydroError, did_you_mean

_FEWEST_PAIRS = 4
_Z_95 = 1.96
# The best of many lags must clear a higher bar than a single lag, or noise would pass.
_Z_BEST = 3.3


def choose_lags(values: np.ndarray, method: Literal["acf", "pacf", "mi"], longest: int) -> int:
    """How many of the latest values to use, from 1 to `longest`.

    "acf" and "pacf" stop before the first lag inside the 95% band; "mi" stops at the first minimum of the mutual
    information, or before it sinks into noise.
    """
    _check(method, ("acf", "pacf", "mi"), longest)
    values = np.asarray(values, dtype=float)
    if method == "mi":
        return _first_minimum(_information_by_lag(values, values, longest), start=1)
    lags = 0
    for significant in (_acf_significance if method == "acf" else _pacf_significance)(values, longest):
        if not significant:
            break
        lags += 1
    return max(lags, 1)


def choose_cross_lags(target: np.ndarray, driver: np.ndarray, method: Literal["ccf", "mi"], longest: int) -> int:
    """How many of the driver's latest values to use for the target's next one, from 1 to `longest`.

    It reaches the strongest lag, so a travel time is covered, and goes on while the link holds.
    """
    _check(method, ("ccf", "mi"), longest)
    target, driver = np.asarray(target, dtype=float), np.asarray(driver, dtype=float)
    if target.shape != driver.shape:
        raise TorchHydroError(f"The target has {len(target)} rows and the driver {len(driver)}. Give the same rows.")
    if method == "mi":
        information = list(_information_by_lag(target, driver, longest))
        return _first_minimum(iter(information), start=int(np.argmax(information)) + 1)
    # Two slow series correlate at every lag, so the driver's own memory is filtered out of both.
    memory, _ = _correlation(driver[1:], driver[:-1])
    target, driver = target[1:] - memory * target[:-1], driver[1:] - memory * driver[:-1]
    links = (_correlation(target[lag:], driver[:-lag]) for lag in range(1, longest + 1))
    z = [abs(r) * math.sqrt(pairs) for r, pairs in links]
    if max(z) < _Z_BEST:
        return 1
    lags = int(np.argmax(z)) + 1
    while lags < longest and z[lags] > _Z_95:
        lags += 1
    return lags


def choose_components(
    lagged: np.ndarray, target: np.ndarray, method: Literal["correlation", "mi"], share: float
) -> list[int]:
    """The components of `(rows, component, lag)` whose mean score over lags is at least `share` of the best one's."""
    _check(method, ("correlation", "mi"))
    lagged, target = np.asarray(lagged, dtype=float), np.asarray(target, dtype=float)
    if not 0 <= share <= 1:
        raise TorchHydroError(f"A component's share of the best score cannot be {share}. Give a number from 0 to 1.")
    if lagged.ndim != 3 or target.shape != lagged.shape[:1]:
        raise TorchHydroError(
            f"Components of shape {lagged.shape} do not fit a target of shape {target.shape}. "
            "Give (rows, component, lag) and (rows,)."
        )
    target_bins = _bins(target)

    def link(column: np.ndarray) -> float:
        return _information(_bins(column), target_bins)[0] if method == "mi" else abs(_correlation(column, target)[0])

    scores = np.array([np.mean([link(column) for column in component]) for component in lagged.transpose(1, 2, 0)])
    return np.flatnonzero(scores >= share * scores.max()).tolist()


def levels_for(length: int) -> int:
    """The wavelet level for a record: log10 of its length, to the nearest whole number, and at least 1."""
    # Rounded by way of one decimal, as Pandhiani and Shabri get 3 from 315 months (2.498).
    return max(1, math.floor(round(math.log10(max(length, 1)), 1) + 0.5))


@dataclass(frozen=True)
class UnitRootTest:
    """`stationary` says that a unit root is rejected at the 5% level."""

    statistic: float
    p_value: float
    stationary: bool


def adf(values: np.ndarray, trend: bool = False) -> UnitRootTest | None:
    """The augmented Dickey-Fuller test with a constant and lags chosen by AIC, on the stretches without a gap.

    With `trend` it also fits a straight line, and takes the cube root of the length as its lags, as R's
    `tseries::adf.test` does. None if the record is too short or follows a rule exactly.
    statsmodels' `adfuller` gives the same figures, but takes no gaps and keeps a regression per lag in memory.
    """
    from statsmodels.tsa.adfvalues import mackinnonp

    values = np.asarray(values, dtype=float)
    known = np.isfinite(values)
    count = int(known.sum())
    if count < 10 or values[known].min() == values[known].max():
        return None
    values = np.where(known, (values - values[known].mean()) / values[known].std(), np.nan)
    steps = np.arange(len(values))
    unbroken = steps - np.maximum.accumulate(np.where(known, -1, steps))
    # Schwert's rule, cut back until most rows have that many lags without a gap.
    longest = min(math.ceil(12 * (count / 100) ** 0.25), count // 2 - 2, 60)
    if trend:
        longest = math.floor((count - 1) ** (1 / 3))
    while longest > 0 and np.sum(unbroken >= longest + 2) < max(count / 2, longest + 4):
        longest -= 1
    rows = np.flatnonzero(unbroken >= longest + 2)
    if len(rows) < longest + 4 + trend:
        return None
    try:
        lags = longest
        if not trend:
            explained = np.linalg.cholesky(_dickey_fuller_moments(values, rows, longest))[-1]
            misfit = np.cumsum(explained[::-1] ** 2)[::-1][2:]
            lags = int(np.argmin(len(rows) * np.log(misfit) + 2 * np.arange(longest + 1)))
        rows = np.flatnonzero(unbroken >= lags + 2)
        level_last = [0, *range(2, lags + trend + 2), 1, lags + trend + 2]
        moments = _dickey_fuller_moments(values, rows, lags, trend)[np.ix_(level_last, level_last)]
        *_, by_level, residual = np.linalg.cholesky(moments)[-1]
    except np.linalg.LinAlgError:
        return None
    if residual**2 < 1e-12 * moments[-1, -1]:
        return None
    statistic = float(by_level / residual * math.sqrt(len(rows) - lags - trend - 2))
    p_value = float(mackinnonp(statistic, regression="ct" if trend else "c"))
    return UnitRootTest(statistic, p_value, p_value < 0.05)


def _dickey_fuller_moments(values: np.ndarray, rows: np.ndarray, lags: int, trend: bool = False) -> np.ndarray:
    """Cross products of a constant, the last level, the last `lags` changes, time if `trend`, and the next change."""
    changes = sliding_window_view(np.diff(values), lags + 1)[:, ::-1]
    moments = np.zeros((lags + trend + 3, lags + trend + 3))
    for part in np.array_split(rows, len(rows) // 10_000 + 1):
        recent = changes[part - lags - 1]
        time = [part / len(values)] if trend else []
        design = np.column_stack([np.ones(len(part)), values[part - 1], recent[:, 1:], *time, recent[:, 0]])
        moments += design.T @ design
    return moments


def _check(method: str, methods: tuple[str, ...], longest: int = 1) -> None:
    if method not in methods:
        raise TorchHydroError(f"'{method}' is not a way to choose these inputs. {did_you_mean(method, methods)}")
    if longest < 1:
        raise TorchHydroError(f"The longest lag cannot be {longest}. Give at least 1.")


def _correlation(first: np.ndarray, second: np.ndarray) -> tuple[float, int]:
    """Pearson's r over the complete pairs, or 0 where it is undefined, and the number of pairs."""
    both = np.isfinite(first) & np.isfinite(second)
    first, second = first[both], second[both]
    if len(first) < _FEWEST_PAIRS or np.ptp(first) == 0 or np.ptp(second) == 0:
        return 0.0, len(first)
    return float(np.corrcoef(first, second)[0, 1]), len(first)


def _acf_significance(values: np.ndarray, longest: int) -> Iterator[bool]:
    variance = 1.0  # Bartlett's band widens with the correlations at shorter lags.
    for lag in range(1, longest + 1):
        r, pairs = _correlation(values[lag:], values[:-lag])
        yield abs(r) * math.sqrt(pairs / variance) > _Z_95
        variance += 2 * r**2


def _pacf_significance(values: np.ndarray, longest: int) -> Iterator[bool]:
    """The Durbin-Levinson recursion, on correlations that skip gaps."""
    correlations, weights, unexplained = np.empty(0), np.empty(0), 1.0
    for lag in range(1, longest + 1):
        r, pairs = _correlation(values[lag:], values[:-lag])
        partial = float(r - weights @ correlations[::-1]) / unexplained
        yield abs(partial) * math.sqrt(pairs) > _Z_95
        unexplained *= 1 - partial**2
        if unexplained < 1e-12:
            return
        correlations, weights = np.append(correlations, r), np.append(weights - partial * weights[::-1], partial)


def _bins(values: np.ndarray) -> np.ndarray:
    """Each value's quantile class, or -1 in a gap. A joint table of two has at least 20 rows a cell."""
    known = np.isfinite(values)
    if not known.any():
        return np.full(len(values), -1)
    classes = int(np.clip(math.sqrt(known.sum() / 20), 2, 16))
    edges = np.unique(np.quantile(values[known], np.arange(1, classes) / classes))
    # A value that fills a class alone, such as zero rain, must not swallow the rest.
    side: Literal["left", "right"] = "right" if edges[0] > values[known].min() else "left"
    return np.where(known, np.searchsorted(edges, values, side=side), -1)


def _information(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Mutual information of two binned series less what chance gives, in nats, and the spread of that chance."""
    both = (first >= 0) & (second >= 0)
    pairs = int(both.sum())
    if pairs < _FEWEST_PAIRS:
        return 0.0, 0.0
    joint = np.bincount(first[both] * 16 + second[both], minlength=256).reshape(16, 16) / pairs
    down, across = joint.sum(axis=1), joint.sum(axis=0)
    seen = joint > 0
    information = np.sum(joint[seen] * np.log(joint[seen] / np.outer(down, across)[seen]))
    freedom = int((np.count_nonzero(down) - 1) * (np.count_nonzero(across) - 1))
    if not freedom:
        return 0.0, 0.0
    return max(0.0, float(information) - freedom / (2 * pairs)), math.sqrt(2 * freedom) / (2 * pairs)


def _information_by_lag(target: np.ndarray, driver: np.ndarray, longest: int) -> Iterator[float]:
    """From lag 1 on, with 0 where chance could explain it."""
    target, driver = _bins(target), _bins(driver)
    for lag in range(1, longest + 1):
        information, spread = _information(target[lag:], driver[:-lag])
        yield information if information > _Z_BEST * spread else 0.0


def _first_minimum(information: Iterator[float], start: int) -> int:
    lags, previous = 1, math.inf
    for lag, current in enumerate(information, 1):
        if lag > start and not 0 < current < previous:
            break
        lags, previous = lag, current
    return lags
