"""Finding the columns that a user means."""

import re
import unicodedata

import pandas as pd

from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.reading import words
from torchhydro.reading.record import Reading
from torchhydro.reading.tables.table import quoted
from torchhydro.utils.shell import setting


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def _matching(names: list[str], name: str) -> list[str]:
    """By the strictest rule that finds any: exact, in any case and spacing, without the unit, by USGS code."""
    return (
        [known for known in names if known == name]
        or [known for known in names if _folded(known) == _folded(name)]
        or [known for known in names if words.plain(known) == words.plain(name) != "" and not re.search(r"[(\[]", name)]
        or [known for known in names if re.fullmatch(r"\d{5}(_\d{5})?", name) and f"_{name}_" in f"_{known}_"]
    )


def match_name(names: list[str], name: str, key: str) -> str:
    found = _matching(names, name)
    if len(found) > 1:
        raise TorchHydroError(f"{key}: {quoted(name)} fits {' and '.join(map(quoted, found))}. Give the name in full.")
    if not found:
        raise TorchHydroError(f"{key}: there is no column {quoted(name)}. {did_you_mean(name, names)}")
    return found[0]


def find_column(frame: pd.DataFrame, name: str, key: str) -> str:
    """The column of `frame` that `name`, the value of the config key `key`, stands for."""
    names, left_out = list(frame.columns), frame.attrs.get("left_out", {})
    found = _matching([*names, *left_out], name)
    if found and not set(found) & set(names):
        raise TorchHydroError(f"{key}: the column {quoted(found[0])} cannot be used: {left_out[found[0]]}.")
    return match_name(names, name, key)


def likely_targets(frame: pd.DataFrame) -> list[str]:
    """The columns that could be the flow or stage, those that could not be read included."""
    names = [*frame.columns, *frame.attrs.get("spoiled", [])]
    dry = [name for name in names if name not in words.WEATHER]
    named = [name for name in dry if name in words.FLOW_OR_STAGE]
    valued = [name for name in dry if any(word in words.VALUE for word in words.plain(name).split())]
    # 'Value' beside columns of unknown meaning; but 'Obs' may number the rows.
    if not named and len(valued) == 1 and valued[0] in words.VALUE and words.plain(valued[0]) != "obs":
        return valued
    return named or dry or names


def _suggestion(names: list[str]) -> str:
    """USGS lists a day's highest and lowest value before its mean, which is statistic 00003."""
    return setting("data.target", next((name for name in names if name.endswith("_00003")), names[0]))


def choose_target(reading: Reading, target: str | None) -> str:
    """The column to forecast: `target`, or the one plausible flow or stage column."""
    if target is None:
        likely = likely_targets(reading.frame)
        empty = [n for n, why in reading.frame.attrs.get("left_out", {}).items() if why == "it has no values"]
        if likely[0] not in words.FLOW_OR_STAGE and (lost := [n for n in empty if n in words.FLOW_OR_STAGE]):
            likely = lost[:1]  # the rainfall must not be forecast because the flow is blank
        if len(likely) > 1:
            raise TorchHydroError(
                f"Several columns could be the one to forecast: {', '.join(map(quoted, likely[:40]))}. "
                f"Choose one, as in {_suggestion(likely)}."
            )
        target = likely[0]
    elif target in ("flow", "stage") and not _matching(
        [*reading.frame, *reading.frame.attrs.get("left_out", {})], target
    ):
        kind = [
            n for n in reading.frame if n in words.FLOW_OR_STAGE and bool(words.STAGE.search(n)) == (target == "stage")
        ]
        if kind:
            raise TorchHydroError(
                f"data.target: no column is called {quoted(target)}, but {target} is in "
                f"{', '.join(map(quoted, kind[:40]))}. Name one, as in {_suggestion(kind)}."
            )
    return find_column(reading.frame, target, "data.target")
