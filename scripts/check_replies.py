"""Parse a folder of replies that were recorded from the data services, and say what each one gave.

    python scripts/check_replies.py FOLDER

It contacts nothing. A reply goes through the code that would get it from its service, and then, if it holds a series,
through the reader of saved files. The exit code is 1 if any reply fails.
"""

import json
import sys
from pathlib import Path
from typing import Any

from torchhydro.config.data import DataConfig
from torchhydro.errors import TorchHydroError
from torchhydro.reading.sources.replies import gauge_rows
from torchhydro.services import environment_agency, nldi, nwps, read_source, usgs


def describe_metadata(reply: Any) -> str | None:
    """What a reply that is no saved series gives. None for any other."""
    if not isinstance(reply, dict):
        return "not used: a list of series" if isinstance(reply[0], list) else None
    if "combined-metadata" in reply:  # the replies of several collections, by name
        rows = {name: len(gauge_rows(reply[name], name)[1].dropna()) for name in ("daily", "continuous")}
        features = reply["combined-metadata"]["features"]
        found = [one["properties"] | {"geometry": one["geometry"]["coordinates"]} for one in features]
        return f"rows {rows}; {usgs.gauge_in('', [one | {'combined_meta_id': one['id']} for one in found])!r}"
    if "flood" in reply:
        return f"flood levels {nwps.levels_in(reply)}"
    first = (reply.get("items") or reply.get("features") or [{}])[0]
    if "notation" in first:
        return ", ".join(series.id for series in environment_agency.series_in(reply["items"], []))
    if (first.get("geometry") or {}).get("type") == "Polygon":
        return f"weather at {nldi.points_within(reply)}"
    return "not used: sites upstream" if "navigation" in first.get("properties", {}) else None


def describe_series(path: Path) -> str:
    try:
        rivers = read_source(path, DataConfig(), "D", is_next=True)
    except TorchHydroError as error:
        if "holds no values" not in str(error):
            raise
        return "empty, and refused as such"
    return "; ".join(
        f"{len(one.frame)} rows from {one.frame.index[0]}, first {one.frame.iloc[0, 0]:g} "
        f"{one.units.get(one.frame.columns[0], '')} of {one.frame.columns[0]}"
        + (f", {one.ensemble.size} members" if one.ensemble else "")
        for one in rivers.values()
    )


def main(folder: Path) -> int:
    failures = 0
    for path in sorted(path for path in folder.iterdir() if path.suffix in (".json", ".xml", ".csv")):
        try:
            metadata = describe_metadata(json.loads(path.read_bytes())) if path.suffix == ".json" else None
            print(f"ok      {path.name}: {metadata or describe_series(path)}")
        except (ValueError, LookupError, TypeError) as error:
            failures += 1
            print(f"FAILED  {path.name}: {error}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])) if len(sys.argv) == 2 else __doc__)
