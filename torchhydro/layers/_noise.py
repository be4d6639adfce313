"""The noise level and the universal threshold, which both shrinkage layers start from."""

import math

from torch import Tensor


def median_size(x: Tensor) -> Tensor:
    """The median of |x| over time, as `(..., 1)`: the mean of the two middle values, or NaN if any value is NaN."""
    size = x.abs()
    return (size.median(-1, keepdim=True).values - (-size).median(-1, keepdim=True).values) / 2


def universal_threshold(steps: int) -> float:
    """sqrt(2 ln n), which is about the largest of n = `steps` standard normal values."""
    return math.sqrt(2 * math.log(steps))
