"""Fetch a known gauge from each real service, with its weather, and check that the values are plausible.

    make test-live

This is the only part of the project's checks that uses the internet. It makes about 35 small requests, with a cache of
its own. The exit code is 1 if any check fails.
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import pandas as pd

from torchhydro.config.data import DataConfig
from torchhydro.errors import TorchHydroError
from torchhydro.reading import Reading
from torchhydro.services import read_source
from torchhydro.services.past_forecasts import past_forecasts

# The Shenandoah's North Fork, the Tamar and the Loire, with bounds on their median flow that catch a wrong unit.
FLOWS = {"usgs:01634000": (20, 5000), "ea:47115": (0.2, 100), "hubeau:K447001001": (10, 3000)}


def problems(reading: Reading, lowest: float, highest: float, today: pd.Timestamp) -> Iterator[str]:
    """What is implausible in a record whose target's median should lie between two bounds."""
    frame, fetched = reading.frame, reading.station.fetched
    yield from (message for _, message in (fetched.warnings if fetched else []))
    yield from (note for note in reading.notes if "could not be" in note or "may be missing" in note)
    if not lowest < (median := frame.iloc[:, 0].median()) < highest:
        yield f"The median, {median:g}, is not between {lowest} and {highest}."
    if "precip" in frame:
        weather = frame.loc[: today + pd.Timedelta(days=10), ["precip", "temp"]]
        if weather.isna().any().any() or weather.index[-1] < today + pd.Timedelta(days=10):
            yield "The weather has gaps, or does not reach ten days ahead."
        if not (0 < weather["precip"].mean() < 20 and -15 < weather["temp"].mean() < 35):
            yield f"The mean weather is odd: {weather.mean().round(1).to_dict()}."


def check(source: str, bounds: tuple[float, float], days: int, **keys: Any) -> bool:
    today = pd.Timestamp.now().normalize()
    data = DataConfig(since=f"{today - pd.Timedelta(days=days):%Y-%m-%d}", **keys)
    try:
        [reading] = read_source(source, data, takes_weather=True, is_next=True).values()
        found = list(problems(reading, *bounds, today))
        if data.weather == "ensemble":
            found += [] if reading.ensemble and reading.ensemble.size == 51 else ["The ensemble lacks members."]
            found += [] if len(past_forecasts(reading, data)) else ["There are no past forecasts."]
        said = [*reading.notes, f"Flood levels: {reading.station.levels or 'none'}."]
    except TorchHydroError as error:
        found, said = [str(error)], []
    print(f"{'FAILED' if found else 'ok'}: {source} {keys or ''}", *found, *said, sep="\n    ")
    return not found


def main() -> int:
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHHYDRO_CACHE"] = cache
        passed = [check(source, bounds, 120) for source, bounds in FLOWS.items()]
        passed += [check(source, (-3, 20), 10, target="stage", step="h", weather="none") for source in FLOWS]
        passed.append(check("ea:47115", FLOWS["ea:47115"], 4, weather="ensemble"))
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
