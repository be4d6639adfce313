"""A model's forecasts of a period that is already observed."""

from collections.abc import Sequence

import pandas as pd

from torchhydro.data.rivers import Rivers
from torchhydro.model.fitted import Model
from torchhydro.model.matching import read_for_model
from torchhydro.model.tables import forecast_table
from torchhydro.model.thresholds import Above, levels_by_river

_NO_END = pd.Timestamp("9999-01-01")


def hindcast(
    model: Model,
    rivers: Rivers,
    start: pd.Timestamp,
    end: pd.Timestamp | None,
    quantiles: Sequence[float],
    above: Above,
) -> pd.DataFrame:
    """`rivers` are under the model's names and in its units."""
    end, levels, panel = end or _NO_END, levels_by_river(above, model.spec.rivers), model.panel(rivers)
    origins = panel.origins(start, end)
    features = model.features(panel, origins)
    if not model.spec.is_fitted:
        from torchhydro.training.closed_form import fit_references_before

        fit_references_before(model, features, start)
    parts = [(origins, next(iter(levels.values())))]
    if len(origins) and len({tuple(own) for own in levels.values()}) > 1:
        parts = [(origins[rows], levels[span.name]) for span, rows in panel.by_river(origins)]
    tables = [forecast_table(model, features, rows, quantiles, scored_until=end, above=own) for rows, own in parts]
    table = tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)
    table.attrs["time_zone"] = {river: zone for river in rivers.frames if (zone := rivers.zone(river))}
    table.attrs |= {"target": model.config.data.target, "unit": model.spec.units.get(str(model.config.data.target))}
    return table if model.config.protocol == "causal" else table.assign(protocol=model.config.protocol)


def hindcast_test_period(model: Model, rivers: Rivers, quantiles: Sequence[float], above: Above = ()) -> pd.DataFrame:
    """On the records that the model was fitted to."""
    start = pd.Timestamp(model.spec.periods["test"])
    return hindcast(model, read_for_model(model.spec, rivers, None, {}), start, None, quantiles, above)
