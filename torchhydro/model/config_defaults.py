"""Choices for the keys that a config leaves out, made from the head and the training rows alone."""

import logging
from collections.abc import Sequence
from operator import attrgetter
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch

from torchhydro import registry
from torchhydro.config import Config
from torchhydro.config.overrides import DEFAULT_LAYER
from torchhydro.config.parts import LayerConfig
from torchhydro.config.schema import InputConfig, Lags, Scaling
from torchhydro.data.calendar import step_days
from torchhydro.data.panel import Column, InputLayout
from torchhydro.data.rivers import Rivers
from torchhydro.data.selection import choose_cross_lags, choose_lags, levels_for
from torchhydro.errors import TorchHydroError
from torchhydro.heads.base import Head, SeriesHead, SolvedHead
from torchhydro.model.chain import Chain, total_lookback
from torchhydro.pretrained.catalog import why_none
from torchhydro.pretrained.family import Task
from torchhydro.reading.words import FLOW_OR_STAGE

log = logging.getLogger("torchhydro")

AR_ORDER = 7
_WINDOW = 256
_LAGS = 3
_MOVES = 3
_LONGEST_CHOSEN_LAG = 12
_BLEND = 0.15
_CUSHION = 2.0
_TRUSTED_DAYS = 850
_STRAY_SHARE = 0.02
_STEPS_PER_LOOKBACK = 350
_STEPS_PER_REMEMBERED = 20


def resolve(config: Config, training: Rivers, base: Config | None = None) -> Config:
    """`config` with nothing left to choose. Resolving the result again changes nothing.

    `base` is the config of a model to fine-tune.
    """
    with torch.random.fork_rng(devices=[]):
        head: Head = config.model.head.load_class()(1, config.horizon, **config.model.head.settings)
    counts = [frame.iloc[:, 0].count() for frame in training.frames.values()]
    steps = int(np.median(counts))
    # By dotted key: what the config gives, and where it gives nothing, the head's default or else ours.
    choices = _general_defaults(config, training, head) | head.config_defaults()
    choices |= {key: given for key in choices if (given := attrgetter(key)(config)) is not None}
    choices |= _data_choices(config, choices, training, head)
    choices["model.layers"] = with_levels(choices["model.layers"], steps, sum(counts))
    choices |= _model_choices(config, choices, head, steps)
    choices["pretrained"] = _pretrained(config, choices, training.step, base)
    _check_loss(config, choices, head)
    if base is None:
        _note_what_is_not_pooled(config, choices, head, training)
    return config.updated(choices | {"model.layers": [layer.model_dump() for layer in choices["model.layers"]]})


def _check_loss(config: Config, choices: dict[str, Any], head: Head) -> None:
    if (loss := config.training.loss) is None:
        return
    registry.find_function("loss", loss)
    if isinstance(head, SolvedHead | SeriesHead):
        log.warning("%s is fitted in one call, by a loss of its own and not by training.loss.", config.model.head.type)
    if choices["pretrained"]:
        log.warning("The pretrained part is adapted by a loss of its own, and blended by squared error, not %s.", loss)


def _note_what_is_not_pooled(config: Config, choices: dict[str, Any], head: Head, training: Rivers) -> None:
    name, is_per_river = config.model.head.type, isinstance(head, SolvedHead) and not head.univariate
    if is_per_river and config.data.attributes:
        log.warning("%s is fitted to each river separately, so data.attributes is not used.", name)
    if config.split.held_out and (is_per_river or choices["pretrained"]):
        what = f"{name} is fitted" if is_per_river else "The pretrained part is adapted"
        log.warning("%s to each river separately, so it learns from a held-out river's own past.", what)
    for column in [entry["name"] for entry in choices["data.inputs"]] if len(training.frames) > 1 else []:
        if all(frame[column].min() == frame[column].max() for frame in training.frames.values()):
            log.warning(
                "'%s' is constant within each river, and an input is scaled river by river, so it tells the model "
                "nothing. List it in data.attributes instead.",
                column,
            )


def _general_defaults(config: Config, training: Rivers, head: Head) -> dict[str, Any]:
    is_neural = not isinstance(head, SolvedHead | SeriesHead)
    return {
        "data.lags": _LAGS,
        "data.scaling": None,
        "model.layers": [DEFAULT_LAYER],
        "model.output": "level" if config.model.combine == "each" and not is_neural else "change",
        "model.season": _season(training),
        "model.standardize": True,
        "model.blend": "auto" if is_neural and config.model.output != "level" and not config.training.loss else 0.0,
        "model.cushion": max(round(_CUSHION * _record_length_factor(training), 2), 0.01) if is_neural else _CUSHION,
        "model.moves": None,
        "model.memory": 0,
        "model.window": None,
        "training.refit": config.protocol == "causal",
    }


def model_name(config: Config) -> str:
    parts = [part.type for part in [*(config.model.layers or []), config.model.head]]
    return " + ".join(["pretrained", *parts] if config.pretrained else parts)


def task_of(config: Config, step: str) -> Task:
    """What a config asks pretrained weights to forecast, once its `data` section is resolved."""
    return Task(step, step_days(step), str(config.data.target), str(config.data.kind), config.horizon)


def why_not_pretrained(config: Config, step: str) -> str | None:
    """Why no pretrained weights can serve a resolved config, as the rest of a sentence, or None if some can."""
    if config.protocol != "causal":
        return "is causal, and cannot join protocol=whole_series"
    return why_none(config.pretrained, task_of(config, step))


def _pretrained(config: Config, choices: dict[str, Any], step: str, base: Config | None) -> bool | str:
    if config.pretrained is False:
        return False
    data = config.data.model_copy(update={"target": choices["data.target"], "kind": choices["data.kind"]})
    obstacle = why_not_pretrained(config.model_copy(update={"data": data}), step)
    if obstacle and config.pretrained:
        raise TorchHydroError(f"The pretrained model {obstacle}. Set pretrained=false.")
    if config.pretrained or obstacle:
        return config.pretrained or False
    if config.training.loss or (not base and (config.split.held_out or config.data.attributes)):
        return False
    return (base.pretrained or False) if base else not config.model.model_fields_set


def prior_ar_share(training: Rivers) -> float:
    """AR's share under `model.blend: auto`, until validation shows better. Many rivers steady each other."""
    return round(_BLEND * _record_length_factor(training), 2) if len(training.frames) == 1 else 0.0


def _season(training: Rivers) -> bool | str:
    # Within one year the time of year only names the training rows, and it misleads in the seasons that follow.
    frames = training.frames.values()
    if (max(frame.index[-1] for frame in frames) - min(frame.index[0] for frame in frames)).days >= 365:
        return True
    return "day" if step_days(training.step) < 1 else False


def _record_length_factor(training: Rivers) -> float:
    # Before a record has shown its seasons, AR's mean and a wide cushion would pull low flows far from the last value.
    rows = sum(frame.iloc[:, 0].count() for frame in training.frames.values())
    return min(1.0, rows * max(1.0, step_days(training.step)) / _TRUSTED_DAYS) ** 3


def layout_of(config: Config, by_lead: bool = True) -> InputLayout:
    """What a resolved config needs of a record. A fitted model's is `ModelSpec.layout`."""
    data = config.data
    columns = [Column(str(data.target), int(data.lags or 1))]
    for entry in data.inputs or []:
        known = config.horizon if entry.known_ahead else 0
        ahead = min(known, 1) if by_lead else known
        columns.append(Column(entry.name, int(entry.lags or 1) + ahead, ahead, known - ahead))
    return InputLayout(columns, config.model.window or 1, config.horizon, data.max_gap)


def with_levels(layers: Sequence[Any], steps: int, all_steps: float = np.inf) -> list[LayerConfig]:
    """With a number for each `levels` that names a rule. `steps` are one river's, and `all_steps` all rivers'."""
    # A head learns slow components by heart unless it sees many swings of each; and short records keep their rows.
    longest_lookback = np.clip(min(all_steps / _STEPS_PER_LOOKBACK, steps / 8), 2, 64)
    rules = {"auto": levels_for(steps), "default": int(np.log2(longest_lookback))}
    return [
        layer.model_copy(update={"levels": rules[rule]}) if (rule := layer.level_rule) else layer
        for layer in map(LayerConfig.model_validate, layers)
    ]


def _data_choices(config: Config, choices: dict[str, Any], training: Rivers, head: Head) -> dict[str, Any]:
    data, frames = config.data, list(training.frames.values())
    target, *input_names = training.columns
    kind = data.kind or _kind(frames, target, training.variables[target].quantity)

    lags: Lags | Literal["acf", "pacf", "mi"] = choices["data.lags"]
    scaling = choices["data.scaling"]
    if isinstance(lags, str):
        lags = _typical([choose_lags(frame[target].to_numpy(), lags, _LONGEST_CHOSEN_LAG) for frame in frames])
    entries = [InputConfig(name=name) for name in input_names] if data.inputs is None else data.inputs
    if head.univariate:
        if data.inputs:
            log.warning("%s forecasts from the target's own past, so data.inputs is not used.", config.model.head.type)
        entries = []

    inputs = []
    for entry, name in zip(entries, input_names, strict=False):
        own_lags = entry.lags or data.input_lags or lags
        if isinstance(own_lags, str):
            pairs = [(frame[target].to_numpy(), frame[name].to_numpy()) for frame in frames]
            own_lags = _typical([choose_cross_lags(*pair, own_lags, _LONGEST_CHOSEN_LAG) for pair in pairs])
        is_forecast = data.known_ahead or name in training.archived
        known_ahead = is_forecast if entry.known_ahead is None else entry.known_ahead
        quantity = training.variables[name].quantity
        # Beside a stage, a gauge with an unknown name is likely to be a stage too.
        has_datum = quantity == "stage" or (kind == "stage" and quantity == "other")
        own_scaling = entry.scaling or _input_scaling(frames, name, scaling, has_datum)
        inputs.append({"name": name, "lags": own_lags, "known_ahead": known_ahead, "scaling": own_scaling})
    scaling = scaling or ("log" if kind == "flow" else "standard")
    return {"data.target": target, "data.kind": kind, "data.lags": lags, "data.scaling": scaling, "data.inputs": inputs}


def _kind(frames: list[pd.DataFrame], target: str, quantity: str) -> str:
    if quantity == "stage":
        return "stage"
    if not _has_negatives(frames, target):
        return "flow"
    below = sum(int((frame[target] < 0).sum()) for frame in frames)
    if below < _STRAY_SHARE * sum(frame[target].count() for frame in frames) and target in FLOW_OR_STAGE:
        log.warning(
            "'%s' is below zero in %d training rows, and its forecasts will not be. If that is a code for a missing "
            "value, list it in data.missing; if the flow reverses, set data.kind=stage.",
            target,
            below,
        )
        return "flow"
    log.warning("'%s' goes below zero, so its forecasts may too. If it cannot, set data.kind=flow.", target)
    return "stage"


def _typical(lags: list[int]) -> int:
    return int(np.ceil(np.median(lags)))


def _has_negatives(frames: list[pd.DataFrame], name: str) -> bool:
    return any(frame[name].min() < 0 for frame in frames)


def _input_scaling(frames: list[pd.DataFrame], name: str, asked: Scaling | None, has_datum: bool) -> Scaling:
    if asked not in (None, "log"):
        return asked
    if _has_negatives(frames, name):
        return "standard"
    zeros = np.mean([(frame[name] == 0).sum() / max(frame[name].count(), 1) for frame in frames])
    # A logarithm or a root would make the forecast depend on the datum. What is mostly zero is rain by another name.
    if has_datum and zeros < 0.3:
        return "standard"
    if zeros > 0.05:
        return "sqrt"
    return "log" if np.median([frame[name].skew() for frame in frames]) > 1 else "standard"


def _model_choices(config: Config, choices: dict[str, Any], head: Head, steps: int) -> dict[str, Any]:
    chosen = {key.removeprefix("model."): value for key, value in choices.items() if key.startswith("model.")}
    model, name = config.model.model_copy(update=chosen), config.model.head.type
    chain = Chain(model)
    combine = model.combine
    if isinstance(head, SeriesHead) and combine == "joint" and len(chain.names) > 1:
        combine = "each"
    if model.output == "change" and isinstance(head, SeriesHead):
        raise TorchHydroError(f"{name} forecasts the series itself, not its change. Set model.output=level.")
    if model.output == "change" and combine == "each" and isinstance(head, SolvedHead):
        raise TorchHydroError(
            f"With model.combine=each, {name} forecasts each component's level. Set model.output=level."
        )
    if model.select and combine == "each":
        raise TorchHydroError("Forecasts of the components add up only if none is dropped. Leave model.select out.")
    if chain.trainable and not (head.differentiable and config.protocol == "causal"):
        why = f"{name} passes no gradient" if config.protocol == "causal" else "whole_series decomposes once"
        log.warning("The learnable layers keep their starting values, because %s.", why)

    wraps = any(one.type == "modwt_mra" and one.settings["boundary"] == "periodic" for one in model.layers or [])
    if wraps and config.protocol == "causal":
        log.warning(
            "A periodic modwt_mra mixes each window's oldest steps into its newest. Set its boundary=symmetric."
        )

    lags = max([choices["data.lags"], *(entry["lags"] + entry["known_ahead"] for entry in choices["data.inputs"])])
    lookback = total_lookback(chain.layers)
    usual_window = min(_WINDOW, steps // 2)
    memory = model.memory or 0
    if config.model.memory is None:
        # Each step remembered costs a training row, and a head's own wish must not outgrow the window.
        room = model.window or (usual_window if lookback is None else steps)
        memory = max(0, min(memory, steps // _STEPS_PER_REMEMBERED, room - lags - (lookback or 0)))
    lags += memory
    shortest = max([lags, *(layer.shortest for layer in chain.layers)])
    moves = model.moves if model.moves is not None else _MOVES if model.output == "change" else 0
    shortest = max(shortest, moves + 1, AR_ORDER if model.blend else 1)
    window = model.window or max(shortest, usual_window if lookback is None else lookback + lags)
    if window < shortest:
        raise TorchHydroError(
            f"model.window = {window} is too short for these layers and lags. Make it {shortest} or more."
        )
    if lookback is not None and window < lookback + lags and config.protocol == "causal":
        log.warning(
            "The filters and lags span %d steps, so model.window = %d cuts them short.", lookback + lags, window
        )
    return {"model.combine": combine, "model.window": window, "model.moves": moves, "model.memory": memory}
