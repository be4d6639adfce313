"""Helpers for a layer's input: checking it, choosing its precision, and processing it in pieces of bounded size."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchhydro.errors import TorchHydroError

# Working values per piece: few enough to stay in the processor's cache, enough to hide the cost of a call.
CACHED_VALUES = 2**18
KERNEL_DEVICE = "cpu"

_Method = TypeVar("_Method", bound=Callable[..., Tensor])


def full_precision(method: _Method) -> _Method:
    """Run a layer's method outside autocast, on float32 in place of any half-precision tensor that autocast made.

    Components are small differences between large values, which half precision would round away.
    """

    def as_float32(value: Any) -> Any:
        return value.float() if isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16) else value

    @wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Tensor:
        x = next((value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)), None)
        if x is None or x.is_meta or not torch.is_autocast_enabled(x.device.type):
            return method(*args, **kwargs)
        with torch.autocast(x.device.type, enabled=False):
            return method(*map(as_float32, args), **{name: as_float32(value) for name, value in kwargs.items()})

    return cast(_Method, wrapper)


def check_signal(x: Tensor) -> None:
    """Refuse anything but a float32 or float64 tensor of shape `(..., time)`."""
    if not isinstance(x, Tensor):
        raise TorchHydroError(f"A layer takes a torch tensor, not {type(x).__name__}. Pass torch.as_tensor(values).")
    if x.dtype not in (torch.float32, torch.float64):
        raise TorchHydroError(f"A layer takes float32 or float64 values, not {x.dtype}. Pass x.double().")
    if x.dim() == 0 or x.shape[-1] == 0:
        raise TorchHydroError(f"A layer takes (..., time) with at least one step, not the shape {tuple(x.shape)}.")


def tracked(*tensors: Tensor) -> bool:
    """Whether autograd is recording operations on any of `tensors`."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def differentiated(x: Tensor) -> bool:
    """Whether a derivative by `x` may be asked for: by autograd, in forward mode, or by `torch.func`."""
    return tracked(x) or torch._C._are_functorch_transforms_active() or unpack_dual(x).tangent is not None


def by_rows(transform: Callable[[Tensor], Tensor], x: Tensor, values_per_row: int) -> Tensor:
    """Apply `transform`, which takes `(rows, time)`, to `x` of shape `(..., time)`, a few rows at a time.

    `values_per_row` is roughly how many working values it needs for one row, which sets the number of rows at a time.
    """
    rows = x.reshape(-1, x.shape[-1])
    step = max(1, CACHED_VALUES * (1 if x.is_cpu else 64) // values_per_row)
    # An exported graph must hold no decision on the batch size.
    if torch.compiler.is_compiling() or x.is_meta or 0 < len(rows) <= step:
        out = transform(rows)
    elif len(rows) == 0:  # the FFT refuses an empty batch
        out = transform(torch.cat([rows, rows.new_zeros(1, x.shape[-1])]))[:0]
    elif (first := transform(rows[:step])).requires_grad:
        out = torch.cat([first, *map(transform, rows[step:].split(step))])
    else:
        out = first.new_empty(len(rows), *first.shape[1:])
        out[:step] = first
        for start in range(step, len(rows), step):
            out[start : start + step] = transform(rows[start : start + step])
    return out.reshape(*x.shape[:-1], *out.shape[1:])


def kernel_can_read(x: Tensor) -> bool:
    """Whether a compiled kernel can be used on `x`: it is on the CPU, and torch is not tracing or transforming it."""
    recording = torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active()
    recording = recording or torch._C._functorch.is_legacy_batchedtensor(x)  # under `is_grads_batched`
    return x.device.type == KERNEL_DEVICE and not recording and unpack_dual(x).tangent is None


def widened(x: Tensor) -> Tensor:
    """`x` in float64, unless it is on Apple's GPU, which has no such type."""
    return x if x.is_mps else x.double()


def with_rest(x: Tensor, components: Tensor) -> Tensor:
    """Append to `components`, `(..., component, time)`, a last one that makes them add up to `x`, in its dtype."""
    components = components.to(x.dtype)
    return torch.cat([components, (x - components.sum(-2)).unsqueeze(-2)], -2)
