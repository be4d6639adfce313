"""Wavelet shrinkage with the universal threshold of Donoho and Johnstone."""

from typing import ClassVar, Literal

import torch
from torch import Tensor, nn

from torchhydro.layers._batch import by_rows, check_signal, full_precision
from torchhydro.layers._filters import COMMON_WAVELETS
from torchhydro.layers._noise import median_size, universal_threshold
from torchhydro.layers.base import Layer
from torchhydro.layers.dwt import analyse, synthesise
from torchhydro.settings import Levels, Positive, SearchSpace, Wavelet, checked


class Denoise(Layer):
    """A filter that removes wavelet details smaller than the universal threshold, sigma sqrt(2 ln n), as noise.

    Its output has the shape of its input.

    Args:
        wavelet: haar, a name by taps (d4, la8, c12) or a PyWavelets name (db2, sym4, coif2).
        levels: The number of detail bands to filter. The smooth component is not changed.
        rule: What happens to details above the threshold. `soft` reduces them by it, and `hard` keeps them unchanged.
            `learnable` is `soft` with a factor for each band that is learnt.
        factor: A multiplier of the threshold; under the learnable rule, its starting value.
        noise: Whether the noise level, sigma = median|detail| / 0.6745, is estimated once from the finest band, or
            separately in each band.
    """

    search_space: ClassVar[SearchSpace] = {
        "wavelet": COMMON_WAVELETS,
        "levels": {"low": 1, "high": 4},
        "factor": {"low": 0.1, "high": 2.0, "log": True},
    }

    @checked
    def __init__(
        self,
        wavelet: Wavelet = "d4",
        levels: Levels = 3,
        rule: Literal["soft", "hard", "learnable"] = "soft",
        factor: Positive = 1.0,
        noise: Literal["finest", "each"] = "finest",
    ) -> None:
        super().__init__()
        self.wavelet = wavelet
        self.levels = levels
        self.rule = rule
        self.factor = factor
        self.noise = noise
        self.log_gain = nn.Parameter(torch.zeros(levels)) if rule == "learnable" else None

    @property
    def shortest(self) -> int:
        return 2**self.levels

    def learnt(self) -> dict[str, Tensor]:
        return {} if self.log_gain is None else {"threshold_factor": self._factors(self.log_gain).detach()}

    @full_precision
    def forward(self, x: Tensor) -> Tensor:
        check_signal(x)
        return by_rows(self._clean, x, 2 * x.shape[-1])

    def _factors(self, like: Tensor) -> Tensor:
        gain = like.new_ones(self.levels) if self.log_gain is None else self.log_gain.to(like.dtype).exp()
        return self.factor * gain

    def _clean(self, rows: Tensor) -> Tensor:
        *details, smooth = analyse(rows, self.wavelet, self.levels, "symmetric")
        sizes = list(map(median_size, details)) if self.noise == "each" else [median_size(details[0])] * self.levels
        factors = self._factors(rows) * (universal_threshold(rows.shape[-1]) / 0.6745)
        kept = [
            self._shrink(detail, size * factor) for detail, size, factor in zip(details, sizes, factors, strict=True)
        ]
        return synthesise([*kept, smooth], self.wavelet, rows.shape[-1])

    def _shrink(self, detail: Tensor, threshold: Tensor) -> Tensor:
        within = detail.abs() < threshold
        return (detail if self.rule == "hard" else detail - detail.sign() * threshold).masked_fill(within, 0)
