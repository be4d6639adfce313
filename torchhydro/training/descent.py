"""Gradient descent under Lightning."""

import logging
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities import move_data_to_device

from torchhydro.model.features import Features
from torchhydro.model.fitted import Model
from torchhydro.training.callbacks import Bar, Board, Reporter
from torchhydro.training.examples import Batches, Examples
from torchhydro.training.module import ForecastModule
from torchhydro.training.trainer import can_resume, run_trainer

log = logging.getLogger("torchhydro")

_LEARNING_RATE = 7e-3
_FINE_TUNING_RATE = 5e-4


class RiverData(pl.LightningDataModule):
    def __init__(self, module: ForecastModule, features: Features, training: Examples, validation: Examples) -> None:
        super().__init__()
        self.module, self.features, self.training, self.validation = module, features, training, validation
        self.settings = module.config.training
        self.batch_size = self.settings.batch_size or int(2 ** np.clip(np.round(np.log2(len(training) / 32)), 5, 10))

    def work(self) -> int:
        """Roughly the multiply-adds of a batch. A head that reads a sequence uses its weights at every step."""
        network = self.module.network
        steps = max(encoder.lags for encoder in network.encoders) if network.sequence else 1
        weights = sum(weight.numel() for head in network.heads_of(0) for weight in head.parameters())
        return min(self.batch_size, len(self.training)) * steps * weights

    def rehearse(self, device: torch.device) -> None:
        """One step of a copy of the model."""
        module = deepcopy(self.module).to(device)
        rows = move_data_to_device(next(iter(Batches(self.features, self.training[:8], 8))), device)
        module.loss(module.network.members(rows.batch), rows).backward()

    def train_dataloader(self) -> Batches:
        assert self.trainer is not None
        weighs_changes = self.module.network.has_neural_head and self.module.config.model.output == "change"
        return Batches(
            self.features,
            self.training,
            self.batch_size,
            self.module.epoch_seed,
            self.training.sampling_weights() if weighs_changes else None,
            self.settings.epoch_rows,
            self.trainer.global_rank,
            self.trainer.world_size,
        )

    def val_dataloader(self) -> Batches:
        # Every process sees all validation rows, so all agree on when to stop.
        return Batches(self.features, self.validation.thinned(self.settings.epoch_rows // 2 + 1), 2048)


def train_with_lightning(
    model: Model,
    features: Features,
    training: Examples,
    validation: Examples,
    *,
    stage: str,
    epochs: int,
    folder: Path | None,
    on_epoch: Callable[[int, float], None] | None,
) -> int:
    """Leave the best weights in `model.network`, and return the epochs that they took."""
    settings = model.config.training
    rate = settings.learning_rate or (_FINE_TUNING_RATE if settings.start_from else _LEARNING_RATE)
    module = ForecastModule(model.network, model.config, rate)
    callbacks: list[pl.Callback] = [Bar(stage)] if settings.progress else []
    checkpoint = None
    if folder is not None:
        checkpoint = folder / f"{stage}.ckpt"
        callbacks.append(Board(folder / "tensorboard", stage))
    if on_epoch is not None:
        callbacks.append(Reporter(on_epoch))
    if resumes := can_resume(checkpoint):
        log.warning("Resuming the interrupted %s from its checkpoint.", stage)

    data = RiverData(module, features, training, validation)
    run_trainer(
        module,
        settings,
        data,
        callbacks=callbacks,
        checkpoint=checkpoint,
        work=data.work(),
        rehearse=data.rehearse,
        max_epochs=epochs,
        use_distributed_sampler=False,
        limit_val_batches=None if len(validation) else 0,
        # A fitted model is scored before any step, so fine-tuning cannot leave it worse on validation.
        num_sanity_val_steps=-1 if settings.start_from and not resumes else 0,
    )
    model.network.cpu().eval().load_state_dict(module.best.state_dict())
    return int(module.best_epochs)
