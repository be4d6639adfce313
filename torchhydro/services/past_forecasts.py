"""The weather forecasts that were issued for a river's basin in the past, as a table for `data.forecasts`."""

import pandas as pd

from torchhydro.config.data import DataConfig
from torchhydro.errors import TorchHydroError
from torchhydro.reading import Reading
from torchhydro.services import cache, open_meteo
from torchhydro.services.gauges import DAY, HOUR
from torchhydro.services.session import Session
from torchhydro.services.weather import COLUMNS, over_steps, record_clock, step_edges, weather_columns

_AVAILABLE_AFTER = 7 * HOUR
"""A global run appears four to six hours after the time that it starts from."""


def past_forecasts(reading: Reading, data: DataConfig) -> pd.DataFrame:
    """A run of ECMWF's model for each day of a record, from March 2024 on, at the record's step and on its clock.

    Returns:
        The columns `issued` (when the run could first be had), `time`, and the rain and temperature.
    """
    fetched, frame = reading.station.fetched, reading.frame
    if not (points := list(fetched.weather_points if fetched else [])):
        raise TorchHydroError("Past forecasts need the river's weather. Name a gauge or set data.location.")
    columns = weather_columns(reading, data, True)
    with Session() as session:
        clock = record_clock(session, reading, data, points)
        # The later of the day's two long runs, if it appears before the river's day ends.
        hour = 12 * HOUR if 12 * HOUR + _AVAILABLE_AFTER + clock <= DAY else 0 * HOUR
        first = max(open_meteo.FIRST_SINGLE_RUN, frame.index[0].normalize(), pd.Timestamp(data.since or "1900"))
        runs = _runs(session, points, pd.date_range(first + hour, min(session.now - _AVAILABLE_AFTER, frame.index[-1])))
    tables = []
    for run, hours in runs.dropna(subset=list(COLUMNS), how="all").groupby("run"):
        times = frame.index[frame.index.slice_indexer(run + clock, hours.index[-1] + clock)]
        if len(times):
            edges, table = (
                step_edges(times, clock),
                pd.DataFrame({"issued": run + _AVAILABLE_AFTER + clock, "time": times}),
            )
            for quantity, name in columns.items():
                plain = name.partition(" (")[0]
                table[f"{plain} ({COLUMNS[quantity][1]})"] = over_steps(hours[[quantity]], edges, quantity == "rain")[
                    :, 0
                ]
            tables.append(table.dropna().round(dict.fromkeys(table.columns[2:], 3)))
    if not tables:
        raise TorchHydroError(
            f"Open-Meteo has no past forecasts for this record. They begin on {open_meteo.FIRST_SINGLE_RUN:%Y-%m-%d}."
        )
    return pd.concat(tables, ignore_index=True)


def _runs(session: Session, points: open_meteo.Points, wanted: pd.DatetimeIndex) -> pd.DataFrame:
    """The hours of these runs, with a column `run`. A run that the service lacks is kept as a row without values."""
    key = f"open-meteo runs {points}"
    stored = cache.read_table(key)
    parts = [] if stored is None else [stored]
    missing = wanted if stored is None else wanted.difference(pd.DatetimeIndex(stored["run"].unique()))
    try:
        for number, run in enumerate(missing, 1):
            session.show(f"Fetching past forecasts from Open-Meteo: {number} of {len(missing)}")
            if (hours := open_meteo.single_run(session, points, run)) is not None:
                parts.append(hours.assign(run=run))
            elif run < session.now - 3 * DAY:
                parts.append(pd.DataFrame(index=[run], columns=list(COLUMNS), dtype=float).assign(run=run))
    finally:
        # Also after a quota or Ctrl-C, so that the same command carries on.
        if parts and len(missing):
            cache.save_table(session, key, pd.concat(parts), wanted[0])
    runs = pd.concat(parts) if parts else pd.DataFrame(columns=["run", *COLUMNS])
    return runs[runs["run"].isin(wanted)]
