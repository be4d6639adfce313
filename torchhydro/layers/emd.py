"""Empirical mode decomposition (Huang and others) and its ensemble form (Wu and Huang)."""

from functools import partial, reduce
from typing import Annotated, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchhydro.layers._batch import CACHED_VALUES, by_rows, check_signal, kernel_can_read, tracked, widened, with_rest
from torchhydro.layers._sifting import FLAT, SETTLED, torch_modes
from torchhydro.layers.base import Layer
from torchhydro.settings import Count, Field, Positive, SearchSpace, Whole, checked


class EMD(Layer):
    """Empirical mode decomposition: oscillations, fastest first, then the rest. Modes that an input lacks are zero.

    The gradient is exact while the extrema stay where they are. When one appears or moves, the output jumps.

    Args:
        modes: The number of modes.
        sifts: The most times that the mean of the envelopes is taken from one mode.
    """

    search_space: ClassVar[SearchSpace] = {"modes": {"low": 2, "high": 7}}

    @checked
    def __init__(self, modes: Annotated[int, Field(ge=1, le=32)] = 5, sifts: Count = 999) -> None:
        super().__init__()
        self.modes = modes
        self.sifts = sifts

    @property
    def names(self) -> list[str]:
        return [*(f"mode{number}" for number in range(1, self.modes + 1)), "rest"]

    @property
    def shortest(self) -> int:
        return 5  # room for three extrema

    def forward(self, x: Tensor) -> Tensor:
        check_signal(x)
        steps = x.shape[-1]
        if x.is_meta:  # sifting depends on values, and there are none
            return x.unsqueeze(-2).repeat_interleave(self.modes + 1, -2)
        noise = self._noise(steps)
        if kernel_can_read(x) and not tracked(x):
            return self._by_kernel(x, noise)
        return by_rows(partial(self._by_torch, noise=noise), x, steps * len(noise))

    def _noise(self, steps: int) -> np.ndarray:
        """`(trial, time)`, in units of an input's range."""
        return np.zeros((1, steps))

    def _by_kernel(self, x: Tensor, noise: np.ndarray) -> Tensor:
        from torchhydro.layers._kernels import decompose
        from torchhydro.layers._kernels.emd import mode_rows

        return decompose(lambda rows: mode_rows(rows, noise, self.modes, self.sifts, SETTLED, FLAT), x, self.modes)

    def _by_torch(self, rows: Tensor, noise: np.ndarray) -> Tensor:
        def summed(x: Tensor, trials: Tensor) -> Tensor:
            spread = (x.amax(-1) - x.amin(-1)).reshape(-1, 1, 1)
            noisy = x.unsqueeze(1) + spread * trials
            return torch_modes(noisy.flatten(0, 1), self.modes, self.sifts).unflatten(0, noisy.shape[:2]).sum(1)

        x = widened(rows)
        groups = x.new_tensor(noise).split(max(1, CACHED_VALUES // x.shape[-1]))
        # Sifting again in the backward pass keeps only one group's sifts in memory.
        total = reduce(torch.add, (checkpoint(summed, x, trials, use_reentrant=False) for trials in groups))
        unknown = ~rows.isfinite().all(-1).reshape(-1, 1, 1)
        return with_rest(rows, (total / len(noise)).masked_fill(unknown, torch.nan))


class EEMD(EMD):
    """Ensemble EMD: the mean modes of the input under many draws of added noise, fastest first, then the rest.

    Every input gets the same draws, so its result depends on the seed alone. The gradient is that of EMD.

    Args:
        modes: The number of modes.
        sifts: The most times that the mean of the envelopes is taken from one mode.
        trials: The number of draws.
        noise: The standard deviation of the noise, as a share of the input's range.
        seed: The seed of the draws.
    """

    search_space: ClassVar[SearchSpace] = {
        "modes": {"low": 2, "high": 7},
        "noise": {"low": 0.005, "high": 0.2, "log": True},
    }

    @checked
    def __init__(
        self,
        modes: Annotated[int, Field(ge=1, le=32)] = 5,
        sifts: Count = 10,
        trials: Annotated[int, Field(ge=1, le=2000)] = 100,
        noise: Positive = 0.05,
        seed: Whole = 0,
    ) -> None:
        super().__init__(modes, sifts)
        self.trials = trials
        self.noise = noise
        self.seed = seed

    def _noise(self, steps: int) -> np.ndarray:
        # NumPy promises never to change RandomState's numbers, and a saved model depends on them.
        return np.random.RandomState(self.seed).normal(0, self.noise, (self.trials, steps))
