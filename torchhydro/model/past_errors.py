"""The errors of a model's own recent forecasts, from which traces learn how the leads go together."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchhydro.data.rivers import Rivers
from torchhydro.model.dependence import Dependence
from torchhydro.model.model import Model
from torchhydro.model.origins import RiverOrigins
from torchhydro.model.prediction import Prediction

_MOST_CASES = 365
# Forecasts of many leads overlap, so they are taken from a longer past.
_HORIZONS_BACK = 50


def past_steps(horizon: int) -> int:
    """How far before an origin its dependence is learnt from."""
    return max(_MOST_CASES, _HORIZONS_BACK * horizon)


def dependence_before(model: Model, river: Rivers, row: int, prediction: Prediction) -> Dependence:
    """From what had been observed by one `row` of a single river, whose forecast from there is `prediction`."""
    if prediction.dependence and (known := prediction.dependence(0)):
        return known
    [(name, frame)] = river.frames.items()
    horizon, target = model.config.horizon, frame.iloc[: row + 1, 0].to_numpy()
    if prediction.past_means is not None:
        origins, means = np.arange(row + 1 - len(prediction.past_means), row + 1), prediction.past_means
    else:
        origins, means = _past_forecasts(model, replace(river, frames={name: frame.iloc[: row + 1]}))
    observed = np.append(target, np.full(horizon, np.nan))[origins[:, None] + np.arange(1, horizon + 1)]
    return dependence_of(observed - means, origins)


def dependence_of(errors: np.ndarray, origins: np.ndarray) -> Dependence:
    """From the `(origin, lead)` errors of forecasts made at the rows `origins`."""
    horizon = errors.shape[1]
    return Dependence.learn(errors, len(np.unique(origins[~np.isnan(errors[:, -1])] // horizon)))


def _past_forecasts(model: Model, river: Rivers) -> tuple[np.ndarray, np.ndarray]:
    """Some of the record's latest rows, and the `(origin, lead)` forecasts from them."""
    panel, horizon = model.panel(river), model.config.horizon
    origins = panel.with_issues(panel.origins(None, pd.Timestamp("9999-01-01")))
    origins = origins[(panel.leads[origins] == horizon) & (origins < panel.spans[0].stop - horizon)]
    origins = origins[-past_steps(horizon) :]
    if not len(origins):
        return origins, np.empty((0, horizon))
    origins = origins[:: -(-len(origins) // _MOST_CASES)]
    span, features = panel.spans[0], model.root.features(panel, origins)
    return origins, model.predict(RiverOrigins(panel, span, origins, panel.future(span.name), features)).mean
