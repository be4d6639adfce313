"""The `tune` section."""

import re
from typing import Annotated, Any, Literal

from pydantic import Field, SerializationInfo, field_serializer, field_validator

from torchhydro.config.section import ConfigSection
from torchhydro.config.space import parse_space
from torchhydro.settings import Count, Share
from torchhydro.utils.passwords import split_passwords

WITH_PASSWORDS = {"passwords": True}
"""The context for a dump that only ever becomes another config. Every other dump leaves passwords out."""

_DATABASE = re.compile(
    r"sqlite:///.+|postgres(ql)?(\+\w+)?://([^:/?]*@)?(\[[\da-fA-F:]+\]|[\w.-]*)(:\d{1,5})?(/[^/?@:]*)?(\?\w+=.*)?"
)


class TuneConfig(ConfigSection):
    trials: Count = 50
    """The trials of the whole study, over all workers and restarts. Raise it to extend a finished sweep."""
    space: dict[str, Any] | None = None
    """By dotted key: a list of choices, a range `{low, high, log, step}`, a branch per choice, or `default`. By
    default the lags, the default spaces of the layers and the head, and for a network some keys of `training`."""
    sampler: Literal["tpe", "nsga2", "grid", "random"] = "tpe"
    """How trials are chosen. `nsga2` is a genetic algorithm."""
    population: Annotated[int, Field(ge=2, le=100_000)] = 50
    """The trials in a generation of `nsga2`."""
    crossover: Share = 0.8
    """The chance that a trial of `nsga2` mixes two parents."""
    mutation: Share = 0.1
    """The chance that `nsga2` draws a setting afresh."""
    objective: Literal["skill", "nse", "kge", "rmse", "mae", "mape"] = "skill"
    """The validation score that picks the winner. With many rivers, their median."""
    folds: Annotated[int, Field(ge=1, le=100)] = 1
    """With 1, trials are scored on the validation period; with more, on that many blocks before the test period, each
    after training on what came earlier."""
    gap: Annotated[int, Field(ge=0)] | None = None
    """Steps left unscored after each training period. By default the horizon with several folds, and 0 with one."""
    finalists: Annotated[int, Field(ge=0, le=100)] = 3
    """How many of the best trials are fitted again to show that they beat the untuned config, which is otherwise kept.
    With 0 the best score wins unchecked."""
    prune: bool = True
    """Stop a trial that trails the median of the finished ones, after an epoch or a fold."""
    storage: str | None = Field(default=None, repr=False)
    """A `postgresql://` or `sqlite:///` URL. By default `study.db` in `out`. Its password is never printed or saved."""
    study: Annotated[str, Field(min_length=1, max_length=200)] = "torchhydro"
    """The study's name, which tells apart the sweeps in one database."""
    heartbeat: Annotated[int, Field(ge=1, le=3600)] = 20
    """Seconds between a worker's signs of life. After three are missed, its trial is run again."""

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
