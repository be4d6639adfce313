"""The schema of the whole config.

A key that is left out is chosen from the record and the head, and the run folder records the choice.
"""

import re
from collections.abc import Mapping
from datetime import date, datetime
from functools import partial
from os import PathLike
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializationInfo, ValidationError, field_serializer, field_validator

from torchhydro import registry
from torchhydro.config.compare import BacktestConfig, CompareConfig, ParallelConfig
from torchhydro.config.data import DataConfig, InputConfig, Lags, Scaling
from torchhydro.config.horizon import MOST_STEPS, Duration, Horizon
from torchhydro.config.messages import explain
from torchhydro.config.overrides import apply_overrides
from torchhydro.config.parts import HeadConfig, LayerConfig
from torchhydro.config.pretrain import PretrainConfig
from torchhydro.config.section import ConfigSection
from torchhydro.config.tune import WITH_PASSWORDS, TuneConfig
from torchhydro.errors import TorchHydroError
from torchhydro.settings import Count, NonNegative, Positive, Share, Whole

__all__ = ["Config", "DataConfig", "InputConfig", "Lags", "ModelConfig", "Scaling", "SplitConfig", "TrainingConfig"]

Probability = Annotated[float, Field(gt=0, lt=1)]


def _share_or_date(given: Any) -> Any:
    """Parse one end of a split: a date becomes ISO text, and a share of the record becomes a float."""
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
    """Turn a short name such as `32` into Lightning's name for that precision."""
    return {"32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}.get(str(given), given)


ShareOrDate = Annotated[float | str, BeforeValidator(_share_or_date)]
FloodLevels = Annotated[list[Annotated[float, Field(allow_inf_nan=False)]], Field(max_length=8)]


class SplitConfig(ConfigSection):
    validation: ShareOrDate = 0.15
    """The validation period, which decides when training stops and calibrates the intervals. Give its first date, or
    its share of the record. It ends where the test period starts."""
    test: ShareOrDate = 0.25
    """The test period, at the end of the record, which is scored and never learnt from. Give its first date, or its
    share of the record. With 0 there is none, and the model learns up to the last row. With `data.forecasts`, the
    share is of the time that those forecasts cover."""
    held_out: Annotated[float, Field(gt=0, lt=1)] | str | list[str] | None = None
    """Rivers that an MLP or LSTM neither trains nor validates on. Test scores are then of these rivers alone. Give
    their names, a text file with one on each line, or a share of the rivers, picked by a hash of their names."""

    @property
    def held_out_names(self) -> list[str]:
        """The held-out rivers, once loading the records has replaced any share or file by their names."""
        return self.held_out if isinstance(self.held_out, list) else []


class ModelConfig(ConfigSection):
    layers: Annotated[list[LayerConfig], Field(max_length=16)] | None = None
    """The decompositions and filters that are applied, in order, to the target and to each input. The default is a Haar
    MODWT with `levels: default` (one level for an LSTM). Reference models have no layers by default."""
    window: Count | None = None
    """How many steps of the past the layers see at each origin. By default as many as their filters and the lags need.
    Layers that use their whole window, such as `vmd`, get 256, or half of a shorter training period."""
    combine: Literal["joint", "each", "sum"] = "joint"
    """How the components reach the head. `joint` gives them all to one head. `each` gives every component its own head
    and adds up the forecasts. `sum` adds up the components first, which suits denoising."""
    merge_details: bool = False
    """Add up all components except the last, smoothest one, so that the head sees two series."""
    select: Literal["correlation", "mi"] | None = None
    """Keep only the components that are related to the target's next value in the training period, as measured by
    correlation or by mutual information (`mi`)."""
    select_share: Share = 0.1
    """Under `model.select`, a component is kept if it scores at least this share of the best component's score."""
    head: HeadConfig = Field(default_factory=lambda: HeadConfig.model_validate({}))
    """The model that learns the forecast from the components. See [Heads and reference
    models](#heads-and-reference-models)."""
    output: Literal["change", "level"] | None = None
    """What the head is trained to give. `change` is the change from the last observation, and its errors are weighed in
    the record's units. `level` is the scaled value itself. By default `change`, and `level` for reference models."""
    cushion: Positive | None = None
    """With `model.output=change`, the head's output is multiplied by the river's present height above its lowest value,
    plus a cushion, so that changes grow with the flow. This key is the cushion, in typical one-step changes. The
    default is 2. An MLP or LSTM on a short record gets less, which keeps its low-flow forecasts near the last value."""
    season: bool | Literal["day"] | None = None
    """Give the head the time of year and, in sub-daily records, the time of day. `day` gives only the time of day. It
    is on by default, except for reference models. If the training period is under a year, the time of year is left out.
    """
    moves: Annotated[int, Field(ge=0, le=1000)] | None = None
    """Also give the head this many earlier values of the target, each relative to the last value, with the changes
    between them and the last value itself. By default 3 with `model.output=change`, and otherwise 0."""
    memory: Annotated[int, Field(ge=0, le=10_000)] | None = None
    """Also give the head this many steps from before the lags. They are averaged in blocks, and older blocks are
    longer. By default 0. An LSTM gets up to 180, as far as the record and `model.window` allow."""
    standardize: bool | None = None
    """Scale each of the head's features to mean 0 and standard deviation 1 over the training period. On by default."""
    blend: Share | Literal["auto"] | None = None
    """Mix simple forecasts into the head's. A number is the fixed share of an autoregressive (AR) model of the river.
    `auto` fits shares of persistence, AR and climatology for each lead, on the validation period. By default `auto` for
    an MLP or LSTM, and otherwise 0."""


class TrainingConfig(ConfigSection):
    epochs: Count = 60
    """The largest number of passes over the training rows. If left out, it is cut to 6 when the default model is
    trained beside the pretrained one on over a million rows of flow and weather."""
    patience: Count = 5
    """Stop when the validation loss has not improved by 0.1% for this many epochs."""
    batch_size: Count | None = None
    """The rows in each step of the optimiser. By default 32 to 1,024, growing with the number of training rows."""
    epoch_rows: Annotated[int, Field(ge=1)] = 200_000
    """The most rows that one epoch draws, which limits its time on very large data. If left out, an epoch also draws no
    more than 40,000 rows times the number of rivers."""
    learning_rate: Positive | None = None
    """The learning rate of the AdamW optimiser. By default 0.007, and less with `training.start_from`."""
    weight_decay: NonNegative = 0.05
    """AdamW's weight decay, which is applied to the head's weights."""
    loss: Annotated[str | None, BeforeValidator(partial(registry.function_name, "loss"))] = None
    """What an MLP or LSTM minimises, on forecasts in the record's units: `huber`, `mse`, `nse`, `kge`, `pinball`, or a
    name given to `register_loss`. In Python it may be a function of `(observed, predicted)`. If it is set,
    `model.blend` and `pretrained` are off by default, since both minimise squared errors. If left out, the loss is
    Huber's, on the scale of `model.output`."""
    pinball_level: Probability = 0.5
    """For `training.loss=pinball`: the quantile that the forecast should be. 0.5 is the median."""
    huber: Positive = 1.0
    """The threshold of the Huber loss, in units of the river's typical change. Smaller errors are squared and larger
    ones count linearly, so that one flood does not dominate training."""
    gradient_clip: NonNegative = 1.0
    """The gradient of each step is clipped to this norm. 0 turns clipping off."""
    precision: Annotated[Literal["32-true", "64-true", "16-mixed", "bf16-mixed"], BeforeValidator(_precision)] = (
        "32-true"
    )
    """Lightning's floating-point precision during training. It may also be written `32`, `64`, `16` or `bf16`.
    Forecasts are always made in full precision."""
    refit: bool | None = None
    """After the validation period has set the number of epochs and the intervals, train again on the training and
    validation periods together. On by default, except with `protocol=whole_series`."""
    start_from: str | None = None
    """The folder of an earlier run to fine-tune. The new run takes its model, lags and horizon from there."""
    accelerator: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    """The kind of device to train on. `auto` keeps a small model on the CPU, and tries a GPU for a large one."""
    devices: Count = 1
    """The number of GPUs, or of CPU processes, on each machine. With more than one, training uses PyTorch's
    DistributedDataParallel (DDP)."""
    nodes: Count = 1
    """The number of machines that train together."""
    strategy: Literal["auto", "ddp", "ddp_spawn", "ddp_notebook"] = "auto"
    """How the processes for several devices are started, by Lightning's names. `auto` means `ddp`, which runs the same
    command once for each device; in a notebook it means `ddp_notebook`, which forks."""
    progress: bool = True
    """Show a progress bar, if the output goes to a terminal."""

    @property
    def is_distributed(self) -> bool:
        return self.devices * self.nodes > 1


class Config(ConfigSection):
    """Every setting of a command. It is immutable: `updated` gives a changed copy."""

    data: DataConfig = DataConfig()
    split: SplitConfig = SplitConfig()
    horizon: Horizon = 1
    """How far ahead to forecast: a number of steps of the record, or a length of time such as `48h`, `10d` or `6mo`.
    Every lead up to it is forecast. `forecast` has a default that suits the step."""
    quantiles: Annotated[list[Probability], Field(max_length=99)] = [0.05, 0.95]
    """The quantiles to give with each forecast, as probabilities. The default pair is a 90% interval."""
    flow_cuts: tuple[float, float] | None = None
    """The two limits that divide observations into low, medium and high flow for scoring, in standard deviations above
    the mean. By default low and high flow are the lowest and highest tenth of the observations."""
    flood_levels: FloodLevels | dict[str, FloodLevels] | None = None
    """Flood levels in the target's units: one list, or a list for each river by name. The report verifies floods at
    these levels. Unless `--above` gives others, each forecast also gets a `p_above_LEVEL` column with the chance of
    exceeding each. By default forecasts get no such columns, and the report uses the levels that were exceeded 5% and
    1% of the time before the test period."""
    protocol: Literal["causal", "whole_series"] = "causal"
    """`causal` lets each forecast see only its own past. `whole_series` decomposes the whole record at once, as many
    published studies do, so its inputs contain future values. Use it only to measure look-ahead: `predict` refuses such
    a run."""
    model: ModelConfig = Field(default_factory=ModelConfig)
    pretrained: bool | str | None = None
    """Whether `train` also adapts a pretrained model to the river and blends it with `model`, with shares fitted on the
    validation period. Give true for the shipped weights that suit the record, `rivers-1` or `records-1` for those
    alone, or a folder that `pretrain` wrote. By default it is true up to 240 steps ahead, unless any `model` key,
    `training.loss`, `data.attributes` or `split.held_out` is set."""
    training: TrainingConfig = TrainingConfig()
    pretrain: PretrainConfig = PretrainConfig()
    tune: TuneConfig = TuneConfig()
    compare: CompareConfig = CompareConfig()
    backtest: BacktestConfig = BacktestConfig()
    parallel: ParallelConfig = ParallelConfig()
    seed: Whole = 0
    """The random seed. The same seed gives the same result on the same machine."""
    out: str | None = None
    """The folder to write the result to. By default a new folder under `runs/`, named after the data."""
    overwrite: bool = False
    """Allow the result to replace an earlier one in `out`."""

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
        """Save `overwrite` as false, or running a saved config again would replace its run unasked."""
        return overwrite and info.context == WITH_PASSWORDS

    @classmethod
    def from_mapping(cls, given: Mapping[str, Any]) -> Self:
        """Validate a nested mapping. A mistake raises `TorchHydroError`, which names the first wrong key."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise TorchHydroError(explain(error, cls)) from None

    def custom_code(self) -> dict[str, str]:
        """A hash of the code of each user-defined layer, head and loss, keyed by the phrase that messages call it."""
        parts = [(part.kind, part.type) for part in [*(self.model.layers or []), self.model.head]]
        parts += [("loss", self.training.loss)] if self.training.loss else []
        return {f"the code of {name}": code for kind, name in parts if (code := registry.code_hash(kind, name))}

    def at_step(self, step_days: float) -> Self:
        """A copy whose horizon is a number of steps, for a record whose step is so many days."""
        if not isinstance(self.horizon, Duration):
            return self
        if (steps := self.horizon.steps(step_days)) > MOST_STEPS:
            raise TorchHydroError(
                f"horizon={self.horizon.text} is {steps:,} steps of this record, and the most is {MOST_STEPS:,}. "
                "Give a shorter horizon, or a longer step with data.resample."
            )
        return self.updated({"horizon": steps})

    def with_data(self, data: Any) -> Self:
        """A copy that records the `data` (a path or a table) that was passed in Python.

        Otherwise the saved config would name the bundled example, and running it again would train on that.
        """
        if isinstance(data, str | PathLike):
            return self.updated({"data.path": data})
        return self if data is None or self.data.path else self.updated({"data.example": None})

    def updated(self, overrides: Mapping[str, Any]) -> Self:
        """A validated copy with `overrides` applied. Their keys are dotted, as in `{"model.head": "svr"}`."""
        given = self.model_dump(exclude_unset=True, context=WITH_PASSWORDS)
        return self.from_mapping(apply_overrides(given, overrides))
