"""The `data` section: which record and columns to use, and how to prepare them."""

from datetime import date
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from torchhydro.config.reading import ReadOptions
from torchhydro.config.section import ConfigSection
from torchhydro.settings import Share

Scaling = Literal["log", "sqrt", "standard", "minmax", "none"]
Lags = Annotated[int, Field(ge=1, le=10_000)]
Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]


def _accept_one_point(given: Any) -> Any:
    given = given.split(",") if isinstance(given, str) else given
    is_one = isinstance(given, list | tuple) and given and isinstance(given[0], str | int | float)
    return [given] if is_one else given


Location = Annotated[
    list[tuple[Latitude, Longitude]], Field(min_length=1, max_length=20), BeforeValidator(_accept_one_point)
]


class InputConfig(ConfigSection):
    """One entry of `data.inputs`: a column, and any settings in which it differs from the other inputs."""

    name: str
    """The name of the column."""
    lags: Lags | Literal["ccf", "mi"] | None = None
    """Overrides `data.input_lags` for this input."""
    known_ahead: bool | None = None
    """Overrides `data.known_ahead` for this input."""
    scaling: Scaling | None = None
    """Overrides `data.scaling` for this input."""


class DataConfig(ReadOptions):
    path: str | list[str] | None = None
    """The record: a file, a list of files to join on their times, a folder with one file for each river, a
    CAMELS-US or Caravan folder, or a gauge to fetch (`usgs:01634000`, `ea:ID` or `hubeau:CODE`). If left out, a bundled
    example is used."""
    example: Literal["shenandoah", "johns_creek", "fulda", "iowa"] | None = "shenandoah"
    """The bundled record to use when there is no `data.path`. The saved config of a run that was trained on a table in
    Python has `null` here."""
    target: str | None = None
    """The column to forecast. It may be left out when only one column looks like flow or stage."""
    inputs: list[InputConfig] | None = None
    """Other columns to learn from, such as rain or an upstream gauge. Give their names, or entries with a `name` and
    settings of their own. By default `train` uses no inputs from your file, and every column of a bundled example."""
    attributes: list[str] | None = None
    """Numbers that describe each river and never change, such as its area. An MLP or LSTM tells rivers apart by these,
    and so can forecast one that it has not seen. Each is a column of `data.attribute_table`, of a CAMELS-US or Caravan
    folder's own tables, or of the records themselves."""
    attribute_table: str | None = None
    """A CSV file with a row for each river and a column for each attribute. The rivers' names are in its first column,
    or in one called `gauge_id`."""
    rain: str | None = None
    """The column that the pretrained model reads as precipitation. Needed only if its name is not recognised."""
    temperature: str | None = None
    """The column that the pretrained model reads as mean air temperature. Needed only if its name is not recognised."""
    location: Location | None = None
    """Where to fetch the weather for, from Open-Meteo: `[LATITUDE,LONGITUDE]`, or a list of such points, whose weather
    is averaged. A gauge that is fetched has its own location, and this takes its place."""
    weather: Literal["single", "ensemble", "none"] = "single"
    """Which weather forecast to fetch for a gauge or for `data.location`: a single one, ECMWF's ensemble of 51, or no
    weather at all."""
    since: str | None = None
    """The year or date from which a gauge's record and its weather are fetched. By default twenty years ago for daily
    means, and two years ago for readings through the day."""
    kind: Literal["flow", "stage"] | None = None
    """Whether the target is a flow or a stage (water level). Forecasts of flow never go below zero; those of stage may.
    By default it is stage if its name says so, or if the training period has negative values. A column that is named as
    a flow stays a flow if under 2% of its values are negative."""
    lags: Lags | Literal["acf", "pacf", "mi"] | None = None
    """How many of the target's latest values the head sees (of each component, if there are layers). Give a number, or
    a rule that chooses one from the training period."""
    input_lags: Lags | Literal["ccf", "mi"] | None = None
    """How many of each input's latest values the head sees: a number, or a rule that chooses one. By default as many as
    `data.lags`."""
    known_ahead: bool = False
    """Set it to true if the inputs' values are known in advance for the whole horizon, as with a weather forecast or a
    planned release. The model then reads them after the origin too."""
    forecasts: str | list[str] | None = None
    """Forecasts as they were issued: a file, a folder with a file for each issue, or a list of these. It has the
    columns `issued`, `time` and perhaps `member` and `station`. A column named like an input is that input's future,
    and one named like the target is someone else's forecast of the river. Each origin uses the newest issue at or
    before it."""
    scaling: Scaling | None = None
    """How each column is transformed before the model sees it. It is fitted to each river's training period. By default
    `log` for flow and other skewed columns, `sqrt` for columns that are often zero, such as rain, and otherwise
    `standard`."""
    max_gap: Annotated[int, Field(ge=0)] = 3
    """The longest gap among the lags, in steps, that is filled with the last value before it. After a longer gap in the
    target, no forecast is made until its lags are complete again. After one in an input, `predict` gives a wider range
    and a warning."""
    resample: Literal["hourly", "daily", "monthly", "annual", "water_year"] | None = None
    """Convert the record to this longer time step, and forecast at that step."""
    aggregate: Literal["mean", "sum", "max", "min"] = "mean"
    """How `data.resample` combines the values within each period."""
    min_coverage: Share = 0.8
    """The share of a period's values that must be present for `data.resample`. A period with fewer counts as missing.
    """

    def constant_columns(self) -> list[str]:
        return self.attributes or []

    def named_columns(self) -> list[str]:
        named = [self.target, self.rain, self.temperature, *(entry.name for entry in self.inputs or [])]
        return [name for name in named if name]

    @field_validator("attributes", mode="before")
    @classmethod
    def _accept_text(cls, given: Any) -> Any:
        return [name.strip() for name in given.split(",")] if isinstance(given, str) else given

    @field_validator("since", mode="before")
    @classmethod
    def _accept_year(cls, given: Any) -> str | None:
        if given is None:
            return None
        try:
            first = date.fromisoformat(f"{given}-01-01" if len(str(given)) == 4 else str(given)[:10])
        except ValueError:
            raise ValueError("give a year or a date, such as 1990 or 1990-10-01") from None
        return max(first, date(1700, 1, 1)).isoformat()

    @field_validator("inputs", mode="before")
    @classmethod
    def _accept_names(cls, given: Any) -> Any:
        if isinstance(given, str | int):
            given = [name.strip() for name in str(given).split(",")]
        if isinstance(given, list | tuple):
            return [{"name": entry} if isinstance(entry, str | int) else entry for entry in given]
        return given
