"""Time `read_record` against `pandas.read_csv` with date parsing, on the same clean files.

Both use one core. Runs are interleaved and the least processor time of each is kept, so other work counts for little.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from torchhydro.config.reading import ReadOptions
from torchhydro.reading import read_record, read_rivers


def write(path: Path, rows: int, step: str, columns: list[str]) -> Path:
    values = np.random.default_rng(0).lognormal(3, 1, (rows, len(columns))).round(2)
    pd.DataFrame(values, pd.date_range("1990-01-01", periods=rows, freq=step, name="date"), columns).to_csv(path)
    return path


def with_pandas(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, index_col="date", parse_dates=["date"])


def compare(label: str, ours: Callable[[], object], theirs: Callable[[], object], repeats: int) -> float:
    best = [float("inf")] * 2
    for _ in range(repeats):
        for which, read in enumerate((ours, theirs)):
            start = time.process_time()
            read()
            best[which] = min(best[which], time.process_time() - start)
    print(f"{label}: torchhydro {best[0]:.3f} s, pandas {best[1]:.3f} s, ratio {best[0] / best[1]:.2f}")
    return best[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--files", type=int, default=60, help="rivers of 30 years in the folder")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def one_file(rows: int) -> float:
            path = write(folder / "record.csv", rows, "15min", ["flow"])
            pd.testing.assert_frame_equal(
                read_record(path), with_pandas(path), check_freq=False, check_index_type=False
            )
            return compare(f"{rows:,} rows", lambda: read_record(path), lambda: with_pandas(path), arguments.repeats)

        short, long = one_file(arguments.rows // 10), one_file(arguments.rows)
        print(f"ten times the rows take {long / short:.1f} times as long")
        (rivers := folder / "rivers").mkdir()
        files = [write(rivers / f"{n}.csv", 10_957, "D", ["flow", "precip", "temp"]) for n in range(arguments.files)]
        compare(
            f"a folder of {len(files)} rivers",
            lambda: read_rivers(rivers, ReadOptions()),
            lambda: [with_pandas(path) for path in files],
            arguments.repeats,
        )


if __name__ == "__main__":
    main()
