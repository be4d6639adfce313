"""From a config and many rivers to a pretrained network."""

import logging
from collections.abc import Callable
from math import ceil
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger

from torchhydro.config import Config
from torchhydro.config.schema import TrainingConfig
from torchhydro.errors import TorchHydroError
from torchhydro.pretrained.rivers1.loss import river_loss
from torchhydro.pretrained.rivers1.network import RiverNetwork
from torchhydro.training.pretraining.corpus import held_out
from torchhydro.training.pretraining.module import Corpus, PretrainingModule
from torchhydro.training.pretraining.rows import PretrainingBatch
from torchhydro.training.trainer import can_resume, run_trainer

log = logging.getLogger("torchhydro")

_BATCH_SIZE = 2048
_LEARNING_RATE = 2e-3
_VALIDATIONS = 8
_MOST_LOSS_GROWTH = 2.0


def pretrain_network(
    config: Config, records: dict[str, np.ndarray], folder: Path
) -> tuple[RiverNetwork, dict[str, float]]:
    """The network, and its mean scores on the rivers set aside. `folder` takes a checkpoint and TensorBoard events."""
    settings, sizes = config.training, config.pretrain
    aside = held_out(records, sizes.held_out)
    batches, size = batches_and_size(settings)
    training = [record for name, record in records.items() if name not in aside]
    corpus = Corpus(training, [records[name] for name in aside], batches, size, sizes.decompose, config.seed)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(config.seed)
        network = RiverNetwork(sizes.width, sizes.blocks, sizes.memory, sizes.decompose)
        sample = corpus.sample()
        network.standardize(sample.inputs)
        module = PretrainingModule(network, batches * settings.epochs, learning_rate(settings), settings.weight_decay)
        scores = run_pretraining(module, corpus, settings, folder, bool(aside), lambda: _loss(network, sample))
    return network.eval(), scores


def batches_and_size(settings: TrainingConfig) -> tuple[int, int]:
    """The batches in an epoch, and the rows in each."""
    size = min(settings.batch_size or _BATCH_SIZE, settings.epoch_rows)
    return ceil(settings.epoch_rows / size), size


def learning_rate(settings: TrainingConfig) -> float:
    return settings.learning_rate or _LEARNING_RATE


def run_pretraining(
    module: pl.LightningModule,
    corpus: pl.LightningDataModule,
    settings: TrainingConfig,
    folder: Path,
    validates: bool,
    sample_loss: Callable[[], float],
) -> dict[str, float]:
    """Fit `module`, resuming from any checkpoint in `folder`, and return its last validation scores.

    `sample_loss` measures the network on some fixed rows, which shows whether training diverged.
    """
    checkpoint, untrained_loss = folder / "pretrain.ckpt", sample_loss()
    if can_resume(checkpoint):
        log.warning("Resuming the interrupted pretraining from its checkpoint.")
    trainer = run_trainer(
        module,
        settings,
        corpus,
        precision=settings.precision,
        checkpoint=checkpoint,
        flops_per_batch=batches_and_size(settings)[1] * sum(weight.numel() for weight in module.parameters()),
        logger=TensorBoardLogger(folder, name="tensorboard", version="", default_hp_metric=False),
        use_distributed_sampler=False,
        num_sanity_val_steps=0,
        limit_val_batches=None if validates else 0,
        check_val_every_n_epoch=_validation_interval(settings.epochs),
    )
    module.cpu().float()
    if not sample_loss() < _MOST_LOSS_GROWTH * untrained_loss:
        raise TorchHydroError(
            "Pretraining diverged: the network ended far worse than it began, so no weights were written. Lower the "
            f"step size, as in training.learning_rate={min(learning_rate(settings) / 10, _LEARNING_RATE):g}."
        )
    return {name: float(score) for name, score in trainer.callback_metrics.items() if not name.endswith("training")}


@torch.no_grad()
def _loss(network: RiverNetwork, rows: PretrainingBatch) -> float:
    inputs, targets = rows.at(slice(None, None, max(1, rows.size // _BATCH_SIZE)))
    return float(river_loss(network(inputs), inputs.last, inputs.scale, targets).mean())


def _validation_interval(epochs: int) -> int:
    """It divides the epochs, so that the last is scored."""
    return next(every for every in range(max(1, epochs // _VALIDATIONS), 0, -1) if epochs % every == 0)
