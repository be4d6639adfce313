"""A forecast's events as rows, for `Outlook`'s tables and its JSON."""

from typing import Any

from torchhydro.operations.events import Range, RiverEvents

Row = dict[str, Any]

_TOTAL_QUANTILES = {"q05": 0.05, "q10": 0.1, "q25": 0.25, "median": 0.5, "q75": 0.75, "q90": 0.9, "q95": 0.95}
_TERCILES = ("p_dry", "p_middling", "p_wet")


def _ranged(name: str, values: Range | None) -> Row:
    low, middle, high = values or (None, None, None)
    return {name: middle, f"{name}_q05": low, f"{name}_q95": high}


EVENT_COLUMNS = ["series", "side", "level", "name", "already", "chance"]
EVENT_COLUMNS += [*_ranged("first", None), *_ranged("steps", None), "chance_by_lead"]
TOTAL_COLUMNS = ["series", "period", "start", "end", "unit", "mean", *_TOTAL_QUANTILES, "so_far", "normal", "years"]
TOTAL_COLUMNS += ["percent_of_normal", *_TERCILES]


def event_rows(events: RiverEvents) -> list[Row]:
    return [
        {"series": events.forecast.name, "side": one.side, "level": one.level, "name": one.name}
        | {"already": one.already, "chance": one.chance}
        | _ranged("first", one.first)
        | _ranged("steps", one.steps)
        | {"chance_by_lead": one.chance_by_lead.tolist()}
        for one in events.crossings
    ]


def peak_rows(events: RiverEvents) -> list[Row]:
    return [
        {"series": events.forecast.name, "kind": one.kind} | _ranged("value", one.value) | _ranged("time", one.time)
        for one in events.extremes
    ]


def total_rows(events: RiverEvents) -> list[Row]:
    return [
        {"series": events.forecast.name, "period": one.period.text, "start": one.start, "end": one.last}
        | {"unit": one.unit, "mean": float(one.volumes.mean())}
        | {name: one.quantile(probability) for name, probability in _TOTAL_QUANTILES.items()}
        | {"so_far": one.so_far, "normal": one.normal, "years": len(one.earlier)}
        | {"percent_of_normal": one.percent_of_normal}
        | dict(zip(_TERCILES, one.tercile_chances or (None, None, None), strict=True))
        for one in events.totals
    ]
