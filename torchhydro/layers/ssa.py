"""Singular spectrum analysis."""

from collections.abc import Sequence
from functools import reduce
from typing import Annotated, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhydro.errors import TorchHydroError
from torchhydro.layers._batch import (
    CACHED_VALUES,
    by_rows,
    check_signal,
    differentiated,
    full_precision,
    kernel_can_read,
    widened,
    with_rest,
)
from torchhydro.layers._gradients import Compiled, Versions, first_derivatives_only
from torchhydro.layers.base import Layer
from torchhydro.settings import Count, Field, SearchSpace, checked

# Beyond this window, or this many components for a share, LAPACK is the quicker.
_WIDEST_FOR_KERNEL = 512
_MOST_FOR_A_SHARE = 32


class SSA(Layer):
    """Singular spectrum analysis: splits a series into a signal, the sum of its leading components, and a remainder.

    With `groups`, it gives the sum of each group in place of the signal.

    Args:
        window: The embedding length, in steps: about the longest period that can be separated from the trend.
        rank: The number of leading components that make up the signal.
        share: In place of rank: keep, in each input, the fewest components that explain this share of its variance.
        groups: In place of rank: lists of component numbers, counted from 1, such as [[1], [2, 3]].
    """

    search_space: ClassVar[SearchSpace] = {"window": {"low": 24, "high": 96}, "rank": {"low": 2, "high": 20}}

    @checked
    def __init__(
        self,
        window: Annotated[int, Field(ge=2, le=4096)] = 90,
        rank: Count = 20,
        share: Annotated[float, Field(gt=0, le=1)] | None = None,
        groups: Annotated[list[Annotated[list[Count], Field(min_length=1)]], Field(min_length=1)] | None = None,
    ) -> None:
        super().__init__()
        if share is not None and groups is not None:
            raise TorchHydroError("SSA takes share or groups, not both. Leave one of them out.")
        numbers = [number for group in groups or [] for number in group]
        if len(set(numbers)) < len(numbers):
            raise TorchHydroError(f"SSA(groups={groups}) names a component twice. Put each in one group only.")
        self.window = window
        self.rank = rank
        self.share = share
        self.groups = groups
        self._leading = window if share is not None else max(numbers, default=rank)
        if self._leading > window:
            raise TorchHydroError(
                f"SSA(window={window}) has only {window} components, but {'groups' if groups else 'rank'} asks for "
                f"{self._leading}. Ask for fewer, or widen the window."
            )

    @property
    def names(self) -> list[str]:
        kept = [f"group{number}" for number in range(1, len(self.groups) + 1)] if self.groups else ["signal"]
        return [*kept, "rest"]

    @property
    def shortest(self) -> int:
        return self.window + (self._leading if self.share is None else 1)

    @full_precision
    def forward(self, x: Tensor) -> Tensor:
        check_signal(x)
        x, steps = first_derivatives_only(x, "SSA"), x.shape[-1]
        # A window and its complement give the same components, and the shorter is cheaper.
        window = min(self.window, steps - self.window + 1) if steps >= self.window else (steps + 1) // 2
        if kernel_can_read(x) and window <= _WIDEST_FOR_KERNEL:
            versions = Versions(self._by_torch, self._by_kernel, self._gradient)
            return Compiled.apply(versions.given(window=window), x)
        return self._by_torch(x, window)

    def _group_of(self, window: int) -> list[int]:
        """For each leading component, the index of the output that it is added to, or -1 if it stays in the rest."""
        count = min(self._leading, window)
        if self.groups is None:
            return [0] * count
        homes = {number: index for index, group in enumerate(self.groups) for number in group}
        return [homes.get(number, -1) for number in range(1, count + 1)]

    def _kernel_settings(self, window: int) -> tuple[int, np.ndarray, float]:
        group_of = self._group_of(window)[: None if self.share is None else _MOST_FOR_A_SHARE]
        return window, np.array(group_of), float(self.share or 0)

    def _by_kernel(self, x: Tensor, window: int) -> Tensor:
        from torchhydro.layers._kernels import decompose
        from torchhydro.layers._kernels.ssa import components_of

        groups, settings = len(self.names) - 1, self._kernel_settings(window)

        def split(rows: np.ndarray) -> np.ndarray:
            parts, solved = components_of(rows, groups, *settings)
            if not solved.all():
                parts[~solved] = self._by_torch(torch.from_numpy(rows[~solved]), window)[:, :-1].numpy()
            return parts

        return decompose(split, x, groups)

    def _gradient(self, by_output: Tensor, wanted: Sequence[bool], x: Tensor, window: int) -> list[Tensor]:
        from torchhydro.layers._kernels import pull_back
        from torchhydro.layers._kernels.ssa import gradient_of

        settings = self._kernel_settings(window)

        def gradient(rows: np.ndarray, by_parts: np.ndarray) -> np.ndarray:
            by_signal, solved = gradient_of(rows, by_parts, *settings)
            if not solved.all():
                hard = torch.from_numpy(rows[~solved]).requires_grad_()
                with torch.enable_grad():
                    parts = self._by_torch(hard, window)[:, :-1]
                by_signal[~solved] = torch.autograd.grad(parts, hard, torch.from_numpy(by_parts[~solved]))[0].numpy()
            return by_signal

        return [pull_back(gradient, x, by_output)]

    def _by_torch(self, x: Tensor, window: int) -> Tensor:
        return by_rows(
            lambda rows: with_rest(rows, self._grouped(widened(rows), window)), x, window * x.shape[-1] // 8 + 1
        )

    def _grouped(self, x: Tensor, window: int) -> Tensor:
        """The `(rows, group, time)` sums of components of `(rows, time)`, without the rest."""
        # The trajectory matrix comes in blocks, so that a long record never holds all of it.
        blocks = x.unfold(-1, window, 1).split(max(window, CACHED_VALUES // window), 1)
        covariance = reduce(torch.add, (block.mT @ block for block in blocks))
        values, vectors = (part.flip(-1) for part in torch.linalg.eigh(covariance.detach().nan_to_num(0, 0, 0)))
        step = torch.arange(x.shape[-1], device=x.device)
        copies = torch.minimum(step + 1, x.shape[-1] - step).clamp(max=window)
        group_of = self._group_of(window)
        leading = len(group_of)
        homes = torch.tensor(group_of + [-1] * (window - leading), device=x.device)
        member = homes == torch.arange(len(self.names) - 1, device=x.device).reshape(1, -1, 1)
        if self.share is not None:
            mean = (x * copies).sum(-1, keepdim=True) / copies.sum()
            allowed_loss = (1 - self.share) * ((x - mean).square() * copies).sum(-1, keepdim=True)
            member = member & (values.flip(-1).cumsum(-1).flip(-1) > allowed_loss).unsqueeze(1)
        if differentiated(covariance):
            vectors = _with_gradient(vectors, values, covariance, member)
        return _antidiagonal_sums(x, vectors[..., :leading], member[..., :leading]) / copies


def _antidiagonal_sums(x: Tensor, vectors: Tensor, member: Tensor) -> Tensor:
    """The `(rows, group, time)` sums along the antidiagonals of each group's part of the trajectory matrix.

    `vectors` is `(rows, window, component)`, and `member` says which components are in each group. A component's scores
    are the signal correlated with its vector, and its sums are those scores convolved with the vector.
    """
    steps, window = x.shape[-1], vectors.shape[1]
    spectrum = torch.fft.rfft(x).unsqueeze(1)
    total = torch.zeros_like(spectrum)
    at_once = max(1, CACHED_VALUES // steps)
    for some, belongs in zip(vectors.split(at_once, -1), member.split(at_once, -1), strict=True):
        patterns = torch.fft.rfft(some.mT, steps)
        scores = torch.fft.irfft(spectrum * patterns.conj(), steps)[..., : steps - window + 1]
        total = total + belongs.to(total.dtype) @ (patterns * torch.fft.rfft(scores, steps))
    return torch.fft.irfft(total, steps)


def _with_gradient(vectors: Tensor, values: Tensor, covariance: Tensor, member: Tensor) -> Tensor:
    """`vectors`, the eigenvectors of `covariance`, with the derivative that first-order perturbation theory gives.

    torch's own derivative divides by every gap between eigenvalues. Two kinds of gap are left out here: those within a
    group, where a rotation changes no output, and those that are zero to rounding, where none is defined.
    """
    gaps = values.unsqueeze(1) - values.unsqueeze(2)
    together = (member.unsqueeze(2) == member.unsqueeze(3)).all(1)
    equal = gaps.abs() <= 1000 * torch.finfo(values.dtype).eps * values[:, :1, None] + torch.finfo(values.dtype).tiny
    change = vectors.mT @ (covariance - covariance.detach()) @ vectors
    return vectors + vectors @ (change / gaps.masked_fill(together | equal, torch.inf))
