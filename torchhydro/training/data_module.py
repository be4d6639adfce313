"""The LightningDataModule."""

from itertools import count
from typing import Any

import numpy as np
import pytorch_lightning as pl

from torchhydro import registry
from torchhydro.config import Config, load_config
from torchhydro.config.loading import ConfigSource, Overrides
from torchhydro.training.examples import Batches
from torchhydro.training.prepared import PreparedData, load_training_data, prepare_data, seeded, solve_heads

_VALIDATION_BATCH = 2048


class RiverDataModule(pl.LightningDataModule):
    """A record as training and validation batches, for your own `Trainer`. The test period is never among them.

    Args:
        config: A YAML file, a bundled config's name, or a mapping. The defaults if left out.
        data: A file, a folder, a DataFrame, or a mapping of river names to DataFrames. By default `data.path`.
        overrides: Dotted keys to change. The pretrained model joins only if `pretrained` is set, and nothing is refit.
    """

    def __init__(self, config: ConfigSource = None, data: Any = None, overrides: Overrides = ()) -> None:
        super().__init__()
        self.prepared = data if isinstance(data, PreparedData) else _prepare(load_config(config, overrides), data)
        self._training = self.prepared.to_learn(self.prepared.training)
        usual = 2 ** np.clip(np.round(np.log2(len(self._training) / 32)), 5, 10)
        self.batch_size = self.config.training.batch_size or int(usual)

    @property
    def config(self) -> Config:
        """The config, with every choice filled in."""
        return self.prepared.config

    def train_dataloader(self) -> Batches:
        """Returns shuffled batches, whose order follows from the seed and the epoch."""
        data, config, trainer, passes = self.prepared, self.config, self.trainer, count()
        favours_changes = data.local.network.has_neural_head and config.model.output == "change"
        # A loss of the user's own takes no weights, so its rows are drawn evenly.
        favours_changes &= config.training.loss in (None, *registry.BUILT_IN["loss"])
        return Batches(
            data.features,
            self._training,
            self.batch_size,
            lambda: epoch_seed(config, trainer.current_epoch if trainer else next(passes)),
            self._training.sampling_weights() if favours_changes else None,
            config.training.epoch_rows,
            trainer.global_rank if trainer else 0,
            trainer.world_size if trainer else 1,
        )

    def val_dataloader(self) -> Batches:
        """Returns the validation rows in time order. Every process gets them all, so all agree on when to stop."""
        rows = self.prepared.to_learn(self.prepared.validation).subsample(self.config.training.epoch_rows // 2 + 1)
        return Batches(self.prepared.features, rows, _VALIDATION_BATCH)


def _prepare(config: Config, data: Any) -> PreparedData:
    config = config.with_data(data).updated({"pretrained": config.pretrained or False, "training.refit": False})
    with seeded(config.seed):
        prepared = prepare_data(*load_training_data(config, data))
        solve_heads(prepared)
    return prepared


def epoch_seed(config: Config, epoch: int) -> int:
    return config.seed * 100_003 + epoch
