"""Singular spectrum analysis."""

from functools import reduce
from typing import Annotated, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhydro.errors import TorchHydroError
from torchhydro.layers._batch import CACHED_VALUES, by_rows, check_signal, kernel_can_read, tracked, widened, with_rest
from torchhydro.layers.base import Layer
from torchhydro.settings import Count, Field, SearchSpace, checked

# Beyond this window, or this many components for a share, LAPACK is the quicker.
_WIDEST_FOR_KERNEL = 512
_MOST_FOR_A_SHARE = 31


class SSA(Layer):
    """Singular spectrum analysis: the sum of the leading components, or of each chosen group, then the rest.

    Args:
        window: The embedding length, in steps: about the longest period that can be told from the trend.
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

    def forward(self, x: Tensor) -> Tensor:
        check_signal(x)
        steps = x.shape[-1]
        # A window and its complement give the same components, and the shorter is cheaper.
        window = min(self.window, steps - self.window + 1) if steps >= self.window else (steps + 1) // 2
        position = torch.arange(steps, device=x.device)
        copies = torch.minimum(position + 1, steps - position).clamp(max=window)
        compiled = kernel_can_read(x) and not tracked(x) and window <= _WIDEST_FOR_KERNEL
        sums = self._sums_by_kernel if compiled else self._sums_by_torch
        return by_rows(lambda rows: with_rest(rows, sums(widened(rows), window, copies) / copies), x, 2 * steps)

    def _group_of(self, window: int) -> list[int]:
        """The output that each leading component may go to, or -1."""
        count = min(self._leading, window)
        if self.groups is None:
            return [0] * count
        homes = {number: index for index, group in enumerate(self.groups) for number in group}
        return [homes.get(number, -1) for number in range(1, count + 1)]

    def _allowed_loss(self, x: Tensor, copies: Tensor) -> Tensor:
        """`(rows,)`: what the eigenvalues that `share` leaves out may sum to; negative without a share."""
        if self.share is None:
            return -torch.ones_like(x[:, 0])
        mean = (x * copies).sum(-1, keepdim=True) / copies.sum()
        return (1 - self.share) * ((x - mean).square() * copies).sum(-1)

    def _sums_by_kernel(self, x: Tensor, window: int, copies: Tensor) -> Tensor:
        from torchhydro.layers._kernels import array, share_rows
        from torchhydro.layers._kernels.ssa import antidiagonal_sums

        group_of = self._group_of(window)[: None if self.share is None else _MOST_FOR_A_SHARE]
        sums, solved = x.new_zeros(len(x), len(self.names) - 1, x.shape[-1]), x.new_zeros(len(x), dtype=torch.bool)
        by_row = [array(values) for values in (x, self._allowed_loss(x, copies), sums, solved)]
        share_rows(antidiagonal_sums, by_row, window, np.array(group_of))
        if not solved.all():
            sums[~solved] = self._sums_by_torch(x[~solved], window, copies)
        return sums

    def _sums_by_torch(self, x: Tensor, window: int, copies: Tensor) -> Tensor:
        """`(rows, group, time)`: the sums along the antidiagonals of each group's part of the trajectory matrix."""

        def sums(rows: Tensor) -> Tensor:
            # The trajectory matrix comes in blocks, so that a long record never holds all of it.
            blocks = rows.unfold(-1, window, 1).split(max(window, CACHED_VALUES // window), 1)
            covariance = reduce(torch.add, (block.mT @ block for block in blocks))
            values, vectors = torch.linalg.eigh(covariance.detach().nan_to_num(0, 0, 0))
            values, vectors = values.flip(-1), vectors.flip(-1)
            needed = values.flip(-1).cumsum(-1).flip(-1) > self._allowed_loss(rows.detach(), copies).unsqueeze(1)
            group_of = self._group_of(window)
            homes = torch.tensor(group_of + [-1] * (window - len(group_of)), device=rows.device)
            member = homes == torch.arange(len(self.names) - 1, device=rows.device).reshape(1, -1, 1)
            if self.share is not None:
                member = member & needed.unsqueeze(1)
            if tracked(covariance):
                vectors = _with_gradient(vectors, values, covariance, member)
            return _antidiagonal_sums(rows, vectors[..., : len(group_of)], member[..., : len(group_of)])

        return by_rows(sums, x, window * x.shape[-1] // 8 + 1)


def _antidiagonal_sums(x: Tensor, vectors: Tensor, member: Tensor) -> Tensor:
    """A component's scores are the signal correlated with its vector, and its sums are those convolved with it."""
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
    """The same eigenvectors, with the derivative of first-order perturbation theory.

    The stock derivative divides by every gap between eigenvalues. A turn within a group changes no output, and between
    eigenvalues that are equal to rounding none is defined, so both are left out.
    """
    gaps = values.unsqueeze(1) - values.unsqueeze(2)
    together = (member.unsqueeze(2) == member.unsqueeze(3)).all(1)
    equal = gaps.abs() <= 1000 * torch.finfo(values.dtype).eps * values[:, :1, None] + torch.finfo(values.dtype).tiny
    change = vectors.mT @ (covariance - covariance.detach()) @ vectors
    return vectors + vectors @ (change / gaps.masked_fill(together | equal, torch.inf))
