"""The running average of a `ForecastModule`'s weights, and the best average so far.

Lightning's `WeightAveraging` keeps the last average and not the best. This is a callback so that a subclass of the
module may override any hook.
"""

from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from torchhydro.errors import TorchHydroError
from torchhydro.training.data_module import epoch_seed

# Floods make single steps noisy, so forecasts come from weights averaged over about this many steps.
_AVERAGED_STEPS = 100
_RELATIVE_MIN_DELTA = 0.001


class BestAverage(pl.Callback):
    """Its state is the module's, so it survives checkpoints and comes back from other processes."""

    def __init__(self) -> None:
        self._pairs: list[tuple[Tensor, Tensor]] = []

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._callers_random_state = torch.get_rng_state()
        if module.stage == "refit":
            # For callbacks that print it after every epoch.
            trainer.callback_metrics["loss/validation"] = torch.tensor(torch.nan)

    def on_train_epoch_start(self, trainer: pl.Trainer, module: Any) -> None:
        torch.manual_seed(epoch_seed(module.config, trainer.current_epoch) + 7919 * trainer.global_rank)

    @torch.no_grad()
    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        # All of them, as another callback may unfreeze any.
        self._pairs = self._pairs or list(zip(module.averaged.parameters(), module.network.parameters(), strict=True))
        weight = max(1 / _AVERAGED_STEPS, 5 / (trainer.global_step + 5))
        for average, value in self._pairs:
            average.lerp_(value, weight)

    def on_validation_epoch_start(self, trainer: pl.Trainer, module: Any) -> None:
        _copy_buffers(module)

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if (loss := _finite_loss(trainer, module, "loss/validation")) is None:
            return
        # A sanity check on all the rows scores the starting weights; one on a few batches says nothing.
        counts = trainer.num_sanity_val_steps == float("inf") if trainer.sanity_checking else trainer.state.fn == "fit"
        # A loss of the user's own may be negative.
        if counts and loss < (1 - _RELATIVE_MIN_DELTA * module.best_loss.sign()) * module.best_loss:
            module.best_loss.fill_(loss)
            _keep_as_best(module, 0 if trainer.sanity_checking else trainer.current_epoch + 1)
        module.log("loss/best", module.best_loss, sync_dist=True)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        _finite_loss(trainer, module, module.training_tag)
        if module.best_loss.isinf():
            _copy_buffers(module)
            _keep_as_best(module, trainer.current_epoch + 1)

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._pairs = []
        torch.set_rng_state(self._callers_random_state)


def _copy_buffers(module: Any) -> None:
    """Such as batch normalization's, which are running averages already."""
    for copy, buffer in zip(module.averaged.buffers(), module.network.buffers(), strict=True):
        copy.copy_(buffer)


def _keep_as_best(module: Any, epochs: int) -> None:
    module.best.load_state_dict(module.averaged.state_dict())
    module.best_epochs.fill_(epochs)


def _finite_loss(trainer: pl.Trainer, module: Any, tag: str) -> float | None:
    """None if a subclass does not log it."""
    if (loss := trainer.callback_metrics.get(tag)) is None:
        return None
    if not loss.isfinite():
        raise TorchHydroError(
            f"The {tag.removeprefix('loss/')} loss became NaN in epoch {trainer.current_epoch + 1}. Lower "
            f"training.learning_rate (now {module.learning_rate:g}), or look for absurd values with "
            "`torchhydro inspect`."
        )
    return float(loss)
