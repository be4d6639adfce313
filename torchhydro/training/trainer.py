"""Making and running a Lightning Trainer for any LightningModule, on whatever machine this is."""

import logging
import pickle
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO

from torchhydro.config.schema import TrainingConfig
from torchhydro.errors import MachineError, OutOfMemoryError, exhausted_memory, first_line
from torchhydro.training.callbacks import Resumable
from torchhydro.training.devices import Rehearsal, choose_accelerator
from torchhydro.training.processes import processes
from torchhydro.utils.folders import replacing

_GPU_FAULTS = ("CUDA error", "CUDA driver", "cuDNN error", "CUBLAS_STATUS", "MPS")


def run_trainer(
    module: pl.LightningModule,
    settings: TrainingConfig,
    data: Any,
    validation: Any = None,
    *,
    callbacks: Sequence[pl.Callback] = (),
    checkpoint: Path | None = None,
    work: int | None = None,
    rehearse: Rehearsal | None = None,
    **options: Any,
) -> pl.Trainer:
    """Fit `module`, and leave it on the CPU. Ctrl-C and SIGTERM raise `KeyboardInterrupt`.

    Args:
        module: What to fit.
        settings: Gives the accelerator, devices, nodes and epochs.
        data: A LightningDataModule, or the training batches.
        validation: The validation batches, where `data` is not a LightningDataModule.
        callbacks: Lightning's callbacks.
        checkpoint: A file that is saved after each epoch, and resumed from if it is there.
        work: Roughly the multiply-adds of one batch, by default the weights times the batch size. `auto` keeps little
            work on the CPU.
        rehearse: Takes one step with a copy of the model on the device given. `auto` picks no GPU on which it fails,
            and without it never Apple's.
        options: Arguments of `Trainer`, which win over ours. By default nothing is printed or logged.

    Returns:
        The Trainer, once it has finished.

    Raises:
        MachineError: A device is missing, memory or the disk is full, or another process of the fit is lost.
    """
    accelerator = options.pop("accelerator", None) or choose_accelerator(settings, module, work, rehearse)
    callbacks = [*callbacks, *([Resumable(checkpoint)] if checkpoint else [])]
    devices, nodes = options.pop("devices", settings.devices), options.pop("num_nodes", settings.nodes)
    with _quiet(), _interruptible(), _machine_errors(accelerator), processes(devices, nodes) as team:
        ours: dict[str, Any] = {
            "accelerator": accelerator,
            "devices": devices,
            "num_nodes": nodes,
            "strategy": team.strategy,
            "plugins": [_WholeCheckpoints(), *team.plugins, *options.pop("plugins", [])],
            "callbacks": [*callbacks, *team.callbacks],
            "max_epochs": settings.epochs,
            "logger": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "enable_checkpointing": any(isinstance(callback, pl.callbacks.Checkpoint) for callback in callbacks),
        }
        trainer = pl.Trainer(**(ours | options))
        trainer.fit(
            module, data, validation, ckpt_path=checkpoint if can_resume(checkpoint) else None, weights_only=True
        )
    return trainer


def can_resume(checkpoint: Path | None) -> bool:
    """Whether this is a whole checkpoint."""
    if checkpoint is None:
        return False
    try:
        torch.load(checkpoint, weights_only=True, map_location="cpu")
    except (OSError, RuntimeError, EOFError, KeyError, IndexError, pickle.UnpicklingError):
        return False
    return True


class _WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own goes by way of the temporary folder, and passes over a refused write in silence."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = BytesIO()
        torch.save(checkpoint, content)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(Path(path)) as draft:
            draft.write_bytes(content.getbuffer())


@contextmanager
def _machine_errors(accelerator: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError, TypeError) as error:
        if memory := exhausted_memory(error):
            raise OutOfMemoryError(f"Out of {memory}. Lower training.batch_size.") from error
        if accelerator != "cpu" and any(fault in str(error) for fault in _GPU_FAULTS):
            raise MachineError(
                f"Training on {accelerator} failed: {first_line(error)}. Set training.accelerator=cpu."
            ) from error
        raise


@contextmanager
def _interruptible() -> Iterator[None]:
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except SystemExit:
        # Lightning turns Ctrl-C and SIGTERM into an exit, which would end a notebook's kernel or look like success.
        raise KeyboardInterrupt from None
    finally:
        # It can also leave Ctrl-C ignored. Only the main thread may set a handler.
        for number, handler in handlers.items():
            with suppress(ValueError, TypeError):
                signal.signal(number, handler)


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
