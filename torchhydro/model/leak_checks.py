"""Quick experiments that show whether a user's module lets one day's output depend on later days."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

# A rule such as "is this a peak?" shows its look-ahead at some cuts only.
_CUTS = 16


def mixes_rows(forward: Callable[[Tensor], Tensor], rows: Tensor) -> bool:
    """Whether changing some rows of a batch moves the output of the others."""
    halves = slice(len(rows) // 2), slice(len(rows) // 2, None)
    return any(_output_changes(forward, rows, changed, watched) for changed, watched in (halves, halves[::-1]))


def looks_ahead(forward: Callable[[Tensor], Tensor], x: Tensor, cuts: int = _CUTS) -> bool:
    """Whether changing the end of a series moves an earlier output. Time is the last axis of both."""
    places = set(np.linspace(x.shape[-1] // 2, x.shape[-1] - 1, cuts).astype(int).tolist()) - {0}
    return any(_output_changes(forward, x, (..., slice(cut, None)), (..., slice(cut))) for cut in places)


@torch.no_grad()
def _output_changes(forward: Callable[[Tensor], Tensor], x: Tensor, changed: Any, watched: Any) -> bool:
    def output_of(given: Tensor) -> Tensor:
        with torch.random.fork_rng(devices=[]):
            return forward(given)[watched]

    before = output_of(x.clone())
    rounding = 1e-4 * float(before.nan_to_num().abs().max())
    # Far above and far below, so that a largest or a smallest value moves too.
    for sign in (1, -1):
        other = x.clone()
        other[changed] = 2 * other[changed] + sign * (1 + 3 * x.nan_to_num().abs().max())
        if not torch.allclose(before, output_of(other), rtol=0, atol=rounding, equal_nan=True):
            return True
    return False
