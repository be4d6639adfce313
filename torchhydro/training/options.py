"""What a caller may hand to Lightning. It is apart from the Trainer, as some models are fitted without importing it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class TrainerOptions:
    callbacks: Sequence[Any] = ()
    logger: Any = None
    """A Lightning logger, several, or a folder for TensorBoard."""
    plots: bool = False
    """Also send pictures and histograms to TensorBoard."""
    arguments: Mapping[str, Any] = field(default_factory=dict)
    """Of `Trainer`. They win over the config."""
    checkpoints: Path | None = None
    """The folder from which an interrupted fit resumes."""
    on_epoch: Callable[[int, float], None] | None = None
    """Is given each epoch's number and validation loss."""
