"""What a trained model learns from an archive of forecasts, once it has learnt the river from the whole record."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time
from torchhydro.model.archived import for_archive, learn_corrections
from torchhydro.model.model import TrainedModel
from torchhydro.model.tables import forecast_table
from torchhydro.training.prepared import PreparedData

log = logging.getLogger("torchhydro")


def learn_archive(
    model: TrainedModel, validation: pd.DataFrame, data: PreparedData
) -> tuple[TrainedModel, pd.DataFrame]:
    """The model with its corrections, and its forecasts of the validation period from the forecasts that were issued.

    `validation` holds those from the record's own later rows. They stay if the archive has nothing in that period.
    """
    panel, end = data.features.panel, data.periods.test
    if not any(archive.columns for archive in panel.archives.values()):
        return model, validation[_is_covered(validation, data)].reset_index(drop=True)
    model = replace(model, corrections=learn_corrections(model, panel, end, data.features))
    if not model.corrections and not model.config.model.head.load_class().univariate:
        log.warning(
            "data.forecasts has too few issues before the test period, which starts on %s, to learn from. Forecast "
            "weather gets the usual trust, and someone else's forecast is only a reference. Set split.test later.",
            show_time(end),
        )
    origins = data.validation.origins.numpy()
    if not any(np.isin(panel.time[origins], archive.span).any() for archive in panel.archives.values()):
        if len(origins) and model.spec.known_ahead:
            log.warning("data.forecasts has no issues in the validation period, whose scores use the measured weather.")
        return model, validation
    issued = for_archive(model, panel, end)
    return model, forecast_table(
        issued, panel, origins, data.config.quantiles, scored_until=end, features=data.features
    )


def _is_covered(table: pd.DataFrame, data: PreparedData) -> np.ndarray:
    """Which rows have an origin that the archive covers, or all if none has, so that all models are scored alike."""
    covered = np.ones(len(table), bool)
    for name, rows in table.groupby("series").indices.items() if data.features.panel.archives else []:
        covered[rows] = data.features.panel.archives[str(name)].covers(table["origin"].to_numpy()[rows])
    return covered if covered.any() else ~covered
