"""What happens after each epoch: TensorBoard, the progress bar, the checkpoint and the caller's hook."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from torchhydro.report.events import add_events, new_event_file, scalar_summaries


class AfterEpoch(pl.callbacks.Checkpoint):
    """Lightning calls a Checkpoint's hooks last, once the module has closed the epoch; these want the same."""


class Board(AfterEpoch):
    def __init__(self, folder: Path, stage: str) -> None:
        self.file, self.stage = new_event_file(folder, stage), stage

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        scalars = {f"loss/{name if self.stage == 'fit' else self.stage}": loss for name, loss in module.losses.items()}
        for name, values in module.averaged.learnt().items():
            for position, value in enumerate(values.flatten()[:64].tolist()):
                scalars[f"layers_{self.stage}/{name}/{position}"] = value
        add_events(self.file, scalar_summaries(scalars), trainer.current_epoch + 1)


class Resumable(AfterEpoch):
    """Saves the checkpoint that an interrupted fit resumes from."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        # A run that stops here would take one epoch too many if it resumed from here.
        if not trainer.should_stop:
            trainer.save_checkpoint(self.path, weights_only=False)


class Reporter(AfterEpoch):
    def __init__(self, report: Callable[[int, float], None]) -> None:
        self.report = report

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if "validation" in module.losses:
            self.report(trainer.current_epoch + 1, module.losses["validation"])


class Bar(pl.Callback):
    """One line for the whole fit, on standard error, which vanishes when it is done."""

    def __init__(self, stage: str) -> None:
        self.stage = stage
        self._progress: Progress | None = None

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        if trainer.is_global_zero and sys.stderr.isatty():
            columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
            self._progress = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)
            self._task = self._progress.add_task(self.stage, total=trainer.max_epochs)
            self._progress.start()

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self._progress is not None:
            losses = "".join(f"  {period} loss {loss:.4f}" for period, loss in sorted(module.losses.items()))
            done = trainer.current_epoch + (batch_idx + 1) / trainer.num_training_batches
            self._progress.update(self._task, completed=done, description=f"{self.stage}{losses}  epoch")

    def on_train_end(self, *_: Any) -> None:
        if self._progress is not None:
            self._progress.stop()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self.on_train_end()
