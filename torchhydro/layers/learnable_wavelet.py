"""A MODWT whose filters are learnt.

Every orthogonal filter of 2K taps is a lattice of K rotations, and every such lattice is an orthogonal filter. Training
moves the angles, so no step can leave the orthogonal filters. The angles sum to pi/4, so details ignore a constant.

Haar is the only orthogonal filter of two taps, and a longer one would delay its details, hiding the newest value from
a forecast. But its details are also the differences of its smooths, and that holds for any taps that sum to 1.
"""

import math
from functools import cache
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchhydro.errors import TorchHydroError
from torchhydro.layers._batch import by_rows, check_signal, full_precision
from torchhydro.layers._filters import delayed, mirror_filter, scaling_taps, weighted_sum
from torchhydro.layers.modwt import MODWT
from torchhydro.settings import Levels, SearchSpace, Wavelet, checked

_HAAR_TAPS = 3


class LearnableWavelet(MODWT):
    """A MODWT whose filters are learnt. Each level has its own filter, which starts as the named wavelet's.

    A config's defaults differ from this constructor's: it starts from Haar, as the fixed default layer is.

    Args:
        wavelet: The wavelet to start from. Haar's components keep adding up to the input; the others stay orthogonal.
        levels: The number of detail bands. In a config, `default` is as many as the fixed Haar layer gets.
        boundary: What comes before the first step: the end of the signal (periodic) or its first value (causal).
    """

    search_space: ClassVar[SearchSpace] = {"levels": {"low": 1, "high": 4}}

    @checked
    def __init__(
        self,
        wavelet: Wavelet = "d4",
        levels: Levels | Literal["default"] = 4,
        boundary: Literal["periodic", "causal"] = "periodic",
    ) -> None:
        super().__init__(wavelet, 4 if levels == "default" else levels, boundary)
        self._from_haar = len(self._taps) == 2
        if self._from_haar:
            self._taps += (0.0,) * (_HAAR_TAPS - 2)
            self.shift = nn.Parameter(torch.zeros(self.levels, _HAAR_TAPS))
            return
        self._start = _angles_of(self._taps)
        start = _lattice(torch.tensor(self._start, dtype=torch.float64, device="cpu"))
        if (start - start.new_tensor(self._taps)).abs().max() > 1e-9:
            raise TorchHydroError(f"The {len(self._taps)} taps of '{wavelet}' are too many to learn. Use 36 or fewer.")
        self.turn = nn.Parameter(torch.zeros(self.levels, len(self._start)))

    @property
    def additive(self) -> bool:
        return self._from_haar

    @full_precision
    def inverse(self, coefficients: Tensor) -> Tensor:
        x = super().inverse(coefficients)  # which also checks their shape
        return coefficients.sum(-2) if self._from_haar else x

    def learnt(self) -> dict[str, Tensor]:
        filters = self._scaling(next(self.parameters())).detach()
        return {f"scaling_filter_{level}": taps for level, taps in enumerate(filters, 1)}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # Weights of an earlier release's Haar are the angle of an orthogonal filter with four taps.
        if self._from_haar and f"{prefix}turn" in state_dict:
            self._from_haar, self._taps = False, (0.5, 0.5, 0.0, 0.0)
            self._start, self.turn = _angles_of(self._taps), nn.Parameter(self.shift.new_zeros(self.levels, 1))
            del self.shift
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _scaling(self, like: Tensor) -> Tensor:
        if self._from_haar:
            shift = self.shift.to(like.dtype)
            return like.new_tensor(self._taps) + shift - shift.mean(-1, keepdim=True)
        return _lattice(like.new_tensor(self._start) + self.turn.to(like.dtype))

    def _transform(self, x: Tensor, periodic: bool) -> Tensor:
        if not self._from_haar:
            return super()._transform(x, periodic)
        check_signal(x)
        return by_rows(lambda rows: _differences_of_smooths(rows, self._scaling(x), periodic), x, 4 * x.shape[-1])


def turn_from_d4_to_haar() -> float:
    """The angle that takes d4 to Haar's two taps followed by two zeros."""
    return _angles_of((0.5, 0.5, 0.0, 0.0))[0] - _angles_of(scaling_taps("d4"))[0]


def _differences_of_smooths(x: Tensor, scaling: Tensor, periodic: bool) -> Tensor:
    """The a trous transform of `(rows, time)` with the `(level, tap)` filters `scaling`."""
    details = []
    for level, taps in enumerate(scaling):
        smooth = weighted_sum(delayed(x, len(taps), 2**level, periodic), taps)
        details.append(x - smooth)
        x = smooth
    return torch.stack([*details, x], -2)


def _lattice(angles: Tensor) -> Tensor:
    """The `(..., 2K)` taps of the orthogonal scaling filter that has these `(..., K - 1)` free angles."""
    first = math.pi / 4 - angles.sum(-1, keepdim=True)
    taps = torch.cat([first.cos(), first.sin()], -1) / math.sqrt(2)
    for angle in angles.split(1, -1):
        taps = angle.cos() * pad(taps, (0, 2)) - angle.sin() * pad(mirror_filter(taps), (2, 0))
    return taps


@cache
def _angles_of(scaling: tuple[float, ...]) -> tuple[float, ...]:
    """The free angles of the filter `scaling`, which undoes `_lattice`. Each rotation clears the last two taps."""
    taps = torch.tensor(scaling, dtype=torch.float64, device="cpu")
    angles: list[float] = []
    while len(taps) > 2:
        head, second, *_, next_to_last, last = taps.tolist()
        # Both pairs give the same angle; the larger gives it more exactly.
        angle = math.atan2(*max((last, head), (-next_to_last, second), key=lambda pair: math.hypot(*pair)))
        taps = (math.cos(angle) * taps + math.sin(angle) * mirror_filter(taps))[:-2]
        angles.insert(0, angle)
    return tuple(angles)
