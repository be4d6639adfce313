"""The records that come with the package. `bundle/CREDITS.md` gives their sources."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.reading import Reading, read_record, read_rivers

BUNDLE = Path(__file__).parent / "bundle"
# Each column's unit. The first column is the target, and the others are its inputs.
EXAMPLES = {
    "shenandoah": {"strasburg": "ft3/s", "cootes_store": "ft3/s"},
    "johns_creek": {"flow": "m3/s"},
    "fulda": {"flow": "m3/s", "precip": "mm", "temp": "°C"},
    "iowa": {"flow": "m3/s", "precip": "mm"},
}


def example_record(name: str = "shenandoah") -> pd.DataFrame:
    """A bundled record, to try things on. A config names the same ones with `data.example`.

    Args:
        name: `shenandoah` (flow at `strasburg` and, upstream, `cootes_store`, 2008 to 2017), `johns_creek` (`flow`,
            1926 to 2019), `fulda` (`flow`, `precip` and `temp`, 1979 to 1988) or `iowa` (`flow` and `precip` for one
            year). The last is hourly, and the others are daily.

    Returns:
        The record as `read_record` gives one, with its units in `attrs["units"]`.
    """
    if name not in EXAMPLES:
        raise TorchHydroError(f"There is no bundled record '{name}'. {did_you_mean(str(name), EXAMPLES)}")
    record = read_record(BUNDLE / f"{name}.csv")
    record.attrs["units"] = dict(EXAMPLES[name])
    return record


def read_example(name: str, options: ReadOptions, step: str | None) -> dict[str, Reading]:
    readings = read_rivers(BUNDLE / f"{name}.csv", options, step)
    return {river: replace(reading, units=dict(EXAMPLES[name])) for river, reading in readings.items()}
