"""What a head promises. Reference models keep the same promises, so any layer can feed them."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchhydro.settings import SearchSpace
from torchhydro.utils.aliases import keep_aliases


class Head(nn.Module):
    """Maps `(rows, features)` to `(rows, outputs)`, one output per lead, and learns by gradient descent.

    Everything learnt is a parameter or a buffer, so `state_dict` is the whole model.

    Args:
        features: The width of its input.
        outputs: The number of leads.
    """

    search_space: ClassVar[SearchSpace] = {}
    reads_sequence: ClassVar[bool] = False
    """Takes `(rows, time, features)`, oldest step first."""
    univariate: ClassVar[bool] = False
    """Forecasts from the target's own past, whatever inputs the config lists."""
    differentiable: ClassVar[bool] = True
    precision: ClassVar[torch.dtype] = torch.float32

    def __init__(self, features: int = 0, outputs: int = 0) -> None:
        super().__init__()
        self.features = features
        self.outputs = outputs

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        keep_aliases(cls, {"prefers": "config_defaults", "tell_apart": "use_river_embedding"})

    def config_defaults(self) -> dict[str, Any]:
        """Values for config keys that the user left out, by dotted key."""
        return {}

    def use_river_embedding(self, embedding_size: int) -> None:
        """Called before training if the last `embedding_size` features say which river a row comes from."""

    prefers, tell_apart = config_defaults, use_river_embedding

    def members(self, x: Tensor) -> Tensor:
        """`(member, rows, outputs)`: each member of an ensemble is trained on its own error."""
        return self(x).unsqueeze(0)

    def loss(self, error: Tensor, weight: Tensor) -> Tensor | None:
        """The head's own mean loss, penalty included. None leaves the choice to the trainer."""
        return None

    def describe(self) -> dict[str, Any]:
        """What fitting chose, such as an order, as JSON values."""
        return {}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # Buffers such as support vectors get their size from the data, so they take the size that was saved.
        for name, buffer in self.named_buffers(recurse=False):
            saved = state_dict.get(prefix + name)
            if saved is not None and saved.shape != buffer.shape:
                setattr(self, name, buffer.new_empty(saved.shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class SolvedHead(Head):
    """A head that is fitted in one call rather than over epochs.

    Args:
        features: The width of its input.
        outputs: The number of leads.
    """

    precision = torch.float64

    def solve(self, x: Tensor, target: Tensor, weight: Tensor) -> None:
        """Fit to `target`. It and `weight` are `(rows, outputs)`; a weight of zero marks a missing value."""
        raise NotImplementedError


@dataclass(frozen=True)
class Seasons:
    """Where each step lies in the year.

    Args:
        period: The steps in a year.
        position: Each step's place, from 0 to `period - 1`.
    """

    period: int
    position: np.ndarray


class SeriesHead(Head):
    """A statistical model of one series: fitted once, then rolled forward without refitting.

    `values` is `(time,)` with NaN where missing. `seasons` covers those steps and `outputs` more.

    Args:
        features: The width of its input.
        outputs: The number of leads.
    """

    univariate = True
    differentiable = False
    precision = torch.float64

    def config_defaults(self) -> dict[str, Any]:
        return {"model.layers": [], "model.output": "level", "data.scaling": "none"}

    def fit(self, values: np.ndarray, seasons: Seasons) -> None:
        raise NotImplementedError

    def roll(self, values: np.ndarray, seasons: Seasons) -> np.ndarray:
        """`(time, outputs)`: row t forecasts the steps after t from `values[: t + 1]` alone."""
        raise NotImplementedError
