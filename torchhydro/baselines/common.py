"""What the reference models share."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhydro.errors import TorchHydroError
from torchhydro.heads.base import Seasons, SeriesHead

LONGEST_SEASON = 24


def plain(scaling: str) -> dict[str, Any]:
    """Config defaults for a textbook reference model: no layers, no time of year, and the given `scaling`."""
    return {"model.layers": [], "model.season": False, "model.output": "level", "data.scaling": scaling}


def has_short_season(seasons: Seasons) -> bool:
    """Whether a year has few enough steps for seasonal terms. One term for each day would be mostly noise."""
    return 2 <= seasons.period <= LONGEST_SEASON


def aicc(deviance: float, parameters: int, rows: int) -> float:
    """Akaike's criterion, corrected for short records. `deviance` is -2 log likelihood."""
    spare = rows - parameters - 1
    return deviance + 2 * parameters * rows / spare if spare > 0 else math.inf


def array(buffer: Tensor) -> np.ndarray:
    """A buffer as a NumPy array: a copy in double precision, on the CPU."""
    return np.array(buffer.cpu().numpy(), dtype=float)


class SeriesModel(SeriesHead):
    """A series head that knows its training mean, which is its forecast until it has seen a value."""

    mean: Tensor

    def __init__(self, features: int, outputs: int) -> None:
        super().__init__(features, outputs)
        self._declare(mean=0.0)

    def config_defaults(self) -> dict[str, Any]:
        return plain("none")

    def _declare(self, **buffers: Any) -> None:
        """Register a buffer for each keyword, with a placeholder value until the model is fitted."""
        for name, value in buffers.items():
            self.register_buffer(name, torch.tensor(value, dtype=self.precision))

    def _store(self, **buffers: Any) -> None:
        """Set the buffer of each keyword to a fitted value, which may have another shape."""
        for name, value in buffers.items():
            setattr(self, name, getattr(self, name).new_tensor(np.array(value, dtype=float)))

    def _learn_mean(self, values: np.ndarray) -> np.ndarray:
        """Store the mean of the training `values`, and return them with NaN for anything that is not finite."""
        values = with_gaps(values)
        if np.isnan(values).all():
            raise TorchHydroError(
                f"{type(self).__name__} has no value to learn from. Move the split so that training holds observations."
            )
        self._store(mean=np.nanmean(values))
        return values


def with_gaps(values: np.ndarray) -> np.ndarray:
    """A copy of `values` in double precision, with NaN for anything that is not finite."""
    values = np.asarray(values, dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def first_known(values: np.ndarray) -> int:
    """The index of the first value that is not NaN, or the length of `values` if there is none."""
    return int(np.append(~np.isnan(values), True).argmax())
