"""The base classes of heads. Reference models use them too, so any layer can feed any of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchhydro.errors import TorchHydroError
from torchhydro.settings import SearchSpace
from torchhydro.utils.aliases import keep_aliases


class Head(nn.Module):
    """Maps `(rows, features)` to `(rows, outputs)`, one output per lead, and learns by gradient descent.

    Everything learnt is a parameter or a buffer, so `state_dict` is the whole model.

    Args:
        features: The number of input features.
        outputs: The number of leads to forecast.
    """

    search_space: ClassVar[SearchSpace] = {}
    """The values of the constructor's arguments that `tune` tries by default."""
    reads_sequence: ClassVar[bool] = False
    """If true, the head takes `(rows, time, features)`, with the oldest step first."""
    univariate: ClassVar[bool] = False
    """If true, the head reads only the target's own past, and any inputs in the config are ignored."""
    differentiable: ClassVar[bool] = True
    """Whether gradients pass through the head, so that learnable layers before it can be trained."""
    precision: ClassVar[torch.dtype] = torch.float32
    """The dtype in which the head is given its features."""

    def __init__(self, features: int = 0, outputs: int = 0) -> None:
        super().__init__()
        self.features = features
        self.outputs = outputs

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        keep_aliases(cls, {"prefers": "config_defaults", "tell_apart": "use_river_embedding"})

    def config_defaults(self) -> dict[str, Any]:
        """Returns the values that suit this head for config keys that the user left out, by dotted key."""
        return {}

    def use_river_embedding(self, embedding_size: int) -> None:
        """Called before training if the last `embedding_size` features say which river a row comes from."""

    prefers, tell_apart = config_defaults, use_river_embedding

    def members(self, x: Tensor) -> Tensor:
        """Returns `(seed, rows, outputs)`: the output of each network in an ensemble, before they are averaged.

        Training gives each network its own loss. A head that is one network has a first axis of length 1.
        """
        return self(x).unsqueeze(0)

    def loss(self, error: Tensor, weight: Tensor) -> Tensor | None:
        """Returns the head's own mean training loss, including any penalty, or None to use the default loss.

        Args:
            error: `(rows, outputs)`, the forecast minus the target.
            weight: `(rows, outputs)`, the weight of each squared error. It is zero where the target is missing.
        """
        return None

    def describe(self) -> dict[str, Any]:
        """Returns what fitting chose, such as an ARIMA order, as values that JSON can hold."""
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
        features: The number of input features.
        outputs: The number of leads to forecast.
    """

    precision = torch.float64

    def solve(self, x: Tensor, target: Tensor, weight: Tensor) -> None:
        """Fit the head in place.

        Args:
            x: `(rows, features)`, the training rows.
            target: `(rows, outputs)`, the value to forecast at each lead.
            weight: `(rows, outputs)`, the weight of each squared error. It is zero where the target is missing.
        """
        raise NotImplementedError


def targets_by_lead(x: Tensor, target: Tensor, weight: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Check the arguments of `SolvedHead.solve`, and yield each lead's index, targets and weights.

    The targets and weights are `(rows,)` in double precision, and both are zero where the target is missing.
    """
    present = weight > 0
    if not (x.isfinite().all() and weight.isfinite().all() and target[present].isfinite().all()):
        raise TorchHydroError("The training rows hold NaN or infinity. Fill the inputs, and give gaps a weight of 0.")
    for lead, known in enumerate(present.T):
        if not known.any():
            raise TorchHydroError(
                f"No training row has a value at lead {lead + 1}. Shorten the horizon or give a longer record."
            )
        yield lead, torch.where(known, target[:, lead], 0).double(), torch.where(known, weight[:, lead], 0).double()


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
    """A statistical model of one series, such as ARIMA. It is fitted once, then updated with each new value.

    In its methods, `values` is `(time,)`, with NaN in gaps. `seasons` covers those steps and the `outputs` after them.

    Args:
        features: The number of input features.
        outputs: The number of leads to forecast.
    """

    univariate = True
    differentiable = False
    precision = torch.float64

    def config_defaults(self) -> dict[str, Any]:
        return {"model.layers": [], "model.output": "level", "data.scaling": "none"}

    def fit(self, values: np.ndarray, seasons: Seasons) -> None:
        """Fit the model to the training `values`, and store the result in buffers."""
        raise NotImplementedError

    def roll(self, values: np.ndarray, seasons: Seasons) -> np.ndarray:
        """Returns `(time, outputs)` forecasts. Row t forecasts the steps after t, using only `values[: t + 1]`."""
        raise NotImplementedError
