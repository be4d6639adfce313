"""The LightningModule: the loss, a running average of the weights, and the best average so far."""

from copy import deepcopy
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from torchhydro.errors import TorchHydroError
from torchhydro.training.data_module import RiverDataModule, epoch_seed
from torchhydro.training.examples import TrainingBatch

_LEARNING_RATE = 7e-3
_FINE_TUNING_RATE = 5e-4
# Floods make single steps noisy, so forecasts come from weights averaged over about this many steps.
_AVERAGED_STEPS = 100
_LEAST_GAIN = 0.001


class ForecastModule(pl.LightningModule):
    """A config's layers and head, for your own `Trainer`. `Forecaster.from_module` makes forecasts with the result.

    It logs `loss/training`, `loss/validation` and `loss/best`, which moves only when the validation loss gains 0.1%.
    Each epoch seeds torch, so that a fit resumed from a checkpoint ends as an unbroken one does.

    Args:
        data: Gives the config, the sizes of the network and the scales of its inputs.
        learning_rate: AdamW's step size, in place of `training.learning_rate`.

    Attributes:
        network: The weights that the optimizer moves.
        averaged: Their running average, which validation scores.
        best: That average as it was when validation was best. It makes the forecasts.
        stage: `fit`, or `refit` while `Forecaster.fit` trains again with the validation rows.
    """

    best_loss: Tensor
    best_epochs: Tensor

    def __init__(self, data: RiverDataModule, learning_rate: float | None = None) -> None:
        super().__init__()
        self.config, network = data.config, data.prepared.model.network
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
        usual_rate = _FINE_TUNING_RATE if self.config.training.start_from else _LEARNING_RATE
        self.learning_rate = learning_rate or self.config.training.learning_rate or usual_rate
        self.save_hyperparameters(self.config.model_dump(mode="json", include={"horizon", "model", "training", "seed"}))

    def loss(self, output: Tensor, batch: TrainingBatch) -> Tensor:
        """The head's own loss, or else Huber's. Override it for another.

        Args:
            output: `(member, row, lead)`, from each member of the head's ensemble.
            batch: Has the `target` and the `weight` of its squared error, and each row's `importance`.

        Returns:
            One number.
        """
        error, heads = output - batch.target, self.network.heads
        if len(heads) == 1:
            own = heads[0].loss(error[0], batch.importance * batch.weight / batch.weight.mean())
            if own is not None:
                return own
        losses = nn.functional.huber_loss(
            error * batch.weight.sqrt(), torch.zeros_like(error), reduction="none", delta=self.config.training.huber
        )
        return (batch.importance * losses).mean()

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

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(epoch_seed(self.config, self.current_epoch) + 7919 * self.global_rank)
        pairs = zip(self.averaged.parameters(), self.network.parameters(), strict=True)
        self._moving = [(average, value) for average, value in pairs if value.requires_grad]

    def training_step(self, batch: TrainingBatch, _: int) -> Tensor:
        loss = self.loss(self.network.members(batch.features), batch)
        self.log(self._training_tag, loss, on_step=False, **self._per_epoch(batch))
        return loss

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        share = max(1 / _AVERAGED_STEPS, 5 / (self.global_step + 5))
        for average, value in self._moving:
            average.lerp_(value, share)

    def on_validation_epoch_start(self) -> None:
        self._copy_buffers()

    def validation_step(self, batch: TrainingBatch, _: int) -> None:
        loss = self.loss(self.averaged(batch.features).unsqueeze(0), batch)
        self.log("loss/validation", loss, **self._per_epoch(batch))

    def on_validation_epoch_end(self) -> None:
        trainer, loss = self.trainer, self._finite("loss/validation")
        # A sanity check on all the rows scores the starting weights; one on a few batches says nothing.
        counts = trainer.num_sanity_val_steps == float("inf") if trainer.sanity_checking else trainer.state.fn == "fit"
        if counts and loss < (1 - _LEAST_GAIN) * self.best_loss:
            self.best_loss.fill_(loss)
            self._keep_as_best(0 if trainer.sanity_checking else self.current_epoch + 1)
        self.log("loss/best", self.best_loss, sync_dist=True)

    def on_train_epoch_end(self) -> None:
        self._finite(self._training_tag)
        if self.best_loss.isinf():
            self._copy_buffers()
            self._keep_as_best(self.current_epoch + 1)

    @property
    def _training_tag(self) -> str:
        return "loss/training" if self.stage == "fit" else f"loss/{self.stage}"

    def _per_epoch(self, batch: TrainingBatch) -> dict[str, Any]:
        return {"on_epoch": True, "prog_bar": True, "sync_dist": True, "batch_size": len(batch.target)}

    def _copy_buffers(self) -> None:
        """Such as batch normalization's, which are running averages already."""
        for copy, buffer in zip(self.averaged.buffers(), self.network.buffers(), strict=True):
            copy.copy_(buffer)

    def _keep_as_best(self, epochs: int) -> None:
        self.best.load_state_dict(self.averaged.state_dict())
        self.best_epochs.fill_(epochs)

    def _finite(self, tag: str) -> float:
        loss = self.trainer.callback_metrics.get(tag, torch.zeros(()))
        if not loss.isfinite():
            raise TorchHydroError(
                f"The {tag.removeprefix('loss/')} loss became NaN in epoch {self.current_epoch + 1}. Lower "
                f"training.learning_rate (now {self.learning_rate:g}), or look for absurd values with `torchhydro "
                "inspect`."
            )
        return float(loss)
