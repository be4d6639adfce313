"""The a trous wavelet transform."""

from typing import ClassVar

import torch
from torch import Tensor

from torchhydro.layers._batch import by_rows, check_signal, full_precision
from torchhydro.layers._filters import COMMON_WAVELETS, band_names, delayed, pyramid_reach, scaling_taps, weighted_sum
from torchhydro.layers.base import Layer
from torchhydro.settings import Levels, SearchSpace, Wavelet, checked


class ATrous(Layer):
    """The a trous transform: smooths the past again and again, and gives the differences W1..WJ and the last smooth VJ.

    It reads no later values, and its components add up to the input.

    Args:
        wavelet: The wavelet whose scaling filter does the smoothing.
        levels: The number of detail bands.
    """

    search_space: ClassVar[SearchSpace] = {"wavelet": COMMON_WAVELETS, "levels": {"low": 1, "high": 6}}

    @checked
    def __init__(self, wavelet: Wavelet = "haar", levels: Levels = 4) -> None:
        super().__init__()
        self.wavelet = wavelet
        self.levels = levels
        self._taps = scaling_taps(wavelet)

    @property
    def names(self) -> list[str]:
        return band_names(self.levels, "W", "V")

    @property
    def lookback(self) -> int:
        return pyramid_reach(len(self._taps), self.levels)

    @property
    def shortest(self) -> int:
        return 2**self.levels

    @full_precision
    def forward(self, x: Tensor) -> Tensor:
        check_signal(x)
        return by_rows(self._bands, x, 4 * x.shape[-1])

    def _bands(self, x: Tensor) -> Tensor:
        scaling = x.new_tensor(self._taps)
        details = []
        for level in range(self.levels):
            smoother = weighted_sum(delayed(x, len(scaling), 2**level, periodic=False), scaling)
            details.append(x - smoother)
            x = smoother
        return torch.stack([*details, x], -2)
