"""Forecasts as rows: `series, origin, time, lead, observed, predicted`, then quantiles."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time
from torchhydro.data.panel import Panel
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.summary import OUTSIDE
from torchhydro.model.features import Features
from torchhydro.model.model import Model
from torchhydro.model.origins import RiverOrigins
from torchhydro.model.prediction import Prediction


def forecast_table(
    model: Model,
    panel: Panel,
    origins: np.ndarray,
    quantiles: Sequence[float],
    *,
    scored_until: pd.Timestamp,
    above: Sequence[float] = (),
    features: Features | None = None,
    is_forecast: bool = False,
) -> pd.DataFrame:
    """A row for each origin and lead that was observed, with the model's simple references beside its forecast.

    Args:
        model: What forecasts.
        panel: The records.
        origins: Sorted positions in the panel. With an archive, only those that it covers are forecast.
        quantiles: The probabilities to give quantiles for.
        scored_until: Only rows dated before this are kept.
        above: Levels to give the chance of passing.
        features: What `model.root.features` gives for these origins, if that is at hand.
        is_forecast: The inputs known ahead are forecasts, not measurements.
    """
    origins = panel.with_issues(origins)
    features = features or model.root.features(panel, origins)
    # Filled in place: a table per river would pin the freed memory between them, a gigabyte on 600 rivers.
    names = [*Prediction.column_names(quantiles, above), *model.references]
    values = {name: np.empty((len(origins), model.config.horizon)) for name in names}
    for span, rows in panel.by_river(origins):
        river = RiverOrigins(panel, span, origins[rows], panel.future(span.name, is_forecast), features)
        prediction = model.predict(river)
        refuse_non_finite(prediction.mean, panel.time[origins[rows]], span.name)
        references = {name: reference.predict(river).mean for name, reference in model.references.items()}
        for name, column in (prediction.columns(quantiles, above) | references).items():
            values[name][rows] = column
    kept = ~np.isnan(panel.targets(origins, scored_until))
    # Scores need the same rows. So at the leads that someone else forecasts, rows that they missed are left out.
    for _, rows in panel.by_river(origins) if OUTSIDE in values else []:
        missing = np.isnan(values[OUTSIDE][rows])
        kept[rows] &= ~missing | missing.all(axis=0)
    return as_table(panel, origins, values, kept)


def as_table(panel: Panel, origins: np.ndarray, values: dict[str, np.ndarray], kept: np.ndarray) -> pd.DataFrame:
    """`(origin, lead)` arrays as the columns of a table, which has a row wherever `kept` is true."""
    horizon, ahead = panel.layout.horizon, panel.ahead_of(origins).ravel()
    series = np.empty(len(origins), dtype=object)
    for span, rows in panel.by_river(origins):
        series[rows] = span.name
    columns = {
        "series": series.repeat(horizon),
        "origin": panel.time[origins].repeat(horizon),
        "time": panel.time[ahead],
        "lead": np.tile(np.arange(1, horizon + 1), len(origins)),
        "observed": panel.observed[ahead],
        **{name: column.ravel() for name, column in values.items()},
    }
    if not kept.all():
        columns = {name: column[kept.ravel()] for name, column in columns.items()}
    return pd.DataFrame(columns, copy=False)


def joined_tables(empty: pd.DataFrame, tables: Iterable[pd.DataFrame], most_rows: int) -> pd.DataFrame:
    """Single rivers' tables with the columns of `empty`, end to end. Each is copied as it comes, and not kept."""
    columns, filled = {name: np.empty(most_rows, column.to_numpy().dtype) for name, column in empty.items()}, 0
    for table in tables:
        for name, values in columns.items():
            # The rows share one string, where each would get a copy.
            own = table[name].iloc[:1] if name == "series" else table[name]
            values[filled : filled + len(table)] = own.to_numpy()
        filled += len(table)
    return pd.DataFrame({name: values[:filled] for name, values in columns.items()}, copy=False)


def refuse_non_finite(forecast: np.ndarray, origin_times: np.ndarray, river: str) -> None:
    broken = ~np.isfinite(forecast).all(axis=1)
    if broken.any():
        raise TorchHydroError(
            f"The forecast for {river} from {show_time(origin_times[broken][0])} is not a number. Look for an "
            "absurd value just before that date with `torchhydro inspect`, or try another head."
        )
