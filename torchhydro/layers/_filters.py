"""Wavelet filters, and the undecimated pyramid that applies them."""

import math
from functools import cache

import torch
from torch import Tensor

from torchhydro.wavelet_names import pywavelets_name

COMMON_WAVELETS = ["haar", "d4", "d6", "d8", "la8", "c6", "c12"]


@cache
def scaling_taps(wavelet: str) -> tuple[float, ...]:
    """The MODWT scaling filter, which sums to one. Python floats, so that no change of dtype can round them."""
    import pywt

    name = pywavelets_name(wavelet)
    bank = pywt.Wavelet(name)
    # Percival and Walden list coiflets and the least asymmetric filters of 8, 12, 16... taps the other way round.
    backwards = name.startswith("coif") or (name.startswith("sym") and bank.dec_len > 4 and bank.dec_len % 4 == 0)
    return tuple(tap / math.sqrt(2) for tap in (bank.dec_lo if backwards else bank.rec_lo))


def mirror_filter(scaling: Tensor) -> Tensor:
    """The wavelet filter h[l] = (-1)^l g[L-1-l]."""
    return scaling.flip(0) * (1 - 2 * (torch.arange(len(scaling), device=scaling.device) % 2))


def band_names(levels: int, detail: str, smooth: str) -> list[str]:
    return [*(f"{detail}{level}" for level in range(1, levels + 1)), f"{smooth}{levels}"]


def pyramid_reach(taps: int, levels: int) -> int:
    return (2**levels - 1) * (taps - 1)


def delayed(x: Tensor, taps: int, spacing: int, periodic: bool) -> list[Tensor]:
    """`x[t - spacing * l]` for each tap l. Before its start a signal wraps round, or else holds its first value."""
    steps = x.shape[-1]
    lags = [spacing * tap % steps if periodic else min(spacing * tap, steps) for tap in range(taps)]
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


def pyramid(x: Tensor, scaling: Tensor, levels: int, periodic: bool) -> Tensor:
    """MODWT coefficients by direct sums."""
    wavelet = mirror_filter(scaling)
    bands = []
    for level in range(levels):
        past = delayed(x, len(scaling), 2**level, periodic)
        bands.append(weighted_sum(past, wavelet))
        x = weighted_sum(past, scaling)
    return torch.stack([*bands, x], -2)


def inverse_pyramid(bands: Tensor, scaling: Tensor) -> Tensor:
    """The signal that has these periodic MODWT coefficients."""
    wavelet = mirror_filter(scaling)
    *details, smooth = bands.unbind(-2)
    for level, detail in reversed(list(enumerate(details))):
        smooth = weighted_sum(delayed(smooth, len(scaling), -(2**level), True), scaling)
        smooth = smooth + weighted_sum(delayed(detail, len(scaling), -(2**level), True), wavelet)
    return smooth
