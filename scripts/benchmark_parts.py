"""Each layer and head with its own defaults, beside Haar + MLP: next-day skill with past weather. Prints Markdown.

RIVERS are folders or long tables of daily flow, precip and temp. Every model is trained from nothing.
"""

import argparse
import logging
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from benchmark_pretrained import River, read
from benchmark_rivers import header, row
from scoring import cached_forecasts

from torchhydro import Forecaster

BASELINE = "Haar + MLP"
PARTS: dict[str, dict[str, Any]] = {
    BASELINE: {},
    "learnable_wavelet": {"model.layers": ["learnable_wavelet"]},
    "lstm": {"model.head": "lstm"},
    "ssa": {"model.layers": ["ssa"]},
    "learnable_ssa": {"model.layers": ["learnable_ssa"]},
    "svr": {"model.head": "svr"},
    "linear": {"model.head": "linear"},
    "another seed": {"seed": 1},
}


def hindcast(river: River, part: str) -> pd.DataFrame:
    record, settings = river.given("past weather")
    settings |= {"horizon": 1, "pretrained": False, "split.validation": river.validation, "split.test": river.test}
    return Forecaster(None, settings | PARTS[part]).fit(record).hindcast(record)


def skills(river: River, parts: list[str], cache: Path) -> pd.Series:
    """On the days that every part forecasts."""
    file = f"{river.name}.parquet"
    tables = [cached_forecasts(cache / part / file, partial(hindcast, river, part)) for part in parts]
    columns = (table.set_index("origin")["predicted"].rename(part) for part, table in zip(parts, tables, strict=True))
    flow = river.record["flow"]
    errors = pd.concat([*columns, flow.rename("persistence")], axis=1, sort=True).sub(flow.shift(-1), axis=0).dropna()
    squares = (errors**2).sum()
    return 1 - squares[parts] / squares["persistence"]


def report(table: pd.DataFrame) -> None:
    header("part", "mean skill", "difference", "its standard error", "median difference", "rivers better")
    for part, skill in table.items():
        gain = skill - table[BASELINE]
        differences = f"{gain.mean():+.3f}", f"{gain.sem():.3f}", f"{gain.median():+.3f}"
        row(str(part), f"{skill.mean():.3f}", *differences, f"{(gain > 0).sum()} of {len(gain)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rivers", nargs="+", type=Path, metavar="RIVERS")
    parser.add_argument("--splits", type=Path, help="a CSV of river and test, its first test date")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--cache", type=Path, help="keeps each river's and part's forecasts, so that a run can resume")
    options = parser.parse_args()
    torch.set_num_threads(1)
    logging.getLogger("torchhydro").setLevel(logging.ERROR)
    chosen = list(dict.fromkeys([BASELINE, *options.parts]))
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.cache or Path(scratch)
        report(pd.DataFrame([skills(river, chosen, folder) for river in read(options.rivers, options.splits)]))
