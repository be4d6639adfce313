"""How far each lead leans on the simple references, under `model.blend: auto`."""

import numpy as np
import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.model.features import Features
from torchhydro.model.fitted import REFERENCES, Model
from torchhydro.model.tables import refuse_non_finite
from torchhydro.training.examples import Examples

_FEWEST_ERRORS = 5
# The starting shares count as this many days of validation, so that one flood or one season cannot decide.
_PRIOR_DAYS = 30
# A daily model of many rivers rarely gains by leaning, and one river's floods mislead it.
_POOLED_DAILY_PRIOR_DAYS = 300


def choose_shares(model: Model, features: Features, validation: Examples, end: pd.Timestamp, ar: float) -> np.ndarray:
    """`(river, lead, reference)`. Without evidence, AR has the share `ar` and the model the rest."""
    panel, origins = features.panel, validation.origins.numpy()
    start = np.array([1 - ar, *(ar if name == "ar" else 0 for name in REFERENCES)])
    shares = np.tile(start, (len(model.spec.rivers), model.config.horizon, 1))
    # A model that is not told the time of year does not get it through climatology.
    count = len(start) if model.config.model.season is True else len(start) - 1
    days = step_days(panel.step)
    prior = _POOLED_DAILY_PRIOR_DAYS if model.spec.embeds_rivers and days == 1 else _PRIOR_DAYS
    for span, rows in panel.by_river(origins):
        own = model.head_forecast(features, span, origins[rows])
        refuse_non_finite(own, panel.time[origins[rows]], span.name)
        forecasts = [own, *model.reference_forecasts(panel, span, origins[rows]).values()][:count]
        errors = np.stack(forecasts, axis=-1) - panel.targets(origins[rows], end)[..., None]
        for lead in range(model.config.horizon):
            known = errors[~np.isnan(errors[:, lead, 0]), lead]
            if len(known) >= _FEWEST_ERRORS:
                ridge = prior / (len(known) * days)
                shares[span.river, lead, :count] = best_mix(known, start[:count], ridge)
    return shares[..., 1:].copy()


def best_mix(errors: np.ndarray, start: np.ndarray, ridge: float) -> np.ndarray:
    """The shares, none negative and adding up to 1, with the least squared error over `(row, forecast)` errors.

    The error is taken relative to that of `start`, and `ridge` times the squared distance from `start` is added.
    """
    from scipy.optimize import nnls

    size = np.linalg.norm(errors @ start)
    if not size:
        return start
    # On shares that add up to 1 the objective is a pure quadratic form, so a soft constraint changes only their scale.
    distance = np.sqrt(ridge) * (np.eye(len(start)) - start[:, None])
    design = np.vstack([errors / size, distance, np.ones(len(start))])
    shares = nnls(design, np.append(np.zeros(len(design) - 1), 1))[0]
    return shares / shares.sum()
