"""Forecasting with no training: choosing pretrained weights for each record, and making a model of them."""

import logging
from dataclasses import dataclass, field, replace
from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from torchhydro.config import Config
from torchhydro.config.schema import DataConfig
from torchhydro.data.calendar import step_days
from torchhydro.data.loading import load_rivers, weather_columns, without_left_out
from torchhydro.data.panel import Column, InputLayout, latest_observed
from torchhydro.data.rivers import Fault, Rivers
from torchhydro.data.variables import Variable, can_be_known_ahead
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.model.members.pretrained import PretrainedMember
from torchhydro.model.members.season_blend import SeasonBlend
from torchhydro.model.model import Matched, Model
from torchhydro.model.spec import ModelSpec, PretrainedSpec
from torchhydro.pretrained.catalog import Weights, candidates, choose, read_weights
from torchhydro.pretrained.family import REVISION, Task
from torchhydro.utils.shell import setting

log = logging.getLogger("torchhydro")

# Flow that is below zero more often than this reverses, or is a level.
_STRAY_SHARE = 0.02


class UntrainedSpec(ModelSpec, frozen=True):
    """Of pretrained weights as they are, set up for the columns of some records."""

    pretrained: PretrainedSpec
    columns: dict[str, Variable]
    inputs_ahead: list[str]
    fewest_steps: int
    names: list[str]
    """All the rivers that were read together."""

    @property
    def name(self) -> str:
        return f"pretrained {self.pretrained.name}"

    @property
    def variables(self) -> dict[str, Variable]:
        return self.columns

    @property
    def layout(self) -> InputLayout:
        columns, horizon = [Column(self.target, 1)], self.config.horizon
        for name in self.inputs:
            ahead = int(name in self.inputs_ahead)
            columns.append(Column(name, 1 + ahead, ahead, ahead * (horizon - 1), optional=True))
        return InputLayout(columns, self.fewest_steps, horizon, self.config.data.max_gap, from_last_observation=True)

    @property
    def river_names(self) -> list[str]:
        return self.names


@dataclass
class PretrainedModels:
    """The `ModelSource` of `Forecaster.pretrained`. Each river's model depends on its own record alone."""

    config: Config
    _read: dict[str, Weights] = field(default_factory=dict)
    _latest: Weights = field(init=False)

    def __post_init__(self) -> None:
        misfits = {
            "model": self.config.model.model_fields_set,
            "pretrained=false": self.config.pretrained is False,
            "protocol=whole_series": self.config.protocol != "causal",
        }
        if key := next((key for key, is_set in misfits.items() if is_set), None):
            raise TorchHydroError(
                f"The setting {key} does not apply to the pretrained model. Leave it out, or use `torchhydro train`."
            )
        self._latest = self._weights(candidates(self.config.pretrained)[0])

    @property
    def network(self) -> nn.Module:
        """That of the weights which were chosen last, or before any record has been read, of the first choice."""
        return self._latest.network

    def horizon(self, weights: Weights | None = None, step: str = "D") -> int:
        """The config's, or else the one that suits the step. Without `weights`, a length of time is left as it is."""
        if "horizon" in self.config.model_fields_set:
            return self.config.at_step(step_days(step)).horizon if weights else self.config.horizon
        return (weights or self._latest).family.default_horizon(step_days(step))

    def match(
        self, data: Any, series: str | None, options: dict[str, Any], known_until: pd.Timestamp | None, is_next: bool
    ) -> Matched:
        """See `ModelSource`."""
        if unknown := sorted(set(options) - set(DataConfig.model_fields)):
            advice = did_you_mean(unknown[0], DataConfig.model_fields)
            raise TorchHydroError(f"'{unknown[0]}' is not about reading a file. {advice}")
        config = self.config.updated({f"data.{key}": value for key, value in options.items()})
        station = {"station": series} if series and not config.data.station else {}
        settings = config.data.model_copy(update=station)
        rivers = load_rivers(settings, data, find_weather=True, known_until=known_until, is_next=is_next, quiet=True)
        if series and len(rivers.frames) == 1:
            rivers = rivers.renamed(series)

        chosen, warnings = {}, list(rivers.warnings)
        for name, frame in rivers.frames.items():
            try:
                chosen[name] = self._choose(config, data, rivers, frame, known_until)
            except TorchHydroError as error:
                warnings.append(Fault("left_out", str(error), series=name))
        unread = [str(fault.series) for fault in rivers.warnings if fault.kind == "left_out"]
        rivers = rivers.only(without_left_out([*rivers.frames, *unread], warnings))
        warnings = [
            replace(one, message=f"No forecast. {one.message}") if one.kind == "left_out" else one for one in warnings
        ]

        notes = [
            f"{name + ': ' if len(rivers.frames) > 1 else ''}'{rivers.target}' is often below zero, so its forecasts "
            "may be too. If those values stand for missing ones, list them in data.missing."
            for name in rivers.frames
            if chosen[name][1] != rivers.variables[rivers.target].quantity
        ]
        data_hash, built, models = rivers.fingerprint(), {}, {}
        for name, frame in rivers.frames.items():
            ahead = {*_inputs_ahead(config.data, rivers.variables, frame, known_until, is_next), *rivers.archived}
            key = *chosen[name], tuple(column for column in frame if column in ahead)
            if key not in built:
                built[key] = self._model(config, rivers, data_hash, *key)
            models[name] = built[key]
        return Matched(replace(rivers, notes=(*rivers.notes, *notes), warnings=tuple(warnings)), models)

    def reaching(self, steps: int) -> "PretrainedModels":
        """The same models with a horizon of so many steps, unless the config sets one."""
        if "horizon" in self.config.model_fields_set:
            return self
        longest = max(self._weights(one).requirements.longest_horizon for one in candidates(self.config.pretrained))
        if steps > longest:
            raise TorchHydroError(
                f"The total ends {steps} steps ahead, and the pretrained model reaches {longest}. Ask for a nearer "
                "period, or take longer steps, as with data.resample=monthly."
            )
        return replace(self, config=self.config.updated({"horizon": steps}))

    def for_fitting(self, data: Any) -> dict[str, Any]:
        """The keys with which `fit` adapts these weights, and keeps the weather that a forecast would have read."""
        settings = self.config.data
        keys: dict[str, Any] = {"pretrained": self.config.pretrained or True}
        if "horizon" not in self.config.model_fields_set:
            step = load_rivers(settings, data, find_weather=True, quiet=True).step
            keys["horizon"] = self.horizon(self._weights(candidates(self.config.pretrained)[-1]), step)
        if settings.inputs is not None:
            return keys
        columns, go_on = weather_columns(settings, data)
        if columns and "known_ahead" not in settings.model_fields_set and not settings.forecasts:
            keys["data.known_ahead"] = go_on
            log.warning(
                "The weather goes on past the last flow, so it is taken as known ahead, in the scores too."
                if go_on
                else "The adapted model will read past weather only. For weather ahead, set data.known_ahead=true."
            )
        return keys | ({"data.inputs": columns} if columns else {})

    def _weights(self, source: str) -> Weights:
        if source not in self._read:
            self._read[source] = read_weights(source)
        return self._read[source]

    def _choose(
        self, config: Config, data: Any, rivers: Rivers, frame: pd.DataFrame, known_until: pd.Timestamp | None
    ) -> tuple[str, str]:
        """The first weights that serve a river, and whether it is a flow or a stage. The error says why none do."""
        target, values = rivers.target, frame.to_numpy()[:, 0]
        quantity = rivers.variables[target].quantity
        known = frame[target].loc[:known_until]
        if config.data.kind is None and quantity == "flow" and (known < 0).sum() > _STRAY_SHARE * known.count():
            quantity = "stage"
        others = tuple(name for name in rivers.columns[1:] if name not in rivers.standard_weather.columns)
        *preferred, last = candidates(config.pretrained)
        # Reading weights takes time, so those that cannot serve even one lead are passed over unread.
        one_lead = Task(rivers.step, step_days(rivers.step), target, quantity, 1, others)
        for source in [*(one for one in preferred if choose(one, one_lead)), last]:
            weights = self._weights(source)
            task = Task(
                rivers.step, step_days(rivers.step), target, quantity, self.horizon(weights, rivers.step), others
            )
            why = weights.requirements.why_not(task) or _too_short(values, task, weights)
            if why is None:
                return source, quantity
        raise TorchHydroError(f"The pretrained model {why}. {_mend(task, weights, config, data)}")

    def _model(
        self, config: Config, rivers: Rivers, data_hash: str, source: str, quantity: Any, inputs_ahead: tuple[str, ...]
    ) -> Model:
        self._latest = weights = self._weights(source)
        family, target = weights.family, rivers.target
        spec = UntrainedSpec(
            config=config.updated({"horizon": self.horizon(weights, rivers.step)}),
            step=rivers.step,
            data_hash=data_hash,
            # Weights that are asked for by name forecast as they did when they were released.
            revision=family.released_revision if config.pretrained == family.name else REVISION,
            pretrained=PretrainedSpec(
                name=weights.name, family=family.name, sizes=weights.sizes, weather=rivers.standard_weather
            ),
            columns=rivers.variables | {target: replace(rivers.variables[target], quantity=quantity)},
            inputs_ahead=list(inputs_ahead),
            fewest_steps=family.fewest_steps(step_days(rivers.step)),
            names=list(rivers.frames),
        )
        return Model(spec, SeasonBlend.around(PretrainedMember.of(spec, weights.network), spec), {})


def _inputs_ahead(
    data: DataConfig, variables: dict[str, Variable], frame: pd.DataFrame, origin: pd.Timestamp | None, is_next: bool
) -> list[str]:
    """The inputs that a river's model reads ahead: as the config says, or else those that go on past its target.

    That is assumed only of what can be forecast or planned. Another gauge that goes on means that the target is late.
    """
    inputs, values = list(frame.columns[1:]), frame.to_numpy()
    said = {entry.name.casefold(): entry.known_ahead for entry in data.inputs or [] if entry.known_ahead is not None}
    if said or "known_ahead" in data.model_fields_set:
        usual = data.known_ahead if "known_ahead" in data.model_fields_set else None
        # A column that the loader has renamed, or that says nothing, follows the rest.
        usual = all(said.values()) if usual is None and len(said) == len(data.inputs or []) else bool(usual)
        return [name for name in inputs if said.get(name.casefold(), usual)]
    last = int(latest_observed(values[:, 0])[-1])
    # With the target observed after the origin, the inputs there are no forecast.
    if not is_next or (origin is not None and origin < frame.index[last]):
        return []
    going_on = [name for at, name in enumerate(inputs, 1) if not np.isnan(values[last + 1 :, at]).all()]
    return [name for name in going_on if can_be_known_ahead(name, variables[name])]


def _too_short(values: np.ndarray, task: Task, weights: Weights) -> str | None:
    seen, fewest = np.flatnonzero(~np.isnan(values)), weights.family.fewest_steps(task.step_days)
    span = int(np.ptp(seen)) + 1 if len(seen) else 0
    if span >= fewest and len(seen) >= fewest // 2:
        return None
    steps, have = "days" if task.step_days == 1 else "steps", span if span < fewest else len(seen)
    return f"needs {fewest} {steps} of {task.quantity}, and '{task.target}' has {have}"


def _mend(task: Task, weights: Weights, config: Config, source: Any) -> str:
    """What else to do with a record that no weights serve. It ends with a `train` command that runs."""
    data = config.data
    source = data.path if source is None else source
    files = source if isinstance(source, list | tuple) else [source]
    named = [fspath(file) if isinstance(file, str | PathLike) else "FILE" for file in files]
    keys: dict[str, Any] = {} if source is None else {"data.path": named[0] if len(named) == 1 else named}
    given = data.model_dump(
        mode="json", exclude_unset=True, exclude={"path", "target", "inputs", "rain", "temperature"}
    )
    keys |= {"data.target": task.target} | {f"data.{key}": value for key, value in given.items() if value is not None}
    keys |= {"data.inputs": [entry.name for entry in data.inputs]} if data.inputs else {}
    keys |= {"horizon": task.horizon} if "horizon" in config.model_fields_set else {}
    serves = weights.requirements
    is_too_fine = task.step_days < min(serves.shortest_step_days, 1)
    other_ways = ["Add data.resample=daily for daily means"] if is_too_fine else []
    if task.horizon > serves.longest_horizon:
        other_ways = ["Give a shorter horizon"]
    if task.other_inputs and not serves.reads_other_inputs:
        other_ways = ["Say which the weather is with data.rain=COLUMN and data.temperature=COLUMN"]
    advice = ", or train a model".join([*other_ways, ""]) or "Train a model"
    return f"{advice}: torchhydro train {' '.join(setting(key, value) for key, value in keys.items())}"
