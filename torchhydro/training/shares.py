"""Each member's share of a blend, from its errors on the validation period."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.model.features import Features
from torchhydro.model.members.base import Member
from torchhydro.model.members.network import NetworkMember
from torchhydro.model.members.pretrained_blend import PretrainedBlend
from torchhydro.model.members.references import REFERENCES
from torchhydro.model.origins import RiverOrigins
from torchhydro.model.tables import refuse_non_finite
from torchhydro.pretrained.family import Output

_FEWEST_ERRORS = 5
# The starting shares count as this many days of validation, so that one flood or one season cannot decide.
_PRIOR_DAYS = 30
# A daily model of many rivers rarely gains by leaning, and one river's floods mislead it.
_POOLED_DAILY_PRIOR_DAYS = 300
# A few floods decide a squared error, so the usual shares of pretrained weights count as many days, or longer steps.
_PRETRAINED_PRIOR_DAYS = 300
_PROBABILITIES = np.array([0.05, 0.5, 0.95])
TUNED_SHARES = (0.5, 0.25, 0.75, 1.0)
LOCAL_QUANTILE_SHARES = (0.05, 0.25, 0.5, 0.75)
# Shares other than the first must win by this much per unit of share and year of validation. It is high because the
# local network's intervals were calibrated on these rows, which flatters them.
_HURDLE = 0.5


def reference_shares(
    local: NetworkMember,
    references: dict[str, Member],
    features: Features,
    origins: np.ndarray,
    end: pd.Timestamp,
    ar_share: float,
) -> np.ndarray:
    """`(river, lead, reference)`, for `model.blend: auto`, from the forecasts of `origins` that end before `end`.

    Without evidence, AR has `ar_share` and the local network the rest.
    """
    panel, spec = features.panel, local.spec
    start = np.array([1 - ar_share, *(ar_share if name == "ar" else 0 for name in REFERENCES)])
    shares = np.tile(start, (len(spec.rivers), spec.config.horizon, 1))
    # A model that is not told the time of year does not get it through climatology.
    count = len(start) if spec.config.model.season is True else len(start) - 1
    days = step_days(panel.step)
    prior = _POOLED_DAILY_PRIOR_DAYS if spec.embeds_rivers and days == 1 else _PRIOR_DAYS
    for span, rows in panel.by_river(origins):
        river = RiverOrigins.of(panel, span, origins[rows], features)
        means = [member.predict(river).mean for member in [local, *references.values()][:count]]
        refuse_non_finite(means[0], panel.time[origins[rows]], span.name)
        errors = np.stack(means, axis=-1) - panel.targets(origins[rows], end)[..., None]
        shares[span.river, :, :count] = _by_lead(errors, start[:count], prior / days)
    return shares[..., 1:].copy()


def pretrained_mean_shares(
    copies: np.ndarray, local_mean: np.ndarray, observed: np.ndarray, usual: tuple[float, ...], step: str
) -> np.ndarray:
    """`(lead, copy)` for one river, from the pretrained copies' `(origin, lead, copy)` means and the local one's."""
    errors = np.concatenate([copies, local_mean[..., None]], -1) - observed[..., None]
    return _by_lead(errors, np.array(usual), _PRETRAINED_PRIOR_DAYS / min(step_days(step), 1))[:, :-1]


def pretrained_quantile_shares(
    blend: PretrainedBlend, origins: RiverOrigins, output: Output, mean: np.ndarray, observed: np.ndarray
) -> tuple[float, float]:
    """For one river, by the pinball loss: the tuned copy's share of the quantiles, and the calibrated errors' share."""
    rivers, years = len(blend.local_quantile_shares), len(observed) * min(step_days(origins.panel.step), 1) / 365
    losses = {}
    for tuned_share in TUNED_SHARES:
        member = replace(blend.pretrained, tuned_shares=np.full(rivers, tuned_share, np.float32))
        pretrained = member.prediction(origins, output)
        for local_share in LOCAL_QUANTILE_SHARES:
            candidate = replace(blend, local_quantile_shares=np.full(rivers, local_share, np.float32))
            quantiles = candidate.with_quantiles(mean, origins, pretrained).holding_mean().quantiles(_PROBABILITIES)
            misses = observed[..., None] - quantiles
            pinball = np.nansum(misses * (_PROBABILITIES - (misses < 0)), axis=(0, 2))
            distance = abs(tuned_share - TUNED_SHARES[0]) + local_share - LOCAL_QUANTILE_SHARES[0]
            loss = pinball @ (1 / np.array(origins.scale.change))
            losses[tuned_share, local_share] = loss * (1 + _HURDLE * distance / years)
    return min(losses, key=losses.__getitem__)


def _by_lead(errors: np.ndarray, start: np.ndarray, prior_rows: float) -> np.ndarray:
    """`(lead, forecast)` shares from `(origin, lead, forecast)` errors. `start` counts as `prior_rows` of them."""
    known = [lead[~np.isnan(lead[:, 0])] for lead in errors.swapaxes(0, 1)]
    return np.array(
        [best_mix(rows, start, prior_rows / len(rows)) if len(rows) >= _FEWEST_ERRORS else start for rows in known]
    )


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
