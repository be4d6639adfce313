"""The keys of the commands that fit many models: `compare`, `audit` and `backtest`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from torchhydro.config.section import ConfigSection
from torchhydro.settings import Count, Whole


class CompareConfig(ConfigSection):
    models: dict[str, dict[str, Any] | Literal[False]] | None = None
    """The models to compare. Map each model's name to the dotted keys in which it differs from this config, or to
    `false` to leave it out. A plain list of heads also works. By default they are the config's model, the same model
    without layers, and the usual reference models."""
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    """Dotted keys, each with a list of values. Every model is fitted with every combination of them. A model ignores
    the settings of layers and heads that it does not have."""
    nested_inputs: bool = False
    """Fit each model with the first input only, then with the first two, and so on up to all inputs."""
    reference: str = "persistence"
    """The model, or the head, that the others' gains are measured against. If the grid makes several variants of it,
    the one with the best validation score is used."""
    seeds: Annotated[int, Field(ge=1, le=100)] | Annotated[list[Whole], Field(min_length=1)] | None = None
    """Fit each listed model several times, and give the mean and the standard deviation of its scores. Give a number of
    seeds, which count up from `seed`, or a list of them. By default each model is fitted once."""
    show: list[str] = []
    """The models that the report's figures draw, in this order. A listed name stands for its variant with the best
    validation score. By default they are the first listed model, the best on validation, the reference, and then the
    others by rank."""
    figures: Literal["pdf", "svg", "png"] | None = None
    """Also save each chart of the report as a file of this format, in the folder `figures`."""

    @field_validator("show", mode="before")
    @classmethod
    def _accept_one_name(cls, given: Any) -> Any:
        return [given] if isinstance(given, str) else given

    def seed_list(self, first: int) -> list[int]:
        """The seeds to fit with, where `first` is the config's own."""
        if isinstance(self.seeds, list):
            return list(dict.fromkeys(self.seeds))
        return [(first + offset) % 2**32 for offset in range(self.seeds or 1)]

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
    """Cut the test period into this many equal parts (folds), and train a new model before each. By default 5."""
    every: Count | None = None
    """An alternative to `backtest.folds`: train a new model after every this many steps."""
    history: Count | None = None
    """Train each model on only this many of the latest steps, including its validation period. By default each uses all
    the steps before its fold."""

    @model_validator(mode="after")
    def _one_way_to_cut(self) -> Self:
        if self.folds and self.every:
            raise ValueError("give folds or every, not both")
        return self


class ParallelConfig(ConfigSection):
    workers: Annotated[int, Field(ge=1, le=256)] | Literal["auto"] = 1
    """The number of processes on this machine that share the fits of `compare`, `audit` and `backtest`. `auto` starts
    one for each core, up to 8."""
    dask: str | None = None
    """The address of a Dask scheduler, such as `tcp://127.0.0.1:8786`. Its workers then do the fits."""
