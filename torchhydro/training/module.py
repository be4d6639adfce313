"""The LightningModule: the loss, a running average of the weights, and the best average so far."""

from copy import deepcopy
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from torchhydro.errors import TorchHydroError
from torchhydro.model.features import Batch
from torchhydro.training.averaging import BestAverage
from torchhydro.training.data_module import RiverDataModule
from torchhydro.training.epoch_log import EpochLog
from torchhydro.training.examples import TrainingBatch
from torchhydro.training.losses import Errors, FlowLoss

_LEARNING_RATE = 7e-3
_FINE_TUNING_RATE = 5e-4


class ForecastModule(pl.LightningModule):
    """A config's layers and head, for your own `Trainer`. `Forecaster.from_module` makes forecasts with the result.

    It logs `loss/training`, `loss/validation` and `loss/best`, which moves only when the validation loss gains 0.1%.
    Each epoch it also logs the network's validation NSE and KGE, the learning rate and the gradient's norm.
    The config's `seed`, and not `seed_everything`, decides the starting weights and each epoch's random numbers, so
    that a fit resumed from a checkpoint ends as an unbroken one does.

    Args:
        data: Gives the config, the sizes of the network and the scales of its inputs.
        learning_rate: AdamW's step size, in place of `training.learning_rate`.

    Attributes:
        network: The weights that the optimizer moves.
        averaged: Their running average, which validation scores.
        best: That average when `loss/validation` was best, or the latest if that is not logged. It forecasts.
        stage: `fit`, or `refit` while `Forecaster.fit` trains again with the validation rows.
    """

    best_loss: Tensor
    best_epochs: Tensor

    def __init__(self, data: RiverDataModule, learning_rate: float | None = None) -> None:
        super().__init__()
        self.config, network = data.config, data.prepared.local.network
        if not network.needs_gradients:
            raise TorchHydroError(
                f"The {self.config.model.head.type} head is fitted in one call, so a Trainer has nothing to learn. Use "
                "Forecaster.fit, or set model.head=mlp."
            )
        self.network = deepcopy(network).train()
        self.averaged = deepcopy(self.network).requires_grad_(False)
        self.best = deepcopy(self.averaged)
        self.register_buffer("best_loss", torch.tensor(torch.inf))
        self.register_buffer("best_epochs", torch.tensor(0))
        self.stage = "fit"
        self.flow_loss = FlowLoss(data.prepared)
        self.validation_errors: list[Errors] = []
        usual_rate = _FINE_TUNING_RATE if self.config.training.start_from else _LEARNING_RATE
        self.learning_rate = learning_rate or self.config.training.learning_rate or usual_rate
        settings = self.config.model_dump(mode="json", include={"horizon", "model", "training", "seed"})
        self.save_hyperparameters(settings | {"learning_rate": self.learning_rate})
        self.data_hash = data.prepared.local.spec.data_hash

    def loss(self, output: Tensor, batch: TrainingBatch) -> Tensor:
        """`training.loss` if it is set, or else the head's own loss, or else Huber's. Override it for another.

        Args:
            output: `(member, row, lead)`, from each member of the head's ensemble.
            batch: Has the `target` and the `weight` of its squared error, and each row's `importance`.

        Returns:
            One number.
        """
        if self.config.training.loss:
            return self.flow_loss(self.flow_loss.errors(output, batch))
        error, heads = output - batch.target, self.network.heads
        if len(heads) == 1:
            own = heads[0].loss(error[0], batch.importance * batch.weight / batch.weight.mean())
            if own is not None:
                return own
        losses = nn.functional.huber_loss(
            error * batch.weight.sqrt(), torch.zeros_like(error), reduction="none", delta=self.config.training.huber
        )
        return (batch.importance * losses).mean()

    def forward(self, features: Batch) -> Tensor:
        """The network's raw output. `Forecaster.from_module` gives forecasts in the record's units.

        Args:
            features: A batch's `features`.

        Returns:
            `(row, lead)`, on the scale of the batch's `target`.
        """
        return self.network(features)

    def configure_callbacks(self) -> list[pl.Callback]:
        return [EpochLog(), BestAverage()]

    def configure_optimizers(self) -> Any:
        learning = [(name, value) for name, value in self.network.named_parameters() if value.requires_grad]
        # Decay would pull a learnable filter or threshold towards a zero that means nothing.
        groups = [
            {
                "params": [value for name, value in learning if name.startswith("encoders") == in_layers],
                "weight_decay": decay,
            }
            for in_layers, decay in ((False, self.config.training.weight_decay), (True, 0.0))
        ]
        # Lightning cannot clip the gradients of a fused optimizer under mixed precision.
        fused = self.device.type in ("cpu", "cuda") and "mixed" not in str(self.trainer.precision)
        return torch.optim.AdamW(groups, lr=self.learning_rate, fused=fused)

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        limit = self.config.training.gradient_clip if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def training_step(self, batch: TrainingBatch, _: int) -> Tensor:
        loss = self.loss(self.network.members(batch.features), batch)
        self.log(self.training_tag, loss, on_step=False, **self._per_epoch(batch))
        return loss

    def validation_step(self, batch: TrainingBatch, _: int) -> None:
        output = self.averaged(batch.features).unsqueeze(0)
        self.validation_errors.append(self.flow_loss.errors(output, batch))
        # `EpochLog` works out `training.loss` over the whole period, as a KGE is no mean of its batches' KGEs.
        if not self.config.training.loss:
            self.log("loss/validation", self.loss(output, batch), **self._per_epoch(batch))

    @property
    def training_tag(self) -> str:
        return "loss/training" if self.stage == "fit" else f"loss/{self.stage}"

    def _per_epoch(self, batch: TrainingBatch) -> dict[str, Any]:
        return {"on_epoch": True, "prog_bar": True, "sync_dist": True, "batch_size": len(batch.target)}
