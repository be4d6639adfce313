"""The keys that settle doubts about a file. None is needed for a file that can be read in one way only."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from torchhydro.config.section import ConfigSection


class ReadOptions(ConfigSection):
    date_column: str | None = None
    """The column that holds the dates, where there are several or it is not recognised."""

    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year, for dates such as 01/02/2024 that fit more than one."""

    date_format: str | None = None
    """A strftime pattern such as `%Y-%j`, for dates in a spelling that is not recognised."""

    last_year: Annotated[int, Field(ge=1000, le=3000)] | None = None
    """Two-digit years end in this year or before it (this year if left out); a yearbook page with none, in it."""

    water_year_start: Annotated[int, Field(ge=1, le=12)] | None = None
    """The month in which the file's years start, where they stand beside months and the rows do not show it."""

    water_year_named: Literal["first", "last"] | None = None
    """Whether such a year is named for the calendar year of its first month or of its last."""

    timezone: str | None = None
    """A zone such as `Europe/Berlin`, for local times that change with daylight saving but carry no offset."""

    step: str | None = None
    """The time between rows, as a pandas frequency (`15min`, `h`, `D`, `MS`, `YS`), `dekad` or `half_month`."""

    off_step: Literal["error", "drop", "mean"] = "error"
    """What to do with rows that fall between steps: stop, leave them out, or average each step's rows."""

    duplicates: Literal["error", "first", "last", "mean"] = "error"
    """What to do with a time that occurs twice with different values."""

    station_column: str | None = None
    """In a long table, the column that names each row's station."""

    station: str | None = None
    """The one station to read from a folder or from a file that holds several."""

    member: str | None = None
    """The one member to read from a table that holds an ensemble. Forecasts use every member if left out."""

    sheet: str | None = None
    """The sheet of a workbook, by name or by number from 1, where several hold a table."""

    encoding: str | None = None
    """The encoding of a text file, such as `cp1250`. Detected if left out."""

    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, for numbers such as 1,234 that can be read in both ways."""

    missing: tuple[str, ...] = ()
    """Further numbers or words that stand for a missing value, such as `[-1, gap]`."""

    @field_validator("missing", mode="before")
    @classmethod
    def _accept_one(cls, given: Any) -> Any:
        return [given] if isinstance(given, str | int | float) else given
