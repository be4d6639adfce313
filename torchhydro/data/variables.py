"""What a column measures, and in which unit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from torchhydro.config.schema import DataConfig
from torchhydro.data.units import convert
from torchhydro.data.weather import RAIN, TEMPERATURE
from torchhydro.reading import Quantity
from torchhydro.reading.words import FLOW_OR_STAGE, STAGE, WEATHER, Vocabulary

_OTHER_TEMPERATURE = Vocabulary(within=r"\w*temperatur\w*|00010")


@dataclass(frozen=True)
class Variable:
    quantity: Quantity
    unit: str | None = None
    """None where neither the file nor the values say."""


def kind_by_name(column: str) -> Literal["flow", "stage"]:
    """What a river's column holds, going by its name alone."""
    return "stage" if STAGE.search(column) else "flow"


def input_quantity(name: str, unit: str | None, data: DataConfig, is_log_scaled: bool = False) -> Quantity:
    """What an input measures. One with an unknown name that is skewed enough to be log-scaled counts as a flow."""
    if name == data.rain or name in RAIN:
        return "rain"
    if name == data.temperature or name in TEMPERATURE or name in _OTHER_TEMPERATURE:
        return "temperature"
    if convert(0.0, unit, "C") is not None:
        return "temperature"
    if name in WEATHER or re.search(r"(?i)releas|gate|spill|pump", name):
        return "other"
    return kind_by_name(name) if name in FLOW_OR_STAGE or is_log_scaled else "other"


def variables_of(data: DataConfig, units: Mapping[str, str]) -> dict[str, Variable]:
    """The columns that a resolved config names, the target first."""
    quantities: dict[str, Quantity] = {str(data.target): data.kind or "flow"}
    for entry in data.inputs or []:
        quantities[entry.name] = input_quantity(entry.name, units.get(entry.name), data, entry.scaling == "log")
    return {name: Variable(quantity, units.get(name)) for name, quantity in quantities.items()}
