"""The loops of ETS and ARIMA, compiled. Importing numba is slow, so the models import this module on first use."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numba import njit

NONE, ADDITIVE, MULTIPLICATIVE = 0, 1, 2
LONGEST_BRIDGED_GAP = 10
DIFFUSE = 1e7


def _compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    compiled = njit(error_model="numpy")(loop)
    with suppress(RuntimeError):  # With no folder to write to, it is compiled afresh in each process.
        compiled.enable_caching()
    return compiled


@_compiled
def smooth(
    values: np.ndarray,
    position: np.ndarray,
    kinds: np.ndarray,
    rates: np.ndarray,
    state: np.ndarray,
    forecasts: np.ndarray,
) -> tuple[float, float, int]:
    """Run ETS over `values`, updating `state` in place and filling `forecasts`, which is `(time, leads)`.

    `kinds` is the error, trend and season; `rates` is alpha, beta, gamma and phi; `state` is the level, the trend and a
    seasonal term per position. Returns the sum of squared errors, which are relative if the error is multiplicative,
    the sum of the logs of what they are relative to, and their number. The sum is infinite for an impossible model.
    """
    error_kind, trend_kind, season_kind = kinds[0], kinds[1], kinds[2]
    alpha, beta, gamma, phi = rates[0], rates[1], rates[2], rates[3]
    level, trend = state[0], state[1]
    flat = 1.0 if trend_kind == MULTIPLICATIVE else 0.0
    squares, log_scale, count, gap = 0.0, 0.0, 0, 0
    for t in range(len(values)):
        slot = 2 + position[t] if season_kind != NONE else 2
        base, trend = _advance(level, trend, trend_kind, phi)
        value, season = values[t], state[slot]
        adjusted = value / season if season_kind == MULTIPLICATIVE else value - season
        if math.isnan(value):
            level, gap = base, gap + 1
            if gap > LONGEST_BRIDGED_GAP:
                trend = flat
        elif gap > LONGEST_BRIDGED_GAP:
            # The jump across a long gap says nothing of the trend or the season.
            gain = 1 - (1 - alpha) ** (gap + 1)
            level, gap = base + gain * (adjusted - base), 0
        else:
            expected = _in_season(base, season, season_kind)
            error = value - expected
            if error_kind == MULTIPLICATIVE:
                log_scale += math.log(expected) if expected > 0 else math.inf
                error /= expected
            squares, count, gap = squares + error * error, count + 1, 0
            if trend_kind != NONE:
                trend += beta * (adjusted - base) / (level if trend_kind == MULTIPLICATIVE else 1.0)
            if season_kind == ADDITIVE:
                state[slot] += gamma * (adjusted - base)
            elif season_kind == MULTIPLICATIVE and base > 0:
                state[slot] += gamma * (value / base - season)
            level = base + alpha * (adjusted - base)
        if trend_kind == MULTIPLICATIVE and not (level > 0 and trend > 0):
            # A growth factor means nothing here: fitting avoids this, and a forecast starts again without a trend.
            squares, trend, level = math.inf, flat, max(level, 1e-6)
        ahead, slope = level, trend
        for lead in range(forecasts.shape[1]):
            ahead, slope = _advance(ahead, slope, trend_kind, phi)
            slot = 2 + position[t + lead + 1] if season_kind != NONE else 2
            forecasts[t, lead] = _in_season(ahead, state[slot], season_kind)
    state[0], state[1] = level, trend
    return squares, log_scale, count


@_compiled
def _advance(level: float, trend: float, kind: int, phi: float) -> tuple[float, float]:
    if kind == MULTIPLICATIVE:
        damped = trend if phi == 1 else trend**phi
        return level * damped, damped
    return level + phi * trend, phi * trend


@_compiled
def _in_season(base: float, season: float, kind: int) -> float:
    return base * season if kind == MULTIPLICATIVE else base + season


@_compiled
def kalman(
    values: np.ndarray, ar: np.ndarray, ma: np.ndarray, covariance: np.ndarray, forecasts: np.ndarray
) -> tuple[np.ndarray, float]:
    """Filter an ARMA process in Harvey's form, with unit noise, filling `forecasts`, which is `(time, leads)`.

    `ar` starts at lag 1 and `ma` at lag 0, and both are as long as the state. Returns the standardized errors, NaN in
    gaps and while the start is unknown, and the sum of the logs of their variances.
    """
    size = len(ar)
    # A last entry that stays zero lets every entry take the place of the one before it.
    state, ahead, gain = np.zeros(size + 1), np.zeros(size + 1), np.zeros(size + 1)
    spread = np.zeros((size + 1, size + 1))
    for i in range(size):
        for j in range(size):
            spread[i, j] = covariance[i, j]
    column = np.zeros(size + 1)
    errors = np.full(len(values), np.nan)
    log_variances, variance, deviation, log_variance, settled = 0.0, 1.0, 1.0, 0.0, False
    for t in range(len(values)):
        missing = math.isnan(values[t])
        if missing or not settled:
            variance = max(spread[0, 0], 1.0)
            deviation, log_variance = math.sqrt(variance), math.log(variance)
            for i in range(size):
                column[i] = spread[0, i]
                gain[i] = column[i] / variance
            change = 0.0
            for i in range(size):
                for j in range(i, size):
                    entry = spread[i + 1, j + 1] + ma[i] * ma[j]
                    if missing:
                        entry += ar[i] * (ar[j] * column[0] + column[j + 1]) + ar[j] * column[i + 1]
                    else:
                        entry -= gain[i + 1] * column[j + 1]
                    change += abs(entry - spread[i, j])
                    spread[i, j] = entry
            settled = change < 1e-11 and not missing
        error = 0.0 if missing else values[t] - state[0]
        if not missing and variance < DIFFUSE / 100:
            errors[t] = error / deviation
            log_variances += log_variance
        current = state[0] + error
        for i in range(size):
            state[i] = ar[i] * current + state[i + 1] + gain[i + 1] * error
        for lead in range(forecasts.shape[1]):
            source = state if lead == 0 else ahead
            current = forecasts[t, lead] = source[0]
            for i in range(size):
                ahead[i] = ar[i] * current + source[i + 1]
    return errors, log_variances
