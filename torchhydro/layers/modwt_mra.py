"""The multiresolution analysis that belongs to the MODWT."""

from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from torchhydro.layers._batch import by_rows, check_signal, full_precision
from torchhydro.layers._filters import COMMON_WAVELETS, band_names, scaling_taps
from torchhydro.layers.base import Layer
from torchhydro.settings import Levels, SearchSpace, Wavelet, checked


class MODWTMRA(Layer):
    """The MODWT's multiresolution analysis: details D1..DJ and a smooth SJ, which add up to the input without delay.

    Each value is computed from both earlier and later steps of the window.

    Args:
        wavelet: haar, a name by taps (d4, la8, c12) or a PyWavelets name (db2, sym4, coif2).
        levels: The number of details.
        boundary: How to extend the signal: by its other end (periodic) or by a mirror image (symmetric).
    """

    search_space: ClassVar[SearchSpace] = {"wavelet": COMMON_WAVELETS, "levels": {"low": 1, "high": 6}}

    @checked
    def __init__(
        self, wavelet: Wavelet = "haar", levels: Levels = 4, boundary: Literal["periodic", "symmetric"] = "periodic"
    ) -> None:
        super().__init__()
        self.wavelet = wavelet
        self.levels = levels
        self.boundary = boundary
        self._taps = scaling_taps(wavelet)

    @property
    def names(self) -> list[str]:
        return band_names(self.levels, "D", "S")

    @property
    def shortest(self) -> int:
        return 2**self.levels

    @full_precision
    def forward(self, x: Tensor) -> Tensor:
        check_signal(x)
        steps = x.shape[-1]
        period = steps if self.boundary == "periodic" else 2 * steps
        gains = torch.tensor(_squared_gains(self._taps, self.levels, period), dtype=x.dtype).to(x.device)

        def split(rows: Tensor) -> Tensor:
            cycle = rows if period == steps else torch.cat([rows, rows.flip(-1)], -1)
            return torch.fft.irfft(torch.fft.rfft(cycle).unsqueeze(1) * gains, period)[..., :steps]

        return by_rows(split, x, period * (self.levels + 1))


@lru_cache(maxsize=8)
def _squared_gains(taps: tuple[float, ...], levels: int, period: int) -> np.ndarray:
    """The `(component, frequency)` gains of each band's filter followed by its reverse, on a cycle of `period`
    steps."""
    low = np.abs(np.fft.fft(np.bincount(np.arange(len(taps)) % period, taps, period))) ** 2
    bins = np.arange(period // 2 + 1)
    smooths = np.cumprod([np.ones(len(bins)), *(low[(bins << level) % period] for level in range(levels))], axis=0)
    return np.vstack([smooths[:-1] - smooths[1:], smooths[-1]])
