"""The `tune` section: the settings of a sweep."""

import re
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, SerializationInfo, field_serializer, field_validator

from torchhydro import registry
from torchhydro.config.section import ConfigSection
from torchhydro.config.space import parse_space
from torchhydro.settings import Count, Share
from torchhydro.utils.passwords import split_passwords

WITH_PASSWORDS = {"passwords": True}
"""Pydantic's serialisation context for copying a config in memory. Without it, a dump leaves passwords out."""

_DATABASE = re.compile(
    r"sqlite:///.+|postgres(ql)?(\+\w+)?://([^:/?]*@)?(\[[\da-fA-F:]+\]|[\w.-]*)(:\d{1,5})?(/[^/?@:]*)?(\?\w+=.*)?"
)


class TuneConfig(ConfigSection):
    trials: Count = 50
    """The total number of trials, counting those of all workers and of earlier starts. Raise it to extend a finished
    sweep."""
    space: dict[str, Any] | None = None
    """What to search. Map each dotted key to a list of choices, to a range `{low, high, log, step}`, to a separate
    space for each choice, or to `default`. By default the sweep searches the lags, the settings of the layers and the
    head and, for a neural head, some `training` keys."""
    sampler: Literal["tpe", "nsga2", "grid", "random"] = "tpe"
    """Optuna's method for choosing each trial's settings. `tpe` learns from the earlier trials, and `nsga2` is a
    genetic algorithm."""
    population: Annotated[int, Field(ge=2, le=100_000)] = 50
    """For `nsga2`: the number of trials in a generation."""
    crossover: Share = 0.8
    """For `nsga2`: the chance that a trial mixes the settings of two parents."""
    mutation: Share = 0.1
    """For `nsga2`: the chance that a setting is drawn at random, not inherited."""
    objective: Annotated[str, BeforeValidator(partial(registry.function_name, "objective"))] = "skill"
    """The validation score that picks the best trial: `skill`, `nse`, `kge`, `rmse`, `mae`, `mape`, `crps`, or a name
    given to `register_objective`. In Python it may be a function of `(observed, predicted)`, which is minimised. With
    many rivers, it is the median over the rivers."""
    folds: Annotated[int, Field(ge=1, le=100)] = 1
    """With 1, each trial is scored on the validation period. With more, it is scored on that many consecutive blocks
    before the test period, and is trained anew on the data before each block."""
    gap: Annotated[int, Field(ge=0)] | None = None
    """The number of steps between the end of training and the first scored step. By default the horizon if there are
    several folds, and otherwise 0."""
    finalists: Annotated[int, Field(ge=0, le=100)] = 3
    """How many of the best trials are trained again, to check that they really beat the untuned config. If none does,
    the untuned config wins. With 0, the best score wins without this check."""
    prune: bool = True
    """Stop a trial early if, after an epoch or a fold, it is worse than the median of the finished trials."""
    storage: str | None = Field(default=None, repr=False)
    """The database that holds the trials, as a `postgresql://` or `sqlite:///` URL. By default `study.db` in `out`. A
    password in the URL is never printed or saved."""
    study: Annotated[str, Field(min_length=1, max_length=200)] = "torchhydro"
    """The name of the Optuna study. Sweeps that share a database need different names."""
    heartbeat: Annotated[int, Field(ge=1, le=3600)] = 20
    """The seconds between a worker's signals that it is alive. After it misses three, its trial is run again."""

    @field_validator("space")
    @classmethod
    def _check_space(cls, given: dict[str, Any] | None) -> dict[str, Any] | None:
        parse_space(given or {})
        return given or None

    @field_validator("storage")
    @classmethod
    def _check_storage(cls, given: str | None) -> str | None:
        if given is not None and not _DATABASE.fullmatch(split_passwords(given)[0]):
            raise ValueError("give postgresql://USER@HOST/DATABASE or sqlite:///FILE, or leave it out")
        return given

    @field_serializer("storage")
    def _without_passwords(self, storage: str | None, info: SerializationInfo) -> str | None:
        return storage if storage is None or info.context == WITH_PASSWORDS else split_passwords(storage)[0]
