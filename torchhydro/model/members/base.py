"""What every member offers, and what it may ask about the origins that it forecasts from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from torch import Tensor, nn

from torchhydro.data.panel import Panel
from torchhydro.data.scaling import RiverScale
from torchhydro.evaluation.intervals import Calibration
from torchhydro.model.features import Features
from torchhydro.model.network import Network
from torchhydro.model.prediction import Prediction
from torchhydro.pretrained.family import Output, Predictor

if TYPE_CHECKING:
    from torchhydro.model.spec import PretrainedSpec


class Origins(Protocol):
    """The times to forecast from, with what was known at each. Every array has a first axis of rows.

    `RiverOrigins` gives NumPy arrays for one river, with a row for each origin and weather scenario. An export gives
    tensors that behave like them, each row with a river of its own, so both run the same formulas.
    """

    @property
    def last(self) -> np.ndarray:
        """`(row, 1)`: the latest observation."""

    @property
    def river(self) -> Tensor:
        """The river's number in the model."""

    @property
    def scale(self) -> RiverScale:
        """What training learnt of the river's size."""

    @property
    def is_forecast(self) -> bool:
        """Whether the inputs ahead are a single forecast, whose errors the quantiles must allow for."""

    def with_more(self, columns: list[str], factor: float) -> "Origins":
        """The same origins, with the values of these columns after each multiplied."""

    def history(self, steps: int) -> np.ndarray:
        """`(row, step)`: the target's latest values, oldest first, with gaps bridged."""

    def of_river(self, by_river: Any, pick: Callable[[Any], Any] = ...) -> np.ndarray:
        """The river's entry in an array or a list that has one for each river, passed through `pick`."""

    def calibration(self, calibrations: Sequence[Calibration], probabilities: np.ndarray) -> Calibration:
        """The river's, for quantiles at these probabilities."""

    def in_season(self, normals: np.ndarray, seasons_ahead: np.ndarray) -> np.ndarray:
        """`(row, lead)`, from `(river, season)` values and the `(day of the year, lead)` season being forecast."""

    def run_network(self, network: Network) -> np.ndarray:
        """`(row, lead)`: the raw output of layers and a head."""

    def run_predictor(self, predictor: Predictor, spec: "PretrainedSpec") -> Output:
        """The output of pretrained weights, which read the columns that `spec` names."""

    def as_array(self, tensor: Tensor) -> np.ndarray:
        """One of the tensors of a predictor's `Output`, as an array with a first axis of rows."""


class Member(ABC):
    """Anything that forecasts: layers and a head, pretrained weights, a simple reference, or a blend of members."""

    @abstractmethod
    def predict(self, origins: Origins) -> Prediction:
        """A forecast for each row of `origins`, in the target's units."""

    def features(self, panel: Panel, origins: np.ndarray | None = None) -> Features | None:
        """What its layers make of the sorted positions `origins`, or of all. Many rivers are quicker done together."""
        return None

    def module(self) -> nn.Module:
        """The torch module that holds its weights."""
        return nn.Module()

    @property
    def export_steps(self) -> int:
        """How many dated steps of record its export can use, if that is more than the model's window. Otherwise 0."""
        return 0
