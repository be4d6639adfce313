"""A model's forecasts of whole hydrographs in a period that is already observed, as peaks, totals and chances."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchhydro.data.rivers import Rivers
from torchhydro.evaluation.scores import crps
from torchhydro.model.archived import for_archive
from torchhydro.model.model import Model
from torchhydro.model.origins import RiverOrigins
from torchhydro.model.past_errors import dependence_of, past_steps

_TRACES = 200
_NO_END = pd.Timestamp("9999-01-01")
# The dependence is learnt afresh for each run of so many origins, from the errors known at the first of them.
_ORIGINS_PER_PIECE = 40


def hindcast_events(
    model: Model, river: Rivers, start: pd.Timestamp, levels: Sequence[float], most_origins: int = 600
) -> pd.DataFrame:
    """A row for each of some origins from `start` on, whose whole horizon was observed.

    Args:
        model: What forecasts.
        river: One river, under the model's names.
        start: The first time forecast.
        levels: Flood levels.
        most_origins: If there are more, evenly spaced ones are taken.

    Returns:
        The `origin` and its `last` observation. For `peak` and `total` (the sum over the leads): what was observed,
        and with `_q05`, `_median`, `_q95` and `_crps`, the forecast and its score. For the level at each position i:
        `chance_i` of passing it at any lead, and to compare, `highest_i`, the highest chance of a single lead, and
        `independent_i`, the chance if the leads were independent.
    """
    panel, horizon = model.panel(river), model.config.horizon
    model, whole = for_archive(model, panel, start), panel.with_issues(panel.origins(None, _NO_END))
    whole = whole[~np.isnan(panel.targets(whole, _NO_END)).any(1)]
    first = int(panel.time[whole + 1].searchsorted(start.to_datetime64()))
    if first == len(whole):
        return pd.DataFrame()
    stride = -(-(len(whole) - first) // most_origins)
    earlier = whole[max(first - past_steps(horizon), 0) : first][::stride]
    origins = np.concatenate([earlier, whole[first::stride]])
    span, features = panel.spans[0], model.root.features(panel, origins)
    prediction = model.predict(RiverOrigins(panel, span, origins, panel.future(span.name), features))
    observed = panel.targets(origins, _NO_END)

    tables = []
    for at in range(len(earlier), len(origins), 1 if prediction.dependence else _ORIGINS_PER_PIECE):
        rows = slice(at, at + (1 if prediction.dependence else _ORIGINS_PER_PIECE))
        known = (origins <= origins[at] - horizon) & (origins > origins[at] - past_steps(horizon))
        dependence = prediction.dependence and prediction.dependence(at)
        dependence = dependence or dependence_of((observed - prediction.mean)[known], origins[known])
        traces = prediction.traces(dependence.draw(_TRACES, at, exact=True), rows)
        columns = {"origin": panel.time[origins[rows]], "last": panel.last[origins[rows]]}
        for name, combine in (("peak", np.max), ("total", np.sum)):
            came, forecast = combine(observed[rows], axis=-1), combine(traces, axis=-1)
            names = (f"{name}_{part}" for part in ("q05", "median", "q95"))
            columns |= {
                name: came,
                **dict(zip(names, np.quantile(forecast, [0.05, 0.5, 0.95], axis=1, method="hazen"), strict=True)),
            }
            columns[f"{name}_crps"] = crps(came, forecast)
        for position, level in enumerate(levels):
            by_lead = (traces > level).mean(1)
            columns[f"chance_{position}"] = (traces > level).any(-1).mean(1)
            columns |= {f"highest_{position}": by_lead.max(1), f"independent_{position}": 1 - (1 - by_lead).prod(1)}
        tables.append(columns)
    return pd.DataFrame({name: np.concatenate([table[name] for table in tables]) for name in tables[0]})
