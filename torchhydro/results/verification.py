"""A run's test forecasts, with what only the whole forecast distribution and the record can say of them."""

import logging
from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchhydro.data.rivers import Rivers
from torchhydro.data.splits import tested_rivers
from torchhydro.evaluation.events import verify_events
from torchhydro.evaluation.extremes import Level, choose_levels, verify_extremes
from torchhydro.evaluation.intervals import quantile_name
from torchhydro.evaluation.references import beyond_chance
from torchhydro.evaluation.scores import CRPS_LEVELS, crps
from torchhydro.model.flood_levels import configured_levels
from torchhydro.model.model import TrainedModel
from torchhydro.results.event_hindcast import hindcast_events
from torchhydro.results.hindcast import hindcast_test_period

log = logging.getLogger("torchhydro")

_MOST_QUANTILES = 99
# Origins times leads, over all the rivers shown.
_MOST_EVENT_VALUES = 6000


def verified_hindcast(model: TrainedModel, rivers: Rivers) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The test period's hindcast with each row's `crps`, and the entries that it adds to `metrics.json`."""
    config, test = model.config, pd.Timestamp(model.spec.periods["test"])
    floods = configured_levels(config.flood_levels, list(model.spec.rivers))
    if isinstance(config.flood_levels, dict) and sum(map(bool, floods.values())) < len(config.flood_levels):
        log.warning("Some of flood_levels are for no river of this run, whose rivers include %s.", next(iter(floods)))
    tables, extremes = [], {}
    # A river at a time, as each has its own levels, and the distributions of all would not fit in memory.
    for name in tested_rivers(floods, config.split):
        record = rivers.frames[name].iloc[:, 0]
        levels = choose_levels(record[record.index < test], floods[name])
        table = _hindcast(model, rivers.only([name]), levels)
        if len(table):
            extremes[name] = verify_extremes(table, levels)
        tables.append(table.drop(columns=[level.column for level in levels]))
    predictions = pd.concat(tables, ignore_index=True)
    return predictions, {
        "known_ahead": [entry.name for entry in config.data.inputs or [] if entry.known_ahead],
        **(
            {"archived": archived}
            if (archived := [one for one in rivers.archived if one in model.spec.known_ahead])
            else {}
        ),
        "beyond_chance": beyond_chance(predictions) if len(extremes) == 1 else None,
        "extremes": extremes,
    }


def event_details(model: TrainedModel, rivers: Rivers, shown: Sequence[str]) -> dict[str, Any]:
    """For `details.json`: how the test period's peaks, totals and floods were forecast on the `shown` rivers."""
    if model.config.horizon == 1 or model.config.protocol != "causal":
        return {}
    test, details = pd.Timestamp(model.spec.periods["test"]), {}
    floods = configured_levels(model.config.flood_levels, list(model.spec.rivers))
    for name in shown:
        record = rivers.frames[name].iloc[:, 0]
        levels = [one.value for one in choose_levels(record[record.index < test], floods[name]) if one.kind == "flood"]
        river = model.match(rivers.only([name]), None, {}, None, False).rivers
        if len(
            table := hindcast_events(
                model, river, test, levels, _MOST_EVENT_VALUES // model.config.horizon // len(shown) + 100
            )
        ):
            details[name] = verify_events(table, levels)
    return details


def rain_details(model: TrainedModel, rivers: Rivers, shown: Sequence[str]) -> dict[str, Any] | None:
    """For `details.json`: the rain of the test period on the `shown` rivers, if it is an input."""
    if (column := model.spec.rain) is None:
        return None
    test = pd.Timestamp(model.spec.periods["test"])
    depths = {name: rivers.frames[name].loc[test:, column].fillna(0) for name in shown}
    by_series = {
        name: {"start": rain.index[0].isoformat(), "values": [float(f"{depth:.5g}") for depth in rain]}
        for name, rain in depths.items()
        if len(rain)
    }
    return {"name": column, "unit": model.spec.units.get(column), "by_series": by_series}


def _hindcast(model: TrainedModel, river: Rivers, levels: list[Level]) -> pd.DataFrame:
    asked, above = model.config.quantiles, [level.value for level in levels]
    names = [quantile_name(level) for level in CRPS_LEVELS]
    if len(together := sorted({*asked, *CRPS_LEVELS})) > _MOST_QUANTILES:
        table = hindcast_test_period(model, river, asked, above)
        members = hindcast_test_period(model, river, CRPS_LEVELS)[names]
    else:
        table = hindcast_test_period(model, river, together, above)
        members, table = table[names], table.drop(columns=list({*names} - {*map(quantile_name, asked)}))
    scores = crps(table["observed"].to_numpy(), members.to_numpy())
    return pd.concat([table, pd.Series(scores, table.index, name="crps")], axis=1)
