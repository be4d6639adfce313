"""What the pretraining of every family has in common: the optimizer, its schedule, and the validation scores."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from torchhydro.errors import TorchHydroError
from torchhydro.training.muon import Muon

_WARM_UP = 0.02
_DECAY = 0.75


class Pretraining(pl.LightningModule, ABC):
    """Trains a network with Muon, and logs each validation score as a mean over the records that have it.

    Args:
        network: It is trained in place.
        steps: The batches in the whole run, over which the learning rate falls to zero.
        learning_rate: The highest.
        weight_decay: Of the inner matrices.
    """

    def __init__(self, network: nn.Module, steps: int, learning_rate: float, weight_decay: float) -> None:
        super().__init__()
        self.network, self.steps = network, steps
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.scores: dict[str, list[float]] = {}

    @abstractmethod
    def is_inner_matrix(self, name: str) -> bool:
        """Whether the network's parameter of this name gets orthogonal updates and weight decay."""

    @property
    def losses(self) -> dict[str, float]:
        """For the progress bar."""
        loss = self.trainer.callback_metrics.get("loss/training")
        return {} if loss is None else {"training": float(loss)}

    def configure_optimizers(self) -> Any:
        weights = dict(self.network.named_parameters())
        inner = [name for name in weights if self.is_inner_matrix(name)]
        groups = [
            {"params": [weights.pop(name) for name in inner], "orthogonal": True, "weight_decay": self.weight_decay},
            {"params": list(weights.values()), "weight_decay": 0.0},
        ]
        optimizer = Muon(groups, lr=self.learning_rate, betas=(0.9, 0.98))
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, self._share_of_rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _share_of_rate(self, step: int) -> float:
        return min(1.0, (step + 1) / (_WARM_UP * self.steps + 10), (1 - step / self.steps) / _DECAY)

    def log_training_loss(self, loss: Tensor) -> None:
        """A loss that is not a number ends the run."""
        if not loss.isfinite():
            raise TorchHydroError("The training loss became NaN. Lower training.learning_rate.")
        self.log("loss/training", loss, on_epoch=True, on_step=False, prog_bar=True, batch_size=1)

    def on_validation_epoch_start(self) -> None:
        self.scores = {}

    def add_scores(self, scores: dict[str, Tensor], kind: str) -> None:
        """Count one record's scores, by name, towards the means of its `kind`."""
        for name, score in scores.items():
            if score.isfinite():
                self.scores.setdefault(f"{name}/{kind}", []).append(float(score))

    def on_validation_epoch_end(self) -> None:
        self.log_dict({name: float(np.mean(scores)) for name, scores in self.scores.items()})
