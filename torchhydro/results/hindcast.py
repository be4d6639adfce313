"""A model's forecasts of a period that is already observed."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from torchhydro.data.rivers import Rivers
from torchhydro.model.archived import for_archive
from torchhydro.model.flood_levels import Above, levels_by_river
from torchhydro.model.members.references import REFERENCES, references_before
from torchhydro.model.model import Matched, Model, TrainedModel
from torchhydro.model.tables import forecast_table

_NO_END = pd.Timestamp("9999-01-01")


def hindcast(
    matched: Matched,
    start: pd.Timestamp,
    end: pd.Timestamp | None,
    quantiles: Sequence[float],
    above: Above,
    is_forecast: bool = False,
) -> pd.DataFrame:
    """Every forecast of an observed step from `start` to before `end`, beside the simple references.

    A model that has no references gets them from the rows before `start`. `is_forecast` says that the inputs known
    ahead are forecasts, not measurements.
    """
    rivers, spec = matched.rivers, next(iter(matched.models.values())).spec
    levels = levels_by_river(above, matched.river_names)
    # Rivers with the same model and the same levels are forecast together.
    groups: dict[tuple[int, tuple[float, ...]], list[str]] = {}
    for name, model in matched.models.items():
        groups.setdefault((id(model), tuple(levels[name])), []).append(name)
    tables = [
        _table(matched.models[names[0]], rivers.only(names), start, end or _NO_END, quantiles, thresholds, is_forecast)
        for (_, thresholds), names in groups.items()
    ]
    table = tables[0] if len(tables) == 1 else _in_order_of(list(rivers.frames), tables)
    table.attrs["time_zone"] = {river: zone for river in rivers.frames if (zone := rivers.zone(river))}
    table.attrs |= {"target": spec.target, "unit": spec.unit}
    return table if spec.config.protocol == "causal" else table.assign(protocol=spec.config.protocol)


def hindcast_test_period(
    model: TrainedModel, rivers: Rivers, quantiles: Sequence[float], above: Above = ()
) -> pd.DataFrame:
    """The hindcast of the test period, on the records that the model was fitted to."""
    return hindcast(model.match(rivers, None, {}, None, False), model.spec.learnt_until, None, quantiles, above)


def _table(
    model: Model,
    rivers: Rivers,
    start: pd.Timestamp,
    end: pd.Timestamp,
    quantiles: Sequence[float],
    above: Sequence[float],
    is_forecast: bool,
) -> pd.DataFrame:
    panel = model.panel(rivers)
    if not model.references:
        model = replace(model, references=references_before(panel, start, model.spec.is_flow))
    model, origins = for_archive(model, panel, start), panel.origins(start, end)
    return forecast_table(model, panel, origins, quantiles, scored_until=end, above=above, is_forecast=is_forecast)


def _in_order_of(rivers: list[str], tables: list[pd.DataFrame]) -> pd.DataFrame:
    """The tables as one. A reference that some of them lack is left out, since scores need the same rows."""
    lacking = {name for table in tables for name in REFERENCES if name not in table}
    joined = pd.concat(tables, ignore_index=True).drop(columns=list(lacking), errors="ignore")
    order = {name: at for at, name in enumerate(rivers)}
    return joined.sort_values("series", key=lambda names: names.map(order), kind="stable", ignore_index=True)
