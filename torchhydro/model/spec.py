"""Everything about a model that is not an array: its config, its columns, and what it learnt of each river."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from pydantic import AliasChoices, BaseModel, Field
from torch import Tensor

from torchhydro.config import Config
from torchhydro.data.calendar import step_days
from torchhydro.data.column_stats import ColumnStats
from torchhydro.data.panel import InputLayout
from torchhydro.data.scaling import RiverScale, Scaler
from torchhydro.data.variables import Variable, variables_of
from torchhydro.data.weather import Weather
from torchhydro.model.config_defaults import layout_of, model_name
from torchhydro.pretrained.family import REVISION, Setup


class PretrainedSpec(BaseModel, frozen=True):
    """Which pretrained weights a model has, and which of its columns they read as weather."""

    name: str
    family: str = "rivers-1"
    sizes: dict[str, Any]
    weather: Weather

    def others(self, inputs: list[str]) -> list[str]:
        """Those of the inputs that are neither its rain nor its temperature."""
        return [name for name in inputs if name not in self.weather.columns]

    def by_role(self, columns: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The target, rain, temperature and `(..., column, step)` other inputs, from `(..., step)` columns."""
        target, *inputs = columns
        others = torch.stack([columns[name] for name in [target, *self.others(inputs)]], -2)[..., 1:, :]
        return columns[target], *self.weather.values(columns, columns[target] * torch.nan), others


class ModelSpec(BaseModel, ABC, frozen=True):
    """What any model says of itself."""

    config: Config
    step: str
    data_hash: str
    """Of the records that it was trained on, or else of those that it was set up for."""
    pretrained: PretrainedSpec | None = None
    utc_offsets: dict[str, int] = {}
    """The clock that each river was learnt on, in minutes ahead of UTC, where its file gave a zone."""
    usual: dict[str, dict[str, ColumnStats]] = {}
    """By river and column, what the rows learnt from were like. A morning's data are checked against it."""
    revision: int = REVISION

    @property
    @abstractmethod
    def name(self) -> str:
        """As reports show it."""

    @property
    @abstractmethod
    def variables(self) -> dict[str, Variable]:
        """The columns that it reads, the target first."""

    @property
    @abstractmethod
    def layout(self) -> InputLayout:
        """What a forecast needs of those columns."""

    @property
    @abstractmethod
    def river_names(self) -> list[str]:
        """The rivers that it forecasts."""

    @property
    def scales(self) -> dict[str, RiverScale]:
        """What training learnt of each river's size, in the order that numbers the rivers."""
        return {}

    @property
    def learnt_until(self) -> pd.Timestamp | None:
        """The first time that it has not learnt from. None if it has learnt nothing from these rivers."""
        return None

    @property
    def validated_from(self) -> pd.Timestamp | None:
        """The start of its validation period. None if it has learnt nothing from these rivers."""
        return None

    @property
    def is_trained(self) -> bool:
        """Whether it has learnt from its own rivers, and so has a run folder to tell of it."""
        return self.learnt_until is not None

    @property
    def target(self) -> str:
        return next(iter(self.variables))

    @property
    def inputs(self) -> list[str]:
        return list(self.variables)[1:]

    @property
    def known_ahead(self) -> list[str]:
        """The inputs that it reads for the steps after an origin."""
        return [column.name for column in self.layout.columns if column.ahead]

    @property
    def unit(self) -> str | None:
        """The target's."""
        return self.variables[self.target].unit

    @property
    def is_flow(self) -> bool:
        """Whether the target cannot be below zero."""
        return self.variables[self.target].quantity == "flow"

    @property
    def rain(self) -> str | None:
        """The first input that is rain."""
        return next((name for name, variable in self.variables.items() if variable.quantity == "rain"), None)

    def scalers(self, river: str) -> dict[str, Scaler]:
        """By column, the scaling that training learnt for a river."""
        return dict(zip(self.variables, self.scales[river].scalers, strict=True)) if self.scales else {}

    def pretrained_setup(self) -> Setup:
        """What its pretrained weights forecast, and which inputs they may read ahead."""
        assert self.pretrained is not None
        ahead, weather = set(self.known_ahead), self.pretrained.weather
        rain_ahead = weather.rain in ahead
        others = self.pretrained.others(self.inputs)
        return Setup(
            step_days(self.step),
            self.is_flow,
            self.config.horizon,
            rain_ahead,
            temperature_ahead=rain_ahead and ahead.issuperset(weather.temperature),
            others_ahead=[name in ahead for name in others],
            others_from_zero=tuple(self.variables[name].quantity in ("flow", "rain") for name in others),
            revision=self.revision,
        )


class TrainedSpec(ModelSpec, frozen=True):
    """Of a model that was trained on some rivers. It is the content of `model.json`, and its config is resolved."""

    revision: int = 1
    units: dict[str, str]
    periods: dict[str, str]
    """The first times of training, validation and test, and the first after the record."""
    rivers: dict[str, RiverScale]
    embeds_rivers: bool = Field(
        validation_alias=AliasChoices("embeds_rivers", "tells_rivers_apart"), serialization_alias="tells_rivers_apart"
    )
    """The head has inputs that say which river it sees. They stay when a pooled model is fine-tuned on one."""
    inherited: dict[str, str] = {}
    """For a fine-tuned model: the time up to which the models before it had learnt each river."""
    chosen: list[list[int]] | None = None
    """Per column, the components that `model.select` kept."""
    by_lead: bool = False
    """Each lead sees the inputs known ahead up to its own date. In format 1 every lead sees the whole horizon."""

    @property
    def name(self) -> str:
        return model_name(self.config)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return variables_of(self.config.data, self.units)

    @property
    def layout(self) -> InputLayout:
        return layout_of(self.config, self.by_lead)

    @property
    def river_names(self) -> list[str]:
        return list(self.rivers)

    @property
    def scales(self) -> dict[str, RiverScale]:
        return self.rivers

    @property
    def learnt_until(self) -> pd.Timestamp:
        return pd.Timestamp(self.periods["test"])

    @property
    def validated_from(self) -> pd.Timestamp:
        return pd.Timestamp(self.periods["validation"])
