"""A model set up for records that come with an archive of forecasts, and what it learns from that archive."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.data.panel import Panel, RiverSpan
from torchhydro.evaluation.summary import OUTSIDE
from torchhydro.model.correction import FEWEST_ROWS, Correction, learn_correction
from torchhydro.model.features import Features
from torchhydro.model.members.archived import (
    WEATHER,
    CorrectedOutside,
    Corrections,
    OutsideForecast,
    TrustedWeather,
    outside_key,
)
from torchhydro.model.model import Model
from torchhydro.model.origins import RiverOrigins

_MOST_ORIGINS = 4000
# Each member of a weather ensemble takes a pass through the model.
_MOST_SCENARIO_ROWS = 30_000
# With fewer days of forecasts that a trained model has not learnt from, those that it has learnt from join them.
_DAYS_THAT_SUFFICE = 300


def for_archive(model: Model, panel: Panel, learn_before: pd.Timestamp) -> Model:
    """`model`, with the members that read the panel's archives. Without an archive it is returned as it is.

    A model that was trained with an archive keeps what it learnt then. Whatever it has not learnt, it learns from the
    panel's archive and from what had been observed before `learn_before`.
    """
    if not panel.archives:
        return model
    corrections = learn_corrections(model, panel, learn_before)
    root, references, is_flow = model.root, dict(model.references), model.spec.is_flow
    has_weather, has_outside = _what_is_archived(model, panel)
    if has_weather:
        root = TrustedWeather(root, corrections, is_flow)
    if has_outside:
        root, references[OUTSIDE] = CorrectedOutside(root, corrections, is_flow), OutsideForecast()
    return Model(model.spec, root, references, corrections=corrections)


def learn_corrections(model: Model, panel: Panel, end: pd.Timestamp, features: Features | None = None) -> Corrections:
    """For each river: how far to trust the forecast weather, and how to use someone else's forecast of the river.

    Args:
        model: What forecasts, as it is without an archive. The corrections that it has are kept.
        panel: The records, with their archives.
        end: Nothing that was issued or observed from this time on is used.
        features: What `model.root.features` gives for the panel, if that is at hand.
    """
    has_weather, has_outside = _what_is_archived(model, panel)
    # A head that is given no inputs, such as persistence in a comparison, is not given this one either.
    has_outside &= not model.config.model.head.load_class().univariate
    panel = replace(panel, archives={name: archive.before(end) for name, archive in panel.archives.items()})
    origins, corrections, is_flow = panel.origins(None, end), dict(model.corrections), model.spec.is_flow
    for span, rows in panel.by_river(origins) if has_weather or has_outside else []:
        learnt = corrections[span.name] = dict(corrections.get(span.name, {}))
        lacks_weather, lacks_outside = has_weather and WEATHER not in learnt, has_outside and learnt.keys() <= {WEATHER}
        positions, days = _origins_to_learn_from(model, panel, span, origins[rows], end)
        if len(positions) < FEWEST_ROWS or not (lacks_weather or lacks_outside):
            continue
        own_features = features or model.root.features(panel, positions)
        river = RiverOrigins(panel, span, positions, panel.future(span.name), own_features)
        observed, root = panel.targets(positions, end), model.root
        if has_weather:
            root = weather = TrustedWeather(root, corrections, is_flow)
        if lacks_weather and (found := learn_correction(weather.evidence(river), observed, weather.prior(panel), days)):
            learnt[WEATHER] = found
        if lacks_outside:
            learnt |= _by_age(CorrectedOutside(root, corrections, is_flow), river, observed, days)
    return {name: learnt for name, learnt in corrections.items() if learnt}


def _what_is_archived(model: Model, panel: Panel) -> tuple[bool, bool]:
    """Whether there are forecasts of inputs that the model reads ahead, and of the target."""
    columns = next(iter(panel.archives.values())).columns
    return any(name in columns for name in model.spec.known_ahead), model.spec.target in columns


def _origins_to_learn_from(
    model: Model, panel: Panel, span: RiverSpan, origins: np.ndarray, end: pd.Timestamp
) -> tuple[np.ndarray, float]:
    """Those of `origins` that the archive covers, thinned if they are many; and the days that each stands for."""
    archive, days = panel.archives[span.name], step_days(panel.step)
    origins = origins[np.isin(panel.time[origins], archive.span)]
    origins = origins[~np.isnan(panel.targets(origins, end)).all(axis=1)]
    if (validation := model.spec.validated_from) is not None:
        unseen = origins[panel.time[origins + 1] >= validation.to_datetime64()]
        origins = unseen if len(unseen) * days >= _DAYS_THAT_SUFFICE else origins
    members = [issues.values.shape[1] for name, issues in archive.columns.items() if name != model.spec.target]
    most: int = min(_MOST_ORIGINS, _MOST_SCENARIO_ROWS // max([1, *members]))
    if len(origins) <= most:
        return origins, days
    # At random, since an even stride could fall on the same hour of every day.
    return np.sort(np.random.default_rng(0).choice(origins, most, replace=False)), days * len(origins) / most


def _by_age(member: CorrectedOutside, river: RiverOrigins, observed: np.ndarray, days: float) -> dict[str, Correction]:
    """A correction for each age of issue. The older ones are learnt by replaying the archive with every issue late."""
    own, learnt = member.base.predict(river), {}
    reach = river.panel.archives[river.span.name].columns[river.panel.layout.names[0]].values.shape[-1]
    for age_class in range((reach - 1).bit_length() + 1):
        evidence, classes = member.evidence(river, own, delay=2**age_class // 2)
        of_class = np.where((classes == age_class)[:, None], observed, np.nan)
        # Origins of one class lie further apart than the origins do.
        spacing = days * len(classes) / max(int(np.count_nonzero(classes == age_class)), 1)
        if correction := learn_correction(evidence, of_class, member.prior(river.panel), spacing):
            learnt[outside_key(age_class)] = correction
    return learnt
