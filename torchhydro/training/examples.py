"""Rows to learn from, and batches sliced from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchhydro.model.features import Batch, Features
from torchhydro.model.members.network import NetworkMember

_WEIGHT_PER_CHANGE = 3.0
_LARGEST_CHANGE = 3.0


@dataclass(frozen=True)
class Examples:
    origins: Tensor
    target: Tensor
    """`(row, lead)`"""
    weight: Tensor
    """`(row, lead)`: multiplies the squared error. It is 0 where nothing was observed within the period."""

    @classmethod
    def between(
        cls, local: NetworkMember, features: Features, start: pd.Timestamp | None, end: pd.Timestamp
    ) -> "Examples":
        panel = features.panel
        origins = panel.origins(start, end)
        target, weight = torch.zeros(2, len(origins), local.config.horizon, dtype=local.network.dtype)
        for span, rows in panel.by_river(origins):
            encoded = local.encode(span.scale, panel.last[origins[rows], None], panel.targets(origins[rows], end))
            target[rows], weight[rows] = map(torch.from_numpy, encoded)
        examples, observed = cls(torch.from_numpy(origins), target, weight), weight.any(dim=1)
        return examples if observed.all() else examples[observed]

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, rows: Tensor | slice) -> "Examples":
        return Examples(self.origins[rows], self.target[rows], self.weight[rows])

    def subsample(self, most: int) -> "Examples":
        return self[:: max(1, ceil(len(self) / most))]

    def sampling_weights(self) -> Tensor:
        """How often to draw each row, with a mean of 1. A few large changes hold most of the error."""
        change = (self.target.square() * self.weight).mean(1).sqrt()
        sampling_weights = 1 + _WEIGHT_PER_CHANGE * change.clamp(max=_LARGEST_CHANGE)
        return sampling_weights / sampling_weights.mean()


class TrainingBatch(NamedTuple):
    features: Batch
    target: Tensor
    weight: Tensor
    importance: Tensor
    """`(row, 1)`: how many rows each stands for, so that drawing some more often does not bias the loss."""


@dataclass(frozen=True)
class Batches:
    """Stands in for a DataLoader, which would fetch and collate row by row."""

    features: Features
    examples: Examples
    size: int
    epoch_seed: Callable[[], int] | None = None
    """Shuffles if given. The order follows from the seed alone, so a resumed run sees the same batches."""
    sampling_weights: Tensor | None = None
    """Shuffled rows are drawn in this proportion, or else evenly."""
    most_rows: int | None = None
    rank: int = 0
    processes: int = 1

    def _rows(self) -> int:
        # Every process must take the same number of steps.
        return max(1, min(len(self.examples), self.most_rows or len(self.examples)) // self.processes)

    def __len__(self) -> int:
        return ceil(self._rows() / self.size) if len(self.examples) else 0

    def __iter__(self) -> Iterator[TrainingBatch]:
        sampling_weights = (
            self.examples.target.new_ones(len(self.examples))
            if self.sampling_weights is None
            else self.sampling_weights
        )
        if self.epoch_seed is None:
            order = np.arange(len(sampling_weights))
        else:
            random, draws = np.random.default_rng(self.epoch_seed()), self._rows() * self.processes
            # Evenly spaced draws give each row its due to within one, where independent draws would miss a third.
            edges = sampling_weights.numpy().cumsum(dtype=float)
            order = random.permutation(edges.searchsorted((np.arange(draws) + random.random()) / draws * edges[-1]))
        for rows in torch.from_numpy(order[self.rank :: self.processes]).tensor_split(len(self)):
            chosen = self.examples[rows]
            yield TrainingBatch(
                self.features.batch(chosen.origins), chosen.target, chosen.weight, 1 / sampling_weights[rows, None]
            )
