"""Gradient descent under Lightning."""

import logging
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchhydro.errors import TorchHydroError
from torchhydro.model.features import Features
from torchhydro.model.fitted import Model
from torchhydro.training.callbacks import Bar, Board, Reporter, Resumable
from torchhydro.training.examples import Batches, Examples
from torchhydro.training.module import ForecastModule

log = logging.getLogger("torchhydro")

_LEARNING_RATE = 7e-3
_FINE_TUNING_RATE = 5e-4


class RiverData(pl.LightningDataModule):
    def __init__(self, module: ForecastModule, features: Features, training: Examples, validation: Examples) -> None:
        super().__init__()
        self.module, self.features, self.training, self.validation = module, features, training, validation
        self.settings = module.config.training

    def train_dataloader(self) -> Batches:
        assert self.trainer is not None
        size = self.settings.batch_size or int(2 ** np.clip(np.round(np.log2(len(self.training) / 32)), 5, 10))
        weighs_changes = self.module.network.pooled and self.module.config.model.output == "change"
        return Batches(
            self.features,
            self.training,
            size,
            self.module.epoch_seed,
            self.training.odds() if weighs_changes else None,
            self.settings.epoch_rows,
            self.trainer.global_rank,
            self.trainer.world_size,
        )

    def val_dataloader(self) -> Batches:
        # Every process sees all validation rows, so all agree on when to stop.
        return Batches(self.features, self.validation.thinned(self.settings.epoch_rows // 2 + 1), 2048)


def descend(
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
        callbacks += [Board(folder / "tensorboard", stage), Resumable(checkpoint)]
    if on_epoch is not None:
        callbacks.append(Reporter(on_epoch))
    resume = checkpoint if checkpoint is not None and _readable(checkpoint) else None
    if resume:
        log.warning("Resuming the interrupted %s from its checkpoint.", stage)

    with _quiet():
        try:
            trainer = pl.Trainer(
                accelerator=_accelerator(model),
                devices=settings.devices,
                num_nodes=settings.nodes,
                max_epochs=epochs,
                callbacks=callbacks,
                logger=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
                limit_val_batches=None if len(validation) else 0,
                # A fitted model is scored before any step, so fine-tuning cannot leave it worse on validation.
                num_sanity_val_steps=-1 if settings.start_from and not resume else 0,
                enable_checkpointing=any(isinstance(callback, pl.callbacks.Checkpoint) for callback in callbacks),
            )
        except MisconfigurationException as error:
            raise TorchHydroError(
                f"This machine cannot train on {settings.devices} x {settings.accelerator}. "
                "Set training.accelerator=cpu, or fewer training.devices."
            ) from error
        try:
            data = RiverData(module, features, training, validation)
            trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
        except SystemExit:
            # Lightning turns Ctrl-C and SIGTERM into an exit, which would end a notebook's kernel or look like success.
            raise KeyboardInterrupt from None
    model.network.cpu().eval().load_state_dict(module.best.state_dict())
    return int(module.best_epochs)


def _accelerator(model: Model) -> str:
    asked = model.config.training.accelerator
    # Apple's GPUs have no float64.
    needs_cpu = asked == "auto" and model.network.dtype == torch.float64 and not torch.cuda.is_available()
    return "cpu" if needs_cpu else asked


def _readable(checkpoint: Path) -> bool:
    try:
        torch.load(checkpoint, weights_only=True, map_location="cpu")
    except (OSError, RuntimeError, EOFError, KeyError, IndexError, pickle.UnpicklingError):
        return False
    return True


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric)\.")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
