"""Which errors each river's intervals are learnt from."""

import logging

import numpy as np
import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.data.panel import RiverSpan
from torchhydro.data.splits import Periods
from torchhydro.evaluation.intervals import Calibration, optimism
from torchhydro.model.features import Features
from torchhydro.model.fitted import Model
from torchhydro.model.tables import refuse_non_finite
from torchhydro.training.examples import Examples

log = logging.getLogger("torchhydro")

_FEWEST_ERRORS = 5
# A shorter validation period may hold no flood or no drought, so training errors join it, enlarged to match it.
_DAYS_THAT_SUFFICE = 700


def calibrate(
    model: Model, features: Features, training: Examples, validation: Examples, periods: Periods
) -> list[Calibration]:
    panel = features.panel

    def errors_and_predictors(span: RiverSpan, origins: np.ndarray, end: pd.Timestamp) -> tuple[np.ndarray, np.ndarray]:
        forecast = model.forecast(features, span, origins)
        refuse_non_finite(forecast, panel.time[origins], span.name)
        errors = (panel.targets(origins, end) - forecast) / np.array(span.scale.change)
        return errors, model.predictors(panel, span, origins, forecast)

    validation_rows = {span.name: rows for span, rows in panel.by_river(validation.origins.numpy())}
    calibrations, in_sample = [], []
    for span, rows in panel.by_river(training.origins.numpy()):
        unseen = validation[validation_rows.get(span.name, slice(0))]
        count = int(unseen.weight.count_nonzero(0).min())
        if count < _FEWEST_ERRORS:
            errors, predictors = errors_and_predictors(span, training[rows].origins.numpy(), periods.validation)
            in_sample.append(span.name)
        else:
            errors, predictors = errors_and_predictors(span, unseen.origins.numpy(), periods.test)
            if count * step_days(panel.step) < _DAYS_THAT_SUFFICE:
                fitted = errors_and_predictors(span, training[rows].origins.numpy(), periods.validation)
                errors = np.concatenate([fitted[0] * optimism(fitted, (errors, predictors)), errors])
                predictors = np.concatenate([fitted[1], predictors])
        calibrations.append(Calibration.learn(errors, predictors))
    if in_sample and model.config.quantiles:
        log.warning(
            "Too few validation rows for %s: intervals come from training errors and may be too narrow.",
            ", ".join(in_sample),
        )
    return calibrations
