"""The MODWT pyramid and its gradient. The pyramid rounds exactly as torch's does, so either may serve a window.

A level's input lies in the second half of a padded row, after what comes before its first step.
"""

import numpy as np

from torchhydro.layers._kernels import compiled
from torchhydro.layers._kernels.vectors import fold, load, repeat, store

_WIDTH = 16


@compiled(inner=True)
def _copy(target: np.ndarray, source: np.ndarray, length: int) -> None:
    for t in range(length):
        target[t] = source[t]


@compiled(inner=True)
def _climb(
    padded: np.ndarray,
    lags: np.ndarray,
    filters: np.ndarray,
    periodic: bool,
    steps: int,
    smooth: np.ndarray,
    detail: np.ndarray,
) -> None:
    """One level. It writes whole vectors, so both outputs need room beyond their last step."""
    margin = 0
    for tap in range(len(lags)):
        margin = max(margin, lags[tap])
    before, end, first = padded[steps - margin :], padded[2 * steps - margin :], padded[steps]
    for t in range(margin):
        before[t] = end[t] if periodic else first
    for t in range(0, steps, _WIDTH):
        values = load(padded, steps + t, _WIDTH)
        low, high = values * filters[0, 0], values * filters[1, 0]
        for tap in range(1, len(lags)):
            values = load(padded, steps + t - lags[tap], _WIDTH)
            low, high = low + values * filters[0, tap], high + values * filters[1, tap]
        store(smooth, t, low)
        store(detail, t, high)


@compiled()
def pyramid_rows(x: np.ndarray, out: np.ndarray, filters: np.ndarray, lags: np.ndarray, periodic: bool) -> None:
    """`filters` is `(level, scaling or wavelet, tap)`, and `lags` is `(level, tap)`."""
    steps = x.shape[1]
    room = np.zeros((3, 2 * steps + _WIDTH), x.dtype)
    for row in range(len(x)):
        source, smooth, spare = room[0], room[1], room[2]
        _copy(source[steps:], x[row], steps)
        for level in range(len(lags)):
            # Less than a row may spill into the next band, which is yet to be written.
            detail = out[row, level] if steps >= _WIDTH else spare
            _climb(source, lags[level], filters[level], periodic, steps, smooth[steps:], detail)
            if steps < _WIDTH:
                _copy(out[row, level], spare, steps)
            source, smooth = smooth, source
        _copy(out[row, len(lags)], source[steps:], steps)


@compiled(fuse=True, inner=True)
def _descend(
    by_bands: np.ndarray, lags: np.ndarray, filters: np.ndarray, periodic: bool, steps: int, by_source: np.ndarray
) -> None:
    """The transpose of `_climb`. `by_bands` has the smooth and the detail, each followed by room for as many steps."""
    by_smooth, by_detail, margin = by_bands[0], by_bands[1], 0
    for tap in range(len(lags)):
        margin = max(margin, lags[tap])
    if periodic:
        _copy(by_smooth[steps:], by_smooth, margin)
        _copy(by_detail[steps:], by_detail, margin)
    for t in range(0, steps, _WIDTH):
        low, high = load(by_smooth, t, _WIDTH) * filters[0, 0], load(by_detail, t, _WIDTH) * filters[1, 0]
        for tap in range(1, len(lags)):
            low += load(by_smooth, t + lags[tap], _WIDTH) * filters[0, tap]
            high += load(by_detail, t + lags[tap], _WIDTH) * filters[1, tap]
        store(by_source, t, low + high)
    if not periodic:  # the first value also stood for all before it
        smooths = details = first = 0.0
        for tap in range(1, len(lags)):
            for t in range(lags[tap - 1], lags[tap]):
                smooths, details = smooths + by_smooth[t], details + by_detail[t]
            first += smooths * filters[0, tap] + details * filters[1, tap]
        by_source[0] += first


@compiled(reorder=True, inner=True)
def _correlate(padded: np.ndarray, by_bands: np.ndarray, lags: np.ndarray, steps: int, by_filters: np.ndarray) -> None:
    """The derivative by one level's filters."""
    whole = steps - steps % _WIDTH
    for tap in range(len(lags)):
        delayed, by_smooth, by_detail = padded[steps - lags[tap] :], by_bands[0], by_bands[1]
        low = high = repeat(padded.dtype.type(0), _WIDTH)
        for t in range(0, whole, _WIDTH):
            low += load(delayed, t, _WIDTH) * load(by_smooth, t, _WIDTH)
            high += load(delayed, t, _WIDTH) * load(by_detail, t, _WIDTH)
        by_filters[0, tap], by_filters[1, tap] = fold(low, 1), fold(high, 1)
        for t in range(whole, steps):
            by_filters[0, tap] += delayed[t] * by_smooth[t]
            by_filters[1, tap] += delayed[t] * by_detail[t]


@compiled()
def gradient_rows(
    x: np.ndarray,
    by_out: np.ndarray,
    by_x: np.ndarray,
    by_filters: np.ndarray,
    filters: np.ndarray,
    lags: np.ndarray,
    periodic: bool,
) -> None:
    """The derivative of the loss by x, and by each row's filters unless `by_filters` has no room for it."""
    steps, levels = x.shape[1], len(lags)
    room = np.zeros((levels + 4, 2 * steps + _WIDTH), x.dtype)
    by_bands, spare, sources = room[:2], room[2], room[3:]
    for row in range(len(x)):
        if by_filters.size:
            _copy(sources[0, steps:], x[row], steps)
            for level in range(levels):
                _climb(sources[level], lags[level], filters[level], periodic, steps, sources[level + 1, steps:], spare)
        _copy(by_bands[0], by_out[row, levels], steps)
        for level in range(levels - 1, -1, -1):
            _copy(by_bands[1], by_out[row, level], steps)
            if by_filters.size:
                _correlate(sources[level], by_bands, lags[level], steps, by_filters[row, level])
            _descend(by_bands, lags[level], filters[level], periodic, steps, spare)
            _copy(by_bands[0] if level else by_x[row], spare, steps)
