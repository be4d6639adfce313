"""Making and running a Lightning Trainer for any LightningModule, on whatever machine this is."""

import logging
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchhydro.config.schema import TrainingConfig
from torchhydro.errors import MachineError, OutOfMemoryError, TorchHydroError, exhausted_memory, first_line
from torchhydro.training.callbacks import ProgressLine, ResumeCheckpoint
from torchhydro.training.devices import DryRun, choose_accelerator
from torchhydro.training.processes import processes
from torchhydro.utils.folders import atomic_file

_GPU_FAULTS = ("CUDA error", "CUDA driver", "cuDNN error", "CUBLAS_STATUS", "MPS")


def run_trainer(
    module: pl.LightningModule,
    settings: TrainingConfig,
    data: Any,
    validation: Any = None,
    *,
    callbacks: Sequence[pl.Callback] = (),
    checkpoint: Path | None = None,
    flops_per_batch: int | None = None,
    dry_run: DryRun | None = None,
    show_progress: bool = True,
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
        flops_per_batch: Roughly the multiply-adds of one batch, by default the weights times the batch size. `auto`
            chooses the CPU if there are few.
        dry_run: Takes one training step with a copy of the model on a given device. `auto` does not choose a GPU on
            which this fails, and chooses Apple's GPU only if this is given.
        show_progress: False for a fit too short for a progress bar.
        options: Arguments of `Trainer`, which win over ours. By default nothing is logged.

    Returns:
        The Trainer, once it has finished.

    Raises:
        MachineError: A device is missing, memory or the disk is full, or another process of the fit is lost.
    """
    accelerator = options.pop("accelerator", None) or choose_accelerator(settings, module, flops_per_batch, dry_run)
    callbacks = [*callbacks, *([ResumeCheckpoint(checkpoint)] if checkpoint else [])]
    shows_progress = options.get("enable_progress_bar", settings.progress and sys.stderr.isatty() and show_progress)
    if shows_progress and not any(isinstance(callback, ProgressBar) for callback in callbacks):
        callbacks.append(ProgressLine())
    strategy = options.pop("strategy", settings.strategy)
    devices, nodes = options.pop("devices", settings.devices), options.pop("num_nodes", settings.nodes)
    with _quiet(), _interruptible(), _machine_errors(accelerator), processes(devices, nodes, strategy) as launch:
        defaults: dict[str, Any] = {
            "accelerator": accelerator,
            "devices": devices,
            "num_nodes": nodes,
            "strategy": launch.strategy,
            "plugins": [_WholeCheckpoints(), *launch.plugins, *options.pop("plugins", [])],
            "callbacks": [*callbacks, *launch.callbacks],
            "max_epochs": settings.epochs,
            "logger": False,
            "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in callbacks),
            "enable_model_summary": False,
            "enable_checkpointing": any(isinstance(callback, pl.callbacks.Checkpoint) for callback in callbacks),
        }
        try:
            trainer = pl.Trainer(**(defaults | options))
        except (TypeError, ValueError, MisconfigurationException) as error:
            raise TorchHydroError(f"Lightning's Trainer refuses its settings: {error}") from error
        trainer.fit(
            module, data, validation, ckpt_path=checkpoint if can_resume(checkpoint) else None, weights_only=True
        )
    return trainer


def as_logger(given: Any, stage: str) -> Any:
    """A Lightning logger, or False. In a folder for TensorBoard, each stage but the first fit is a run of its own."""
    if isinstance(given, str | PathLike):
        folder, inner = Path(given).expanduser(), None if stage == "fit" else stage
        return TensorBoardLogger(folder, name="", version="", default_hp_metric=False, sub_dir=inner)
    return given or False


def can_resume(checkpoint: Path | None) -> bool:
    """Whether `checkpoint` is a file that can be loaded, and not missing or cut short."""
    if checkpoint is None:
        return False
    try:
        torch.load(checkpoint, weights_only=True, map_location="cpu")
    except (OSError, RuntimeError, EOFError, KeyError, IndexError, pickle.UnpicklingError):
        return False
    return True


class _WholeCheckpoints(TorchCheckpointIO):
    """Writes each checkpoint atomically. Lightning's own writer uses the temporary folder, and hides some failures."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = BytesIO()
        torch.save(checkpoint, content)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(Path(path)) as draft:
            draft.write_bytes(content.getbuffer())


@contextmanager
def _machine_errors(accelerator: str) -> Iterator[None]:
    """Turn torch's errors about memory and GPUs into a `MachineError` that names the setting to change."""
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
    """Make Ctrl-C and SIGTERM raise `KeyboardInterrupt`, and restore the signal handlers afterwards."""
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
    """Hide Lightning's banners, tips and warnings during the block."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels, report = [logger.level for logger in loggers], threading.excepthook
    # TensorBoard's thread prints a full disk's error, which its next flush raises here anyway.
    threading.excepthook = lambda failed: None if issubclass(failed.exc_type, OSError) else report(failed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric)\.")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            threading.excepthook = report
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
