"""The defaults of earlier releases. A study that began under them goes on under them, so that its trials compare."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import Any

from torchhydro.config import Config, load_config
from torchhydro.config.overrides import DEFAULT_LAYER
from torchhydro.config.space import DEFAULT
from torchhydro.config.tune import WITH_PASSWORDS
from torchhydro.data.loading import load_rivers
from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError
from torchhydro.tuning.default_spaces import FINE_TUNING, LAGS, DefaultSpaces
from torchhydro.tuning.identity import Identity, deciding_settings
from torchhydro.tuning.quiet import without_notes
from torchhydro.tuning.records import TuningData
from torchhydro.tuning.space import SearchSpace

_SPACES: dict[str, dict[str, Any]] = {
    "mlp": {
        "hidden": {"low": 16, "high": 192, "log": True},
        "depth": {"low": 1, "high": 3},
        "dropout": {"low": 0.0, "high": 0.5},
    },
    "lstm": {"hidden": {"low": 16, "high": 128, "log": True}, "dropout": {"low": 0.0, "high": 0.5}},
    "svr": {
        "C": {"low": 0.1, "high": 1000.0, "log": True},
        "gamma": {"low": 1e-4, "high": 1.0, "log": True},
        "epsilon": {"low": 1e-3, "high": 0.5, "log": True},
    },
    "learnable_wavelet": {"wavelet": ["haar", "d4", "d6", "la8"], "levels": {"low": 1, "high": 5}},
}
_SETTINGS: dict[str, dict[str, Any]] = {
    "svr": {"gamma": "scale"},
    "lstm": {"hidden": 48, "dropout": 0.1},
    "learnable_wavelet": {"wavelet": "d4", "levels": 4},
}
# Settings that a head has gained, with the values under which it is as it was.
_GAINED: dict[str, dict[str, Any]] = {"lstm": {"perceptrons": 0}, "ar": {"intercept": True}}
# What the bundled config tune_ga tuned up to format 3.
_TUNE_GA_MODEL = {
    "layers": [{"type": "modwt", "wavelet": "c12", "levels": 3}],
    "head": {"type": "svr", "gamma": "scale"},
}
_TUNE_GA_SPACE = {f"model.head.{name}": entry for name, entry in _SPACES["svr"].items()}


def earlier_studies(config: Config, rivers: Rivers, defaults: DefaultSpaces) -> Iterator[tuple[SearchSpace, Identity]]:
    """Each study that the same command may have begun: the space to go on in, and the identity that it stored."""
    if (genetic := _released_tune_ga(config)) is not None:
        config, space = genetic, SearchSpace(genetic, defaults)
        with suppress(TorchHydroError), without_notes():
            yield space, Identity.of(space, rivers)
    layers = config.model.layers or []
    unsorted = {f"model.layers.{at}.order": "start" for at, layer in enumerate(layers) if layer.type == "vmd"}
    if not unsorted:
        yield from _under_first_defaults(config, rivers)
        return
    # VMD had no `order`, and left its modes unsorted.
    config = config.updated(unsorted)
    studies = list(_under_first_defaults(config, rivers))
    with suppress(TorchHydroError), without_notes():
        space = SearchSpace(config, defaults)
        studies.insert(0, (space, Identity.of(space, rivers)))
    for space, identity in studies:
        stored_layers = [
            {name: value for name, value in layer.items() if (layer["type"], name) != ("vmd", "order")}
            for layer in identity.settings["model.layers"]
        ]
        yield space, replace(identity, settings=identity.settings | {"model.layers": stored_layers})


def studies_on_averaged_rain(space: SearchSpace, data: Any) -> Iterator[tuple[SearchSpace, Identity]]:
    """The same for `data.off_step=mean`, which up to format 3 read a record as `plain_mean` does."""
    if not (space.config.data.step and space.config.data.off_step == "mean"):
        return
    config = space.config.updated({"data.off_step": "plain_mean"})
    space = SearchSpace(config, space.defaults)
    rivers = TuningData.load(config, load_rivers(config.data, data, quiet=True), space.survey.inputs, data).rivers
    for its_space, identity in [(space, Identity.of(space, rivers)), *earlier_studies(config, rivers, space.defaults)]:
        yield its_space, replace(identity, settings=identity.settings | {"data.off_step": "mean"})


def _released_tune_ga(config: Config) -> Config | None:
    """If `config` is the bundled `tune_ga` with some keys changed: the released one with the same changes."""
    if config.tune.sampler != "nsga2" or config.model != (preset := load_config("tune_ga")).model:
        return None
    given, bundled = (one.model_dump(exclude_unset=True, context=WITH_PASSWORDS) for one in (config, preset))
    for section in ("data", "split", "training"):
        own = given.get(section, {})
        given[section] = {key: value for key, value in own.items() if (key, value) not in bundled[section].items()}
    if config.flow_cuts == preset.flow_cuts:
        del given["flow_cuts"]
    space = _TUNE_GA_SPACE if config.tune.space == preset.tune.space else config.tune.space
    return Config.from_mapping(given | {"model": _TUNE_GA_MODEL}).updated({"tune.space": space})


def _under_first_defaults(config: Config, rivers: Rivers) -> Iterator[tuple[SearchSpace, Identity]]:
    head, spaces = config.model.head, _earlier_spaces(config)
    gained = _GAINED.get(head.type, {})
    usual = type(head).model_validate(head.type).settings if gained else {}
    if any(head.settings[name] not in (value, usual[name]) for name, value in gained.items()):
        return
    try:
        with without_notes():
            identity = Identity.of(SearchSpace(config, spaces), rivers)
    except TorchHydroError:
        return
    as_it_was = {f"model.head.{name}": value for name, value in gained.items()}
    if head.type == "lstm":
        as_it_was |= {"model.memory": config.model.memory or 0, "data.lags": config.data.lags or 10}
        if config.model.layers is None:
            as_it_was["model.layers"] = [DEFAULT_LAYER]
    # A config does not tell a default from the same value typed out, so each may be either.
    changed = list(_changed_defaults(config))
    for count in range(len(changed), -1, -1):
        for chosen in map(dict, combinations(changed, count)):
            settings = deciding_settings(config.updated(chosen))
            for name in gained:
                del settings[f"model.head.{name}"]
            yield SearchSpace(config.updated(chosen | as_it_was), spaces), replace(identity, settings=settings)


def _earlier_spaces(config: Config) -> DefaultSpaces:
    if config.training.start_from:
        return DefaultSpaces(FINE_TUNING)
    fixed_lags = config.data.lags is not None or config.model.head.load_class().univariate
    space = ({} if fixed_lags else {"data.lags": LAGS}) | {"model.layers": DEFAULT, "model.head": DEFAULT}
    return DefaultSpaces(space, _SPACES)


def _changed_defaults(config: Config) -> Iterator[tuple[str, Any]]:
    """The keys that hold a default that has changed, each with its earlier one."""
    layers = {f"model.layers.{at}": layer for at, layer in enumerate(config.model.layers or [])}
    for key, part in {"model.head": config.model.head, **layers}.items():
        for name, earlier in _SETTINGS.get(part.type, {}).items():
            if part.settings[name] == type(part).model_validate(part.type).settings[name]:
                yield f"{key}.{name}", earlier
