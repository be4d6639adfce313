"""What validation makes of the pretrained network, its tuned copy and the model trained from nothing."""

from itertools import product

import numpy as np
import pandas as pd
import torch

from torchhydro.model.features import Features
from torchhydro.model.fitted import Model
from torchhydro.pretrained.adapted import Adapted
from torchhydro.training.blending import best_mix
from torchhydro.training.examples import Examples

_FEWEST_ERRORS = 5
# The usual shares count as this many days of validation. A few floods decide a squared error, so they are many.
_PRIOR_DAYS = 300
_LEVELS = np.array([0.05, 0.5, 0.95])
_TUNED_SHARES = (0.5, 0.25, 0.75, 1.0)
_OWN_SHARES = (0.05, 0.25, 0.5, 0.75)
# Shares other than the first must win by this much per unit of share and year of validation. It is high because the
# model's own intervals were calibrated on these rows, which flatters them.
_HURDLE = 0.5


def weigh_means(model: Model, features: Features, validation: Examples, end: pd.Timestamp) -> None:
    part, panel, origins = model.pretrained, features.panel, validation.origins.numpy()
    assert part is not None and isinstance(part.network, Adapted)
    for span, rows in panel.by_river(origins):
        members = part.members(panel, span, origins[rows]).means.numpy()
        own = model.own_forecast(features, span, origins[rows])
        errors = np.concatenate([members, own[..., None]], -1) - panel.targets(origins[rows], end)[..., None]
        for lead in range(model.config.horizon):
            known = errors[~np.isnan(errors[:, lead, 0]), lead]
            if len(known) >= _FEWEST_ERRORS:
                shares = best_mix(known, np.array(part.network.setup.usual_shares), _PRIOR_DAYS / len(known))
                part.network.mean_shares[span.river, lead] = torch.from_numpy(shares[:-1])


def weigh_quantiles(model: Model, features: Features, validation: Examples, end: pd.Timestamp) -> None:
    """By the pinball loss, once the model's own intervals are calibrated."""
    part, panel, origins = model.pretrained, features.panel, validation.origins.numpy()
    assert part is not None and isinstance(part.network, Adapted)
    for span, rows in panel.by_river(origins):
        observed = panel.targets(origins[rows], end)[..., None]
        forecast = model.forecast(features, span, origins[rows])
        losses = {}
        for shares in product(_TUNED_SHARES, _OWN_SHARES):
            part.network.tuned_share[span.river], part.network.own_share[span.river] = shares
            misses = observed - model.quantiles(panel, span, origins[rows], forecast, _LEVELS)
            pinball = np.nansum(misses * (_LEVELS - (misses < 0)), axis=(0, 2)) @ (1 / np.array(span.scale.change))
            distance = abs(shares[0] - _TUNED_SHARES[0]) + shares[1] - _OWN_SHARES[0]
            losses[shares] = pinball * (1 + _HURDLE * distance * 365 / len(observed))
        best = min(losses, key=losses.__getitem__)
        part.network.tuned_share[span.river], part.network.own_share[span.river] = best
