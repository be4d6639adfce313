"""The maximal overlap discrete wavelet transform."""

from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchhydro.errors import TorchHydroError
from torchhydro.layers._batch import check_signal, full_precision
from torchhydro.layers._filters import (
    COMMON_WAVELETS,
    band_names,
    inverse_pyramid,
    pyramid,
    pyramid_reach,
    scaling_taps,
)
from torchhydro.layers.base import Layer
from torchhydro.settings import Levels, SearchSpace, Wavelet, checked


class MODWT(Layer):
    """The maximal overlap discrete wavelet transform: detail coefficients W1..WJ, from quick to slow, and a smooth VJ.

    Each is a weighted sum of the present and earlier values.

    Args:
        wavelet: haar, a name by taps (d4, la8, c12) or a PyWavelets name (db2, sym4, coif2).
        levels: The number of detail bands; band j holds periods of 2^j to 2^(j+1) steps.
        boundary: What comes before the first step: the end of the signal (periodic) or its first value (causal).
    """

    search_space: ClassVar[SearchSpace] = {"wavelet": COMMON_WAVELETS, "levels": {"low": 1, "high": 6}}

    @checked
    def __init__(
        self, wavelet: Wavelet = "haar", levels: Levels = 4, boundary: Literal["periodic", "causal"] = "periodic"
    ) -> None:
        super().__init__()
        self.wavelet = wavelet
        self.levels = levels
        self.boundary = boundary
        self._taps = scaling_taps(wavelet)

    @property
    def names(self) -> list[str]:
        return band_names(self.levels, "W", "V")

    @property
    def additive(self) -> bool:
        return len(self._taps) == 2

    @property
    def lookback(self) -> int:
        return pyramid_reach(len(self._taps), self.levels)

    @property
    def shortest(self) -> int:
        return 2**self.levels

    @full_precision
    def forward(self, x: Tensor) -> Tensor:
        return self._transform(x, periodic=self.boundary == "periodic")

    @full_precision
    def stream(self, x: Tensor) -> Tensor:
        return self._transform(x, periodic=False)

    @full_precision
    def inverse(self, coefficients: Tensor) -> Tensor:
        """Rebuild the `(..., time)` signal from its `(..., component, time)` coefficients.

        Under the causal boundary the last `lookback` steps are NaN, except for Haar: they need later coefficients.
        """
        check_signal(coefficients)
        if coefficients.dim() < 2 or coefficients.shape[-2] != self.levels + 1:
            raise TorchHydroError(
                f"The inverse of {self.levels} levels takes (..., {self.levels + 1}, time), as the layer returns, "
                f"not the shape {tuple(coefficients.shape)}."
            )
        if self.boundary == "causal" and self.additive:
            return coefficients.sum(-2)
        x = inverse_pyramid(coefficients, self._scaling(coefficients))
        if self.boundary == "causal":
            x = x.masked_fill(torch.arange(x.shape[-1], device=x.device) >= x.shape[-1] - self.lookback, torch.nan)
        return x

    def _scaling(self, like: Tensor) -> Tensor:
        """The `(level, tap)` scaling filters, with the dtype and device of `like`."""
        return like.new_tensor([self._taps] * self.levels)

    def _transform(self, x: Tensor, periodic: bool) -> Tensor:
        check_signal(x)
        return pyramid(x, self._scaling(x), periodic)
