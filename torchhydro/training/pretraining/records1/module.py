"""Pretraining of records-1 as a LightningModule and its data module."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from torchhydro.pretrained.records1.loss import record_loss
from torchhydro.pretrained.records1.network import (
    KNOTS,
    MEDIAN,
    Changes,
    RecordNetwork,
    above_floor,
    quantiles_above_floor,
)
from torchhydro.pretrained.records1.rows import Rows
from torchhydro.training.pretraining.base import Pretraining
from torchhydro.training.pretraining.records1.pieces import training_rows
from torchhydro.training.pretraining.records1.simulator import River

# Making a row takes longer than learning from it. An epoch needs millions, or its few pieces are learnt by heart.
_VISITS = 3


class RecordPretraining(Pretraining):
    """Takes the arguments of `Pretraining`, and `bfloat16`: whether to multiply matrices in that precision."""

    network: RecordNetwork

    def __init__(
        self, network: RecordNetwork, steps: int, learning_rate: float, weight_decay: float, bfloat16: bool
    ) -> None:
        super().__init__(network, steps, learning_rate, weight_decay)
        self.is_bfloat16 = bfloat16

    def is_inner_matrix(self, name: str) -> bool:
        return name.endswith("weight") and not name.startswith("readout")

    def _autocast(self) -> torch.autocast:
        return torch.autocast(self.device.type, torch.bfloat16, enabled=self.is_bfloat16)

    def training_step(self, rows: Rows, _: int) -> Tensor:
        dtype = torch.bfloat16 if self.is_bfloat16 else torch.float32
        inputs = rows.inputs._replace(origin=rows.inputs.origin.to(dtype), lead=rows.inputs.lead.to(dtype))
        with self._autocast():
            changes = self.network(inputs)
        loss = record_loss(changes, inputs.room, rows.targets).mean()
        self.log_training_loss(loss)
        return loss

    def optimizer_step(self, epoch: int, batch: int, optimizer: Any, closure: Callable[[], Any] | None = None) -> None:
        """Muon's own products take as long as the network's, so they use bfloat16 too."""
        assert closure is not None
        closure()
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)
        with self._autocast():
            optimizer.step()

    def validation_step(self, named: tuple[str, Rows], _: int) -> None:
        """One record, and the name of its kind."""
        kind, rows = named
        self.add_scores(scores_of(self.network(rows.inputs), rows), kind)


def scores_of(changes: Changes, rows: Rows) -> dict[str, Tensor]:
    """One record's scores, as means over leads. The interval score is over the absolute error of persistence."""
    (change, gain, weight), room = rows.targets, rows.inputs.room
    knots = quantiles_above_floor(changes.knots, changes.knots[..., MEDIAN, None], room[..., None])
    bounds = (above_floor(changes.mean, room), knots[..., KNOTS.index(0.05)], knots[..., KNOTS.index(0.95)])
    mean, low, high = (values.maximum(-room) * gain for values in bounds)
    outcome = change * gain
    missed = (low - outcome).clamp(min=0) + (outcome - high).clamp(min=0)

    def total(values: Tensor) -> Tensor:
        return (values * weight).sum(0)

    return {
        "loss": record_loss(changes, room, rows.targets).sum() / weight.sum(),
        "skill": (1 - total((mean - outcome).square()) / total(outcome.square())).nanmean(),
        "interval_score": (total(high - low + 20 * missed) / total(outcome.abs())).nanmean(),
        "cover": total(missed <= 1e-6 * gain).sum() / weight.sum(),
    }


@dataclass(frozen=True)
class FreshBatches:
    """Draws its rows when an epoch begins, and goes through them a few times."""

    draw: Callable[[int], tuple[Rows, np.random.Generator]]
    batches: int
    size: int

    def __len__(self) -> int:
        return self.batches

    def __iter__(self) -> Iterator[Rows]:
        wanted = self.batches * self.size
        rows, random = self.draw(ceil(wanted / _VISITS))
        order = np.concatenate([random.permutation(rows.size) for _ in range(_VISITS)])
        for chosen in torch.from_numpy(order[:wanted]).split(self.size):
            yield rows.at(chosen)


class RecordCorpus(pl.LightningDataModule):
    """An epoch's rows follow from the seed, the epoch and the process's rank.

    Args:
        rivers: The real records to learn from.
        validation: Rows of the records set aside, each with the name of its kind.
        simulated: The share of pieces that come from made-up rivers.
        batches: In an epoch.
        size: Rows in a batch, over all processes.
        seed: Of every random choice.
    """

    def __init__(
        self,
        rivers: list[River],
        validation: list[tuple[str, Rows]],
        simulated: float,
        batches: int,
        size: int,
        seed: int,
    ) -> None:
        super().__init__()
        self.rivers, self.validation, self.simulated = rivers, validation, simulated
        self.batches, self.size, self.seed = batches, size, seed

    def train_dataloader(self) -> FreshBatches:
        trainer = self.trainer
        assert trainer is not None

        def draw(count: int) -> tuple[Rows, np.random.Generator]:
            random = np.random.default_rng([self.seed, trainer.current_epoch + 1, trainer.global_rank])
            return training_rows(self.rivers, count, self.simulated, random), random

        return FreshBatches(draw, self.batches, max(1, self.size // trainer.world_size))

    def val_dataloader(self) -> Any:
        return torch.utils.data.DataLoader(self.validation, batch_size=None, collate_fn=_as_is)  # type: ignore[arg-type]


def _as_is(named: tuple[str, Rows]) -> tuple[str, Rows]:
    return named
