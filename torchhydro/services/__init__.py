"""Gauges and weather from web services, as the same records that files give.

Nothing is contacted, and no client is imported, unless a source names a gauge or the config gives a location.
"""

from typing import Any

import pandas as pd

from torchhydro.config.data import DataConfig
from torchhydro.config.reading import ReadOptions
from torchhydro.reading import Reading, Source, read_rivers, read_with_ensemble
from torchhydro.reading.member_columns import with_member_columns_gathered
from torchhydro.reading.rivers import record_of, validated_options
from torchhydro.services.schemes import gauges_in, names_gauge

__all__ = ["names_gauge", "read_record", "read_source"]


def read_source(
    source: Any, data: DataConfig, step: str | None = None, *, takes_weather: bool = False, is_next: bool = False
) -> dict[str, Reading]:
    """Every river in `source`, by name.

    Args:
        source: Files, tables and gauges such as `usgs:01634000`: one, a list, or a mapping from the rivers' names.
        data: The config's `data` section.
        step: The step of the model that will use the records, if there is one.
        takes_weather: Fetch rain and temperature unless `data.inputs` is set. Otherwise it has to name them.
        is_next: The records are for the next forecast. An ensemble is then read whole, the agency's flood levels and
            forecast are fetched, and weather that cannot be fetched is a warning and not an error.
    """

    def read(given: Any) -> dict[str, Reading]:
        if not is_next:
            return read_rivers(given, data, step)
        readings = read_with_ensemble(given, data, step)
        return {name: with_member_columns_gathered(one, data) for name, one in readings.items()}

    if not data.location and not gauges_in([source, *(entry.name for entry in data.inputs or [])]):
        return read(source)

    from torchhydro.services.records import read_with_services

    return read_with_services(source, data, read, step, takes_weather, is_next)


def read_record(source: Source, **options: Any) -> pd.DataFrame:
    """Read a gauge record as it was downloaded or saved, or fetch one.

    Args:
        source: A path, a list of paths to join on time, a DataFrame, or a gauge such as `"usgs:01634000"`.
        options: The keys that settle doubts, without their `data.`, such as `date_order="dmy"`. With a gauge or a
            `location`, any key of `data` may be given, such as `target="stage"`, and the weather is fetched too.

    Returns:
        Float columns on a regular `DatetimeIndex`, with NaN where a value is missing. What was changed or assumed is
        logged, and kept in `attrs["notes"]`. The index carries no zone; `attrs["time_zone"]` names the file's clock.
    """
    if "location" in options or gauges_in(source):
        return record_of(read_source(source, validated_options(options, DataConfig), takes_weather=True))
    return record_of(read_rivers(source, validated_options(options, ReadOptions)))
