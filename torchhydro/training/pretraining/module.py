"""Pretraining as a LightningModule and its data module."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from torchhydro.pretrained.rivers1.inputs import LEADS
from torchhydro.pretrained.rivers1.loss import river_loss
from torchhydro.pretrained.rivers1.network import Forecast, RiverNetwork, to_forecast
from torchhydro.training.pretraining.base import Pretraining
from torchhydro.training.pretraining.rows import PretrainingBatch, training_rows, validation_rows

_ROWS_FOR_STATISTICS = 50_000
_MOST_VALIDATION_RIVERS = 64


class PretrainingModule(Pretraining):
    network: RiverNetwork

    def is_inner_matrix(self, name: str) -> bool:
        return "weight" in name and not name.startswith(("outlook", "readout"))

    def training_step(self, rows: PretrainingBatch, batch: int) -> Tensor:
        """A row with weather ahead teaches the forecast without it too, for the price of one pass over its past."""
        # Most steps stop at a week, where nearly all of the loss lies, which spares the LSTM a fifth of its time.
        leads = LEADS if batch % 3 == 0 else 7
        rows = rows.first_leads(leads)
        inputs, network = rows.inputs, self.network
        state = network.encode(network.embed(inputs))
        blind = network.without_weather_ahead(state)[:, :leads]
        ahead = inputs.leads[..., 0].any(1).nonzero()[:, 0]
        outputs = blind
        if len(ahead):
            outputs = torch.cat([blind, blind[ahead] + network.with_weather_ahead(state[ahead], inputs.leads[ahead])])
        both = torch.cat([torch.arange(len(state), device=self.device), ahead])
        last, scale = inputs.last[both], inputs.scale[both]
        loss = river_loss(to_forecast(outputs, last, scale), last, scale, rows.targets.at(both)).mean()
        self.log_training_loss(loss / rows.targets.weight.mean())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0)

    def validation_step(self, rows: PretrainingBatch, _: int) -> None:
        """One river, with each kind of inputs that it has."""
        inputs, network = rows.inputs, self.network
        no_weather = inputs._replace(weather=torch.zeros_like(inputs.weather))
        outputs = {"flow": network.without_weather_ahead(network.encode(network.embed(no_weather)))}
        if inputs.weather.any():
            state = network.encode(network.embed(inputs))
            outputs["past_weather"] = network.without_weather_ahead(state)
            outputs["weather_ahead"] = network.outputs(state, inputs.leads)
        for kind, output in outputs.items():
            self.add_scores(_scores(to_forecast(output, inputs.last, inputs.scale), rows), kind)


def _scores(forecast: Forecast, rows: PretrainingBatch) -> dict[str, Tensor]:
    inputs, targets = rows
    errors = [((values - targets.flow).square() * targets.weight).nansum(0) for values in (forecast.mean, inputs.last)]
    skill = 1 - errors[0] / errors[1]
    loss = river_loss(forecast, inputs.last, inputs.scale, targets).sum() / targets.weight.sum()
    return {"loss": loss, "skill_1": skill[0], "skill_7": skill[6]}


@dataclass(frozen=True)
class FreshBatches:
    """Draws its rows when an epoch begins."""

    draw: Callable[[], tuple[PretrainingBatch, np.random.Generator]]
    batches: int
    size: int

    def __len__(self) -> int:
        return self.batches

    def __iter__(self) -> Iterator[PretrainingBatch]:
        rows, random = self.draw()
        order = torch.from_numpy(random.permutation(rows.size)[: self.batches * self.size])
        for chosen in order.split(self.size):
            yield rows.at(chosen)


class Corpus(pl.LightningDataModule):
    """Records are `(flow, rain, temperature)` by day. An epoch's rows follow from the seed, the epoch and the rank."""

    def __init__(
        self,
        training: list[np.ndarray],
        validation: list[np.ndarray],
        batches: int,
        size: int,
        decompose: bool,
        seed: int,
    ) -> None:
        super().__init__()
        self.training, self.validation = training, validation[:_MOST_VALIDATION_RIVERS]
        self.batches, self.size, self.decompose, self.seed = batches, size, decompose, seed

    def sample(self) -> PretrainingBatch:
        count = min(_ROWS_FOR_STATISTICS, self.batches * self.size)
        return training_rows(self.training, count, self.decompose, np.random.default_rng(self.seed))

    def train_dataloader(self) -> FreshBatches:
        trainer = self.trainer
        assert trainer is not None
        size = max(1, self.size // trainer.world_size)

        def draw() -> tuple[PretrainingBatch, np.random.Generator]:
            random = np.random.default_rng([self.seed, trainer.current_epoch + 1, trainer.global_rank])
            return training_rows(self.training, self.batches * size, self.decompose, random), random

        return FreshBatches(draw, self.batches, size)

    def val_dataloader(self) -> Any:
        rivers = [validation_rows(record, self.decompose) for record in self.validation]
        return torch.utils.data.DataLoader([rows for rows in rivers if rows.size], batch_size=None, collate_fn=_as_is)  # type: ignore[arg-type]


def _as_is(rows: PretrainingBatch) -> PretrainingBatch:
    return rows
