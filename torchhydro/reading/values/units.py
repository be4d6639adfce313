"""Units of flow, stage, rain and temperature, as agencies spell them."""

import re
import unicodedata
from functools import lru_cache
from typing import Any, Literal, NamedTuple

_FOOT, _DAY = 0.3048, 86400.0
_LENGTHS = {"mm": 0.001, "cm": 0.01, "dm": 0.1, "m": 1.0, "in": 0.0254, "ft": _FOOT, "kg/m2": 0.001, "l/m2": 0.001}
_VOLUMES = {"l": 0.001, "m3": 1.0, "ft3": _FOOT**3, "ml": 1e3, "dam3": 1e3, "gl": 1e6, "hm3": 1e6}
_VOLUMES |= {"af": 43560 * _FOOT**3, "kft3": 1000 * _FOOT**3}
_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": _DAY}
_TENTHS = re.compile(r"(?i)\W*(?:0[.,]1|1/10|tenths?(?: of)?(?: an?\b)?) ?(\D.*)")
# In order: each rule sees what the ones before it left.
_SPELLINGS = {
    r" of water( equivalent)?$": "",
    r"[\^*.()\[\]]": "",
    r"[_·]": " ",
    r"\bmilli ?met(er|re)s?\b": "mm",
    r"\bcenti ?met(er|re)s?\b": "cm",
    r"\bmet(er|re)s?\b": "m",
    r"\bacre[ -]?f(ee|oo)?t\b|\bac[ -]?ft\b": "af",
    r"\bf(ee|oo)t\b": "ft",
    r"\binch(es)?\b": "in",
    r"\bmega ?lit(er|re)s?\b": "ml",
    r"\blit(er|re)s?\b": "l",
    r"\bcu(bic)? ?(m|ft)\b": r"\g<2>3",
    r"\bsec(ond)?s?\b": "s",
    r"\bh(ou)?rs?\b": "h",
    r"\b(days?|tag|jour|j)\b": "d",
    r" per ": "/",
    r" ?(min|s|h|d) ?-1$": r"/\1",
    r" ?m-2": "/m2",
    r" ": "",
    r"^(cms|cumecs?|m3s|cbm/s)$": "m3/s",
    r"^(cfs|cusecs?|ft3s)$": "ft3/s",
    r"^kcfs$": "kft3/s",
    r"^(°|o|deg(rees?)?)?(c|f|k)(elsius|entigrade|ahrenheit|elvins?)?$": r"\3",
}


class _Unit(NamedTuple):
    """A value times `factor`, plus `offset`, is in metres, cubic metres (each per step) or degrees Celsius."""

    dimension: str
    factor: float
    offset: float = 0.0


_TEMPERATURES = {"c": (1.0, 0.0), "f": (5 / 9, -160 / 9), "k": (1.0, -273.15)}


def convert(values: Any, from_unit: str | None, to_unit: str | None, *, step_days: float = 1.0) -> Any | None:
    """`values`, a number, array or Series, in another unit.

    Args:
        values: The values in `from_unit`.
        from_unit: Such as `cfs`, `m³/s`, `ML/day`, `ft`, `in`, `mm/d` or `°F`.
        to_unit: Likewise.
        step_days: The record's step, which relates an amount (`mm`, `ML`) to a rate (`mm/h`, `m3/s`).

    Returns:
        The converted values; or None if a unit is missing or unknown, or the two measure different things, as a flow
        and a depth of runoff do.
    """
    source, wanted = _parse(from_unit, step_days), _parse(to_unit, step_days)
    if source is None or wanted is None or source.dimension != wanted.dimension:
        return None
    if source == wanted:
        return values
    return values * (source.factor / wanted.factor) + (source.offset - wanted.offset) / wanted.factor


def same_unit(one: str, other: str, step_days: float = 1.0) -> bool:
    """Whether two labels are spellings of one unit, known or not."""
    known = _parse(one, step_days)
    return _spelt_plainly(one) == _spelt_plainly(other) or (known is not None and known == _parse(other, step_days))


def are_spellings(one: str, other: str) -> bool:
    """Whether two labels mean the same at every step, as `cfs` and `ft³/s` do, and `mm` and `mm/d` do not."""
    return same_unit(one, other, 1.0) and same_unit(one, other, 2.0)


@lru_cache(maxsize=1024)
def unit_kind(label: str | None) -> Literal["volume", "height", "depth", "temperature", "concentration"] | None:
    """What a unit measures: a volume of water or its rate, a height such as a stage, or a depth such as rain's."""
    text, unit = _spelt_plainly(label or ""), _parse(label, 1.0)
    if text in ("m", "cm", "ft") or re.fullmatch(r"(m|cm|ft)(a[hos][dl]|ngf|nap|\+nap|ü.*)", text):
        return "height"
    if unit is None:
        return "concentration" if re.match(r"[mμun]?g\w?/l|ppm$|ppb$|[μum]s/cm|[nf][tn]u$", text) else None
    return "volume" if unit.dimension == "volume" else "depth" if unit.dimension == "length" else "temperature"


def is_rate(label: str | None) -> bool:
    """Whether a unit is per second, hour or day, as `mm/h` is, and not per step, as `mm` is."""
    return _parse(label, 1.0) != _parse(label, 2.0)


@lru_cache(maxsize=1024)
def _spelt_plainly(label: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", label).casefold().replace("\u2212", "-").split())
    for pattern, plain in _SPELLINGS.items():
        text = re.sub(pattern, plain, text)
    return text


@lru_cache(maxsize=1024)
def _parse(label: str | None, step_days: float) -> _Unit | None:
    if tenths := _TENTHS.match(label or ""):
        whole = _parse(tenths[1], step_days)
        return whole and whole._replace(factor=whole.factor / 10)
    text = _spelt_plainly(label or "")
    if text in _TEMPERATURES:
        return _Unit("temperature", *_TEMPERATURES[text])
    amount, _, time = text.rpartition("/")
    amount, per_step = (amount, step_days * _DAY / _SECONDS[time]) if time in _SECONDS else (text, 1.0)
    for dimension, factors in (("length", _LENGTHS), ("volume", _VOLUMES)):
        if amount in factors:
            return _Unit(dimension, factors[amount] * per_step)
    return None
