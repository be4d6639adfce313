"""What validation makes of the pretrained network, its tuned copy and the model trained from nothing."""

import numpy as np
import pandas as pd
import torch

from torchhydro.data.panel import Panel, RiverSpan
from torchhydro.model.fitted import Model
from torchhydro.pretrained.adapted import Adapted
from torchhydro.training.blending import best_mix

_FEWEST_ERRORS = 5
# The usual shares count as this many days of validation. A few floods decide a squared error, so they are many.
_PRIOR_DAYS = 300
_LEVELS = np.array([0.05, 0.5, 0.95])
_TUNED_SHARES = (0.5, 0.25, 0.75, 1.0)
_OWN_SHARES = (0.05, 0.25, 0.5, 0.75)
# Shares other than the first must win by this much per unit of share and year of validation. It is high because the
# model's own intervals were calibrated on these rows, which flatters them.
_HURDLE = 0.5


def weigh_means(
    model: Model, panel: Panel, span: RiverSpan, origins: np.ndarray, own: np.ndarray, end: pd.Timestamp
) -> None:
    """For one river. `own` is the forecast of the model trained from nothing."""
    part = model.pretrained
    assert part is not None and isinstance(part.network, Adapted)
    members = part.members(panel, span, origins).means.numpy()
    errors = np.concatenate([members, own[..., None]], -1) - panel.targets(origins, end)[..., None]
    for lead in range(model.config.horizon):
        known = errors[~np.isnan(errors[:, lead, 0]), lead]
        if len(known) >= _FEWEST_ERRORS:
            shares = best_mix(known, np.array(part.network.setup.usual_shares), _PRIOR_DAYS / len(known))
            part.network.mean_shares[span.river, lead] = torch.from_numpy(shares[:-1])


def weigh_quantiles(
    model: Model, panel: Panel, span: RiverSpan, origins: np.ndarray, forecast: np.ndarray, end: pd.Timestamp
) -> None:
    """For one river, by the pinball loss, once the model's own intervals are calibrated."""
    part, observed, losses = model.pretrained, panel.targets(origins, end)[..., None], {}
    assert part is not None and isinstance(part.network, Adapted)
    own = model.own_quantiles(panel, span, origins, forecast, _LEVELS)
    for tuned_share in _TUNED_SHARES:
        part.network.tuned_share[span.river] = tuned_share
        members = part.members_quantiles(panel, span, origins, _LEVELS)
        for own_share in _OWN_SHARES:
            part.network.own_share[span.river] = own_share
            mixed = part.mixed(span, forecast, _LEVELS, members, own)
            misses = observed - model.quantiles_within_bounds(mixed, panel.last[origins], span.scale.bounds)
            pinball = np.nansum(misses * (_LEVELS - (misses < 0)), axis=(0, 2)) @ (1 / np.array(span.scale.change))
            distance = abs(tuned_share - _TUNED_SHARES[0]) + own_share - _OWN_SHARES[0]
            losses[tuned_share, own_share] = pinball * (1 + _HURDLE * distance * 365 / len(observed))
    best = min(losses, key=losses.__getitem__)
    part.network.tuned_share[span.river], part.network.own_share[span.river] = best
