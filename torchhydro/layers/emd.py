"""Empirical mode decomposition (Huang and others) and its ensemble form (Wu and Huang)."""

from functools import partial
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchhydro.layers._batch import by_rows, check_signal, kernel_can_read, tracked, widened, with_rest
from torchhydro.layers._sifting import FLAT, SETTLED, torch_mean_modes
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
        return by_rows(partial(self._with_gradient, noise=noise), x, noise.size)

    def _noise(self, steps: int) -> np.ndarray:
        """`(trial, time)`, in units of an input's range."""
        return np.zeros((1, steps))

    def _by_kernel(self, x: Tensor, noise: np.ndarray) -> Tensor:
        from torchhydro.layers._kernels import decompose
        from torchhydro.layers._kernels.emd import mean_modes

        def split(rows: np.ndarray) -> np.ndarray:
            noisy = rows[:, None] + np.ptp(rows, axis=-1).reshape(-1, 1, 1) * noise
            return mean_modes(noisy, self.modes, self.sifts, SETTLED, FLAT)

        return decompose(split, x, self.modes, len(noise))

    def _with_gradient(self, rows: Tensor, noise: np.ndarray) -> Tensor:
        x = widened(rows).unsqueeze(1)
        noisy = x + (x.amax(-1, keepdim=True) - x.amin(-1, keepdim=True)) * x.new_tensor(noise)
        find_modes = KernelModes.apply if kernel_can_read(x) else torch_mean_modes
        return with_rest(rows, find_modes(noisy, self.modes, self.sifts))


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


class KernelModes(torch.autograd.Function):
    """`torch_mean_modes`, compiled. The backward pass repeats a row's sifts, so training stores none of them."""

    @staticmethod
    def forward(ctx: Any, noisy: Tensor, modes: int, sifts: int) -> Tensor:
        from torchhydro.layers._kernels import array, share_rows
        from torchhydro.layers._kernels.emd import mean_modes

        ctx.save_for_backward(noisy)
        ctx.settings = (sifts, SETTLED, FLAT)
        found = np.empty((len(noisy), modes, noisy.shape[-1]))
        share_rows(lambda some, out: np.copyto(out, mean_modes(some, modes, *ctx.settings)), [array(noisy), found])
        return torch.from_numpy(found)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_modes: Tensor) -> tuple[Tensor, None, None]:
        from torchhydro.layers._kernels import array, share_rows
        from torchhydro.layers._kernels.emd import gradient_rows

        noisy = array(ctx.saved_tensors[0])
        by_noisy = np.zeros_like(noisy)
        share_rows(gradient_rows, [noisy, array(by_modes), by_noisy], *ctx.settings)
        return torch.from_numpy(by_noisy), None, None
