"""A square root for amounts that are often zero, such as rain."""

from torch import Tensor

# What is left of a zero after sums in float32.
_ROUNDING = 1e-6


def root(x: Tensor) -> Tensor:
    """`x.sqrt()`, with a derivative of 0 at zero. An infinite one would turn other inputs' gradients to NaN."""
    is_zero = x < _ROUNDING
    return x.detach().sqrt().where(is_zero, x.masked_fill(is_zero, 1).sqrt())
