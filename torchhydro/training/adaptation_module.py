"""The LightningModule that tunes a copy of pretrained weights to the rivers at hand."""

from os import PathLike
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from torchhydro.config.schema import TrainingConfig
from torchhydro.pretrained.family import Predictor, Tuning
from torchhydro.training.trainer import as_logger, run_trainer

_WARM_UP_STEPS = 5
_MOST_POINTS = 100


class AdaptationModule(pl.LightningModule):
    """One pass over the batches of a `Tuning`, with a step size that falls to zero."""

    def __init__(self, predictor: Predictor, tuning: Tuning) -> None:
        super().__init__()
        self.predictor, self.tuning = predictor.train(), tuning

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.tuning.parameter_groups, betas=(0.9, 0.99), fused=True)
        steps = len(self.tuning.batches)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / _WARM_UP_STEPS, 1 - step / steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, rows: Tensor, _: int) -> Tensor:
        loss = self.tuning.loss(rows)
        if self.logger is not None:
            self.log("loss/adaptation", loss, batch_size=len(rows))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)


def run_tuning(predictor: Predictor, tuning: Tuning, settings: TrainingConfig, logger: Any = None) -> None:
    """Changes the predictor's weights in place. The loss curve goes to `logger` if that is a TensorBoard folder."""
    batches: Any = tuning.batches
    # It takes seconds, so it has no use for other devices, and the same command simply does it again.
    run_trainer(
        AdaptationModule(predictor, tuning),
        settings,
        torch.utils.data.DataLoader(batches, batch_size=None),
        accelerator="cpu",
        devices=1,
        num_nodes=1,
        max_epochs=1,
        show_progress=False,
        logger=as_logger(logger, "adaptation") if isinstance(logger, str | PathLike) else False,
        log_every_n_steps=max(1, len(batches) // _MOST_POINTS),
    )
    predictor.eval().zero_grad()
