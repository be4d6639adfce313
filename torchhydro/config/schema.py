"""The config. A key that is left out is chosen from the record and the head, and the run folder records the choice."""

import re
from collections.abc import Mapping
from datetime import date, datetime
from os import PathLike
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializationInfo, ValidationError, field_serializer, field_validator

from torchhydro import registry
from torchhydro.config.compare import BacktestConfig, CompareConfig, ParallelConfig
from torchhydro.config.messages import explain
from torchhydro.config.overrides import apply_overrides
from torchhydro.config.parts import HeadConfig, LayerConfig
from torchhydro.config.pretrain import PretrainConfig
from torchhydro.config.reading import ReadOptions
from torchhydro.config.section import ConfigSection
from torchhydro.config.tune import WITH_PASSWORDS, TuneConfig
from torchhydro.errors import TorchHydroError
from torchhydro.settings import Count, NonNegative, Positive, Share, Whole

Scaling = Literal["log", "sqrt", "standard", "minmax", "none"]
Lags = Annotated[int, Field(ge=1, le=10_000)]
Probability = Annotated[float, Field(gt=0, lt=1)]


def _share_or_date(given: Any) -> Any:
    if isinstance(given, date):
        given = given.isoformat()
    text = str(given).strip()
    if re.fullmatch(r"\d{4}(-\d\d)?", text):
        text = (text + "-01-01")[:10]
    try:
        if re.match(r"\d{4}-", text):
            return datetime.fromisoformat(text).replace(tzinfo=None).isoformat(sep=" ").removesuffix(" 00:00:00")
        if 0 <= float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise ValueError("give a first date such as 2008-10-01, or a share of the record from 0 to below 1")


def _precision(given: Any) -> Any:
    return {"32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}.get(str(given), given)


ShareOrDate = Annotated[float | str, BeforeValidator(_share_or_date)]
FloodLevels = Annotated[list[Annotated[float, Field(allow_inf_nan=False)]], Field(max_length=8)]


class InputConfig(ConfigSection):
    name: str
    """The column."""
    lags: Lags | Literal["ccf", "mi"] | None = None
    """As `data.input_lags`, for this input."""
    known_ahead: bool | None = None
    """As `data.known_ahead`, for this input."""
    scaling: Scaling | None = None
    """As `data.scaling`, for this input."""


class DataConfig(ReadOptions):
    path: str | list[str] | None = None
    """A file, several files to join on time, or a folder with a file per river. A bundled example if left out."""
    example: Literal["shenandoah", "johns_creek", "fulda"] | None = "shenandoah"
    """The bundled record that is used when there is no path. A run on a table given in Python has `null`."""
    target: str | None = None
    """The column to forecast. It may be left out when only one looks like flow or stage."""
    inputs: list[InputConfig] | None = None
    """Other columns to learn from: names, or entries with a `name` and settings of their own. None by default, but
    a bundled example takes all of its own."""
    rain: str | None = None
    """The column of daily precipitation, for the pretrained model, where its name does not say so."""
    temperature: str | None = None
    """The same for the daily mean air temperature."""
    kind: Literal["flow", "stage"] | None = None
    """Flow forecasts are clipped at zero, stage is not. By default stage if the name says so or training has values
    below zero, unless those are under 2% of a column named as flow."""
    lags: Lags | Literal["acf", "pacf", "mi"] | None = None
    """How many of the target's latest values (or of each component) the head sees, or the rule that chooses."""
    input_lags: Lags | Literal["ccf", "mi"] | None = None
    """The same for inputs. As many as the target's by default."""
    known_ahead: bool = False
    """Declares that the inputs are known at the origin for the whole horizon, as a weather forecast is."""
    scaling: Scaling | None = None
    """Learnt per river from training rows. By default log for flow and other gauges, sqrt for rain, else standard."""
    max_gap: Annotated[int, Field(ge=0)] = 3
    """The longest run of missing steps among the lags that is bridged with the last value before it."""
    resample: Literal["hourly", "daily", "monthly", "annual", "water_year"] | None = None
    """Forecast at this longer step."""
    aggregate: Literal["mean", "sum", "max", "min"] = "mean"
    """How resampling combines the values of a period."""
    min_coverage: Share = 0.8
    """A resampled period with a smaller share of its values is missing."""

    @field_validator("inputs", mode="before")
    @classmethod
    def _accept_names(cls, given: Any) -> Any:
        if isinstance(given, str | int):
            given = [name.strip() for name in str(given).split(",")]
        if isinstance(given, list | tuple):
            return [{"name": entry} if isinstance(entry, str | int) else entry for entry in given]
        return given


class SplitConfig(ConfigSection):
    validation: ShareOrDate = 0.15
    """First date or share of the period that stops training and calibrates intervals."""
    test: ShareOrDate = 0.25
    """First date or share of the last period, which is only scored. With 0 the model learns up to the last row."""


class ModelConfig(ConfigSection):
    layers: Annotated[list[LayerConfig], Field(max_length=16)] | None = None
    """Applied in order to the target and each input. By default a Haar MODWT with `levels: default`, of one level
    for an LSTM, and none for reference models."""
    window: Count | None = None
    """The steps of the past that layers see. By default as many as their filters reach, or else 256."""
    combine: Literal["joint", "each", "sum"] = "joint"
    """One head on all components; a head per component, with forecasts summed; or one head on the components' sum."""
    merge_details: bool = False
    """Add up all components but the last, leaving two."""
    select: Literal["correlation", "mi"] | None = None
    """Keep only the components that are related to the next value, by this measure on training rows."""
    select_share: Share = 0.1
    """A component is kept if its measure is at least this share of the best one's."""
    head: HeadConfig = Field(default_factory=lambda: HeadConfig.model_validate({}))
    """What learns from the components."""
    output: Literal["change", "level"] | None = None
    """The head gives the change from the last value, with errors weighed in real units, or the scaled value itself.
    By default the change, and the level for reference models."""
    cushion: Positive | None = None
    """The change is given as a multiple of the flow or stage above its lowest value, plus this many typical changes.
    By default 2, and less for an MLP or LSTM on a short record, where it keeps low flows near the last value."""
    season: bool | Literal["day"] | None = None
    """Tell the head the time of year, and of day in sub-daily records; `day` tells it only the latter. On by default,
    except for reference models, and without the time of year if training covers less than one."""
    moves: Annotated[int, Field(ge=0, le=1000)] | None = None
    """Also show the head this many earlier values relative to the last, the moves between them, and the last
    value itself. By default 3 when it gives the change."""
    memory: Annotated[int, Field(ge=0, le=10_000)] | None = None
    """Also show the head this many steps before the lags, as means over blocks that lengthen with age. By default 0,
    and for an LSTM up to 180, as far as the record and `model.window` allow."""
    standardize: bool | None = None
    """Give each feature zero mean and unit spread over the training rows. On by default."""
    blend: Share | Literal["auto"] | None = None
    """The share of the forecast that comes from each river's own AR model. `auto` leans on persistence, AR or
    climatology at each lead where validation shows that to be better. By default `auto` for an MLP or LSTM, else 0."""


class TrainingConfig(ConfigSection):
    epochs: Count = 60
    """The most passes over the training rows. Left out, it is 6 where the default model joins the pretrained one on
    over a million rows of flow and weather."""
    patience: Count = 5
    """Stop after this many epochs without a validation loss that is 0.1% better."""
    batch_size: Count | None = None
    """Rows per step. By default from 32 to 1,024, growing with the training rows."""
    epoch_rows: Annotated[int, Field(ge=1)] = 200_000
    """An epoch draws at most this many rows, which bounds its time on hundreds of rivers. Left out, it is also at most
    40,000 for each river."""
    learning_rate: Positive | None = None
    """AdamW's step size. By default 0.007, and less when starting from a fitted model."""
    weight_decay: NonNegative = 0.05
    """AdamW's decay, on the head's weights."""
    huber: Positive = 1.0
    """Errors count squared up to this size and linearly beyond, in units of the river's typical change."""
    gradient_clip: NonNegative = 1.0
    """The largest norm of a step's gradient. 0 leaves it unclipped."""
    precision: Annotated[Literal["32-true", "64-true", "16-mixed", "bf16-mixed"], BeforeValidator(_precision)] = (
        "32-true"
    )
    """Lightning's precision while training, also as `32`, `64`, `16` or `bf16`. Forecasts are always in full."""
    refit: bool | None = None
    """Once validation has set the epochs and the intervals, fit again on training plus validation."""
    start_from: str | None = None
    """A run folder to fine-tune. Its model, lags and horizon are taken over."""
    accelerator: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    """Passed to Lightning."""
    devices: Count = 1
    """Devices, or CPU processes, per node. With more than one, training runs under DDP."""
    nodes: Count = 1
    """Machines that train together."""
    strategy: Literal["auto", "ddp", "ddp_spawn", "ddp_notebook"] = "auto"
    """How several devices' processes start. `auto` is `ddp`, which runs the command again, but forks in a notebook."""
    progress: bool = True
    """Show a progress bar on a terminal."""

    @property
    def is_distributed(self) -> bool:
        return self.devices * self.nodes > 1


class Config(ConfigSection):
    data: DataConfig = DataConfig()
    split: SplitConfig = SplitConfig()
    horizon: Annotated[int, Field(ge=1, le=1000)] = 1
    """Forecast from 1 to this many steps ahead."""
    quantiles: Annotated[list[Probability], Field(max_length=99)] = [0.05, 0.95]
    """The quantiles given with each forecast."""
    flow_cuts: tuple[float, float] | None = None
    """Scores for low, medium and high flow are cut at these many standard deviations above the mean. By default low
    and high flow are the lowest and highest tenth of the observations."""
    flood_levels: FloodLevels | dict[str, FloodLevels] | None = None
    """The levels at which the report verifies floods, in the target's units: a list, or one for each river. By default
    the levels that 5% and 1% of the record before the test period exceed."""
    protocol: Literal["causal", "whole_series"] = "causal"
    """`whole_series` decomposes the record with its future, as published. It measures look-ahead and cannot predict."""
    model: ModelConfig = Field(default_factory=ModelConfig)
    pretrained: bool | str | None = None
    """Adapt a pretrained model to the river, and weigh it against `model` on validation: true for the shipped one, or
    a folder that `pretrain` wrote. By default true for daily flow up to 10 days ahead, unless a `model` key is set."""
    training: TrainingConfig = TrainingConfig()
    pretrain: PretrainConfig = PretrainConfig()
    tune: TuneConfig = TuneConfig()
    compare: CompareConfig = CompareConfig()
    backtest: BacktestConfig = BacktestConfig()
    parallel: ParallelConfig = ParallelConfig()
    seed: Whole = 0
    """The same seed gives the same result on the same machine."""
    out: str | None = None
    """The folder to write. By default a new one under `runs/`, named after the data."""
    overwrite: bool = False
    """Replace an earlier result in `out`."""

    @field_validator("flow_cuts")
    @classmethod
    def _in_order(cls, cuts: tuple[float, float] | None) -> tuple[float, float] | None:
        if cuts and cuts[0] >= cuts[1]:
            raise ValueError("give the lower cut first")
        return cuts

    @field_validator("flood_levels", mode="before")
    @classmethod
    def _accept_one_level(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            return {str(river): cls._accept_one_level(levels) for river, levels in given.items()}
        return [given] if isinstance(given, int | float) else given

    @field_serializer("overwrite")
    def _never_saved(self, overwrite: bool, info: SerializationInfo) -> bool:
        """Or running a saved config again would replace its run unasked."""
        return overwrite and info.context == WITH_PASSWORDS

    @classmethod
    def from_mapping(cls, given: Mapping[str, Any]) -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise TorchHydroError(explain(error, cls)) from None

    def custom_code(self) -> dict[str, str]:
        """A hash of each layer and head that is not one of ours, by what to call it."""
        parts = [*(self.model.layers or []), self.model.head]
        return {f"the code of {one.type}": code for one in parts if (code := registry.code_hash(one.kind, one.type))}

    def with_data(self, data: Any) -> Self:
        """A copy that says where `data` is, so that a run on it is never repeated on the example in its place."""
        if isinstance(data, str | PathLike):
            return self.updated({"data.path": data})
        return self if data is None or self.data.path else self.updated({"data.example": None})

    def updated(self, overrides: Mapping[str, Any]) -> Self:
        """A copy with some dotted keys changed."""
        given = self.model_dump(exclude_unset=True, context=WITH_PASSWORDS)
        return self.from_mapping(apply_overrides(given, overrides))
