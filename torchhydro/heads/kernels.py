"""Kernels, with the meanings that scikit-learn gives their settings."""

from dataclasses import dataclass

import torch
from torch import Tensor

_CHUNK_ENTRIES = 2**21


@dataclass(frozen=True)
class Kernel:
    """A kernel function. Its `name` is "linear", "poly", "rbf" or "sigmoid"."""

    name: str
    gamma: Tensor
    degree: int = 3
    coef0: float = 0.0

    def __call__(self, x: Tensor, centres: Tensor) -> Tensor:
        """The `(rows, centres)` kernel matrix of `(rows, features)` and `(centres, features)`."""
        if self.name == "linear":
            return x @ centres.T
        if self.name == "rbf":
            # Distances come from products, which lose their digits far from the origin.
            origin = centres[:1].sum(dim=0)
            x, centres = x - origin, centres - origin
            left = torch.column_stack([x, x.square().sum(dim=1), x.new_ones(len(x))])
            right = torch.column_stack([-2 * centres, centres.new_ones(len(centres)), centres.square().sum(dim=1)])
            # The floor keeps clear of subnormal numbers, on which a CPU is many times slower.
            return (-self.gamma * left @ right.T).clamp_(-80, 0).exp_()
        inner = self.gamma * (x @ centres.T) + self.coef0
        return inner**self.degree if self.name == "poly" else inner.tanh()

    def expand(self, x: Tensor, centres: Tensor, coefficients: Tensor) -> Tensor:
        """`self(x, centres) @ coefficients`, computed a few rows at a time to save memory, in the centres' dtype."""
        parts = x.to(centres.dtype).split(rows_per_chunk(len(centres)))
        return torch.cat([self(part, centres) @ coefficients for part in parts])


def rows_per_chunk(entries_per_row: int) -> int:
    """How many rows to process at once, so that a matrix with this many columns stays near 16 MB."""
    return max(1, _CHUNK_ENTRIES // max(1, entries_per_row))


def resolve_gamma(gamma: float | str, x: Tensor) -> float:
    """`gamma` as a number. "scale" means 1 / (features * variance of all of `x`), or 1 if `x` is constant."""
    if not isinstance(gamma, str):
        return gamma
    variance = float((x - x.flatten()[:1]).var(correction=0)) if x.numel() else 0.0
    return 1 / (x.shape[1] * variance) if variance > 0 else 1.0
