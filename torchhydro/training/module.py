"""The LightningModule: the loss, a running average of the weights, and the best average so far."""

from copy import deepcopy
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from torchhydro.config import Config
from torchhydro.errors import TorchHydroError
from torchhydro.model.network import Network
from torchhydro.training.examples import TrainingBatch

# Floods make single steps noisy, so forecasts come from weights averaged over about this many steps.
_AVERAGED_STEPS = 100
_LEAST_GAIN = 0.001


class ForecastModule(pl.LightningModule):
    """All progress is module state, so it survives checkpoints and comes back from worker processes."""

    best_loss: Tensor
    best_epochs: Tensor

    def __init__(self, network: Network, config: Config, learning_rate: float) -> None:
        super().__init__()
        self.network = network.train()
        self.averaged = deepcopy(network).requires_grad_(False).eval()
        self.best = deepcopy(self.averaged)
        self.register_buffer("best_loss", torch.tensor(torch.inf))
        self.register_buffer("best_epochs", torch.tensor(0))
        self.config = config
        self.learning_rate = learning_rate
        self.losses: dict[str, float] = {}
        self._sums: dict[str, list[Any]] = {}

    def epoch_seed(self) -> int:
        return self.config.seed * 100_003 + self.current_epoch

    def loss(self, output: Tensor, rows: TrainingBatch) -> Tensor:
        error = output - rows.target
        heads = self.network.heads
        own = heads[0].loss(error[0], rows.importance * rows.weight / rows.weight.mean()) if len(heads) == 1 else None
        if own is not None:
            return own
        losses = nn.functional.huber_loss(
            error * rows.weight.sqrt(), torch.zeros_like(error), reduction="none", delta=self.config.training.huber
        )
        return (rows.importance * losses).mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        learning = [(name, value) for name, value in self.network.named_parameters() if value.requires_grad]
        self._learning = [value for _, value in learning]
        self._averages = [self.averaged.get_parameter(name) for name, _ in learning]
        # Decay would pull a learnable filter or threshold towards a zero that means nothing.
        groups = [
            {
                "params": [value for name, value in learning if name.startswith("encoders") == in_layers],
                "weight_decay": decay,
            }
            for in_layers, decay in ((False, self.config.training.weight_decay), (True, 0.0))
        ]
        return torch.optim.AdamW(groups, lr=self.learning_rate, fused=self.device.type in ("cpu", "cuda"))

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(self.epoch_seed() + 7919 * self.global_rank)

    def training_step(self, rows: TrainingBatch, _: int) -> Tensor:
        loss = self.loss(self.network.members(rows.batch), rows)
        self._count("training", loss, len(rows.target))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        nn.utils.clip_grad_norm_(self._learning, 1.0, foreach=self.device.type in ("cpu", "cuda"))

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        share = max(1 / _AVERAGED_STEPS, 5 / (self.global_step + 5))
        for average, value in zip(self._averages, self._learning, strict=True):
            average.lerp_(value, share)

    def validation_step(self, rows: TrainingBatch, _: int) -> None:
        self._count("validation", self.loss(self.averaged(rows.batch).unsqueeze(0), rows), len(rows.target))

    def on_validation_epoch_end(self) -> None:
        loss = self._close("validation")
        if loss < (1 - _LEAST_GAIN) * self.best_loss:
            self.best_loss.fill_(loss)
            self._keep(0 if self.trainer.sanity_checking else self.current_epoch + 1)

    def on_train_epoch_end(self) -> None:
        self._close("training")
        if not self.trainer.enable_validation:
            self._keep(self.current_epoch + 1)
        self.trainer.should_stop = self.exhausted()

    def exhausted(self) -> bool:
        """Early stopping."""
        return self.current_epoch + 1 - int(self.best_epochs) >= self.config.training.patience

    def _keep(self, epochs: int) -> None:
        self.best.load_state_dict(self.averaged.state_dict())
        self.best_epochs.fill_(epochs)

    def _count(self, period: str, loss: Tensor, rows: int) -> None:
        total, count = self._sums.get(period, (0.0, 0))
        self._sums[period] = [total + loss.detach() * rows, count + rows]

    def _close(self, period: str) -> float:
        total, count = self._sums.pop(period)
        loss = self.trainer.strategy.reduce(total / count)
        if not loss.isfinite():
            raise TorchHydroError(
                f"The {period} loss became NaN in epoch {self.current_epoch + 1}. Lower training.learning_rate (now "
                f"{self.learning_rate:g}), or look for absurd values with `torchhydro inspect`."
            )
        self.losses[period] = float(loss)
        return self.losses[period]
