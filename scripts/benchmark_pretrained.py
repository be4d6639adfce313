"""The pretrained model, as shipped and adapted, beside its peers. Prints Markdown.

RIVERS are folders or long tables of daily flow, precip and temp; each is also reported apart.

scores    skill and intervals at horizon 7, on the last quarter of each river. Chronos-2 and TimesFM forecast a sample
          of the origins, so they get a table of their own, in which the others are scored on that same sample
short     models of one year of record, scored on the next two
speed     origins hindcast per second, beside Chronos-2
ablation  small pretrainings on RIVERS with and without the wavelet bands, scored on the rivers set aside
"""

import argparse
import json
import logging
import tempfile
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import foundation_models
import pandas as pd
import peers
import scoring
import torch
from benchmark_rivers import header, row
from foundation_models import Peer, Setting
from scoring import OURS, WEATHER, Task, mean_and_margin, on_same_rows, our_forecasts, print_table, scores_by_lead

from torchhydro import Forecaster
from torchhydro.cli import main
from torchhydro.config.reading import ReadOptions
from torchhydro.reading import read_rivers

INPUTS = ("flow", "past weather", "weather ahead")
MODELS = (*OURS, "lightgbm", *foundation_models.NAMES)
SCORES = ["skill 1", "skill 7", "interval score", "coverage", "top 2%"]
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

    def task(self, inputs: str) -> Task:
        """`inputs` is one of `INPUTS`. Weather is used where nine days in ten have it."""
        weather = [name for name in WEATHER if name in self.record and inputs != "flow"]
        record = self.record[["flow", *(name for name in weather if self.record[name].notna().mean() > 0.9)]]
        return Task(self.name, self.group, record, peers.LEADS, self.validation, self.test, inputs == "weather ahead")

    def given(self, inputs: str) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The record and the config keys of that task."""
        task = self.task(inputs)
        return task.record, task.settings()


def read(paths: list[Path], splits: Path | None) -> list[River]:
    dates = {} if splits is None else dict(pd.read_csv(splits, dtype=str)[["river", "test"]].to_numpy())
    rivers = []
    for path in paths:
        for name, reading in read_rivers(path, ReadOptions()).items():
            record = reading.frame
            test = dates.get(name, record.index[len(record) * 3 // 4])
            rivers.append(River(name, path.stem, record, pd.Timestamp(test)))
    return rivers


def forecasts(task: Task, options: argparse.Namespace) -> dict[str, pd.DataFrame]:
    """By each model that forecasts from every origin."""
    tables = our_forecasts(task, options)
    if "lightgbm" in options.models:
        compute = partial(peers.lightgbm, task.record, task.weather_ahead, task.validation, task.test)
        tables["LightGBM"] = scoring.cached_forecasts(options.cache / "lightgbm" / f"{task.key}.parquet", compute)
    return tables


def score(task: Task, tables: dict[str, pd.DataFrame], weights: pd.Series | None = None) -> list[dict[str, Any]]:
    """A row per model. The interval score is that of lead 1, and coverage is the mean over leads 1 and 7."""
    rows = []
    for model, table in on_same_rows(tables).items():
        by_lead = scores_by_lead(task, table, weights)
        values = [*by_lead["skill"], by_lead["interval score"][1], *by_lead[["coverage", "top 2%"]].mean()]
        rows.append({"river": task.name, "group": task.group, "model": model} | dict(zip(SCORES, values, strict=True)))
    return rows


def scores(rivers: list[River], options: argparse.Namespace) -> None:
    for inputs in options.inputs:
        tasks, every_origin, sampled = [river.task(inputs) for river in rivers], [], []
        # TimesFM takes no weather.
        names = [name for name in foundation_models.NAMES if name in options.models]
        slow = [Peer(name, options) for name in names if inputs == "flow" or name != "timesfm"]
        settings = {foundation_models.NAMES[peer.name]: peer.choose(tasks) for peer in slow}
        for task in tasks:
            tables = forecasts(task, options)
            every_origin += score(task, tables)
            for peer, (label, setting) in zip(slow, settings.items(), strict=True):
                tables[label] = peer.hindcast(task, setting)
            sampled += score(task, tables, task.sample(options.origins)) if slow else []
        if every_origin:
            print_every_origin(inputs, pd.DataFrame(every_origin))
        if sampled:
            print_sampled(f"{inputs}, {options.origins} origins a river", pd.DataFrame(sampled), settings)


def print_every_origin(title: str, table: pd.DataFrame) -> None:
    groups = table["group"].unique()
    print_table(
        [title, "rivers", *SCORES, "worst skill 1", "rivers that lose", *(f"skill 1, {group}" for group in groups)],
        (
            [
                *(model, len(rows), *rows[SCORES].mean(), rows["skill 1"].min(), (rows["skill 1"] < 0).sum()),
                *rows.groupby("group")["skill 1"].mean().reindex(groups),
            ]
            for model, rows in table.groupby("model", sort=False)
        ),
    )


def print_sampled(title: str, table: pd.DataFrame, settings: dict[str, Setting]) -> None:
    """Means, and each model's difference in skill from the first, river by river."""
    first, lines = table["model"].iloc[0], []
    baseline = table[table["model"] == first].set_index("river")[SCORES[:2]]
    for model, rows in table.groupby("model", sort=False):
        gain = rows.set_index("river")[SCORES[:2]] - baseline
        beside = [*(mean_and_margin(gain[name]) for name in gain), f"{(gain['skill 1'] > 0).sum()} of {len(gain)}"]
        lines.append(
            [model, *rows[SCORES[:4]].mean(), *([""] * 3 if model == first else beside), settings.get(model, "")]
        )
    differences = [f"{name} less {first}'s" for name in SCORES[:2]]
    print_table([title, *SCORES[:4], *differences, "rivers better at lead 1", "setting"], lines)


def short(rivers: list[River], options: argparse.Namespace) -> None:
    """Each river's year ends a different number of months before its test years, so all seasons start one."""
    pieces = []
    for number, river in enumerate(rivers):
        test = river.test - pd.DateOffset(months=number % 12)
        years = river.record[test - pd.Timedelta(days=365) : test + pd.Timedelta(days=730)]
        pieces.append(replace(river, name=f"{river.name}-one-year", record=years, test=test))
    scores(pieces, options)


def speed(rivers: list[River], options: argparse.Namespace) -> None:
    """From a DataFrame to a table of forecasts, with the models already loaded. Chronos-2 sees 512 days."""
    header("origins a second, one thread", "forecast", "train", "Chronos-2", "ratios")
    for inputs in options.inputs:
        task = rivers[0].task(inputs)
        record, settings = task.record, task.settings()
        models = [Forecaster.pretrained(overrides=settings), Forecaster(None, settings).fit(record)]
        runs = [partial(model.hindcast, record, start=record.index[400]) for model in models]
        origins, setting = task.sample(24).index, Setting("raw", 512)
        runs.append(partial(foundation_models.forecasts, "chronos", task, origins, setting, options.bfloat16))
        foundation_models.chronos_pipeline(options.bfloat16)
        rates = []
        for run in runs:
            start = time.process_time()
            rates.append(run()["origin"].nunique() / (time.process_time() - start))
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
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["forecast", "train"])
    parser.add_argument("--inputs", nargs="+", choices=INPUTS, default=INPUTS)
    parser.add_argument("--every", type=int, default=1, metavar="N", help="use only every Nth river")
    scoring.add_options(parser)
    foundation_models.add_options(parser)
    options = parser.parse_args()
    torch.set_num_threads(1)
    logging.getLogger("torchhydro").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        options.cache = options.cache or Path(scratch)
        if options.what == "ablation":
            ablation(options.rivers[0], options.cache)
        else:
            {"scores": scores, "short": short, "speed": speed}[options.what](
                read(options.rivers, options.splits)[:: options.every], options
            )
