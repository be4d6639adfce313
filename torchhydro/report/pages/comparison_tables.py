"""A comparison's scores by period and by the height of the water, as published studies give them."""

from typing import Any

from torchhydro.report.document import Table
from torchhydro.report.text.plain_text import number

Entry = dict[str, Any]

_NAMES = {"nse": "NSE", "rmse": "RMSE", "skill": "skill"}
_MOST_RIVERS = 40
_CLASSES = {"low": "low", "medium": "middle", "high": "high"}


def by_period(models: list[Entry], unit: str | None) -> list[Table]:
    """Nothing for a comparison that was saved without training scores."""
    if not any(entry.get("training") for entry in models):
        return []
    periods = [period for period in ("training", "validation", "test") if any(entry[period] for entry in models)]
    keys = ("nse", "rmse")
    header = [f"{period} {_NAMES[key]}" for key in keys for period in periods]
    rows = [[_name(entry), *(_cell(entry[period], key) for key in keys for period in periods)] for entry in models]
    note = (
        "Training scores are of the final model, on the rows that it learnt from before any validation period. A model "
        "that does far better there than the others, and no better on the test period, has learnt its rows by heart."
    )
    return [Table("Training beside test", ["model", *header], rows, _in_unit(note, unit))]


def by_river(models: list[Entry]) -> list[Table]:
    """Each model's NSE in training and on the test period, with a row for each of several rivers."""
    periods = [period for period in ("training", "test") if all((one[period] or {}).get("by_series") for one in models)]
    rivers = list(dict.fromkeys(river for period in periods for river in models[0][period]["by_series"]))
    if len(rivers) < 2:
        return []
    header = [f"{_name(entry)}: {period}" for entry in models for period in periods]
    rows = [
        [river, *(_cell(entry[period]["by_series"].get(river), "nse") for entry in models for period in periods)]
        for river in rivers
    ]
    return [Table("NSE by river", ["river", *header], rows, folded=len(rivers) > _MOST_RIVERS)]


def by_water_level(models: list[Entry], unit: str | None, cuts: list[float] | None) -> Table:
    keys = ("nse", "rmse", "skill")
    header = [f"{label} {_NAMES[key]}" for key in keys for label in _CLASSES.values()]
    rows = [
        [_name(entry), *(_cell(entry["test"]["by_flow"][level], key) for key in keys for level in _CLASSES)]
        for entry in models
    ]
    note = "Low water is the lowest tenth of the test period's observations, and high water the highest tenth."
    if cuts:
        note = "The test period is cut at {:g} and {:g} standard deviations above its mean.".format(*cuts)
    counts = ", ".join(f"{models[0]['test']['by_flow'][level]['n']:,} {label}" for level, label in _CLASSES.items())
    note += f" Forecasts: {counts}. NSE is harsh within a narrow class, where the observations hardly vary."
    return Table("Low, middle and high water", ["model", *header], rows, _in_unit(note, unit))


def _in_unit(note: str, unit: str | None) -> str:
    return f"RMSE is in {unit}. {note}" if unit else note


def _name(entry: Entry) -> str:
    return f"{entry['rank']} {entry['label']}"


def _cell(scores: dict[str, Any] | None, key: str) -> str:
    return number(scores[key], ratio=key in ("nse", "skill")) if scores else ""
