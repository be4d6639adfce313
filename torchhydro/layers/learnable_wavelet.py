"""A MODWT whose filters are learnt.

Every orthogonal filter of 2K taps is a lattice of K rotations, and every such lattice is an orthogonal filter. Training
moves the angles, so no step can leave the orthogonal filters. The angles sum to pi/4, so details ignore a constant.
"""

import math
from functools import cache
from typing import ClassVar, Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchhydro.errors import TorchHydroError
from torchhydro.layers._filters import mirror_filter
from torchhydro.layers.modwt import MODWT
from torchhydro.settings import Levels, SearchSpace, Wavelet, checked


class LearnableWavelet(MODWT):
    """MODWT coefficients from one filter per level, which starts as a named wavelet and stays orthogonal as it trains.

    Args:
        wavelet: The wavelet to start from. Haar has no freedom, so it gets two more taps, which delay its details.
        levels: The number of detail bands.
        boundary: What comes before the first step: the end of the signal (periodic) or its first value (causal).
    """

    search_space: ClassVar[SearchSpace] = {"wavelet": ["haar", "d4", "d6", "la8"], "levels": {"low": 1, "high": 5}}

    @checked
    def __init__(
        self, wavelet: Wavelet = "d4", levels: Levels = 4, boundary: Literal["periodic", "causal"] = "periodic"
    ) -> None:
        super().__init__(wavelet, levels, boundary)
        if len(self._taps) == 2:
            self._taps += (0.0, 0.0)
        self._start = _angles_of(self._taps)
        start = _lattice(torch.tensor(self._start, dtype=torch.float64, device="cpu"))
        if (start - start.new_tensor(self._taps)).abs().max() > 1e-9:
            raise TorchHydroError(f"The {len(self._taps)} taps of '{wavelet}' are too many to learn. Use 36 or fewer.")
        self.turn = nn.Parameter(torch.zeros(levels, len(self._start)))

    def learnt(self) -> dict[str, Tensor]:
        filters = self._scaling(self.turn).detach()
        return {f"scaling_filter_{level}": taps for level, taps in enumerate(filters, 1)}

    def _scaling(self, like: Tensor) -> Tensor:
        return _lattice(like.new_tensor(self._start) + self.turn.to(like.dtype))


def _lattice(angles: Tensor) -> Tensor:
    """`(..., K - 1)` free angles to a scaling filter of `(..., 2K)` taps."""
    first = math.pi / 4 - angles.sum(-1, keepdim=True)
    taps = torch.cat([first.cos(), first.sin()], -1) / math.sqrt(2)
    for angle in angles.split(1, -1):
        taps = angle.cos() * pad(taps, (0, 2)) - angle.sin() * pad(mirror_filter(taps), (2, 0))
    return taps


@cache
def _angles_of(scaling: tuple[float, ...]) -> tuple[float, ...]:
    """Undo the lattice: each rotation in turn is the one that clears the last two taps."""
    taps = torch.tensor(scaling, dtype=torch.float64, device="cpu")
    angles: list[float] = []
    while len(taps) > 2:
        head, second, *_, next_to_last, last = taps.tolist()
        # Both pairs give the same angle; the larger gives it more exactly.
        angle = math.atan2(*max((last, head), (-next_to_last, second), key=lambda pair: math.hypot(*pair)))
        taps = (math.cos(angle) * taps + math.sin(angle) * mirror_filter(taps))[:-2]
        angles.insert(0, angle)
    return tuple(angles)
