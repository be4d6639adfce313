"""How often the checks of a morning's data warn of real records, and how many planted faults they find.

    python scripts/benchmark_checks.py FILE_OR_FOLDER ... [--test-dates CSV] [--mornings N] [--rivers N]

Records are daily, with `flow` and perhaps `precip` (mm) and `temp` (C), which are taken as known seven days ahead: a
CSV file per river, or Parquet with a `station` column. `--test-dates` has `river` and `test` columns; without it the
last quarter of each record is tried. Nothing is trained: the checks need only a summary of the earlier rows.
"""

import argparse
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from torchhydro.data.column_stats import ColumnStats, Quantity, wetness
from torchhydro.data.rivers import Fault
from torchhydro.data.scaling import Scaler
from torchhydro.operations.checks.faults import find_faults
from torchhydro.operations.checks.thin_records import thin_evidence

HORIZON, WINDOW = 7, 66
KINDS: dict[str, Quantity] = {"flow": "flow", "precip": "rain", "temp": "temperature"}
# The column, how many of its last values are spoilt (0 for all), and how.
FAULTS: dict[str, tuple[str, int, Callable[[np.ndarray], np.ndarray | float]]] = {
    "flow / 35.3, whole file": ("flow", 0, lambda x: x / 35.315),
    "flow x 35.3, whole file": ("flow", 0, lambda x: x * 35.315),
    "flow / 35.3, last 20 days": ("flow", 20, lambda x: x / 35.315),
    "flow x 35.3, last 20 days": ("flow", 20, lambda x: x * 35.315),
    "last flow 0": ("flow", 1, lambda x: 0.0),
    "last flow x 10": ("flow", 1, lambda x: 10 * x),
    "last flow x 100": ("flow", 1, lambda x: 100 * x),
    "flow x 10, two days ago": ("flow", 3, lambda x: x * [10, 1, 1]),
    "last flow 9999": ("flow", 1, lambda x: 9999.0),
    "flow stuck for 10 days": ("flow", 10, lambda x: x[0]),
    "flow + 1, last 20 days (a datum, for --stage)": ("flow", 20, lambda x: x + 1),
    "rain in inches": ("precip", 0, lambda x: x / 25.4),
    "temperature in Fahrenheit": ("temp", 0, lambda x: 1.8 * x + 32),
    "the same, forecast only": ("temp", HORIZON, lambda x: 1.8 * x + 32),
}


def records(paths: list[Path], every: int) -> Iterator[tuple[str, pd.DataFrame]]:
    for file in (file for path in paths for file in (sorted(path.iterdir()) if path.is_dir() else [path])):
        table = pd.read_parquet(file) if file.suffix == ".parquet" else pd.read_csv(file).assign(station=file.stem)
        for name, rows in islice(table.groupby("station", observed=True), 0, None, every):
            frame = rows.set_index(pd.to_datetime(rows["date"])).filter(list(KINDS)).astype(float).asfreq("D")
            yield str(name), frame.dropna(axis=1, how="all")


def checker(past: pd.DataFrame, against: str) -> Callable[[pd.DataFrame], list[Fault]]:
    kinds = {name: KINDS[name] for name in past}
    usual, scalers, units = {}, {}, {}
    if against == "summary":
        wet = wetness(past, kinds, 1)
        # Without its samples, which would give any change of unit away in a file that repeats their dates.
        learnt = {name: ColumnStats.learn(past[name], kind, 1, wet) for name, kind in kinds.items()}
        usual = {name: each.model_copy(update={"samples": {}}) for name, each in learnt.items() if each}
    elif against == "scalers":
        scalings = zip(KINDS, ("log", "sqrt", "standard"), strict=True)
        scalers = {name: Scaler.learn(kind, past[name].to_numpy()) for name, kind in scalings if name in past}  # type: ignore[arg-type]
    else:
        units = {"precip": "mm", "temp": "C"}

    def check(morning: pd.DataFrame) -> list[Fault]:
        origin = int(np.flatnonzero(morning["flow"].notna())[-1])
        faults = find_faults(morning, kinds, 1, WINDOW, usual, units, scalers)
        return [*faults, *thin_evidence(morning, origin, kinds, 1, usual.get("flow"))]

    return check


def morning_of(record: pd.DataFrame, origin: int, rows: int) -> pd.DataFrame:
    part = record.iloc[max(0, origin + 1 - rows) : origin + 1 + HORIZON]
    values = part.to_numpy(copy=True)
    values[min(rows, origin + 1) :, 0] = np.nan
    return pd.DataFrame(values, part.index, part.columns)


def spoilt(morning: pd.DataFrame, fault: str) -> pd.DataFrame:
    column, count, change = FAULTS[fault]
    values = morning[column].to_numpy(copy=True)
    rows = np.flatnonzero(~np.isnan(values))[-count:]
    values[rows] = change(values[rows])
    return morning.assign(**{column: values})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--test-dates", type=Path)
    parser.add_argument("--against", choices=["summary", "scalers", "past"], default="summary")
    parser.add_argument("--mornings", type=int, help="per river, at random (default: all)")
    parser.add_argument("--planted", type=int, default=5, help="mornings per river on which each fault is planted")
    parser.add_argument("--rivers", type=int, default=1, help="take every Nth river of a file")
    parser.add_argument("--rows", type=int, default=10**6, help="days in the morning's file (default: all)")
    parser.add_argument("--learnt", type=int, default=10**6, help="days that the model learnt from (default: all)")
    parser.add_argument("--verbose", action="store_true", help="print each river's first warning of a kind")
    parser.add_argument("--stage", action="store_true", help="turn flow into a stage, by a made-up rating")
    options = parser.parse_args()
    if options.stage:
        KINDS["flow"] = "stage"
    dates = pd.read_csv(options.test_dates, dtype=str).groupby("river")["test"].first() if options.test_dates else None
    random, found = np.random.default_rng(0), defaultdict(list)
    warned, floods, causes = {}, [], Counter[tuple[str | None, str]]()
    for name, record in records(options.paths, options.rivers):
        if options.stage:
            record["flow"] = (0.3 + (record["flow"] / record["flow"].mean()) ** 0.4).round(2)
        first = len(record) * 3 // 4 if dates is None else int(record.index.searchsorted(dates[name]))
        origins = first + np.flatnonzero(record["flow"].iloc[first:].notna())
        if len(origins) < 100 or record["flow"].iloc[:first].tail(options.learnt).count() < 30:
            continue
        check = checker(record.iloc[:first].tail(options.learnt), options.against)
        tried = random.permutation(origins)[: options.mornings]
        faults = [check(morning_of(record, origin, options.rows)) for origin in tried]
        warned[name] = [bool(each) for each in faults]
        causes.update((fault.column, fault.kind) for each in faults for fault in each)
        peak = origins[record["flow"].to_numpy()[origins].argmax()]
        near = origins[np.abs(origins - peak) <= 3]
        if in_flood := [fault for origin in near for fault in check(morning_of(record, origin, options.rows))]:
            floods.append(f"  {name}: {in_flood[0].message}")
        if options.verbose:
            for fault in {(fault.column, fault.kind): fault for each in faults for fault in each}.values():
                print(f"{name} ({np.mean(warned[name]):.1%}): {fault.message}")
        for origin in tried[: options.planted]:
            morning = morning_of(record, origin, options.rows)
            for label, (column, *_) in FAULTS.items():
                if column in record and not (bad := spoilt(morning, label)).equals(morning):
                    found[label].append(any(fault.column == column for fault in check(bad)))
    every = np.concatenate(list(warned.values()))
    worst = max(warned, key=lambda name: np.mean(warned[name]))
    print(f"{len(warned)} rivers: {every.sum()} of {len(every)} mornings draw a warning ({every.mean():.2%})")
    print(f"the most: {worst}, {np.mean(warned[worst]):.1%}; by cause: {dict(causes)}")
    print(f"largest floods with a warning within three days of the peak: {len(floods)}", *floods, sep="\n")
    for label, results in found.items():
        print(f"{np.mean(results):5.0%} found: {label}")


if __name__ == "__main__":
    main()
