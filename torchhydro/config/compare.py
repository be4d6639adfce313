"""The keys of the commands that fit many models: `compare`, `audit` and `backtest`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from torchhydro.config.section import ConfigSection
from torchhydro.settings import Count


class CompareConfig(ConfigSection):
    models: dict[str, dict[str, Any] | Literal[False]] | None = None
    """Each model's name, and the dotted keys in which it differs from this config; `false` leaves a model out. A list
    of heads will also do. By default the config's model, the same without layers, and the usual references."""
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    """Dotted keys and their values. Each model runs with every combination, but for layer and head settings that it
    does not have."""
    nested_inputs: bool = False
    """Run each model with the first input, with the first two, and so on up to all of them."""
    reference: str = "persistence"
    """The model or head that differences are measured from. Of its variants, the best on validation is taken."""

    @field_validator("models", mode="before")
    @classmethod
    def _accept_heads(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = [name.strip() for name in given.split(",")]
        if isinstance(given, list):
            if not all(isinstance(head, str) for head in given):
                raise ValueError("list heads by name, or give each model a name and its keys, as {name: {key: value}}")
            return {head: {"model.head": head} for head in given}
        if isinstance(given, dict):
            return {name: {} if keys is None else keys for name, keys in given.items()}
        return given


class BacktestConfig(ConfigSection):
    folds: Annotated[int, Field(ge=1, le=1000)] | None = None
    """Cut the test period into this many equal folds, and fit afresh before each. By default 5."""
    every: Count | None = None
    """In place of `folds`: fit afresh after this many steps."""
    history: Count | None = None
    """Each fit sees only this many of the latest steps, validation included. By default it sees them all."""

    @model_validator(mode="after")
    def _one_way_to_cut(self) -> Self:
        if self.folds and self.every:
            raise ValueError("give folds or every, not both")
        return self


class ParallelConfig(ConfigSection):
    workers: Annotated[int, Field(ge=1, le=256)] | Literal["auto"] = 1
    """Local processes that share the fits of `compare`, `audit` and `backtest`. `auto` is one per core, up to 8."""
    dask: str | None = None
    """The address of a Dask scheduler, such as `tcp://127.0.0.1:8786`, whose workers take the fits instead."""
