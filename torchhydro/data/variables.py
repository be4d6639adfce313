"""What a column measures, and in which unit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from torchhydro.config.schema import DataConfig
from torchhydro.reading import Quantity, Reading, quantity_of, words
from torchhydro.reading.values.quantities import quantity_by_name
from torchhydro.reading.values.rain import behaves_like_rain, is_never_dry, rain_of_running_total
from torchhydro.reading.values.units import unit_kind
from torchhydro.reading.words import WEATHER
from torchhydro.utils.shell import setting

__all__ = ["Quantity", "Variable", "input_variable", "kind_by_name", "target_doubt", "target_variable", "variables_of"]


@dataclass(frozen=True)
class Variable:
    quantity: Quantity
    unit: str | None = None
    """None where neither the file nor the values say."""


def kind_by_name(column: str) -> Literal["flow", "stage"]:
    """What a river's column holds, going by its name alone."""
    return "stage" if words.STAGE.search(column) else "flow"


def target_variable(reading: Reading, column: str, data: DataConfig) -> Variable:
    """What the column to forecast measures. It is a flow or a stage unless the evidence against that is clear."""
    quantity, unit = data.kind or quantity_of(reading, column), reading.units.get(column)
    # Rivers are called Rainy, Regen, Snow and Wind.
    if quantity == "rain" and is_never_dry(values := reading.frame[column]) and rain_of_running_total(values) is None:
        quantity = None
    if (
        quantity == "other"
        and column not in reading.quantities
        and unit_kind(unit) not in ("temperature", "concentration")
    ):
        quantity = None
    return Variable(quantity or kind_by_name(column), unit)


def target_doubt(reading: Reading, column: str, data: DataConfig) -> str | None:
    """Why a column that is forecast as a flow or a stage may be neither."""
    quantity = data.kind or quantity_of(reading, column)
    if quantity in ("flow", "stage") or (quantity is None and not behaves_like_rain(reading.frame[column])):
        return None
    why = "behaves like rain" if quantity is None else "is named like weather"
    kind = kind_by_name(column)
    return f"'{column}' is forecast as a {kind}, but it {why}. If it is one, set {setting('data.kind', kind)}."


def input_variable(reading: Reading, column: str) -> Variable:
    """What a column other than the target measures."""
    return Variable(quantity_of(reading, column) or "other", reading.units.get(column))


def variables_of(data: DataConfig, units: Mapping[str, str]) -> dict[str, Variable]:
    """The columns that a resolved config names, the target first, as the checks of a morning's data treat them."""
    quantities: dict[str, Quantity] = {str(data.target): data.kind or "flow"}
    for entry in data.inputs or []:
        quantities[entry.name] = _checked_as(entry.name, units.get(entry.name), data, entry.scaling == "log")
    return {name: Variable(quantity, units.get(name)) for name, quantity in quantities.items()}


def _checked_as(name: str, unit: str | None, data: DataConfig, is_log_scaled: bool) -> Quantity:
    """Any temperature follows the seasons, and an input that is skewed enough to be log-scaled moves like a flow."""
    named = quantity_by_name(name)
    if name == data.rain or named == "rain":
        return "rain"
    if name == data.temperature or name in words.TEMPERATURE or "00010" in name or unit_kind(unit) == "temperature":
        return "temperature"
    if named == "other" or re.search(r"(?i)releas|gate|spill|pump", name):
        return "other"
    return kind_by_name(name) if named or is_log_scaled else "other"


def can_be_known_ahead(name: str, variable: Variable) -> bool:
    """Whether a column is weather, or something that people plan or predict, such as a release or a tide."""
    is_planned = re.search(r"(?i)releas|gate|spill|pump|plan|schedul|forecast|predict|tid[ea]", name)
    return variable.quantity in ("rain", "temperature") or name in WEATHER or bool(is_planned)
