"""Empirical mode decomposition (Huang and others) and its ensemble form (Wu and Huang)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhydro.layers._batch import by_rows, check_signal, full_precision, kernel_can_read, tracked, widened, with_rest
from torchhydro.layers._gradients import first_derivatives_only, refuse_second_derivative
from torchhydro.layers._sifting import FLAT, SETTLED, torch_mean_modes
from torchhydro.layers.base import Layer
from torchhydro.settings import Count, Field, Positive, SearchSpace, Whole, checked


class EMD(Layer):
    """Empirical mode decomposition: splits a series into oscillations (modes), fastest first, and a remainder.

    If an input has fewer modes than were asked for, the others are zero.

    The gradient is exact while the extrema stay where they are. When one appears or moves, the output jumps.

    Args:
        modes: The number of modes.
        sifts: The largest number of sifts for one mode. A sift subtracts the mean of the upper and lower envelope.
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

    @full_precision
    def forward(self, x: Tensor) -> Tensor:
        check_signal(x)
        steps = x.shape[-1]
        if x.is_meta:  # sifting depends on values, and there are none
            return x.unsqueeze(-2).repeat_interleave(self.modes + 1, -2)
        noise = self._noise(steps)
        if kernel_can_read(x) and not tracked(x):
            return self._by_kernel(x, noise)
        return by_rows(partial(self._with_gradient, noise=noise), first_derivatives_only(x, "EMD"), noise.size)

    def _noise(self, steps: int) -> np.ndarray:
        """The `(trial, time)` noise to add, as a share of an input's range. Plain EMD has one trial, without noise."""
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
        return with_rest(rows, MeanModes.apply(Sifter(self.modes, self.sifts), noisy))


class EEMD(EMD):
    """Ensemble EMD: decomposes many copies of the input, each with other noise added, and averages their modes.

    Every input gets the same noise, so the result is repeatable. The gradient is that of EMD.

    Args:
        modes: The number of modes.
        sifts: The largest number of sifts for one mode. A sift subtracts the mean of the upper and lower envelope.
        trials: The number of noisy copies.
        noise: The standard deviation of the noise, as a share of the input's range.
        seed: The random seed of the noise.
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


class _RowByRow(torch.autograd.Function):
    """`apply(function, *tensors)`, for a function that treats each row alone and branches on the values.

    `torch.func` cannot follow such branches, so the function is given plain tensors, with a mapped batch as more rows.
    """

    @staticmethod
    def forward(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        refuse_second_derivative("EMD")

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Any:
        refuse_second_derivative("EMD")

    @classmethod
    def vmap(cls, info: Any, dims: tuple[int | None, ...], function: Any, *tensors: Tensor) -> tuple[Tensor, int]:
        batches = [
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(tensors, dims[1:], strict=True)
        ]
        return cls.apply(function, *(x.flatten(0, 1) for x in batches)).unflatten(0, batches[0].shape[:2]), 0


class MeanModes(_RowByRow):
    """`apply(Sifter(modes, sifts), noisy)`. The backward pass repeats a row's sifts, so training stores none."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.sifter, noisy = inputs
        ctx.save_for_backward(noisy)
        ctx.save_for_forward(noisy)

    @staticmethod
    def backward(ctx: Any, by_modes: Tensor) -> tuple[None, Tensor]:
        return None, _RowByRow.apply(ctx.sifter.gradient, *ctx.saved_tensors, by_modes)

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor) -> Tensor:
        return _RowByRow.apply(ctx.sifter.tangent, *ctx.saved_tensors, tangent)


@dataclass(frozen=True)
class Sifter:
    """`torch_mean_modes` and its first derivatives, compiled where a kernel can read the values."""

    modes: int
    sifts: int

    def __call__(self, noisy: Tensor) -> Tensor:
        if not kernel_can_read(noisy):
            return self._by_torch(noisy)
        from torchhydro.layers._kernels import array, share_rows
        from torchhydro.layers._kernels.emd import mean_modes

        found, settings = np.empty((len(noisy), self.modes, noisy.shape[-1])), (self.modes, self.sifts, SETTLED, FLAT)
        share_rows(lambda some, out: np.copyto(out, mean_modes(some, *settings)), [array(noisy), found])
        return torch.from_numpy(found)

    def gradient(self, noisy: Tensor, by_modes: Tensor) -> Tensor:
        if not kernel_can_read(by_modes):
            with torch.enable_grad():
                noisy = noisy.detach().requires_grad_()
                return torch.autograd.grad(self._by_torch(noisy), noisy, by_modes)[0]
        from torchhydro.layers._kernels import array, share_rows
        from torchhydro.layers._kernels.emd import gradient_rows

        by_noisy = np.zeros(noisy.shape)
        share_rows(gradient_rows, [array(noisy), array(by_modes), by_noisy], self.sifts, SETTLED, FLAT)
        return torch.from_numpy(by_noisy)

    def tangent(self, noisy: Tensor, direction: Tensor) -> Tensor:
        return torch.autograd.functional.jvp(self._by_torch, noisy, direction)[1]

    def _by_torch(self, noisy: Tensor) -> Tensor:
        return torch_mean_modes(noisy, self.modes, self.sifts)
