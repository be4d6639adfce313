"""Quantiles and scores of ensembles whose size may differ from row to row. A member that is absent is NaN."""

import numpy as np


def ensemble_quantiles(members: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """`(..., probability)` from `(..., member)`, as `np.nanquantile` gives them but many times as fast."""
    ordered, count = np.sort(members, axis=-1), np.count_nonzero(~np.isnan(members), axis=-1, keepdims=True)
    highest = np.maximum(count - 1, 0)
    position = probabilities * highest
    lower = position.astype(int)
    low, high = (np.take_along_axis(ordered, at, axis=-1) for at in (lower, np.minimum(lower + 1, highest)))
    return low + (position - lower) * (high - low)


def ensemble_crps(observed: np.ndarray, members: np.ndarray) -> np.ndarray:
    """`(row,)`: the continuous ranked probability score of `(row, member)` values. For one member it is the error."""
    count = np.count_nonzero(~np.isnan(members), axis=1, keepdims=True)
    levels = (np.arange(members.shape[1]) + 0.5) / count
    excess = observed[:, None] - np.sort(members, axis=1)
    return 2 * np.nansum(excess * (levels - (excess < 0)), axis=1) / count[:, 0]
