"""Applies a search space to a config: draws each trial's values in the right order, and checks the space in advance.

Some keys decide which other keys exist: the head's type, the layers and the inputs. Their values are called the trial's
shape, and are drawn first.
"""

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

from optuna.trial import FrozenTrial, Trial

from torchhydro.config import Config
from torchhydro.config.overrides import DEFAULT_LAYER
from torchhydro.config.parts import LayerConfig, PartConfig
from torchhydro.config.space import PART, Choices, Dimension, Range, Space, parse_space
from torchhydro.errors import TorchHydroError
from torchhydro.tuning.default_spaces import DefaultSpaces

log = logging.getLogger("torchhydro")

Choose = Callable[["Parameter"], Any]
"""A function that picks a parameter's value: a number within its range, or the label of one of its choices."""

UNTUNED = "untuned"
"""The Optuna attribute that marks the trial of the untuned config. It holds that config's value of each searched
key."""

_MOST_SHAPES_CHECKED = 2000


class InvalidChoiceError(TorchHydroError):
    """A head, layer or input that was drawn is not valid, so its settings cannot be drawn."""


@dataclass(frozen=True)
class Parameter:
    """One config `key` that is searched, and the range or choices that it is drawn from."""

    name: str
    """Its name in the study: the key, then the branches that it lies in, as in `model.head.C (svr)`."""
    key: str
    dimension: Dimension

    @property
    def shapes_space(self) -> bool:
        """Whether its value decides which other keys exist."""
        return isinstance(self.dimension, Choices) and (bool(self.dimension.branches) or _holds_keys(self.key))

    def value(self, drawn: Any) -> Any:
        """The config value for what Optuna has `drawn`, which for a choice is only its label."""
        return self.dimension.values[drawn] if isinstance(self.dimension, Choices) else drawn


@dataclass
class Survey:
    """What can occur in any trial of a space: every parameter, by name, and every input."""

    parameters: dict[str, Parameter] = field(default_factory=dict)
    inputs: dict[str, None] = field(default_factory=dict)
    """Every column that some trial may read."""


class SearchSpace:
    """The config's `tune.space`, or else the default space, together with the config that it changes."""

    def __init__(self, config: Config, defaults: DefaultSpaces) -> None:
        self.config, self.defaults = config, defaults
        self.given = config.tune.space or defaults.whole
        self._space = parse_space(self.given)
        self._shaped: dict[str, Config] = {}

    def draw(self, choose: Choose) -> dict[str, Any]:
        """One trial's overrides. A setting is drawn only if the head, layer or input that has it is in the trial."""
        overrides: dict[str, Any] = {}
        shape: dict[str, Any] = {}
        pending = _within(self._space, ())
        while pending:
            key = min(pending, key=lambda key: (pending[key][0] is None, not _holds_keys(key), key.count("."), key))
            dimension, branches = pending.pop(key)
            if dimension is None:
                for name, part in _parts(self._shaped_config(shape), key):
                    own = parse_space({f"{name}.{key}": entry for key, entry in self.defaults.of(part).items()})
                    varies = any(name.startswith(shaping.removesuffix(".type")) for shaping in shape)
                    added = _within(own, (*branches, part.type) if varies else branches)
                    pending = {key: entry for key, entry in added.items() if key not in overrides} | pending
            elif not shape or _applies(self._shaped_config(shape), key):
                name = f"{key} ({', '.join(dict.fromkeys(branches))})" if branches else key
                parameter = Parameter(name, key, dimension)
                drawn = choose(parameter)
                overrides[key] = parameter.value(drawn)
                if _holds_keys(key):
                    shape[key] = overrides[key]
                if isinstance(dimension, Choices):
                    pending |= _within(dimension.branches.get(drawn, {}), (*branches, str(drawn)))
        return overrides

    def overrides(self, drawn: dict[str, Any]) -> dict[str, Any]:
        """A trial's config overrides, from the values that the study stored for it."""
        return self.draw(lambda parameter: drawn[parameter.name])

    def config_of(self, trial: Trial | FrozenTrial) -> Config:
        return self.config if is_untuned(trial) else self.config.updated(self.overrides(trial.params))

    def walk(self, options: Callable[[Parameter], list[Any]]) -> Iterator[list[tuple[Parameter, Any]]]:
        """Yield every combination of values, as a list of each parameter with its value.

        `options` gives the values to try for a parameter.
        """
        unexplored: list[list[Any]] = [[]]
        while unexplored:
            start = unexplored.pop()
            path: list[tuple[Parameter, Any]] = []

            def choose(parameter: Parameter, start: list[Any] = start, path: list[Any] = path) -> Any:
                first, *others = start[len(path) : len(path) + 1] or options(parameter)
                unexplored.extend([*(drawn for _, drawn in path), other] for other in reversed(others))
                path.append((parameter, first))
                return first

            with suppress(InvalidChoiceError):
                self.draw(choose)
            yield path

    @cached_property
    def survey(self) -> Survey:
        """Try each searched key's values against the config.

        A key that no trial could use raises an error. If only some of its values are invalid, the user gets a note.
        """
        survey = Survey()
        problems: dict[tuple[str, Any], str] = {}
        valid: set[tuple[str, Any]] = set()
        shapes = self.walk(lambda parameter: _probes(parameter)[: None if parameter.shapes_space else 1])
        for path in islice(shapes, _MOST_SHAPES_CHECKED):
            shape: dict[str, Any] = {}
            for parameter, drawn in path:
                survey.parameters[parameter.name] = parameter
                for probe in _probes(parameter):
                    if (parameter.name, probe) in valid:
                        continue
                    try:
                        config = self.config.updated(shape | {parameter.key: parameter.value(probe)})
                    except TorchHydroError as error:
                        problems.setdefault((parameter.name, probe), str(error))
                    else:
                        valid.add((parameter.name, probe))
                        survey.inputs |= dict.fromkeys(entry.name for entry in config.data.inputs or [])
                if _holds_keys(parameter.key):
                    shape[parameter.key] = parameter.value(drawn)
        usable = {name for name, _ in valid}
        problems = {where: problem for where, problem in problems.items() if where not in valid}
        for (name, _), problem in problems.items():
            if name not in usable:
                raise TorchHydroError(f"tune.space: {problem}")
        for problem in problems.values():
            log.warning("Some trials may fail. %s", problem)
        if next(shapes, None) is None:
            self._refuse_unused({parameter.key for parameter in survey.parameters.values()})
        return survey

    def _refuse_unused(self, used: set[str]) -> None:
        """Raise an error if a key of the space is not among the `used` ones, or if there is nothing valid to search."""
        if unused := [key for key in _keys(self._space) if key not in used]:
            settings = sorted(
                {
                    f"{name}.{setting}"
                    for config in self._shaped.values()
                    for name, part in _parts(config, unused[0].rpartition(".")[0])
                    for setting in part.settings
                }
            )
            raise TorchHydroError(
                f"tune.space: no head, layer or input of this sweep has the key '{unused[0]}'. "
                + (f"They have: {', '.join(settings)}." if settings else "Take it out, or add what it belongs to.")
            )
        if not used:
            raise TorchHydroError(
                f"{self.config.model.head.type} has nothing to tune. Give keys to search in tune.space, or use "
                "`torchhydro train`."
            )
        inherited = sorted(key for key in used if key.startswith(("model.", "data.")) and key != "data.max_gap")
        if self.config.training.start_from and inherited:
            raise TorchHydroError(
                f"tune.space: {inherited[0]} is fixed by the model in training.start_from. Search keys under training."
            )

    def _shaped_config(self, shape: dict[str, Any]) -> Config:
        """The config with the overrides in `shape` applied. It is cached."""
        key = json.dumps(shape)
        if key not in self._shaped:
            try:
                self._shaped[key] = self.config.updated(shape)
            except TorchHydroError as error:
                raise InvalidChoiceError(str(error)) from None
        return self._shaped[key]


def is_untuned(trial: Trial | FrozenTrial) -> bool:
    return UNTUNED in trial.user_attrs


def _within(space: Space, branches: tuple[str, ...]) -> dict[str, tuple[Dimension | None, tuple[str, ...]]]:
    """Pair each key's dimension with the `branches` (earlier choices) under which it is searched."""
    return {key: (dimension, branches) for key, dimension in space.items()}


def _keys(space: Space) -> Iterator[str]:
    for key, dimension in space.items():
        if dimension is not None:
            yield key
        for branch in dimension.branches.values() if isinstance(dimension, Choices) else ():
            yield from _keys(branch)


def _holds_keys(key: str) -> bool:
    """Whether the value of `key` decides which other keys exist."""
    return key == "data.inputs" or bool(PART.fullmatch(key.removesuffix(".type")))


def _probes(parameter: Parameter) -> list[Any]:
    """The values with which to check a parameter: all its choices, or its range's ends and any whole midpoint."""
    span = parameter.dimension
    if not isinstance(span, Range):
        return list(span.values)
    return [span.low, (span.low + span.high) // 2, span.high] if span.whole else [span.low, span.high]


def _parts(config: Config, key: str) -> list[tuple[str, PartConfig]]:
    """The head or layers that `key` names, each with its own key."""
    head, layers = config.model.head, config.model.layers
    if key == "model.head":
        return [(key, head)]
    if layers is None:
        preferred = head.load_class()(1, config.horizon, **head.settings).config_defaults()
        layers = [LayerConfig.model_validate(layer) for layer in preferred.get("model.layers", [DEFAULT_LAYER])]
    return [
        (f"model.layers.{at}", layer)
        for at, layer in enumerate(layers)
        if key in ("model.layers", f"model.layers.{at}")
    ]


def _applies(config: Config, key: str) -> bool:
    """Whether the head, layer or input that `key` belongs to is in `config`, and has that setting."""
    layers = [LayerConfig.model_validate(DEFAULT_LAYER)] if config.model.layers is None else config.model.layers
    match key.split("."):
        case ["model", "head", setting, *_] if setting != "type":
            return config.model.head.takes(setting)
        case ["model", "layers", at, setting, *_] if at.isdecimal() and setting != "type":
            return int(at) < len(layers) and layers[int(at)].takes(setting)
        case ["data", "inputs", at, _] if at.isdecimal():
            return int(at) < len(config.data.inputs or [])
    return True
