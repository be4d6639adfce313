"""The `data` keys that say how to read a file. They are needed only where it could be read in more than one way."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from torchhydro.config.section import ConfigSection


class ReadOptions(ConfigSection):
    date_column: str | None = None
    """The column that holds the dates. Needed if the file has several such columns, or if it is not recognised."""

    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year, for dates such as 01/02/2024 that can be read in more than one way."""

    date_format: str | None = None
    """A strftime pattern such as `%Y-%j`, for dates in a format that is not recognised."""

    last_year: Annotated[int, Field(ge=1000, le=3000)] | None = None
    """The latest year that a two-digit year can mean; by default the current year. It also dates a yearbook page that
    states no year."""

    water_year_start: Annotated[int, Field(ge=1, le=12)] | None = None
    """The month (1 to 12) in which the file's years begin. Needed for a table of water years and months, if the order
    of its rows does not show it."""

    water_year_named: Literal["first", "last"] | None = None
    """Whether a water year is named after the calendar year of its first month or of its last month."""

    timezone: str | None = None
    """The time zone, such as `Europe/Berlin`, for local times that follow daylight saving and are written without a UTC
    offset."""

    step: str | None = None
    """The time step of the record: a pandas frequency (`15min`, `h`, `D`, `MS`, `YS`), `dekad` or `half_month`.
    Detected if left out."""

    off_step: Literal["error", "drop", "mean", "plain_mean"] = "error"
    """What to do with rows whose times fall between the regular steps: stop with an error, drop them, or average the
    rows of each step. With `data.step`, `mean` sums rain and drops an unfinished last step, and `plain_mean` does
    neither."""

    duplicates: Literal["error", "first", "last", "mean"] = "error"
    """What to do with a time that occurs twice with different values."""

    station_column: str | None = None
    """The column that names each row's station, in a table that holds several stations one below another."""

    station: str | None = None
    """The one station to read from a folder or from a file that holds several."""

    basins: str | list[str] | None = None
    """The rivers to read from a folder, or from a table that holds several: a list of their names, or a text file with
    one on each line. By default all are read."""

    forcing: str | None = None
    """The weather to read from a CAMELS-US folder: `daymet` (the default), `maurer`, `nldas`, or the name of another
    folder in its `basin_mean_forcing`."""

    member: str | None = None
    """The one ensemble member to read from a table that holds a weather ensemble. By default forecasts use them all."""

    sheet: str | None = None
    """The sheet to read from a workbook, by name or by number (the first is 1). Needed if several sheets hold a table.
    """

    encoding: str | None = None
    """The encoding of a text file, such as `cp1250`. Detected if left out."""

    decimal: Literal["point", "comma"] | None = None
    """The decimal mark. Needed if numbers such as 1,234 could be read with either."""

    missing: tuple[str, ...] = ()
    """Numbers or words that mean a missing value, such as `[-1, gap]`, beyond those that are recognised anyway."""

    def constant_columns(self) -> list[str]:
        """The columns that are wanted even if they only describe the site."""
        return []

    def named_columns(self) -> list[str] | None:
        """The columns that are asked for by name, or None if every column is wanted."""
        return None

    @field_validator("missing", mode="before")
    @classmethod
    def _accept_one(cls, given: Any) -> Any:
        return [given] if isinstance(given, str | int | float) else given
