"""Forecasts as rows: `series, origin, time, lead, observed, predicted`, then quantiles."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.intervals import LEVELS, chance_above, quantile_name
from torchhydro.model.features import Features
from torchhydro.model.fitted import Model


def forecast_table(
    model: Model,
    features: Features,
    origins: np.ndarray,
    quantiles: Sequence[float],
    *,
    scored_until: pd.Timestamp | None = None,
    above: Sequence[float] = (),
) -> pd.DataFrame:
    """With `scored_until`, only rows observed before that time are kept, and persistence and AR stand beside them."""
    panel, horizon = features.panel, model.config.horizon
    levels = sorted(set(quantiles))
    tables = []
    for stretch, rows in panel.by_river(origins):
        own = origins[rows]
        ahead = panel.ahead_of(own).ravel()
        forecast = model.forecast(features, stretch, own)
        refuse_non_finite(forecast, panel.time[own], stretch.name)
        columns = {
            "series": stretch.name,
            "origin": panel.time[own].repeat(horizon),
            "time": panel.time[ahead],
            "lead": np.tile(np.arange(1, horizon + 1), len(own)),
            "observed": panel.observed[ahead],
            "predicted": forecast.ravel(),
        }
        bounds = model.quantiles(panel, stretch, own, forecast, np.array(levels, dtype=float))
        columns |= {quantile_name(level): bounds[..., at].ravel() for at, level in enumerate(levels)}
        for threshold in above:
            distribution = model.quantiles(panel, stretch, own, forecast, LEVELS).reshape(-1, len(LEVELS))
            columns[f"p_above_{threshold:.12g}"] = chance_above(threshold, distribution)
        table = pd.DataFrame(columns)
        if scored_until is not None:
            table["persistence"] = panel.last[own].repeat(horizon)
            table["ar"] = model.ar_forecast(panel, stretch, own).ravel()
            table = table[table["observed"].notna() & (table["time"] < scored_until)]
        tables.append(table)
    if not tables:
        names = ["series", "origin", "time", "lead", "observed", "predicted", *map(quantile_name, levels)]
        return pd.DataFrame(columns=[*names, "persistence", "ar"])
    return pd.concat(tables, ignore_index=True)


def refuse_non_finite(forecast: np.ndarray, origin_times: np.ndarray, river: str) -> None:
    broken = ~np.isfinite(forecast).all(axis=1)
    if broken.any():
        raise TorchHydroError(
            f"The forecast for {river} from {show_time(origin_times[broken][0])} is not a number. Look for an "
            "absurd value just before that date with `torchhydro inspect`, or try another head."
        )
