"""Rows to learn from, in pretraining and in tuning: the network's inputs at some origins, and what came after."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhydro.pretrained.records1.features import features_at
from torchhydro.pretrained.records1.network import Inputs
from torchhydro.pretrained.records1.record import DAY, Ahead, Record
from torchhydro.pretrained.records1.series import ratio


class Targets(NamedTuple):
    """Each is `(row, lead)`."""

    change: Tensor
    """What came, in units."""
    gain: Tensor
    """A unit over the root mean square error of persistence in the row's piece of record."""
    weight: Tensor
    """It undoes the preference for large changes when rows were drawn. It is zero where nothing was observed."""


class Rows(NamedTuple):
    inputs: Inputs
    targets: Targets

    @property
    def size(self) -> int:
        return len(self.targets.change)

    def at(self, rows: Tensor) -> "Rows":
        inputs, targets = ([field.index_select(0, rows) for field in part] for part in (self.inputs, self.targets))
        return Rows(Inputs(*inputs), Targets(*targets))

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        inputs = [torch.cat(fields) for fields in zip(*(part.inputs for part in parts), strict=True)]
        targets = [torch.cat(fields) for fields in zip(*(part.targets for part in parts), strict=True)]
        return cls(Inputs(*inputs), Targets(*targets))


def rows_at(
    record: Record,
    origins: np.ndarray,
    leads: np.ndarray,
    ahead: Ahead,
    changes: np.ndarray,
    weight: np.ndarray,
    first_origin: int = 0,
) -> Rows:
    """The rows at `(batch, origin)` origins that have an outcome, among the `(batch, step, lead)` `changes`."""
    features = features_at(record, torch.from_numpy(origins), torch.from_numpy(leads), ahead, first_origin)
    seen = ~np.isnan(changes)
    spread = torch.from_numpy(np.sqrt(np.nansum(changes**2, 1) / seen.sum(1).clip(min=1)))[:, None]
    change, unit = torch.from_numpy(np.take_along_axis(changes, origins[..., None], 1)), features.unit
    counted = torch.from_numpy(weight)[..., None] * (~change.isnan() & (unit > 0) & (spread > 0))
    fields = (ratio(change.nan_to_num(0.0), unit).clamp(-3000, 3000), ratio(unit, spread).clamp(max=8), counted)
    rows = Rows(Inputs.of(features), Targets(*(field.flatten(0, 1).float() for field in fields)))
    is_useful = rows.targets.weight.any(1)
    return rows if is_useful.all() else rows.at(is_useful.nonzero()[:, 0])


def changes_after(target: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """`(step, lead)`, and NaN where either reading is missing."""
    padded = np.concatenate([target, np.full(leads.max(), np.nan)])
    return padded[np.arange(len(target))[:, None] + leads] - target[:, None]


def draw_origins(changes: np.ndarray, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Origins, with large `(step, lead)` changes drawn more often, and the weights that make up for that."""
    squares = np.nan_to_num(changes**2)
    usable = ~np.isnan(changes).all(1)
    size = np.sqrt((squares / (squares.sum(0) + 1e-300)).mean(1) * usable.sum())
    chance = usable * (0.5 + size.clip(max=8))
    if not usable.any():
        return np.full(count, len(changes) - 1), np.zeros(count)
    edges = chance.cumsum()
    origins = edges.searchsorted((np.arange(count) + random.uniform(0.01, 0.99)) / count * edges[-1])
    return origins, edges[-1] / usable.sum() / chance[origins]


def as_forecast(rain: np.ndarray, step_hours: float, random: np.random.Generator) -> np.ndarray:
    """`(..., origin, step)` rain as a weather model might give it: mistimed, misjudged, and vaguer further ahead."""
    steps, each = rain.shape[-1], (*rain.shape[:-1], 1)
    days = np.arange(1, steps + 1) * step_hours / DAY
    shift = np.rint(random.normal(size=each) * (2 + 3 * days) / step_hours).astype(int)
    shifted = np.take_along_axis(rain, (np.arange(steps) + shift).clip(0, steps - 1), -1)
    error = (0.4 + 0.1 * days.clip(max=6)) * (0.8 * random.normal(size=each) + 0.6 * random.normal(size=rain.shape))
    trust = np.exp(-days / random.uniform(5, 16, each))
    return trust * shifted * np.exp(error - 0.15) + (1 - trust) * random.permuted(rain, axis=-2)
