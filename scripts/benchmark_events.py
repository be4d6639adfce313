"""How well traces answer questions about whole hydrographs, with no training. Prints Markdown.

daily    the 7-day peak and total, and the chance of passing each river's 95th percentile within 7 days
hourly   the same for 24 hours, on the hourly records of a TASKS file, as benchmark_steps.py describes it
month    the 30-day total, beside the same 30 days of all earlier years
season   April to July, forecast on 31 March, beside a straight line on October to March precipitation
basin    each gauge of a basin file that has another upstream, beside that gauge alone
speed    the time that 1,000 traces add to a forecast

PATHS are folders or long tables of daily flow, precip and temp; or the TASKS file, the basin file or one record.
"""

import argparse
import logging
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from benchmark_pretrained import River, read
from benchmark_steps import read_tasks
from scoring import mean_and_margin, print_table

from torchhydro import Forecaster
from torchhydro.config.basin import read_basin
from torchhydro.evaluation.scores import crps
from torchhydro.results.event_hindcast import hindcast_events

SNOW_SHARE = 0.2
"""A river is snow-fed if this much of its precipitation falls on days below freezing."""


def events(record: pd.DataFrame, settings: dict, start: pd.Timestamp, most_origins: int) -> pd.DataFrame:
    """The hindcast from `start`, with `level`, the 95th percentile of the record before it."""
    matched = Forecaster.pretrained(overrides=settings)._match(record, None, {}, start, False)
    level = record.iloc[:, 0][record.index < start].quantile(0.95)
    [model] = matched.models.values()
    return hindcast_events(model, matched.rivers, start, [level], most_origins).assign(level=level)


def held(table: pd.DataFrame, name: str) -> float:
    return float(table[name].between(table[f"{name}_q05"], table[f"{name}_q95"]).mean())


def print_events(tables: list[pd.DataFrame]) -> None:
    rows = pd.concat(tables).query("last <= level")
    passed = rows["peak"] > rows["level"]
    briers = [f"{((rows[f'{name}_0'] - passed) ** 2).mean():.4f}" for name in ("chance", "highest", "independent")]
    coverage = [np.mean([held(table, name) for table in tables]) for name in ("total", "peak")]
    header = ["records", "total in range", "peak in range", "Brier", "of highest step", "of independent steps"]
    print_table(header, [[len(tables), *coverage, *briers]])
    fifths = rows.assign(passed=passed).groupby((5 * rows["chance_0"]).astype(int).clip(upper=4))
    print_table(
        ["fifth", "forecasts", "mean chance", "passed"],
        ([at, len(part), part["chance_0"].mean(), part["passed"].mean()] for at, part in fifths),
    )


def daily(options: argparse.Namespace) -> None:
    for inputs in options.inputs:
        print(f"{inputs}\n")
        print_events(
            [events(*one.given(inputs), one.test, options.origins) for one in read(options.paths, options.splits)]
        )


def hourly(options: argparse.Namespace) -> None:
    tasks = [task for task in read_tasks(options.paths[0]) if "hourly" in task.group]
    tasks = [task.earlier() for task in tasks] if options.before_test else tasks
    tables = [events(task.record, task.settings(), task.test, options.origins) for task in tasks]
    rows = ([task.name, held(table, "total"), held(table, "peak")] for task, table in zip(tasks, tables, strict=True))
    print_table(["record", "total in range", "peak in range"], rows)
    print_events(tables)


def month(options: argparse.Namespace) -> None:
    ratios, coverage = [], []
    for river in read(options.paths, options.splits):
        record, settings = river.given("past weather")
        table = events(record, settings | {"horizon": 30}, river.test, options.origins)
        totals, usual = record["flow"].rolling(30).sum().shift(-30), []
        for origin, came in zip(table["origin"], table["total"], strict=True):
            # The same dates of earlier years, and those a week to either side.
            dates = [
                origin - pd.Timedelta(days=round(365.25 * years) + days)
                for years in range(1, 61)
                for days in (-7, 0, 7)
            ]
            usual.append(crps(np.array([came]), totals.reindex(dates).dropna().to_numpy()[None])[0])
        ratios.append(table["total_crps"].mean() / np.mean(usual))
        coverage.append(held(table, "total"))
    header = ["rivers", "CRPS over climatology's", "rivers better", "total in range"]
    print_table(
        header,
        [[len(ratios), mean_and_margin(pd.Series(ratios)), sum(ratio < 1 for ratio in ratios), np.mean(coverage)]],
    )


def april_to_july(river: River, monthly: bool) -> pd.DataFrame:
    """A row for each test year, with the volume that came and the forecasts of it, in the flow's unit times days."""
    record, settings = river.given("past weather")
    years = pd.DataFrame(
        {"came": record["flow"].rolling(122).sum().shift(-122), "rain": record["precip"].rolling(182).sum()}
    )
    years = years[(years.index.month == 3) & (years.index.day == 31)].dropna()
    model = Forecaster.pretrained(
        overrides={"data.inputs": settings["data.inputs"]} | ({"data.resample": "monthly"} if monthly else {})
    )
    rows = []
    for origin in years.index[years.index >= river.test]:
        before = years[years.index < origin]
        line = np.polyval(np.polyfit(before["rain"], before["came"], 1), years["rain"][origin])
        total = model.outlook(record[:origin], total="Apr-Jul").totals.iloc[0]
        rows.append([years["came"][origin], total["mean"], line, before["came"].mean(), total["q05"], total["q95"]])
    return pd.DataFrame(rows, columns=["came", "ours", "line", "mean", "q05", "q95"])


def season(options: argparse.Namespace) -> None:
    rivers = [one for one in read(options.paths, options.splits) if "temp" in one.record]
    rivers = [
        one for one in rivers if one.record.query("temp < 0")["precip"].sum() > SNOW_SHARE * one.record["precip"].sum()
    ]
    for step in options.steps:
        rows = []
        for river in rivers:
            years = april_to_july(river, step == "monthly")
            ours, line, mean = (((years[name] - years["came"]) ** 2).mean() ** 0.5 for name in ("ours", "line", "mean"))
            rows.append(
                [
                    river.name,
                    len(years),
                    ours / line,
                    mean / line,
                    years["came"].between(years["q05"], years["q95"]).mean(),
                ]
            )
        rows.append(["mean", *pd.DataFrame(rows).iloc[:, 1:].mean()])
        print_table(
            [step, "years", "RMSE over the line's", "that of the mean of earlier years", "in the 90% range"], rows
        )


def basin(options: argparse.Namespace) -> None:
    path, rows = options.paths[0], []
    described, model = read_basin(path), Forecaster.pretrained(path, {"horizon": 6})
    assert described is not None
    for gauge in (gauge for gauge in described.gauges if gauge.upstream):
        period = {"start": options.start, "end": options.end}
        together = model.hindcast(series=gauge.name, **period)
        alone = model.hindcast(gauge.source or described.source, target=gauge.column or gauge.name, **period)
        both = together.merge(alone[["origin", "lead", "predicted"]], on=["origin", "lead"], suffixes=("", "_alone"))
        errors = (
            (both[["predicted", "predicted_alone", "persistence"]].sub(both["observed"], axis=0) ** 2)
            .groupby(both["lead"])
            .mean()
        )
        skills = 1 - errors.div(errors["persistence"], axis=0)
        rows.append([gauge.name, *skills.iloc[0, :2], *skills.iloc[:, :2].mean()])
    rows.append(["mean", *pd.DataFrame(rows).iloc[:, 1:].mean()])
    print_table(["gauge", "skill at lead 1", "alone", "skill at leads 1 to 6", "alone"], rows)


def speed(options: argparse.Namespace) -> None:
    def command(*flags: str) -> float:
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        subprocess.run(
            [sys.executable, "-m", "torchhydro", "forecast", options.paths[0], *flags], capture_output=True, check=True
        )
        return resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before

    def in_python(method: str) -> float:
        before = time.process_time()
        getattr(model, method)(options.paths[0])
        return time.process_time() - before

    model = Forecaster.pretrained()
    with tempfile.TemporaryDirectory() as folder:
        commands = np.min([[command(), command("--traces", f"{folder}/traces.csv")] for _ in range(3)], axis=0)
    calls = np.min([[in_python("predict"), in_python("sample")] for _ in range(10)], axis=0)
    rows = [
        [name, plain, traced, traced / plain] for name, (plain, traced) in (("command", commands), ("Python", calls))
    ]
    print_table(["CPU seconds", "forecast", "with 1,000 traces", "ratio"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (daily, hourly, month, season, basin, speed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATHS")
    parser.add_argument("--splits", type=Path, help="a CSV file with each `river` and its first `test` date")
    parser.add_argument(
        "--inputs", nargs="+", default=["past weather"], choices=["flow", "past weather", "weather ahead"]
    )
    parser.add_argument("--steps", nargs="+", default=["daily", "monthly"], choices=["daily", "monthly"])
    parser.add_argument("--origins", type=int, default=600, help="the most for each record")
    parser.add_argument("--before-test", action="store_true", help="score the hourly records' validation periods")
    parser.add_argument("--start", help="of the period that a basin is scored on")
    parser.add_argument("--end")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    logging.getLogger("torchhydro").setLevel(logging.ERROR)
    parts[arguments.part](arguments)
