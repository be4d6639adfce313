"""Numbers that stand for a missing value."""

import re
from collections import Counter

import numpy as np

from torchhydro.reading import words
from torchhydro.reading.tables.table import RawTable, counted, quoted

_SENTINELS = [-(10.0**n - 1) - tail for n in range(2, 8) for tail in (0, 0.9, 0.99, 0.999, 0.9999)]
_SENTINELS += [-777, -7777, -888, -8888, -998, -9998, -6999, -7999, -32767, -32768]
_SUSPECTS = (-1, -9, -9.9, -9.99, -9.999, -77, -88)
_HIGH_SENTINELS = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 32767, 99999.999, *(10**n - 1 for n in range(5, 11)))


def note_missing(table: RawTable, name: str, found: Counter[str]) -> None:
    listed = ", ".join(f"{quoted(word)} x {count}" for word, count in found.most_common(6))
    more = ", ..." if len(found) > 6 else ""
    table.notes.append(f"{quoted(name)}: {counted(found.total(), 'value')} read as missing ({listed}{more}).")


def without_codes(table: RawTable, name: str, values: np.ndarray, missing: list[str]) -> np.ndarray | None:
    """The `values` of column `name` with NaN for each code that means "missing", or None if nothing else is left.

    Codes are those listed in `missing`, well-known ones such as -9999, and repeated values that the column could not
    really hold. What was removed, and any doubtful value that was kept, is noted in `table.notes`.
    """
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    high_code = highest >= 1e20 or np.isclose(highest, _HIGH_SENTINELS).any() or _far_above(values, highest)
    frost = -40 <= lowest < 0 < highest and -lowest < 3 * highest and name in words.WEATHER and name not in words.RAIN
    if not missing and not high_code and (lowest >= 0 or (frost and lowest not in _SUSPECTS)):
        return values
    listed = [float(word.replace(",", ".")) for word in missing if re.fullmatch(r"[-+]?\d+([.,]\d+)?(e.?\d+)?", word)]
    absent = np.abs(values) >= 1e20  # infinities, and the fill values of NetCDF and loggers
    for code in listed:
        absent |= np.isclose(values, code, rtol=1e-7, atol=0)
    low = np.unique(values[(values < -40) & ~absent])
    coded = np.isclose(low[:, None], _SENTINELS, rtol=1e-7, atol=0).any(axis=1)
    for code in low[coded]:
        # A tidal river's flow passes through -99 as through any other number, and no more often.
        near = (values > 1.5 * code) & (values < 0.5 * code) & ~np.isin(values, low[coded])
        spellings, counts = np.unique(values[near], return_counts=True)
        if len(spellings) >= 3 and (values == code).sum() <= 3 * counts.max():
            table.notes.append(
                f"{quoted(name)}: {code:g} was kept, as there are values like it. "
                f"If it marks a gap, set data.missing=[{code:g}]."
            )
        else:
            absent |= values == code
    kept = values[~absent & ~np.isnan(values)]
    if not len(kept):
        return None
    highest = kept.max()
    if far := _far_above(kept, highest):
        absent |= np.isin(values, far)
    elif np.isclose(highest, _HIGH_SENTINELS, rtol=1e-7, atol=0).any() and len(rest := kept[kept < highest]):
        if highest > 5 * rest.max() and highest > 999:
            absent |= values == highest
        elif (kept == highest).sum() > 1 or highest > 5 * rest.max():
            _note_suspect(table, name, highest)
    if kept.min() < 0:
        absent |= np.isin(values, _impossible_negatives(table.variable or name, np.where(absent, np.nan, values)))
        negative = values[(values < 0) & ~absent]
        usual = len(negative) > 1 and negative[0] in _SUSPECTS
        if len(negative) and np.ptp(negative) == 0 and (usual or (negative[0] <= -1 and _is_flow_or_rain(name))):
            _note_suspect(table, name, negative[0])
    if absent.any():
        codes, counts = np.unique(values[absent], return_counts=True)
        note_missing(table, name, Counter({f"{code:.7g}": int(n) for code, n in zip(codes, counts, strict=True)}))
    return np.where(absent, np.nan, values)


def _far_above(values: np.ndarray, highest: float) -> list[float]:
    """Up to three repeated high values that are over ten times all the others, and so are codes and not floods."""
    codes: list[float] = []
    while len(codes) < 3 and highest >= 500 and np.count_nonzero(values == highest) >= 2:
        codes.append(highest)
        values = values[values < highest]
        highest = values.max(initial=0)
        if codes[-1] > 10 * highest:
            return codes if len(np.unique(values)) >= 10 else []
    return []


def _is_flow_or_rain(name: str) -> bool:
    return name in words.RAIN or (name in words.FLOW_OR_STAGE and not words.STAGE.search(name))


def _impossible_negatives(name: str, values: np.ndarray) -> list[float]:
    """The negative values that are codes: repeated, and isolated from the others.

    A real tide or frost is told from a code by passing through many values on its way down.
    """
    values = values[~np.isnan(values)]
    distinct, counts = np.unique(values[values < 0], return_counts=True)
    if len(distinct) == 0 or values.max() < 0:
        return []
    signed = name not in words.RAIN and (name in words.WEATHER or words.STAGE.search(name))
    codes = []
    for code, count in zip(distinct[:6].tolist(), counts.tolist(), strict=False):
        rest = values[values > code]
        if count < 2:
            continue
        if code <= -9 and rest.min() - code > 3 * np.ptp(rest) > 0 and len(np.unique(rest)) >= 5:
            codes.append(code)  # far below all else, whatever the column holds
        elif name in words.RAIN:
            codes += [code] if len(distinct) <= 4 or code <= -1 else []
        elif (
            not signed
            and (len(distinct) <= 4 or _stands_alone(code, rest))
            and _is_jumped_to(values, code, _is_flow_or_rain(name))
        ):
            codes.append(code)
    return codes


def _stands_alone(code: float, rest: np.ndarray) -> bool:
    """Whether `code` is ten times further below zero than any of the `rest`, which may be a resting gauge's noise."""
    return rest.min() < 0 and code <= min(-1, 10 * rest.min())


def _is_jumped_to(values: np.ndarray, code: float, is_flow: bool) -> bool:
    """Whether the record jumps to `code` and back, as it would to a missing-value code, and does not sink to it."""
    edges = np.flatnonzero(np.diff(values == code))
    beside = np.where(values[edges] == code, values[edges + 1], values[edges])
    if np.mean(beside < 0) > 0.3 or np.mean(values < 0) > 0.4 > np.mean(values == code):
        return False
    if not is_flow:  # it may be a stage, which sinks to its lowest by steps
        rest = values[values != code]
        moves = np.abs(np.diff(rest))
        apart = code <= -1 or rest.min() > -code
        return apart and moves.any() and np.median(beside) - code > 3 * np.median(moves[moves > 0])
    return code <= -0.5 or np.median(beside) > -5 * code  # a gauge at rest wavers round zero


def _note_suspect(table: RawTable, name: str, value: float) -> None:
    table.notes.append(f"{quoted(name)}: {value:g} was kept. If it marks a gap, set data.missing=[{value:g}].")
