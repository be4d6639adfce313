"""What a sweep searches where `tune.space` does not say."""

import math
from dataclasses import dataclass, field
from typing import Any

from torchhydro.config import Config
from torchhydro.config.parts import PartConfig
from torchhydro.config.space import DEFAULT
from torchhydro.data.rivers import Rivers
from torchhydro.heads.base import SeriesHead, SolvedHead

LAGS = {"low": 1, "high": 12}
FINE_TUNING = {
    "training.learning_rate": {"low": 3e-5, "high": 3e-3, "log": True},
    "training.weight_decay": {"low": 1e-3, "high": 0.3, "log": True},
}


@dataclass(frozen=True)
class DefaultSpaces:
    whole: dict[str, Any] = field(default_factory=dict)
    """The space to search if `tune.space` is left out."""
    parts: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Spaces to use in place of a layer's or head's own `search_space`, by its type."""

    def of(self, part: PartConfig) -> dict[str, Any]:
        return self.parts.get(part.type, part.load_class().search_space)


def default_spaces(config: Config, untuned: Config, training: Rivers) -> DefaultSpaces:
    """A space close to `untuned`, which is `config` with the defaults that `train` would choose.

    It is kept narrow because the wider a space is, the more its best trial owes to luck.
    """
    if config.training.start_from:
        return DefaultSpaces(FINE_TUNING)
    head, layers = config.model.head.load_class(), untuned.model.layers or []
    is_network = not issubclass(head, SolvedHead | SeriesHead)
    space: dict[str, Any] = {"model.head": DEFAULT}
    if config.model.layers is None and [layer.type for layer in layers] == ["modwt"]:
        # Longer filters than Haar's lag behind the river, which a forecast cannot afford.
        space["model.layers.0.levels"] = {"low": 1, "high": layers[0].settings["levels"] + 1}
    else:
        space["model.layers"] = DEFAULT
    if config.data.lags is None and not head.univariate:
        lags = untuned.data.lags if isinstance(untuned.data.lags, int) else 3
        space["data.lags"] = {"low": math.ceil(lags / 2), "high": 2 * lags} if is_network else LAGS
        own_lags = config.data.input_lags or any(entry.lags for entry in config.data.inputs or [])
        if untuned.data.inputs and not own_lags and not head.reads_sequence:
            space["data.input_lags"] = {"low": 1, "high": lags + 1}
    if is_network and config.training.batch_size is None:
        rows = sum(frame.iloc[:, 0].count() for frame in training.frames.values())
        doubled = min(2 ** round(math.log2(max(rows / 16, 64))), 2048)
        space["training.batch_size"] = [None, doubled, 2 * doubled]
    return DefaultSpaces(space)
