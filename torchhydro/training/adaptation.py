"""A fit's pretrained part: the weights that it starts from, the columns that it reads, and the tuning of its copy."""

import logging
from typing import Any

import pandas as pd
from torch import nn

from torchhydro.config import Config
from torchhydro.data.calendar import step_days
from torchhydro.data.panel import Panel
from torchhydro.data.rivers import Rivers
from torchhydro.data.weather import Weather, find_weather, with_likely_units
from torchhydro.data.weather_units import UNIT_NAMES
from torchhydro.errors import TorchHydroError
from torchhydro.model.config_defaults import task_of
from torchhydro.model.members.pretrained import PretrainedMember
from torchhydro.model.model import TrainedModel
from torchhydro.model.origins import pretrained_record
from torchhydro.model.spec import PretrainedSpec, TrainedSpec
from torchhydro.pretrained.catalog import choose, read_weights
from torchhydro.reading.values.rain import rain_of_running_total

log = logging.getLogger("torchhydro")


def starting_point(
    config: Config, training: Rivers, base: TrainedModel | None
) -> tuple[nn.Module, PretrainedSpec] | tuple[None, None]:
    """The network to adapt, and how it reads these rivers. A model to fine-tune, `base`, brings its own copy."""
    if not config.pretrained:
        return None, None
    weather = _weather_among_inputs(config, training)
    if base is not None and base.pretrained is not None and base.config.pretrained == config.pretrained:
        member = base.pretrained.member
        return member.predictor.network, member.spec.model_copy(update={"weather": weather})
    task = task_of(config, training.step)
    others = tuple(entry.name for entry in config.data.inputs or [] if entry.name not in weather.columns)
    # Weights that read the other inputs already come first. Tuning can teach them to any.
    source = choose(config.pretrained, task._replace(other_inputs=others)) or choose(config.pretrained, task)
    weights = read_weights(str(source))
    spec = PretrainedSpec(name=weights.name, family=weights.family.name, sizes=weights.sizes, weather=weather)
    return weights.network, spec


def adapt(
    spec: TrainedSpec, network: nn.Module, panel: Panel, end: pd.Timestamp, logger: Any = None
) -> PretrainedMember:
    """The pretrained `network` as a member, with a copy of it tuned on what was observed before `end`."""
    member, settings = PretrainedMember.of(spec, network), spec.config.training

    def record_before_end(frame: pd.DataFrame) -> Any:
        frame = frame.iloc[: frame.index.searchsorted(end)]
        return pretrained_record(frame.loc[: frame[spec.target].last_valid_index()], panel, member.spec)

    frames = [panel.frames[span.name] for span in panel.spans]
    records, lengths = map(record_before_end, frames), list(map(len, frames))
    if tuning := member.predictor.tuning(records, lengths, settings.epochs, spec.config.seed):
        from torchhydro.training.adaptation_module import run_tuning

        run_tuning(member.predictor, tuning, settings, logger)
    return member


def _weather_among_inputs(config: Config, training: Rivers) -> Weather:
    inputs = [entry.name for entry in config.data.inputs or []]
    rain, temperature = _among(inputs, config.data.rain, "rain"), _among(inputs, config.data.temperature, "temperature")
    # A mean over a day's readings is not its depth of rain, so resampled weather is learnt like any other input.
    if config.data.resample:
        return Weather()
    variables, frames = {name: training.variables[name] for name in inputs}, list(training.frames.values())
    labelled = find_weather(frames[0], variables, rain, temperature, ask=False)[0]
    if labelled.rain and any(rain_of_running_total(frame[labelled.rain]) is not None for frame in frames):
        log.warning("'%s' is a running total, so the pretrained model does not read it as rain.", labelled.rain)
        return Weather()
    pooled = pd.concat((frame[labelled.columns] for frame in frames), ignore_index=True)
    weather = with_likely_units(labelled, pooled, step_days(training.step))
    for column in weather.units.keys() - labelled.units.keys():
        log.warning("'%s' has no unit, and by its values is in %s.", column, UNIT_NAMES[weather.units[column]])
    return weather


def _among(inputs: list[str], wanted: str | None, key: str) -> str | None:
    """The input that `data.rain` or `data.temperature` names, perhaps by the start of its name."""
    found = next((name for name in inputs if wanted and name.casefold().startswith(wanted.casefold())), None)
    if wanted and not found:
        raise TorchHydroError(f"data.{key} names '{wanted}', which is not among data.inputs. Add it there.")
    return wanted if wanted in inputs else found
