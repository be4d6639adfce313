"""The decimated wavelet transform, on ptwt."""

from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchhydro.layers._batch import by_rows, check_signal, full_precision
from torchhydro.layers._filters import COMMON_WAVELETS, band_names
from torchhydro.layers.base import Layer
from torchhydro.settings import Levels, SearchSpace, Wavelet, checked
from torchhydro.utils.wavelet_names import pywavelets_name


def analyse(
    rows: Tensor, wavelet: str, levels: int, boundary: Literal["symmetric", "constant", "zero"]
) -> list[Tensor]:
    """The wavelet coefficients of `(rows, time)`, as a list: the details from finest to coarsest, then the smooth."""
    import ptwt

    return ptwt.wavedec(rows, pywavelets_name(wavelet), level=levels, mode=boundary)[::-1]


def synthesise(bands: list[Tensor], wavelet: str, steps: int) -> Tensor:
    """The `(rows, steps)` signal that has the coefficients `bands`. It undoes `analyse`."""
    import ptwt

    # An odd length comes back with one step of padding at its end.
    return ptwt.waverec(bands[::-1], pywavelets_name(wavelet))[..., :steps]


class DWT(Layer):
    """Multiresolution by the decimated wavelet transform: details D1..DJ and the smooth SJ, which add up to the input.

    Args:
        wavelet: haar, a name by taps (d4, la8, c12) or a PyWavelets name (db2, sym4, coif2).
        levels: The number of details.
        boundary: How to extend the signal: by a mirror image (symmetric), the end value (constant) or zero.
    """

    search_space: ClassVar[SearchSpace] = {"wavelet": COMMON_WAVELETS, "levels": {"low": 1, "high": 5}}

    @checked
    def __init__(
        self,
        wavelet: Wavelet = "d4",
        levels: Levels = 3,
        boundary: Literal["symmetric", "constant", "zero"] = "symmetric",
    ) -> None:
        super().__init__()
        self.wavelet = wavelet
        self.levels = levels
        self.boundary = boundary

    @property
    def names(self) -> list[str]:
        return band_names(self.levels, "D", "S")

    @property
    def shortest(self) -> int:
        return 2**self.levels

    @full_precision
    def forward(self, x: Tensor) -> Tensor:
        check_signal(x)
        return by_rows(self._components, x, x.shape[-1] * (self.levels + 1))

    def _components(self, rows: Tensor) -> Tensor:
        bands = analyse(rows, self.wavelet, self.levels, self.boundary)
        components = []
        for level, band in enumerate(bands):
            # Coarser bands add nothing, so the synthesis can start at this one's level.
            alone = [band if other is band else torch.zeros_like(other) for other in bands[: level + 1]]
            if level < self.levels:
                alone.append(torch.zeros_like(band))
            components.append(synthesise(alone, self.wavelet, rows.shape[-1]))
        return torch.stack(components, 1)
