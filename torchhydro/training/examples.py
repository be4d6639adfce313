"""Rows to learn from, and batches sliced from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchhydro.model.features import Batch, Features
from torchhydro.model.fitted import Model


@dataclass(frozen=True)
class Examples:
    origins: Tensor
    target: Tensor
    """`(row, lead)`"""
    weight: Tensor
    """`(row, lead)`: multiplies the squared error. It is 0 where nothing was observed within the period."""

    @classmethod
    def between(cls, model: Model, features: Features, start: pd.Timestamp | None, end: pd.Timestamp) -> "Examples":
        panel = features.panel
        origins = panel.origins(start, end)
        target, weight = torch.zeros(2, len(origins), model.config.horizon, dtype=model.network.dtype)
        for stretch, rows in panel.by_river(origins):
            encoded = model.encode(stretch.scale, panel.last[origins[rows]], panel.targets(origins[rows], end))
            target[rows], weight[rows] = map(torch.from_numpy, encoded)
        return cls(torch.from_numpy(origins), target, weight)[weight.any(dim=1)]

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, rows: Tensor | slice) -> "Examples":
        return Examples(self.origins[rows], self.target[rows], self.weight[rows])

    def thinned(self, most: int) -> "Examples":
        return self[:: max(1, ceil(len(self) / most))]


@dataclass(frozen=True)
class Batches:
    """Stands in for a DataLoader, which would fetch and collate row by row."""

    features: Features
    examples: Examples
    size: int
    epoch_seed: Callable[[], int] | None = None
    """Shuffles if given. The order follows from the seed alone, so a resumed run sees the same batches."""
    most_rows: int | None = None
    rank: int = 0
    processes: int = 1

    def _rows(self) -> int:
        # Every process must take the same number of steps.
        return max(1, min(len(self.examples), self.most_rows or len(self.examples)) // self.processes)

    def __len__(self) -> int:
        return ceil(self._rows() / self.size)

    def __iter__(self) -> Iterator[tuple[Batch, Tensor, Tensor]]:
        order = np.arange(len(self.examples))
        if self.epoch_seed is not None:
            random = np.random.default_rng(self.epoch_seed())
            order = random.choice(len(order), self._rows() * self.processes, replace=len(order) < self.processes)
        for rows in torch.from_numpy(order[self.rank :: self.processes]).tensor_split(len(self)):
            chosen = self.examples[rows]
            yield self.features.batch(chosen.origins), chosen.target, chosen.weight
