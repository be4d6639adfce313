"""Each river's intervals and its members' shares, from its validation errors."""

import logging
from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.data.panel import Panel, RiverSpan
from torchhydro.data.splits import Periods
from torchhydro.evaluation.intervals import Calibration, optimism
from torchhydro.model.features import Features
from torchhydro.model.fitted import Model
from torchhydro.model.tables import forecast_table, joined_tables, refuse_non_finite
from torchhydro.training import member_shares
from torchhydro.training.examples import Examples

log = logging.getLogger("torchhydro")

_FEWEST_ERRORS = 5
# A shorter validation period may hold no flood or no drought, so training errors join it, enlarged to match it.
_DAYS_THAT_SUFFICE = 700

Errors = tuple[np.ndarray, np.ndarray]
"""In units of the river's typical change, and what predicts their size."""


def calibrate(
    model: Model, features: Features, training: Examples, validation: Examples, periods: Periods
) -> pd.DataFrame:
    """Returns the forecasts of the validation period, as `forecast_table` gives them.

    All is done for one river before the next, so that a single pass of the pretrained network serves each.
    """
    nothing = forecast_table(
        model, features, validation.origins.numpy()[:0], model.config.quantiles, scored_until=periods.test
    )
    tables = _calibrate_rivers(model, features, training, validation, periods)
    return joined_tables(nothing, tables, len(validation) * model.config.horizon)


def _calibrate_rivers(
    model: Model, features: Features, training: Examples, validation: Examples, periods: Periods
) -> Iterator[pd.DataFrame]:
    panel, quantiles = features.panel, model.config.quantiles
    validation_rows = {span.name: rows for span, rows in panel.by_river(validation.origins.numpy())}
    model.calibrations, in_sample = [], []
    for span, rows in panel.by_river(training.origins.numpy()):
        unseen, held_out = validation[validation_rows.get(span.name, slice(0))], None
        origins, count = unseen.origins.numpy(), int(unseen.weight.count_nonzero(0).min())
        if len(origins):
            own = model.forecast_without_pretrained(features, span, origins)
            if model.pretrained:
                member_shares.weigh_means(model, panel, span, origins, own, periods.test)
            forecast = model.with_pretrained(panel, span, origins, own)
            held_out = _errors(model, panel, span, origins, forecast, periods.test)
        if count < _FEWEST_ERRORS:
            in_sample.append(span.name)
            held_out = None
        if held_out is None or count * step_days(panel.step) < _DAYS_THAT_SUFFICE:
            seen = training[rows].origins.numpy()
            fitted = _errors(model, panel, span, seen, model.forecast(features, span, seen), periods.validation)
            held_out = fitted if held_out is None else _joined(fitted, held_out)
        model.calibrations.append(Calibration.learn(*held_out))
        if len(origins):
            if model.pretrained:
                member_shares.weigh_quantiles(model, panel, span, origins, forecast, periods.test)
            yield forecast_table(model, features, origins, quantiles, scored_until=periods.test)
    if in_sample and quantiles:
        log.warning(
            "Too few validation rows for %s: intervals come from training errors and may be too narrow.",
            ", ".join(in_sample),
        )


def _errors(
    model: Model, panel: Panel, span: RiverSpan, origins: np.ndarray, forecast: np.ndarray, end: pd.Timestamp
) -> Errors:
    refuse_non_finite(forecast, panel.time[origins], span.name)
    errors = (panel.targets(origins, end) - forecast) / np.array(span.scale.change)
    return errors, model.predictors(panel, span, origins, forecast)


def _joined(fitted: Errors, held_out: Errors) -> Errors:
    enlarged = fitted[0] * optimism(fitted, held_out)
    return np.concatenate([enlarged, held_out[0]]), np.concatenate([fitted[1], held_out[1]])
