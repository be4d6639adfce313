"""What a `ForecastModule` logs after each epoch, beyond the losses of its steps."""

from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from torchhydro.training.losses import Errors

# Taking the norm at every step would slow a small network's training.
_STEPS_PER_NORM = 10


class EpochLog(pl.Callback):
    """Logs `epoch/validation_nse`, `epoch/validation_kge`, `epoch/learning_rate` and `epoch/gradient_norm`.

    The scores are medians over rivers, of the network alone: before any blend or bound. The norm is the mean of every
    tenth step's, before clipping.
    """

    def __init__(self) -> None:
        self._norms: list[Tensor] = []

    def on_before_optimizer_step(self, trainer: pl.Trainer, module: Any, optimizer: Any) -> None:
        if not self._norms or trainer.global_step % _STEPS_PER_NORM == 0:
            gradients = [weight.grad for weight in module.network.parameters() if weight.grad is not None]
            self._norms.append(torch.nn.utils.get_total_norm(gradients))

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if self._norms:
            # Under mixed precision a step may overflow, and is then skipped.
            module.log("epoch/gradient_norm", torch.stack(self._norms).nan_to_num(torch.nan, torch.nan).nanmean())
            module.log("epoch/learning_rate", trainer.optimizers[0].param_groups[0]["lr"])
        self._norms = []

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if not module.validation_errors:  # a subclass has a validation step of its own
            return
        errors, module.validation_errors = Errors.joined(module.validation_errors), []
        if module.config.training.loss:
            module.log("loss/validation", module.flow_loss(errors), prog_bar=True, sync_dist=True)
        for name, value in module.flow_loss.scores(errors).items():
            module.log(f"epoch/validation_{name}", value, sync_dist=True)
