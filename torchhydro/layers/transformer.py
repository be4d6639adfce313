"""The layers as a scikit-learn transformer. It is imported on first use, as scikit-learn is slow to import."""

from copy import deepcopy
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor
from torch.nn.functional import pad

from torchhydro import registry
from torchhydro.errors import TorchHydroError
from torchhydro.layers.base import Layer

_WINDOWS_AT_ONCE = 512
_FLOATS = [np.float64, np.float32]


class LayerTransformer(TransformerMixin, BaseEstimator):
    """Turns the past into features for any scikit-learn model: the newest values of each of a layer's components.

    It learns nothing from the data, and by default no output depends on a later step.

    Args:
        layer: A layer's name, such as "vmd", or a layer, such as `VMD(modes=4)`.
        settings: The settings of a layer that is given by name, such as `{"modes": 4}`.
        lags: How many of each component's newest values to give.
        rows: What a row of `X` is. With "windows" it is one series' past, oldest first, up to a forecast's origin;
            rows are then independent, and may be split or shuffled. With "steps" it is a time step, in order, and each
            column is a series; the first row's values stand in for the time before it.
        window: With `rows="steps"`, how many steps of the past a layer such as VMD sees at each row.
        protocol: With `rows="steps"`, "whole_series" decomposes each column at once, as many papers do. Its features
            then hold later values, so use it only to measure look-ahead.
    """

    def __init__(
        self,
        layer: str | Layer = "modwt",
        settings: dict[str, Any] | None = None,
        lags: int = 1,
        rows: Literal["windows", "steps"] = "windows",
        window: int = 256,
        protocol: Literal["causal", "whole_series"] = "causal",
    ) -> None:
        self.layer = layer
        self.settings = settings
        self.lags = lags
        self.rows = rows
        self.window = window
        self.protocol = protocol

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Check the settings and build the layer. `X` is `(rows, columns)`, without gaps; `y` is ignored."""
        columns = validate_data(self, X, dtype=_FLOATS).shape[1]
        self._check_settings(columns)
        layer = self.layer
        built = registry.find("layer", layer)(**(self.settings or {})) if isinstance(layer, str) else deepcopy(layer)
        self.layer_ = built.eval()
        return self

    @torch.no_grad()
    def transform(self, X: ArrayLike) -> np.ndarray:
        """Returns `(rows, features)`, in the order of `get_feature_names_out`."""
        check_is_fitted(self)
        x = torch.tensor(np.ascontiguousarray(validate_data(self, X, dtype=_FLOATS, reset=False)))
        if self.rows == "windows":
            return self._newest(x).numpy()
        return torch.cat([self._at_each_step(series) for series in x.T], 1).numpy()

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Names such as `mode1_lag0`, which is the newest value. With `rows="steps"` the column's name comes first."""
        check_is_fitted(self)
        seen = getattr(self, "feature_names_in_", None)
        if input_features is not None and len(input_features) != self.n_features_in_:
            raise TorchHydroError(f"input_features should have length equal to {self.n_features_in_}, as X had.")
        if input_features is not None and seen is not None and list(input_features) != list(seen):
            raise TorchHydroError("input_features is not equal to feature_names_in_. Leave it out.")
        names = [f"{name}_lag{lag}" for name in self.layer_.names or ["clean"] for lag in range(self.lags)]
        if self.rows == "steps":
            numbered = [f"x{number}" for number in range(self.n_features_in_)]
            columns = next(given for given in (input_features, seen, numbered) if given is not None)
            names = [f"{column}_{name}" for column in columns for name in names]
        return np.array(names, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _check_settings(self, columns: int) -> None:
        if not isinstance(self.layer, str) and (self.settings or not isinstance(self.layer, Layer)):
            raise TorchHydroError("Give a layer's name, with any settings, or else a torchhydro layer without them.")
        if self.rows not in ("windows", "steps") or self.protocol not in ("causal", "whole_series"):
            raise TorchHydroError("rows is 'windows' or 'steps', and protocol is 'causal' or 'whole_series'.")
        if self.rows == "windows" and (columns == 1 or self.protocol != "causal"):
            what = "X has 1 feature(s), too few for a window" if columns == 1 else "Windows hold no whole series"
            raise TorchHydroError(f"{what}. If each row of X is a time step, pass rows='steps'.")
        steps = columns if self.rows == "windows" else self.window
        if not (isinstance(self.lags, Integral) and isinstance(steps, Integral) and 1 <= self.lags <= steps):
            raise TorchHydroError(f"lags={self.lags} must be a whole number from 1 to the window's {steps} steps.")

    def _components(self, x: Tensor) -> Tensor:
        """`(rows, time)` to `(rows, component, time)`."""
        streams = self.layer_.lookback is not None and self.protocol == "causal"
        parts = self.layer_.stream(x) if streams else self.layer_(x)
        return parts.reshape(len(x), -1, x.shape[-1])

    def _newest(self, windows: Tensor) -> Tensor:
        pieces = windows.split(_WINDOWS_AT_ONCE)
        return torch.cat([self._components(piece)[..., -self.lags :].flip(-1).flatten(1) for piece in pieces])

    def _at_each_step(self, series: Tensor) -> Tensor:
        if self.protocol == "causal" and self.layer_.lookback is None:
            return self._newest(_ending_at_each_step(series[None], self.window)[0])
        return _ending_at_each_step(self._components(series[None])[0], self.lags).flip(-1).transpose(0, 1).flatten(1)


def _ending_at_each_step(series: Tensor, steps: int) -> Tensor:
    """`(series, time)` to `(series, time, steps)`."""
    return pad(series, (steps - 1, 0), mode="replicate").unfold(-1, steps, 1)
