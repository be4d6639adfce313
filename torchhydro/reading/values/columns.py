"""Finds the column that a name in the config refers to, and chooses the target if none is named."""

import re
import unicodedata

import pandas as pd

from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.reading import words
from torchhydro.reading.record import NO_VALUES, Quantity, Reading
from torchhydro.reading.tables.table import quoted
from torchhydro.reading.values.quantities import quantity_by_name, quantity_of
from torchhydro.reading.values.units import unit_kind
from torchhydro.utils.shell import setting

_RUNOFF = re.compile("(?i)run_?off")
_OF_A_MODEL = words.Vocabulary(within="sum|surface|subsurface|acc|accumulated|total|era5?|sim|simulated|model\\w*")


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def matching_names(names: list[str], name: str) -> list[str]:
    """The `names` that fit `name`: exactly, or else in any case and spacing, without the unit, or by USGS code."""
    return (
        [known for known in names if known == name]
        or [known for known in names if _folded(known) == _folded(name)]
        or [known for known in names if words.plain(known) == words.plain(name) != "" and not re.search(r"[(\[]", name)]
        or [known for known in names if re.fullmatch(r"\d{5}(_\d{5})?", name) and f"_{name}_" in f"_{known}_"]
    )


def match_name(names: list[str], name: str, key: str) -> str:
    """The one of `names` that fits `name`. If none or several do, the error names the config `key`."""
    found = matching_names(names, name)
    if len(found) > 1:
        raise TorchHydroError(f"{key}: {quoted(name)} fits {' and '.join(map(quoted, found))}. Give the name in full.")
    if not found:
        raise TorchHydroError(f"{key}: there is no column {quoted(name)}. {did_you_mean(name, names)}")
    return found[0]


def find_column(frame: pd.DataFrame, name: str, key: str) -> str:
    """The column of `frame` that `name`, the value of the config key `key`, stands for."""
    names, left_out = list(frame.columns), frame.attrs.get("left_out", {})
    found = matching_names([*names, *left_out], name)
    if found and not set(found) & set(names):
        raise TorchHydroError(f"{key}: the column {quoted(found[0])} cannot be used: {left_out[found[0]]}.")
    return match_name(names, name, key)


def likely_targets(reading: Reading, kind: Quantity | None = None) -> list[str]:
    """The columns that could be the one to forecast, flows first. Those that could not be read are included.

    `kind` is "flow" or "stage" if that is preferred, where the record has both.
    """
    names = [*reading.frame.columns, *reading.frame.attrs.get("spoiled", [])]
    if len(names) == 1:
        return names
    quantities = {name: quantity_of(reading, name) for name in names}
    possible = [name for name in names if quantities[name] in ("flow", "stage", None)]
    # A weather model's runoff is not the river, but a catchment's flow in millimetres goes by that name too.
    runoff = [name for name in possible if _RUNOFF.search(name) and unit_kind(reading.units.get(name)) != "volume"]
    gauged = [name for name in possible if name not in runoff]
    if not any(quantities[name] == "flow" for name in gauged):
        modelled = any(name in _OF_A_MODEL or reading.units.get(name) == "m" for name in runoff)
        weather_files = {reading.files.get(name) for name in names if quantities[name] in ("rain", "temperature")}
        beside_weather = all(reading.files.get(name) in weather_files for name in runoff)
        elsewhere = [name for name in gauged if beside_weather and reading.files.get(name) not in weather_files]
        unknown = [name for name in gauged if modelled or name in words.VALUE or name in elsewhere]
        if runoff and unknown:
            return unknown + runoff
        gauged = possible
    gauged.sort(key=lambda name: quantities[name] != "flow")
    if kind and any(quantities[name] == kind for name in gauged):
        gauged = [name for name in gauged if quantities[name] == kind]
    known = [name for name in gauged if quantities[name]]
    # A column that is called a flow, rather than one that only has a flow's unit.
    if named := [name for name in known if name in reading.quantities or quantity_by_name(name)]:
        return named
    valued = [name for name in gauged if any(word in words.VALUE for word in words.plain(name).split())]
    # 'Value' beside columns of unknown meaning; but 'Obs' may number the rows.
    if len(valued) == 1 and valued[0] in words.VALUE and words.plain(valued[0]) != "obs":
        return valued
    return gauged or names


def _suggestion(names: list[str]) -> str:
    """A `data.target=` setting to offer. It prefers USGS's daily mean (00003), which is listed after the extremes."""
    return setting("data.target", next((name for name in names if name.endswith("_00003")), names[0]))


def choose_target(reading: Reading, target: str | None, kind: Quantity | None = None) -> str:
    """The column to forecast: `target`, or else the one plausible flow or stage. `kind` chooses between those two."""
    if target is None:
        likely = likely_targets(reading, kind)
        empty = [n for n, why in reading.frame.attrs.get("left_out", {}).items() if why == NO_VALUES]
        is_river = likely[0] in words.FLOW_OR_STAGE or quantity_of(reading, likely[0]) in ("flow", "stage")
        if not is_river and (lost := [n for n in empty if n in words.FLOW_OR_STAGE]):
            likely = lost[:1]  # the rainfall must not be forecast because the flow is blank
        if len(likely) > 1:
            raise TorchHydroError(
                f"Several columns could be the one to forecast: {', '.join(map(quoted, likely[:40]))}. "
                f"Choose one, as in {_suggestion(likely)}."
            )
        target = likely[0]
    elif target in ("flow", "stage"):
        columns = [name for name in reading.frame if quantity_of(reading, name) == target]
        if columns and not matching_names([*reading.frame, *reading.frame.attrs.get("left_out", {})], target):
            raise TorchHydroError(
                f"data.target: no column is called {quoted(target)}, but {target} is in "
                f"{', '.join(map(quoted, columns[:40]))}. Name one, as in {_suggestion(columns)}."
            )
    return find_column(reading.frame, target, "data.target")
