"""Hourly rain and temperature from Open-Meteo, averaged over a few points.

All is asked for by the hour and in GMT. The service's own daily sums follow the offset that a zone has at the moment of
asking, so they differ between summer and winter. Its "historical forecast" is never used: that joins the first hours of
each run, and so knows more than any forecast did.
"""

import logging
import os
import time
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.reading.sources.replies import open_meteo_frame
from torchhydro.services import cache
from torchhydro.services import session as sessions
from torchhydro.services.base import expecting_layout, spans
from torchhydro.services.session import ServiceError, Session, address, failure

log = logging.getLogger("torchhydro")

Points = list[tuple[float, float]]

NAME = "Open-Meteo"
CREDIT = "Weather: Open-Meteo.com (CC BY 4.0), with ERA5 from Copernicus"
KEY_VARIABLE = "OPEN_METEO_API_KEY"
VARIABLES = {"rain": "precipitation", "temperature": "temperature_2m"}
"""In mm, over the hour before its stamp, and in degrees C."""
DAYS_AHEAD = 16
FIRST_SINGLE_RUN = pd.Timestamp("2024-03-14")

_DAY = pd.Timedelta(days=1)
_ARCHIVE_STARTS, _ARCHIVE_LAG = pd.Timestamp("1940-01-01"), pd.Timedelta(days=6)
# The forecast service has 92 days of the past, and less than that for some models.
_LONGEST_BRIDGE = pd.Timedelta(days=55)
_DAYS_A_REQUEST = 5 * 365
_CALLS_A_MINUTE = 550
_OVER_QUOTA = f"What was fetched is kept. Fewer years (data.since) or a paid key in {KEY_VARIABLE} would help."
_spent: list[tuple[float, float]] = []
"""When each of this process's requests was made, and how many calls it counts as."""


def weather(session: Session, points: Points, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    """The columns `rain` and `temperature` for each hour of UTC from `start` to `end`, as far as there are any.

    It is the ERA5 reanalysis as far as the cache has that, then the forecast service's latest days, then its forecast.
    """
    last_archived = session.now.normalize() - _ARCHIVE_LAG
    start = max(start.normalize(), _ARCHIVE_STARTS)
    past = _archive(session, points, min(start, last_archived), min(end.normalize(), last_archived))
    if end <= last_archived:
        return past
    past_days = min((session.now - past.index[-1]).days + 2, 92)
    query = {"past_days": past_days, "forecast_days": DAYS_AHEAD}
    latest = _latest(session, "api", "forecast", points, query, past_days + DAYS_AHEAD, 1)
    return cache.joined(latest, past)


def ensemble(session: Session, points: Points) -> dict[str, pd.DataFrame]:
    """ECMWF's 51 members for 15 days: `(hour, member)`, for `rain` and for `temperature`."""
    query = {"models": "ecmwf_ifs025_ensemble", "forecast_days": 15}
    members = _latest(session, "ensemble-api", "ensemble", points, query, 15, 51)
    return {name: members.loc[:, members.columns.str.startswith(name)] for name in VARIABLES}


def single_run(session: Session, points: Points, run: pd.Timestamp) -> pd.DataFrame | None:
    """The ten days of ECMWF's forecast that started at `run`, as it was issued. None if the service lacks that run."""
    query = {"models": "ecmwf_ifs", "run": f"{run:%Y-%m-%dT%H:%M}", "forecast_days": 10}
    try:
        hours = _ask(session, "single-runs-api", "forecast", points, query, 10, 1)
    except ServiceError as error:
        if error.status == 400 and "run is not available" in str(error):
            return None
        raise
    return hours if len(hours) else None


def _archive(session: Session, points: Points, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    """Saved piece by piece, so that what was fetched before a quota ran out is not asked for again."""
    key = f"open-meteo archive {points}"
    stored = cache.read_table(key)
    hours, first = (stored, pd.Timestamp(stored.attrs["start"])) if stored is not None else (None, end + _DAY)

    def add(since: pd.Timestamp, until: pd.Timestamp) -> pd.DataFrame:
        session.show(f"Fetching the weather from Open-Meteo: {since:%Y-%m-%d} to {until:%Y-%m-%d}")
        query = {"models": "era5", "start_date": f"{since:%Y-%m-%d}", "end_date": f"{until:%Y-%m-%d}"}
        piece = _with_values(_ask(session, "archive-api", "archive", points, query, (until - since).days + 1, 1))
        whole = piece if hours is None else cache.joined(hours, piece)
        cache.save_table(session, key, whole, min(first, since))
        return whole

    for since, until in reversed(spans(start, first, _DAYS_A_REQUEST)) if start < first else []:
        hours, first = add(since, until - _DAY), since
    assert hours is not None
    behind, is_for_today = end - hours.index[-1].normalize(), end >= session.now.normalize() - _ARCHIVE_LAG
    is_needed = behind > _LONGEST_BRIDGE if is_for_today else behind >= _DAY
    if is_needed or (behind > cache.RENEW_AFTER and session.may_renew()):
        with nullcontext() if is_needed else suppress(ServiceError):
            for since, until in spans(hours.index[-1].normalize(), end, _DAYS_A_REQUEST):
                hours = add(since, until)
    return hours


def _latest(
    session: Session, host: str, path: str, points: Points, query: dict[str, Any], days: int, members: int
) -> pd.DataFrame:
    key = f"open-meteo {path} {points}"
    hours = cache.read_table(key)
    if hours is None or cache.age(session, hours.attrs["fetched"]) >= cache.FRESH:
        session.show(f"Fetching the weather {path} from Open-Meteo")
        hours = _with_values(_ask(session, host, path, points, query, days, members))
        cache.save_table(session, key, hours, hours.index[0])
    return hours


def _with_values(hours: pd.DataFrame) -> pd.DataFrame:
    """For dates that it does not have, the service gives nulls and no error."""
    if hours.empty:
        raise ServiceError(f"{NAME} gave no values for this place and time. Try again later, or check data.location.")
    return hours


def _ask(
    session: Session, host: str, path: str, points: Points, query: dict[str, Any], days: int, members: int
) -> pd.DataFrame:
    """The hours that have values, averaged over the points, with `VARIABLES`' names in place of the service's."""
    latitudes, longitudes = (",".join(f"{degrees:g}" for degrees in column) for column in zip(*points, strict=True))
    query = query | {"latitude": latitudes, "longitude": longitudes, "hourly": ",".join(VARIABLES.values())}
    if key := os.environ.get(KEY_VARIABLE, "").strip():
        host, query = f"customer-{host}", query | {"apikey": key}
    else:
        cache.remembered(session, "open-meteo terms", _say_terms, cache.NEVER)
        _keep_to_limit(session, len(points) * max(1.0, len(VARIABLES) * members / 10 * max(1.0, days / 14)))
    reply = session.get_json(
        NAME, address(f"{host}.open-meteo.com/v1/{path}"), query | {"timezone": "GMT"}, _OVER_QUOTA
    )
    with expecting_layout(NAME):
        if isinstance(reply, dict) and reply.get("error"):  # it has been seen to refuse with status 200
            reason = str(reply.get("reason")).replace(key or "\0", "***")
            raise failure(NAME, 429 if "limit" in reason else 400, reason, _OVER_QUOTA)
        hours = open_meteo_frame(reply, "hourly").round(4)
        hours = hours[hours[list(VARIABLES.values())].notna().any(axis=1)]
    for ours, theirs in VARIABLES.items():
        hours.columns = hours.columns.str.replace(theirs, ours)
    return hours.astype(np.float64)


def _say_terms() -> bool:
    log.warning(
        "The weather comes from Open-Meteo, whose free service is for non-commercial use only. "
        "With a paid plan, put its key in the environment variable %s. To do without it, set data.weather=none.",
        KEY_VARIABLE,
    )
    return True


def _keep_to_limit(session: Session, calls: float) -> None:
    """The free service allows 600 calls a minute, and counts a long or wide request as many."""
    _spent[:] = [(when, spent) for when, spent in _spent if when > time.monotonic() - 60]
    while _spent and sum(spent for _, spent in _spent) + calls > _CALLS_A_MINUTE:
        seconds = max(0.0, _spent.pop(0)[0] + 60 - time.monotonic())
        session.show(f"Waiting {seconds:.0f} s, to keep to Open-Meteo's limit")
        sessions.wait(seconds)
    _spent.append((time.monotonic(), calls))
