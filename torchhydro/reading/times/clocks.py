"""Times of day, time zones and clock changes."""

import re
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchhydro.errors import TorchHydroError
from torchhydro.reading.tables.table import RawTable, quoted, whole_numbers
from torchhydro.reading.times.steps import commonest

CLOCK_PATTERN = r"(?:\d{4}(?:\d\d)?|\d{1,2}(?:[:.h]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?|h)?)(?: ?[ap]\.?m\.?)?"
_CLOCK = (
    r"^(?P<hour>\d{1,2}?)(?:h|[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?P<fraction>[.,]\d+)?)?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?$"
)
# Hours ahead of UTC in standard time: the standard names, and those for daylight saving.
_ZONES = {
    -10: ("hst", "hdt"),
    -9: ("akst", "akdt"),
    -8: ("pst", "pdt"),
    -7: ("mst", "mdt"),
    -6: ("cst", "cdt"),
    -5: ("est", "edt"),
    -4: ("ast", "adt"),
    -3.5: ("nst", "ndt"),
    0: ("z utc gmt ut wet", "bst west"),
    1: ("cet mez", "cest mesz"),
    2: ("eet", "eest"),
    8: ("awst", ""),
    9: ("jst kst", ""),
    9.5: ("acst", "acdt"),
    10: ("aest", "aedt"),
    12: ("nzst", "nzdt"),
}
_OFFSETS = {
    name: (60.0 * (hours + saving), 60.0 * hours)
    for hours, both in _ZONES.items()
    for saving, names in enumerate(both)
    for name in names.split()
}
# Names that stand for one offset all year, and in one part of the world only.
_FIXED_ZONES = "mez|jst|kst|awst|acst|aest|nzst|est|mst|pst|akst|hst"
_OFFSET_TABLE = re.compile(r"(?im)^(?P<before>.*)\butc.offset.seconds\b.*\n(?P<values>.*\n?.*)")
_ZONE_LABEL = (
    r"tz|time ?zone|zeitzone|zeitbezug|fuseau horaire|utc[ _]offset|zeit\w* in|"
    r"(?:times|dates|time ?stamps)(?: (?:are|given|shown|reported|in))+"
)


def parse_clocks(text: pa.Array) -> np.ndarray:
    """Time since midnight: zero for an empty cell, NaT for one that is no time. 24:00 is the next midnight,
    unless every row has it: a daily value stamped with the end of its day belongs to that day."""
    coded = text.dictionary_encode()
    spellings = pc.utf8_lower(coded.dictionary)
    spellings = pc.replace_substring_regex(spellings, r"^[-:]*$", "0")
    parts = [part.fill_null("") for part in pc.extract_regex(spellings, _CLOCK).flatten()]
    hour, minute, second = whole_numbers(parts[0]), *(whole_numbers(part).clip(0) for part in parts[1:3])
    half = parts[4].to_numpy(zero_copy_only=False)
    valid = (hour >= 0) & (hour <= np.where(half == "", 24, 12)) & (minute < 60) & (second <= 60)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    second = second + pc.match_substring_regex(parts[3], "^.[5-9]").to_numpy(zero_copy_only=False)
    seconds = (hour * 3600 + minute * 60 + second).astype("timedelta64[s]")
    if len(text) > 1 and (seconds == np.timedelta64(1, "D")).all():
        seconds *= 0
    return np.where(valid, seconds, np.timedelta64("NaT", "s"))[coded.indices.to_numpy()]


def _offset(zone: str) -> tuple[float, float] | None:
    if numeric := re.fullmatch(r"(?:utc|gmt)? ?([+-]?)([01]?\d)(?::?([0-5]\d))?(?::00)?", zone):
        minutes = (int(numeric[2]) * 60.0 + int(numeric[3] or 0)) * (-1 if numeric[1] == "-" else 1)
        return minutes, minutes
    return _OFFSETS.get(zone)


def zone_offsets(table: RawTable, zones: pa.Array) -> np.ndarray | None:
    """Each row's minutes ahead of UTC, and its zone's in standard time; None if the cells do not say."""
    coded = pc.utf8_trim(pc.utf8_lower(zones), "() ").dictionary_encode()
    names, codes = coded.dictionary.to_pylist(), coded.indices.to_numpy()
    offsets = [_offset(name) for name in names]
    if None not in offsets:
        return np.array(offsets)[codes]
    if len(names) == 1 and not re.search(r"\d", names[0]):
        return None
    unknown = offsets.index(None)
    raise table.error(
        np.argmax(codes == unknown),
        f"the time zone is {quoted(names[unknown].upper()) if names[unknown] else 'missing'}, which cannot be set "
        "beside those of the other rows. Give every row an offset such as +01:00, or none.",
    )


def to_standard_time(
    table: RawTable, wall: np.ndarray, offsets: np.ndarray | None, zone: str | None
) -> tuple[np.ndarray, pd.Timedelta | None]:
    """Times on a clock that never changes, and its offset from UTC if that is known."""
    local = named_zone(zone) if zone else None
    if (local is None or offsets is None) and (days := _as_days(table, wall, offsets, local)) is not None:
        return days, None
    if offsets is None and local is None:
        return wall, None
    utc = _localise(table, wall, local) if offsets is None else wall - offsets[:, 0].astype("timedelta64[m]")
    if local is not None:
        aware = pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(local)
        if is_daily(there := aware.tz_localize(None).to_numpy()):
            return there, None
        latest = aware.max()
        standard = pd.Timedelta(latest.utcoffset() - latest.dst())
    elif offsets is not None:
        standard = pd.Timedelta(minutes=offsets[:, 1].min())
    times = utc + standard.to_numpy().astype("timedelta64[s]")
    if (times != wall).any():
        table.notes.append(f"Times were put on standard time, {offset_name(standard)}, which has no clock changes.")
    return times, standard


def _as_days(
    table: RawTable, wall: np.ndarray, offsets: np.ndarray | None, local: ZoneInfo | None
) -> np.ndarray | None:
    """Rows a day or more apart, on their own dates; None for any others, and for plain dates."""
    if offsets is None and local is None and not _could_be_evenings(wall):
        return None
    if not is_daily(wall):
        return None
    if local is not None:  # stamps in UTC that do not say so
        there = pd.DatetimeIndex(wall).tz_localize("UTC").tz_convert(local).tz_localize(None)
        if wall[0] == there[0] or not there.is_normalized:
            return wall
        table.notes.append(f"The times are midnights in {local}, written in UTC; each value has its date there.")
        return there.to_numpy()
    ahead = _midnight_ahead(wall, in_utc=offsets is not None and not offsets.any())
    if ahead is None:
        return wall
    if ahead >= 720 and np.ptp(wall - wall.astype("datetime64[D]")) == np.timedelta64(0):
        table.notes.append(
            "The times were taken for middays, and keep their dates. If they are midnights in the Pacific, name the "
            "zone, as in data.timezone=Pacific/Auckland."
        )
        return wall
    days = (wall + np.timedelta64(ahead + 120, "m")).astype("datetime64[D]").astype(wall.dtype)
    row = np.argmax(days > wall)
    table.notes.append(
        f"The times were taken for local midnights in {offset_name(pd.Timedelta(minutes=ahead))}, so "
        f"{pd.Timestamp(wall[row]):%Y-%m-%d %H:%M} stands for {days[row].astype('datetime64[D]')}. If they are not, "
        "name the gauge's zone with data.timezone; data.timezone=UTC keeps the dates as written."
    )
    return days


def _could_be_evenings(wall: np.ndarray) -> bool:
    """A quick look, which spares most files the sorting."""
    sample = wall[:: max(len(wall) // 50, 1)]
    return bool((sample > sample.astype("datetime64[D]")).any()) and is_daily(wall[:50])


def _midnight_ahead(wall: np.ndarray, in_utc: bool) -> int | None:
    """Minutes ahead of the stamps, of a zone to their east in which they are midnights.

    To the west a midnight keeps its date. Stamps not known to be in UTC must show the zone's clock changes.
    """
    wall = np.sort(wall)
    ahead = -(wall - wall.astype("datetime64[D]")) / np.timedelta64(1, "m") % 1440
    usual = commonest(ahead)
    standard = usual - 60 if np.sum(ahead == usual - 60) > np.sum(ahead == usual + 60) else usual
    fitting = np.isin(ahead, [standard, standard + 60])
    if fitting.mean() < 0.95 or standard not in (*range(0, 781, 60), 210, 270, 330, 345, 390, 570, 630):
        return None
    wall, summer = wall[fitting], ahead[fitting] > standard
    changes = np.flatnonzero(np.diff(summer))
    if not len(changes):
        return standard if in_utc and standard else None
    if (np.diff(wall[changes]) < np.timedelta64(20, "D")).any() or (standard > 180 and not in_utc):
        return None
    # With a northern summer, 11:00 to 15:00 UTC is a European noon or an American morning.
    at = changes[np.argmin(wall[changes + 1] - wall[changes])] + 1
    northern = summer[at] == (pd.Timestamp(wall[at]).month <= 6)
    return None if northern and standard >= 540 else standard


def stated_zone(names: list[str], preamble: str) -> float | None:
    """Minutes ahead of UTC, as in the column 'Time (UTC)', the line 'Time zone: UTC+1' or `utc_offset_seconds`."""
    zone = rf"((?:utc|gmt)(?: ?[+-]\d\d?(?::?\d\d)?)?|{_FIXED_ZONES})(?![a-z\d/+-])"
    found = re.search(rf"(?<![a-z]){zone}", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", " ".join(names)).lower())
    if not found and (seconds := offset_in_seconds(preamble)) is not None:
        return seconds / 60
    found = found or re.search(rf"\b(?:{_ZONE_LABEL})\W{{0,4}}{zone}", preamble.lower())
    found = found or re.search(rf"\b(?:{_ZONE_LABEL})[ :=]+([+-]\d\d?(?::?\d\d)?)(?![\d.])", preamble.lower())
    offsets = _offset(found[1]) if found else None
    return offsets[0] if offsets else None


def offset_in_seconds(preamble: str) -> int | None:
    """Open-Meteo's offset from UTC, which stands in a small table about the place, above the weather."""
    if "seconds" not in preamble.lower() or not (found := _OFFSET_TABLE.search(preamble)):
        return None
    # A spreadsheet may have saved it as 32,400 or 32400.0, and a blank cell moves it from under its name.
    cells = re.sub(r"(?<=\s)(-?\d\d?)[^\w\n](\d00)\b", r"\1\2", f" {found['values']}").split()
    under_its_name = cells[len(found["before"].split()) :][:1]
    before_the_zone = [cell for cell, following in pairwise(cells) if following[0].isalpha()]
    for cell in under_its_name + before_the_zone:
        if (whole := re.fullmatch(r"(-?\d{1,5})([.,]0)?", cell)) and int(whole[1]) % 900 == 0:
            return int(whole[1])
    return None


def offsets_of_named_zone(wall: np.ndarray, preamble: str) -> np.ndarray | None:
    """Each row's offsets, as `zone_offsets` gives them, from a line such as 'Time zone: Europe/Berlin'.

    None for daily rows, and for rows that do not follow that zone's clock changes.
    """
    found = re.search(rf"(?i:\b(?:{_ZONE_LABEL}))\W{{0,4}}([A-Z][a-z]+(?:/[A-Z][\w-]+)+)", preamble)
    if not found or is_daily(wall):
        return None
    index = pd.DatetimeIndex(wall)
    try:
        aware = index.tz_localize(ZoneInfo(found[1]), ambiguous="infer")
    except Exception:  # an unknown zone, or a time that does not exist in it; each pandas has its own error for that
        return None
    minutes = (wall - aware.tz_convert(None).to_numpy()) / np.timedelta64(1, "m")
    standard = (aware[-1].utcoffset() - aware[-1].dst()).total_seconds() / 60
    return np.column_stack([minutes, np.full(len(wall), standard)])


def offset_name(offset: pd.Timedelta) -> str:
    """Such as 'UTC+01:00'."""
    hours, minutes = divmod(round(abs(offset.total_seconds()) / 60), 60)
    return f"UTC{'-' if offset < pd.Timedelta(0) else '+'}{hours:02}:{minutes:02}"


def is_daily(wall: np.ndarray) -> bool:
    """Rows a day or more apart stand for days, whatever the clock says."""
    gaps = np.diff(np.sort(wall))
    gaps = gaps[gaps > np.timedelta64(0)]
    return bool(gaps.min() >= np.timedelta64(23, "h") if len(gaps) else wall[0] == wall[0].astype("datetime64[D]"))


def named_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise TorchHydroError(f"data.timezone={name} is not known. Use a name such as Europe/Berlin or UTC.") from None


def _localise(table: RawTable, wall: np.ndarray, zone: ZoneInfo | None) -> np.ndarray:
    index = pd.DatetimeIndex(wall)
    # Of the two rows that share a time when the clocks go back, the earlier is in summer time.
    summer = ~index.duplicated("first" if wall[0] <= wall[-1] else "last")
    aware = index.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    if aware.hasnans:
        row = np.argmax(aware.isna())
        raise table.error(
            row, f"{index[row]} does not exist in {zone}, so the file does not follow its clocks. Remove data.timezone."
        )
    return aware.tz_convert(None).to_numpy()
