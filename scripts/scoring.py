"""What the accuracy benchmarks share: a record to forecast, torchhydro's forecasts of it, and their scores.

A table of forecasts has a row per `origin` and `lead`, with `predicted` and the 90% range `q05` to `q95`.
"""

import argparse
import sys
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from scipy import stats

from torchhydro import Forecaster
from torchhydro.errors import TorchHydroError

ROW = ["origin", "lead"]
WEATHER = ("precip", "temp")
OURS = ("forecast", "train", "from nothing")
"""torchhydro with no training, its default training, and training with `pretrained=false`."""


@dataclass(frozen=True)
class Task:
    """One record, and what is asked of every model on it."""

    name: str
    group: str
    record: pd.DataFrame
    """A row for every step. The first column is the target, `flow` or `stage`, and the others are inputs."""
    leads: tuple[int, ...]
    """The leads that are scored. The last is the horizon."""
    validation: pd.Timestamp
    test: pd.Timestamp
    weather_ahead: bool = False

    @property
    def target(self) -> pd.Series:
        return self.record.iloc[:, 0]

    @property
    def known_ahead(self) -> list[str]:
        return [name for name in self.record if name in WEATHER and self.weather_ahead]

    @property
    def key(self) -> str:
        """Names this task's files in a cache."""
        return f"{self.name}-{'+'.join(self.record)}{'-ahead' * self.weather_ahead}-{self.test:%Y%m%d}"

    def settings(self) -> dict[str, Any]:
        """The config keys that ask this of torchhydro."""
        target, *inputs = self.record
        settings = {"data.target": target, "data.inputs": inputs, "horizon": self.leads[-1]}
        if self.known_ahead in ([], inputs):
            return settings | {"data.known_ahead": bool(self.known_ahead)}
        return settings | {"data.inputs": [{"name": name, "known_ahead": name in self.known_ahead} for name in inputs]}

    def earlier(self) -> "Task":
        """The test period is cut off, and the validation period is scored in its place."""
        record = self.record[self.record.index < self.test]
        validation = record.index[record.index.searchsorted(self.validation) * 4 // 5]
        return replace(self, record=record, validation=validation, test=self.validation)

    def changes(self) -> pd.DataFrame:
        """Persistence's errors, (origin, lead), at the test origins where all of them are known."""
        changes = {lead: self.target.shift(-lead) - self.target for lead in self.leads}
        return pd.DataFrame(changes)[self.test :].dropna()

    def sample(self, count: int) -> pd.Series:
        """Draw `count` test origins for a slow model. Returns how many origins each one stands for.

        Nearly all squared error comes from a few floods. So an origin is drawn more often if the river is about to
        move, or has just moved, and it then counts for less in proportion.
        """
        squares = self.changes() ** 2
        if len(squares) <= count:
            return pd.Series(1.0, squares.index)
        latest = self.target.diff()[squares.index].fillna(0) ** 2
        size = 1 + 2 * (squares / squares.mean()).mean(axis=1) + latest / latest.mean()
        chance = size / size.sum() * count
        while chance.max() > 1:
            certain = chance >= 1
            chance = (size / size[~certain].sum() * (count - certain.sum())).mask(certain, 1.0)
        start = np.random.default_rng(zlib.crc32(self.name.encode())).random()
        return 1 / chance.iloc[chance.cumsum().searchsorted(start + np.arange(count))]


def hindcast(task: Task, model: str, overrides: dict[str, Any]) -> pd.DataFrame:
    """Forecasts of the test period by one of `OURS`. `overrides` are config keys."""
    settings = task.settings() | overrides
    if model == "forecast":
        return Forecaster.pretrained(overrides=settings).hindcast(task.record, start=task.test)
    settings |= {"split.validation": task.validation, "split.test": task.test}
    settings |= {"pretrained": False} if model == "from nothing" else {}
    return Forecaster(None, settings).fit(task.record).hindcast(task.record)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="config keys, such as seed=1")
    parser.add_argument("--cache", type=Path, help="keeps each record's forecasts, so that a run can be resumed")
    parser.add_argument("--label", default="torchhydro", help="names our forecasts in the cache; change with the code")
    parser.add_argument("--beside", metavar="LABEL", help="also score the forecasts cached under this label")


def our_forecasts(task: Task, options: argparse.Namespace) -> dict[str, pd.DataFrame]:
    """Forecasts by each of `OURS` that is in `options.models` and takes the record, then those of `--beside`."""
    overrides = {key: yaml.safe_load(value) for key, value in (word.split("=", 1) for word in options.set)}
    folder, tables = options.cache / " ".join([options.label, *options.set]).replace("/", "_"), {}
    for model in (model for model in OURS if model in options.models):
        try:
            compute = partial(hindcast, task, model, overrides)
            tables[model] = cached_forecasts(folder / model / f"{task.key}.parquet", compute)
        except TorchHydroError as error:
            print(f"`{model}` refused {task.name}: {error}", file=sys.stderr)
    for model in OURS if options.beside else ():
        if (stored := options.cache / options.beside / model / f"{task.key}.parquet").exists():
            tables[f"{model}, {options.beside}"] = pd.read_parquet(stored)
    return tables


def cached(path: Path, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    """The table stored at `path`, which is computed first if it is not there."""
    if not path.exists():
        table = compute()
        table.attrs = {}
        path.parent.mkdir(parents=True, exist_ok=True)
        table.to_parquet(path.with_suffix(".tmp"))
        path.with_suffix(".tmp").replace(path)
    return pd.read_parquet(path)


def cached_forecasts(path: Path, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    return cached(path, lambda: compute()[[*ROW, "predicted", "q05", "q95"]])


def on_same_rows(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Cut each model's forecasts to the origins and leads that all of them forecast."""
    for other in list(tables.values()):
        rows = other.dropna(subset="predicted")[ROW]
        tables = {model: table.merge(rows) for model, table in tables.items()}
    return tables


def with_outcomes(task: Task, table: pd.DataFrame, weights: pd.Series | None = None) -> pd.DataFrame:
    """The rows of `table` that can be scored, with what was `observed`, the `last` value before it, and a `weight`."""
    values = np.append(task.target.to_numpy(float), np.full(task.leads[-1], np.nan))
    table = table[table["lead"].isin(task.leads) & (table["origin"] >= task.test)]
    rows = task.record.index.get_indexer(table["origin"])
    weight = 1.0 if weights is None else weights.reindex(table["origin"]).to_numpy()
    table = table.assign(observed=values[rows + table["lead"]], last=values[rows], weight=weight)
    return table.dropna(subset=["observed", "last", "weight"])


def scores_by_lead(task: Task, table: pd.DataFrame, weights: pd.Series | None = None) -> pd.DataFrame:
    """A row per lead, with skill, the interval score and coverage. `weights` are those of `Task.sample`.

    The interval score is Gneiting and Raftery's for the 90% range, divided by persistence's absolute error.
    """
    scores = {}
    for lead, rows in with_outcomes(task, table, weights).groupby("lead"):
        observed, low, high, weight = (rows[name] for name in ("observed", "q05", "q95", "weight"))
        change = observed - rows["last"]
        outside = (low - observed).clip(lower=0) + (observed - high).clip(lower=0)
        inside = (outside == 0).astype(float).where(outside.notna())
        scores[lead] = {
            "skill": 1 - (rows["predicted"] - observed) ** 2 @ weight / (change**2 @ weight),
            "interval score": (high - low + 20 * outside) @ weight / (change.abs() @ weight),
            "coverage": inside @ weight / weight.sum(),
            "top 2%": inside[rows["predicted"].rank(pct=True) > 0.98].mean() if weights is None else np.nan,
        }
    return pd.DataFrame(scores).T


def mean_and_margin(values: pd.Series) -> str:
    """The mean over records, and half the width of its 95% confidence interval."""
    margin = stats.t.ppf(0.975, values.count() - 1) * values.sem()
    return f"{values.mean():+.3f} ± {margin:.3f}" if values.count() > 1 else f"{values.mean():+.3f}"


def print_table(heading: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    """Print Markdown. Numbers get three decimals, and a missing one is left blank."""

    def line(cells: Iterable[object]) -> str:
        texts = (("" if np.isnan(cell) else f"{cell:.3f}") if isinstance(cell, float) else str(cell) for cell in cells)
        return "| " + " | ".join(texts) + " |"

    heading = list(heading)
    print("", line(heading), "|---" * len(heading) + "|", *map(line, rows), sep="\n", flush=True)
