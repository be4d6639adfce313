"""The pretrained model, as shipped and adapted, beside its peers. Prints Markdown.

RIVERS are folders or long tables of daily flow, precip and temp; each is also reported apart.

scores    skill and intervals at horizon 7, on each river's test years
short     models of one year of record, scored on the next two
speed     origins hindcast per second, beside Chronos-2
ablation  small pretrainings on RIVERS with and without the wavelet bands, scored on the rivers set aside
"""

import argparse
import json
import logging
import tempfile
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peers
import torch
from benchmark_rivers import header, row

from torchhydro import Forecaster
from torchhydro.cli import main
from torchhydro.config.reading import ReadOptions
from torchhydro.reading import read_rivers

INPUTS = ("flow", "past weather", "weather ahead")
MODELS = ("unadapted", "default", "from nothing", "lightgbm", "chronos")
HORIZON = 7
SAMPLED_ORIGINS = 24
ROW = ["origin", "lead"]
SMALL = ["pretrain.width=128", "pretrain.blocks=3", "pretrain.memory=32", "training.epochs=4"]
SMALL += ["training.epoch_rows=204800", "training.batch_size=1024", "training.learning_rate=0.003"]


@dataclass(frozen=True)
class River:
    name: str
    group: str
    record: pd.DataFrame
    test: pd.Timestamp

    @property
    def validation(self) -> pd.Timestamp:
        return (self.test - (self.test - self.record.index[0]) / 5).normalize()

    def given(self, inputs: str) -> tuple[pd.DataFrame, dict[str, Any]]:
        weather = [name for name in ("precip", "temp") if name in self.record and inputs != "flow"]
        weather = [name for name in weather if self.record[name].notna().mean() > 0.9]
        settings = {"data.target": "flow", "data.inputs": weather, "data.known_ahead": inputs == "weather ahead"}
        return self.record[["flow", *weather]], settings | {"horizon": HORIZON}

    def sample(self) -> pd.Series:
        """Origins for a slow peer, and the days that each stands for. Large changes are drawn more often."""
        flow = self.record["flow"]
        changes = pd.concat([flow.shift(-lead) - flow for lead in peers.LEADS], axis=1)[self.test :].dropna()
        size = 1 + (changes**2 / (changes**2).mean()) @ [1.5, 0.5]
        chance = size / size.sum() * SAMPLED_ORIGINS
        while chance.max() > 1:
            certain = chance >= 1
            chance = (size / size[~certain].sum() * (SAMPLED_ORIGINS - certain.sum())).mask(certain, 1.0)
        start = np.random.default_rng(zlib.crc32(self.name.encode())).random()
        return 1 / chance.iloc[np.unique(chance.cumsum().searchsorted(start + np.arange(SAMPLED_ORIGINS)))]


def read(paths: list[Path], splits: Path | None) -> list[River]:
    dates = {} if splits is None else dict(pd.read_csv(splits, dtype=str)[["river", "test"]].to_numpy())
    rivers = []
    for path in paths:
        for name, reading in read_rivers(path, ReadOptions()).items():
            record = reading.frame
            test = dates.get(name, record.index[len(record) * 3 // 4])
            rivers.append(River(name, path.stem, record, pd.Timestamp(test)))
    return rivers


def hindcast(model: str, river: River, inputs: str, seed: int) -> pd.DataFrame:
    record, settings = river.given(inputs)
    if model == "lightgbm":
        return peers.lightgbm(record, inputs == "weather ahead", river.validation, river.test)
    if model == "chronos":
        return peers.chronos(record, inputs == "weather ahead", river.sample().index)
    if model == "unadapted":
        return Forecaster.pretrained(overrides=settings).hindcast(record, start=river.test)
    settings |= {"split.validation": river.validation, "split.test": river.test, "seed": seed}
    return Forecaster(None, settings | {"pretrained": model == "default"}).fit(record).hindcast(record)


def kept(path: Path, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    if not path.exists():
        table = compute()
        path.parent.mkdir(parents=True, exist_ok=True)
        table[[*ROW, "predicted", "q05", "q95"]].to_parquet(path.with_suffix(".tmp"))
        path.with_suffix(".tmp").replace(path)
    return pd.read_parquet(path)


def scored(river: River, table: pd.DataFrame, weights: pd.Series | None = None) -> dict[str, float]:
    flow = river.record["flow"]
    observed = flow.reindex(table["origin"] + pd.to_timedelta(table["lead"], "D")).to_numpy()
    weight = 1.0 if weights is None else weights.reindex(table["origin"]).to_numpy()
    table = table.assign(observed=observed, last=flow.reindex(table["origin"]).to_numpy(), weight=weight)
    table = table.dropna(subset=["observed", "last", "weight"])
    scores = {}
    for lead in peers.LEADS:
        rows = table[table["lead"] == lead]
        errors = [(rows[name] - rows["observed"]) ** 2 @ rows["weight"] for name in ("predicted", "last")]
        scores[f"skill {lead}"] = 1 - errors[0] / errors[1]
    first = table[table["lead"] == 1]
    outside = (first["q05"] - first["observed"]).clip(lower=0) + (first["observed"] - first["q95"]).clip(lower=0)
    interval = (first["q95"] - first["q05"] + 20 * outside) @ first["weight"]
    inside = table["observed"].between(table["q05"], table["q95"])[table["q05"].notna()]
    highest = table.groupby("lead")["predicted"].rank(pct=True)[inside.index] > 0.98
    return scores | {
        "interval score": interval / ((first["last"] - first["observed"]).abs() @ first["weight"]),
        "held": inside.mean(),
        "held, top 2%": inside[highest].mean(),
        "highest": table["predicted"].max() / flow.max(),
    }


def scores(rivers: list[River], options: argparse.Namespace) -> None:
    whole, sampled = [], []
    for river in rivers:
        for inputs in options.inputs:
            tables = {
                model: kept(
                    options.cache / f"{model}-{options.seed}" / f"{river.name}-{inputs}.parquet",
                    partial(hindcast, model, river, inputs, options.seed),
                )
                for model in options.models
            }
            dense = [table[ROW] for model, table in tables.items() if model not in ("chronos", "lightgbm")]
            for model, table in tables.items():
                for rows in dense:
                    table = table.merge(rows)
                keys = {"model": model, "inputs": inputs, "group": river.group}
                whole += [] if model == "chronos" else [keys | scored(river, table)]
                sampled += [keys | scored(river, table, river.sample())] if "chronos" in tables else []
    if whole:
        _print_scores(pd.DataFrame(whole))
    if sampled:
        header(f"{SAMPLED_ORIGINS} origins a river", "model", *(names := ["skill 1", "skill 7", "interval score"]))
        for keys, rows in pd.DataFrame(sampled).groupby(["inputs", "model"]):
            row(*keys, *(f"{rows[name].mean():.3f}" for name in names))


def _print_scores(table: pd.DataFrame) -> None:
    means = ["skill 1", "skill 7", "interval score", "held", "held, top 2%"]
    header("inputs", "model", *means, "worst skill 1", "worst skill 7", "highest forecast over the record's highest")
    for keys, rows in table.groupby(["inputs", "model"]):
        extremes = [rows["skill 1"].min(), rows["skill 7"].min(), rows["highest"].max()]
        row(*keys, *(f"{value:.3f}" for value in [*rows[means].mean(), *extremes]))
    header("skill 1", "model", *table["group"].unique())
    for keys, rows in table.groupby(["inputs", "model"]):
        row(*keys, *(f"{value:.3f}" for value in rows.groupby("group", sort=False)["skill 1"].mean()))


def short(rivers: list[River], options: argparse.Namespace) -> None:
    """Each river's year ends a different number of months before its test years, so all seasons start one."""
    header("one year of record", "model", "mean skill 1", "share that lose", "worst", "held")
    for inputs in options.inputs:
        for model in options.models:
            found = []
            for number, river in enumerate(rivers):
                test = river.test - pd.DateOffset(months=number % 12)
                years = river.record[test - pd.Timedelta(days=365) : test + pd.Timedelta(days=730)]
                piece = River(river.name, river.group, years, test)
                found.append(scored(piece, hindcast(model, piece, inputs, options.seed)))
            table = pd.DataFrame(found)
            skill = table["skill 1"]
            row(
                inputs,
                model,
                f"{skill.mean():.3f}",
                f"{(skill < 0).mean():.1%}",
                f"{skill.min():.3f}",
                f"{table['held'].mean():.1%}",
            )


def speed(rivers: list[River], options: argparse.Namespace) -> None:
    """From a DataFrame to a table of forecasts, with the models already loaded."""
    header("origins a second, one thread", "unadapted", "default", "Chronos-2", "ratios")
    river = rivers[0]
    for inputs in options.inputs:
        record, settings = river.given(inputs)
        models = [Forecaster.pretrained(overrides=settings), Forecaster(None, settings).fit(record)]
        runs = [partial(model.hindcast, record, start=record.index[400]) for model in models]
        runs.append(partial(peers.chronos, record, inputs == "weather ahead", river.sample().index))
        peers.chronos_pipeline()
        rates = []
        for run in runs:
            start = time.perf_counter()
            rates.append(run()["origin"].nunique() / (time.perf_counter() - start))
        row(inputs, *(f"{rate:,.1f}" for rate in rates), " and ".join(f"{rate / rates[-1]:,.0f}" for rate in rates[:2]))


def ablation(corpus: Path, cache: Path) -> None:
    names = [f"skill_{lead}/{inputs.replace(' ', '_')}" for lead in peers.LEADS for inputs in INPUTS]
    header("wavelet bands", "seed", *names)
    for seed in range(3):
        for decompose in ("true", "false"):
            out = cache / f"ablation-{decompose}-{seed}"
            words = [f"data.path={corpus}", f"pretrain.decompose={decompose}", f"seed={seed}", f"out={out}"]
            if not out.exists() and main(["pretrain", "pretrain", *SMALL, *words]):
                raise SystemExit(1)
            found = json.loads((out / "metrics.json").read_bytes())["validation"]
            row(decompose, seed, *(f"{found[name]:.3f}" for name in names))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["scores", "short", "speed", "ablation"])
    parser.add_argument("rivers", nargs="+", type=Path, metavar="RIVERS")
    parser.add_argument(
        "--splits", type=Path, help="a CSV of river and test, its first test date (default: last quarter)"
    )
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--inputs", nargs="+", choices=INPUTS, default=INPUTS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--cache", type=Path, help="keeps finished forecasts, so that a run can be stopped or shared out"
    )
    options = parser.parse_args()
    torch.set_num_threads(1)
    logging.getLogger("torchhydro").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        options.cache = options.cache or Path(scratch)
        if options.what == "ablation":
            ablation(options.rivers[0], options.cache)
        else:
            {"scores": scores, "short": short, "speed": speed}[options.what](
                read(options.rivers, options.splits), options
            )
