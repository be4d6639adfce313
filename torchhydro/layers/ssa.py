"""Singular spectrum analysis."""

from functools import reduce
from typing import Annotated, ClassVar

import torch
from torch import Tensor

from torchhydro.errors import TorchHydroError
from torchhydro.layers._batch import CACHED_VALUES, by_rows, check_signal, tracked, widened, with_rest
from torchhydro.layers.base import Layer
from torchhydro.settings import Count, Field, SearchSpace, checked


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
        return by_rows(lambda rows: with_rest(rows, self._grouped(widened(rows), window)), x, window * steps // 8 + 1)

    def _grouped(self, x: Tensor, window: int) -> Tensor:
        steps = x.shape[-1]
        # Columns of the trajectory matrix, in blocks, so that a long record never holds them all.
        blocks = x.unfold(-1, window, 1).split(max(window, CACHED_VALUES // window), 1)
        covariance = reduce(torch.add, (block.mT @ block for block in blocks))
        values, vectors = torch.linalg.eigh(covariance.detach().nan_to_num(0, 0, 0))
        values, vectors = values.flip(-1), vectors.flip(-1)
        position = torch.arange(steps, device=x.device)
        copies = torch.minimum(position + 1, steps - position).clamp(max=window)
        member = self._membership(x.detach(), values, copies)
        if tracked(covariance):
            vectors = _with_gradient(vectors, values, covariance, member)
        spectrum = torch.fft.rfft(x).unsqueeze(1)
        total = 0
        step = max(1, CACHED_VALUES // steps)
        leading = min(self._leading, window)
        for start in range(0, leading, step):
            chosen = slice(start, min(start + step, leading))
            patterns = torch.fft.rfft(vectors[..., chosen].mT, steps)
            scores = torch.fft.irfft(spectrum * patterns.conj(), steps)[..., : steps - window + 1]
            parts = patterns * torch.fft.rfft(scores, steps)
            total = total + member[..., chosen].to(parts.dtype) @ parts
        return torch.fft.irfft(total, steps) / copies

    def _membership(self, x: Tensor, values: Tensor, copies: Tensor) -> Tensor:
        """`(rows or 1, group, component)`: which components each output adds up."""
        numbers = range(1, values.shape[-1] + 1)
        if self.share is None:
            groups = self.groups or [range(1, self.rank + 1)]
            return x.new_tensor([[[number in group for number in numbers] for group in groups]])
        mean = (x * copies).sum(-1, keepdim=True) / copies.sum()
        variation = ((x - mean).square() * copies).sum(-1, keepdim=True)
        lost_without = values.flip(-1).cumsum(-1).flip(-1)
        needed = lost_without > (1 - self.share) * variation
        return needed.unsqueeze(1).to(x.dtype)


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
