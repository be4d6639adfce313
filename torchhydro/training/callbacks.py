"""What we add to Lightning's own callbacks."""

import time
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ModelCheckpoint, RichProgressBar
from pytorch_lightning.loggers import TensorBoardLogger

# Between two sets of pictures, training goes on for this many times as long as drawing them took.
_TRAINING_PER_DRAWING = 10


class ResumeCheckpoint(ModelCheckpoint):
    """One file, saved after each epoch. A fit that had stopped early stays stopped when it resumes."""

    def __init__(self, path: Path) -> None:
        super().__init__(path.parent, path.stem, save_on_train_epoch_end=True, enable_version_counter=False)
        self.FILE_EXTENSION = path.suffix

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["should_stop"] = trainer.should_stop

    def on_load_checkpoint(self, trainer: pl.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        trainer.should_stop = checkpoint.get("should_stop", False)


class ProgressLine(RichProgressBar):
    """On standard error, within 80 columns, and gone when the fit ends."""

    def __init__(self) -> None:
        super().__init__(console_kwargs={"stderr": True})

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        super().on_train_start(trainer, module)
        if self.progress is not None:
            self.progress.live.transient = True

    def configure_columns(self, trainer: pl.Trainer) -> list[Any]:
        """The epoch, the bar and the batches. Times within one epoch say little."""
        return super().configure_columns(trainer)[:3]

    def get_metrics(self, trainer: pl.Trainer, module: Any) -> dict[str, Any]:
        short = {"loss/training": "loss", "loss/refit": "refit loss", "loss/validation": "val"}
        return {short.get(name, name): value for name, value in trainer.progress_bar_metrics.items()}


class TensorBoardPlots(pl.Callback):
    """Sends a `ForecastModule`'s validation hydrograph, learnable filters and weight histograms to TensorBoard.

    It draws after the first epoch, at the end, and between them as often as a tenth of the training time allows.
    """

    def __init__(self) -> None:
        self._next_drawing = 0.0

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if time.monotonic() >= self._next_drawing:
            self._draw(trainer, module, module.averaged)

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._draw(trainer, module, module.best)

    def _draw(self, trainer: Any, module: Any, weights: Any) -> None:
        writers = [logger.experiment for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        if not (writers and trainer.is_global_zero and trainer.datamodule):
            return
        from torchhydro.report.tensorboard import training_pictures

        data = trainer.datamodule.prepared
        started = time.monotonic()
        network = deepcopy(weights).to("cpu", weights.dtype).eval()
        pictures = training_pictures(replace(data.local, network=network), data.features, data.validation.origins)
        learning = {name for name, value in module.network.named_parameters() if value.requires_grad}
        for writer in writers:
            for tag, picture in pictures.items():
                writer.add_image(tag, picture, trainer.global_step, dataformats="HWC")
            for name, value in network.named_parameters():
                if name in learning and value.numel() and value.isfinite().all():
                    writer.add_histogram(f"weights/{name}", value, trainer.global_step, bins=30)
        self._next_drawing = time.monotonic() + _TRAINING_PER_DRAWING * (time.monotonic() - started)
