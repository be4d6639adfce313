"""What has been fetched, kept on disk so that a service is asked only for what is new.

A damaged entry counts as missing, and a folder that cannot be written costs only the saving.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
from platformdirs import user_cache_path

from torchhydro.errors import TorchHydroError
from torchhydro.services.session import MIRROR_VARIABLE, ServiceError, Session
from torchhydro.utils.folders import atomic_file

CACHE_VARIABLE = "TORCHHYDRO_CACHE"
FRESH = pd.Timedelta(minutes=10)
"""Nothing is asked for twice within this time."""
RENEW_AFTER = pd.Timedelta(days=30)
NEVER = pd.Timedelta.max


def cache_folder() -> Path:
    chosen = os.environ.get(CACHE_VARIABLE)
    return Path(chosen).expanduser() if chosen else user_cache_path("torchhydro", appauthor=False)


def _path(key: str, suffix: str) -> Path:
    digest = hashlib.sha256(f"{os.environ.get(MIRROR_VARIABLE, '')} {key}".encode()).hexdigest()[:12]
    return cache_folder() / f"{re.sub(r'[^A-Za-z0-9]+', '-', key)[:60]}-{digest}{suffix}"


def _save(session: Session, path: Path, content: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(path) as draft:
            draft.write_bytes(content)
    except (OSError, TorchHydroError):
        session.notes.append(
            f"The cache, {path.parent}, cannot be written, so the whole record is fetched each time. Name another "
            f"folder in the environment variable {CACHE_VARIABLE}."
        )


def age(session: Session, fetched: str) -> pd.Timedelta:
    """How long ago something was fetched. A clock that was put back must not keep it fresh."""
    return abs(session.now - pd.Timestamp(fetched))


def remembered(session: Session, key: str, fetch: Callable[[], Any], lasts: pd.Timedelta = RENEW_AFTER) -> Any:
    """What `fetch` returns, which must fit in JSON.

    It is fetched again once it is older than `lasts`. Something that seldom changes, such as a station's name, may
    wait a few more visits for its turn, and is kept if the service fails.
    """
    path, stored = _path(key, ".json"), None
    with suppress(OSError, ValueError, KeyError, TypeError):
        entry = json.loads(path.read_bytes())
        stored = age(session, entry["fetched"]), entry["value"]
    can_wait = lasts > FRESH
    if stored and (stored[0] < lasts or (can_wait and not session.may_renew())):
        return stored[1]
    try:
        value = fetch()
    except ServiceError:
        if stored and can_wait:
            return stored[1]
        raise
    _save(session, path, json.dumps({"fetched": session.now.isoformat(), "value": value}).encode())
    return value


def read_table(key: str) -> pd.DataFrame | None:
    """The table saved under `key`. Its `attrs` say from when it was asked for (`start`), and when (`fetched`)."""
    with suppress(OSError, ValueError):
        table = pd.read_parquet(_path(key, ".parquet"))
        if {"start", "fetched"} <= table.attrs.keys():
            return table
    return None


def save_table(session: Session, key: str, table: pd.DataFrame, start: pd.Timestamp, fetched: Any = None) -> None:
    table.attrs = {"start": start.isoformat(), "fetched": fetched or session.now.isoformat()}
    _save(session, _path(key, ".parquet"), table.to_parquet())


def joined(*tables: pd.DataFrame) -> pd.DataFrame:
    """In order of time. Where several have a time, the last of them counts."""
    table = pd.concat([table for table in tables if len(table)] or tables[:1])
    return table[~table.index.duplicated(keep="last")].sort_index()


def kept_up_to_date(
    session: Session,
    key: str,
    start: pd.Timestamp,
    fetch: Callable[[pd.Timestamp, pd.Timestamp], pd.DataFrame],
    revised_within: pd.Timedelta,
) -> pd.DataFrame:
    """A gauge's rows from `start` on, of which only the new and the provisional are fetched.

    Args:
        session: This visit.
        key: Names the series.
        start: The earliest time wanted.
        fetch: Gives the rows between two times, indexed by time, with a column `final`.
        revised_within: A provisional row that is older than this is not asked for again.
    """
    end, stored = session.now + pd.Timedelta(days=1), read_table(key)
    if stored is None or pd.Timestamp(stored.attrs["fetched"]) < start:
        save_table(session, key, rows := joined(fetch(start, end)), start)
        return rows.loc[start:]
    first, fetched, rows = pd.Timestamp(stored.attrs["start"]), stored.attrs["fetched"], stored
    if start < first:
        rows = joined(fetch(start, first), rows)
    if age(session, fetched) >= FRESH:
        final = rows.index[rows["final"]]
        revisable = max(final[-1] if len(final) else first, session.now - revised_within)
        again = max(min(revisable, rows.index[-1] if len(rows) else first), start).normalize()
        # A provisional value may have been withdrawn, but an empty reply is more likely the service's fault.
        if len(latest := joined(fetch(again, end)).loc[again:]):
            rows = joined(rows[rows.index < again], latest)
        # Rows between the old ones and a later start were not asked for.
        first, fetched = first if len(stored) and stored.index[-1] >= start else start, None
    if fetched is None or start < first:
        save_table(session, key, rows, min(start, first), fetched)
    return rows.loc[start:]
