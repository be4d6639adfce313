"""Forecasts as rows: `series, origin, time, lead, observed, predicted`, then quantiles."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.intervals import LEVELS, chance_above, quantile_name
from torchhydro.model.features import Features
from torchhydro.model.fitted import Model

# Each row's whole distribution takes some kilobytes while it is worked out.
_ROWS_PER_PIECE = 20_000


def forecast_table(
    model: Model,
    features: Features,
    origins: np.ndarray,
    quantiles: Sequence[float],
    *,
    scored_until: pd.Timestamp | None = None,
    above: Sequence[float] = (),
) -> pd.DataFrame:
    """The leads that the inputs known ahead reach.

    With `scored_until`, only rows observed before that time are kept, and the simple references stand beside them.
    """
    panel, horizon = features.panel, model.config.horizon
    levels = np.array(sorted(set(quantiles)), dtype=float)
    names = ["predicted", *map(quantile_name, levels), *(f"p_above_{threshold:.12g}" for threshold in above)]
    # Filled in place: a table per river would pin the freed memory between them, a gigabyte on 600 rivers.
    values = np.empty((len(origins), horizon, len(names)))
    references = {name: np.empty((len(origins), horizon)) for name in model.reference_names}
    series = np.empty(len(origins), dtype=object)
    for span, rows in panel.by_river(origins):
        own = origins[rows]
        forecast = model.forecast(features, span, own)
        refuse_non_finite(forecast, panel.time[own], span.name)
        parts = [forecast[..., None], model.quantiles(panel, span, own, forecast, levels)]
        if above:
            chances = np.empty((*forecast.shape, len(above)))
            for piece in np.array_split(np.arange(len(own)), min(1 + forecast.size // _ROWS_PER_PIECE, len(own))):
                whole = model.quantiles(panel, span, own[piece], forecast[piece], LEVELS).reshape(-1, len(LEVELS))
                chances[piece] = np.stack([chance_above(level, whole).reshape(-1, horizon) for level in above], axis=-1)
            parts.append(chances)
        values[rows], series[rows] = np.concatenate(parts, axis=-1), span.name
        for name, reference in model.reference_forecasts(panel, span, own).items():
            references[name][rows] = reference

    ahead = panel.ahead_of(origins).ravel()
    columns = {
        "series": series.repeat(horizon),
        "origin": panel.time[origins].repeat(horizon),
        "time": panel.time[ahead],
        "lead": np.tile(np.arange(1, horizon + 1), len(origins)),
        "observed": panel.observed[ahead],
        **{name: values[..., at].ravel() for at, name in enumerate(names)},
    }
    kept = panel.covered(origins).ravel()
    if scored_until is not None:
        columns |= {name: reference.ravel() for name, reference in references.items()}
        kept &= ~np.isnan(panel.targets(origins, scored_until)).ravel()
    table = pd.DataFrame(columns, copy=False)
    return table if kept.all() else table[kept].reset_index(drop=True)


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
