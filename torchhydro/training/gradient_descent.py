"""One run of a Lightning Trainer on a `ForecastModule`, with our callbacks and the caller's."""

import logging
from copy import deepcopy
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, EarlyStopping, LambdaCallback
from pytorch_lightning.utilities import move_data_to_device

from torchhydro.training.callbacks import TensorBoardPlots
from torchhydro.training.data_module import RiverDataModule
from torchhydro.training.examples import Batches
from torchhydro.training.module import ForecastModule
from torchhydro.training.options import TrainerOptions
from torchhydro.training.prepared import PreparedData
from torchhydro.training.trainer import as_logger, can_resume, run_trainer

log = logging.getLogger("torchhydro")


def train_with_lightning(data: PreparedData, options: TrainerOptions, refit_epochs: int | None = None) -> int:
    """Leave the best weights in the model's network, and return the number of epochs that they took."""
    settings, batches = data.config.training, RiverDataModule(data=data)
    module = ForecastModule(batches)
    module.stage = "refit" if refit_epochs else "fit"
    checkpoint = options.checkpoints / f"{module.stage}.ckpt" if options.checkpoints else None
    if resumes := can_resume(checkpoint):
        log.warning("Resuming the interrupted %s from its checkpoint.", module.stage)
    arguments = {
        "precision": settings.precision,
        "logger": as_logger(options.logger, module.stage),
        "use_distributed_sampler": False,
        # A fitted model is scored before any step, so fine-tuning cannot leave it worse on validation.
        "num_sanity_val_steps": -1 if settings.start_from and not resumes else 0,
        **options.arguments,
    }
    if not len(data.to_learn(data.validation)):
        arguments["limit_val_batches"] = 0
    if refit_epochs:
        arguments |= {"max_epochs": refit_epochs, "min_epochs": None, "min_steps": None}
    run_trainer(
        module,
        settings,
        batches,
        callbacks=_callbacks(module, options, validates=arguments.get("limit_val_batches") != 0),
        checkpoint=checkpoint,
        flops_per_batch=_flops_per_batch(batches),
        dry_run=lambda device: _dry_run(module, data, device),
        **arguments,
    )
    data.local.network.load_state_dict(module.best.state_dict())
    return int(module.best_epochs)


def _callbacks(module: ForecastModule, options: TrainerOptions, validates: bool) -> list[pl.Callback]:
    callbacks = list(options.callbacks)
    if module.stage == "refit":
        # There is no validation loss left to watch, and the first fit's checkpoints must stay.
        return [one for one in callbacks if not (isinstance(one, Checkpoint) or getattr(one, "monitor", None))]
    if validates and not any(isinstance(one, EarlyStopping) for one in callbacks):
        patience = module.config.training.patience
        callbacks.append(EarlyStopping("loss/best", patience=patience, strict=False, check_on_train_epoch_end=True))
    if options.plots and not any(isinstance(one, TensorBoardPlots) for one in callbacks):
        callbacks.append(TensorBoardPlots())
    if validates and (on_epoch := options.on_epoch):

        def report(trainer: pl.Trainer, _: Any) -> None:
            on_epoch(trainer.current_epoch + 1, float(trainer.callback_metrics["loss/validation"]))

        callbacks.append(LambdaCallback(on_train_epoch_end=report))
    return callbacks


def _flops_per_batch(batches: RiverDataModule) -> int:
    """Roughly the multiply-adds. A head that reads a sequence uses its weights at every step."""
    network = batches.prepared.local.network
    steps = max(encoder.steps for encoder in network.encoders) if network.sequence else 1
    weights = sum(weight.numel() for head in network.heads_of(0) for weight in head.parameters())
    return min(batches.batch_size, len(batches.prepared.training)) * steps * weights


def _dry_run(module: ForecastModule, data: PreparedData, device: torch.device) -> None:
    """One step of a copy of the model, which shows whether it runs on that device."""
    copy = deepcopy(module).to(device)
    batch = move_data_to_device(next(iter(Batches(data.features, data.training[:8], 8))), device)
    copy.loss(copy.network.members(batch.features), batch).backward()
