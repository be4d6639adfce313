"""The noise level and the universal threshold, which both shrinkage layers start from."""

import math

from torch import Tensor


def median_size(x: Tensor) -> Tensor:
    """The median of |x| over time, as `(..., 1)`; NaN if a value is. Of two middle values it is the mean."""
    size = x.abs()
    return (size.median(-1, keepdim=True).values - (-size).median(-1, keepdim=True).values) / 2


def universal_threshold(steps: int) -> float:
    """About the largest of so many standard normal values."""
    return math.sqrt(2 * math.log(steps))
