"""Wavelet filters, and the undecimated pyramid that applies them."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchhydro.layers._batch import by_rows, kernel_can_read, tracked
from torchhydro.layers._gradients import Compiled, Versions
from torchhydro.utils.wavelet_names import pywavelets_name

COMMON_WAVELETS = ["haar", "d4", "d6", "d8", "la8", "c6", "c12"]
# Below this many values torch is done before numba has loaded. Training makes so many calls that loading is worth it.
_WORTH_A_KERNEL, _WORTH_A_KERNEL_IN_TRAINING = 2**19, 2**12


@cache
def scaling_taps(wavelet: str) -> tuple[float, ...]:
    """The taps of the MODWT scaling filter, which add up to 1. As Python floats, they are not rounded by `.half()`."""
    import pywt

    name = pywavelets_name(wavelet)
    bank = pywt.Wavelet(name)
    # Percival and Walden list coiflets and the least asymmetric filters of 8, 12, 16... taps the other way round.
    backwards = name.startswith("coif") or (name.startswith("sym") and bank.dec_len > 4 and bank.dec_len % 4 == 0)
    return tuple(tap / math.sqrt(2) for tap in (bank.dec_lo if backwards else bank.rec_lo))


def mirror_filter(scaling: Tensor) -> Tensor:
    """The wavelet filter h[l] = (-1)^l g[L-1-l]."""
    return scaling.flip(-1) * (1 - 2 * (torch.arange(scaling.shape[-1], device=scaling.device) % 2))


def band_names(levels: int, detail: str, smooth: str) -> list[str]:
    """The names of a wavelet layer's components, such as W1, W2, V2 for the prefixes "W" and "V"."""
    return [*(f"{detail}{level}" for level in range(1, levels + 1)), f"{smooth}{levels}"]


def pyramid_reach(taps: int, levels: int) -> int:
    """How many earlier steps the MODWT reads, with this many `levels` of a filter with this many `taps`."""
    return (2**levels - 1) * (taps - 1)


def _lags(taps: int, spacing: int, steps: int, periodic: bool) -> list[int]:
    return [spacing * tap % steps if periodic else min(spacing * tap, steps) for tap in range(taps)]


def delayed(x: Tensor, taps: int, spacing: int, periodic: bool) -> list[Tensor]:
    """`x[..., t - spacing * l]` for each tap l, as tensors of the shape of `x`.

    Before its start, a `periodic` signal wraps round. Any other repeats its first value.
    """
    steps = x.shape[-1]
    lags = _lags(taps, spacing, steps, periodic)
    margin = max(lags)
    before = x[..., steps - margin :] if periodic else x[..., :1].expand(*x.shape[:-1], margin)
    padded = torch.cat([before, x], -1)
    return [padded[..., margin - lag : margin - lag + steps] for lag in lags]


def weighted_sum(terms: list[Tensor], weights: Tensor) -> Tensor:
    # A product and then a sum, never fused, round alike wherever a value lies in the record or the batch.
    first, *others = weights.unbind()
    total = terms[0] * first
    for term, weight in zip(terms[1:], others, strict=True):
        total += term * weight
    return total


def torch_pyramid(x: Tensor, scaling: Tensor, periodic: bool) -> Tensor:
    """`pyramid` in torch operations, which work on any device and can be differentiated in any way."""
    bands = []
    for level, (low, high) in enumerate(zip(scaling, mirror_filter(scaling), strict=True)):
        past = delayed(x, len(low), 2**level, periodic)
        bands.append(weighted_sum(past, high))
        x = weighted_sum(past, low)
    return torch.stack([*bands, x], -2)


def _kernel_settings(scaling: Tensor, steps: int, periodic: bool) -> tuple[np.ndarray, np.ndarray, bool]:
    filters = torch.stack([scaling, mirror_filter(scaling)], 1).detach().numpy()
    return (
        filters,
        np.array([_lags(scaling.shape[1], 2**level, steps, periodic) for level in range(len(scaling))]),
        periodic,
    )


def kernel_pyramid(x: Tensor, scaling: Tensor, periodic: bool) -> Tensor:
    """`pyramid` by the compiled kernel, for the CPU."""
    from torchhydro.layers._kernels import array, share_rows
    from torchhydro.layers._kernels.pyramid import pyramid_rows

    rows = array(x.reshape(-1, x.shape[-1]))
    out = np.empty((len(rows), len(scaling) + 1, x.shape[-1]), rows.dtype)
    share_rows(pyramid_rows, [rows, out], *_kernel_settings(scaling, x.shape[-1], periodic))
    return torch.from_numpy(out.reshape(*x.shape[:-1], *out.shape[1:]))


def _kernel_gradient(
    by_output: Tensor, wanted: Sequence[bool], x: Tensor, scaling: Tensor, periodic: bool
) -> list[Tensor | None]:
    """The gradients by `x` and by `scaling`, by the compiled kernel. See `Versions.gradient`."""
    from torchhydro.layers._kernels import array, share_rows
    from torchhydro.layers._kernels.pyramid import gradient_rows

    rows, by_bands = array(x.reshape(-1, x.shape[-1])), array(by_output.reshape(-1, *by_output.shape[-2:]))
    by_x = np.empty_like(rows)
    by_filters = np.empty((len(rows), len(scaling) if wanted[1] else 0, 2, scaling.shape[1]), rows.dtype)
    share_rows(gradient_rows, [rows, by_bands, by_x, by_filters], *_kernel_settings(scaling, x.shape[-1], periodic))
    by_low, by_high = torch.from_numpy(by_filters).sum(0).unbind(1)
    # The transpose of mirroring a filter of even length is its negative.
    return [torch.from_numpy(by_x.reshape(x.shape)), by_low - mirror_filter(by_high) if wanted[1] else None]


def pyramid(x: Tensor, scaling: Tensor, periodic: bool) -> Tensor:
    """The `(..., level + 1, time)` MODWT coefficients of `(..., time)`, with the `(level, tap)` filters `scaling`."""
    least = _WORTH_A_KERNEL_IN_TRAINING if tracked(x, scaling) else _WORTH_A_KERNEL
    if kernel_can_read(x) and kernel_can_read(scaling) and x.numel() >= least:
        versions = Versions(torch_pyramid, kernel_pyramid, _kernel_gradient)
        return Compiled.apply(versions.given(periodic=periodic), x, scaling)
    return by_rows(lambda rows: torch_pyramid(rows, scaling, periodic), x, 4 * x.shape[-1])


def inverse_pyramid(bands: Tensor, scaling: Tensor) -> Tensor:
    """The `(..., time)` signal whose periodic MODWT coefficients are `bands`, `(..., level + 1, time)`."""
    *details, smooth = bands.unbind(-2)
    for level, low in reversed(list(enumerate(scaling))):
        smooth = weighted_sum(delayed(smooth, len(low), -(2**level), True), low)
        smooth = smooth + weighted_sum(delayed(details[level], len(low), -(2**level), True), mirror_filter(low))
    return smooth
