"""A tensor that NumPy code can compute with, so that an exported program runs the very formulas that `predict` does."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.lib.mixins import NDArrayOperatorsMixin
from torch import Tensor

from torchhydro.layers._roots import root

# Any other NumPy function is the torch function of the same name.
_RENAMED: dict[str, Callable[..., Any]] = {
    "sqrt": root,
    "power": torch.pow,
    "equal": torch.eq,
    "broadcast_arrays": torch.broadcast_tensors,
    "maximum.accumulate": lambda x, axis: x.cummax(axis).values,
    "minimum.accumulate": lambda x, axis: x.cummin(axis).values,
}


class Traced(NDArrayOperatorsMixin):
    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        operands = [torch.tensor(x, dtype=torch.float64) if isinstance(x, int | float) else x for x in inputs]
        return _call(ufunc.__name__ + ("" if method == "__call__" else f".{method}"), operands, options)

    def __array_function__(self, function: Callable[..., Any], types: Any, inputs: Any, options: Any) -> Any:
        return _call(function.__name__, inputs, options)

    @property
    def shape(self) -> torch.Size:
        return self.tensor.shape

    def __getitem__(self, index: Any) -> "Traced":
        return Traced(self.tensor[index])

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """Methods such as `sum` and `clip`."""
        if name.startswith("_"):
            raise AttributeError(name)
        return lambda *inputs, **options: _call(name, [self, *inputs], options)


def untraced(array: Any) -> Tensor:
    """The tensor of a `Traced` that has passed for a NumPy array."""
    return array.tensor


def _call(name: str, inputs: Any, options: dict[str, Any]) -> Any:
    result = (_RENAMED.get(name) or getattr(torch, name))(*map(_unwrapped, inputs), **options)
    return Traced(result) if isinstance(result, Tensor) else [Traced(part) for part in result]


def _unwrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_unwrapped(part) for part in value]
    if isinstance(value, np.ndarray):
        return torch.tensor(value)
    return value.tensor if isinstance(value, Traced) else value
