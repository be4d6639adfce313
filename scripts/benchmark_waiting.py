"""What a user waits for, each beside a yardstick of the same run. Prints Markdown. Needs Linux or macOS.

start      forecast and predict on one river, against a bare `import torch`
steps      forecast on two years of hourly stage and ten years at 15 minutes, against the same
scenarios  forecast with 51 weather scenarios, against one
long       the default train on 340,000 rows at 15 minutes, against 34,000
train      train on 600 generated rivers of 30 years, with the pretrained model and without
forecast   forecast on 1,000 generated rivers of ten years
chronos    the same, against Chronos-2 (pip install ".[peer]")

With --baseline, scenarios, train and forecast also run in another checkout of torchhydro.

Every command is a fresh process on one thread, timed from start to exit in processor seconds, which other work on the
machine hardly changes.
"""

import argparse
import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import torchhydro

ROOT = Path(torchhydro.__file__).parents[1]
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS", "NUMBA")}
WEATHER = ["data.target=flow", "data.inputs=[precip, temp]"]


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


def python(folder: Path, *words: str, root: Path = ROOT) -> Cost:
    """Standard output is left in `output.txt`."""
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(root)}
    with (folder / "output.txt").open("w") as output, (folder / "notes.txt").open("w") as notes:
        process = subprocess.Popen([sys.executable, *words], cwd=folder, env=environment, stdout=output, stderr=notes)
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"python {' '.join(words)} failed:\n{(folder / 'notes.txt').read_text()}")
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9)


def command(folder: Path, *words: str, root: Path = ROOT) -> Cost:
    return python(folder, "-m", "torchhydro", *words, root=root)


def in_turns(folder: Path, commands: dict[str, list[str]], repeats: int, root: Path = ROOT) -> dict[str, Cost]:
    """The median cost of each of Python's command lines. They take turns, so that a busy spell falls on all alike."""
    turns = [{name: python(folder, *words, root=root) for name, words in commands.items()} for _ in range(repeats)]
    return {name: Cost(*np.median([turn[name] for turn in turns], axis=0)) for name in commands}


def generated_river(number: int, years: int, step: str = "1D") -> pd.DataFrame:
    from scipy.signal import lfilter

    rows = round(years * 365.25 * (pd.Timedelta(days=1) / pd.Timedelta(step)))
    random, times = np.random.default_rng(number), pd.date_range("1990", periods=rows, freq=step, name="date")
    precip = random.exponential(8, len(times)) * (random.random(len(times)) < 0.3)
    temp = 10 - 12 * np.cos(2 * np.pi * times.day_of_year / 365) + random.normal(0, 3, len(times))
    flow = random.lognormal(2, 1) * lfilter([0.2, 0.8], [1, -random.uniform(0.5, 0.95)], precip)
    return pd.DataFrame({"flow": flow, "precip": precip, "temp": temp.to_numpy()}, times).round(2)


def row(work: str, cost: Cost, yardstick: str = "", seconds: float | None = None, faster: bool = False) -> None:
    cells = [work, f"{cost.seconds:.3g}", f"{cost.gigabytes:.2f}", yardstick, "", ""]
    if seconds is not None:
        ratio = (
            f"{seconds / cost.seconds:.1f} times as fast" if faster else f"{cost.seconds / seconds:.2f} times as long"
        )
        cells[-2:] = f"{seconds:.4g}", ratio
    print("| " + " | ".join(cells) + " |", flush=True)


def start(folder: Path, options: argparse.Namespace) -> None:
    generated_river(0, 10).to_csv(folder / "river.csv")
    command(folder, "train", "data.path=river.csv", *WEATHER, "horizon=7", "training.epochs=1", "out=run")
    commands = {
        "import": ["-c", "import torch"],
        "forecast": ["-m", "torchhydro", "forecast", "river.csv"],
        "predict": ["-m", "torchhydro", "predict", "run", "--data", "river.csv"],
    }
    median = in_turns(folder, commands, options.repeats)
    for name in ("forecast", "predict"):
        row(f"`{name}`, one river of ten years", median[name], "`import torch`", median["import"].seconds)


def steps(folder: Path, options: argparse.Namespace) -> None:
    commands = {"import": ["-c", "import torch"]}
    sizes = {"two years of hourly stage": ("1h", 2), "ten years at 15 minutes": ("15min", 10)}
    for name, (step, years) in sizes.items():
        river = generated_river(0, years, step)
        river.assign(stage=(river["flow"] ** 0.4).round(3))[["stage", "precip"]].to_csv(folder / f"{step}.csv")
        commands[name] = ["-m", "torchhydro", "forecast", f"{step}.csv"]
    median = in_turns(folder, commands, options.repeats)
    for name in sizes:
        row(f"`forecast`, {name}", median[name], "`import torch`", median["import"].seconds)


# Leaves out starting Python and loading the weights, which would hide what the scenarios cost.
TIME_ONE_FORECAST = """
import sys, time, torchhydro
model = torchhydro.Forecaster.pretrained()
model.predict("1.csv")
before = time.process_time()
model.predict(sys.argv[1])
print(time.process_time() - before)
"""


def scenarios(folder: Path, options: argparse.Namespace) -> None:
    """Ten years of one river, then a week of weather for each scenario."""
    river = generated_river(0, 10)
    weeks = [generated_river(number, 10)[-7:].assign(flow=np.nan, member=number) for number in range(1, 52)]
    for count in (1, 51):
        table = pd.concat([river[:-7], *weeks[:count]]).astype({"member": "Int64"})
        table.to_csv(folder / f"{count}.csv")
    for label, root in ({"": ROOT} | ({", the baseline": options.baseline} if options.baseline else {})).items():
        commands = {str(count): ["-m", "torchhydro", "forecast", f"{count}.csv"] for count in (1, 51)}
        whole, inside = in_turns(folder, commands, options.repeats, root), {}
        row(f"`forecast`, 51 weather scenarios{label}", whole["51"], "one scenario", whole["1"].seconds)
        for count in (1, 51):
            cost = python(folder, "-c", TIME_ONE_FORECAST, f"{count}.csv", root=root)
            inside[count] = Cost(float((folder / "output.txt").read_text()), cost.gigabytes)
        row(f"the same inside Python{label}", inside[51], "one scenario", inside[1].seconds)


def long(folder: Path, _: argparse.Namespace) -> None:
    flow, costs = pd.read_csv(ROOT / "torchhydro/data/bundle/johns_creek.csv")["flow"].to_numpy(), []
    for rows in (34_000, 340_000):
        times = pd.date_range("2000", periods=rows, freq="15min", name="time")
        pd.DataFrame({"flow": np.resize(flow, rows)}, times).to_csv(folder / "river.csv")
        costs.append(command(folder, "train", "data.path=river.csv", f"out=run_{rows}"))
    row("`train`, 340,000 rows at 15 minutes", costs[1], "34,000 rows", costs[0].seconds)


def train(folder: Path, options: argparse.Namespace) -> None:
    rivers = options.rivers or 600
    (folder / "rivers").mkdir()
    for number in range(rivers):
        generated_river(number, 30).to_csv(folder / "rivers" / f"{number:04}.csv")
    words = ["train", "data.path=rivers", *WEATHER, "out=run"]
    against: tuple[str, float | None] = "", None
    if options.baseline:
        baseline = command(folder, *words, root=options.baseline)
        against = f"the baseline, in {baseline.gigabytes:.2f} GB", baseline.seconds
    for settings in ([], ["pretrained=false"]):
        shutil.rmtree(folder / "run", ignore_errors=True)
        cost = command(folder, *words, *settings)
        assert len(json.loads((folder / "run/metrics.json").read_text())["test"]["by_series"]) == rivers
        row(f"`{' '.join(['train', *settings])}`, {rivers} rivers of 30 years", cost, *against)


def forecast_many(folder: Path, rivers: int, root: Path = ROOT) -> Cost:
    if not (folder / "rivers.parquet").exists():
        # In a process of its own, since a command starts with its parent's peak memory on its account.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_rivers, folder / "rivers.parquet", rivers).result()
    cost = command(folder, "forecast", "rivers.parquet", root=root)
    assert pd.read_csv(folder / "output.txt").dropna(subset="predicted")["series"].nunique() == rivers
    return cost


def write_rivers(path: Path, rivers: int) -> None:
    records = {f"{number:04}": generated_river(number, 10) for number in range(rivers)}
    pd.concat(records, names=["station"]).reset_index().to_parquet(path)


def forecast(folder: Path, options: argparse.Namespace) -> None:
    rivers = options.rivers or 1000
    against: tuple[str, float | None] = "", None
    if options.baseline:
        baseline = forecast_many(folder, rivers, options.baseline)
        against = f"the baseline, in {baseline.gigabytes:.2f} GB", baseline.seconds
    row(f"`forecast`, {rivers:,} rivers of ten years", forecast_many(folder, rivers), *against, faster=True)


def chronos(folder: Path, options: argparse.Namespace) -> None:
    rivers = options.rivers or 1000
    cost = forecast_many(folder, rivers)

    import torch
    from foundation_models import chronos_pipeline

    torch.set_num_threads(1)
    pipeline, sample = chronos_pipeline(), [generated_river(number, 10) for number in range(options.peer_rivers)]
    for name, days in {"the ten years": len(sample[0]), "the last 512 days": 512}.items():
        columns = [{name: values.to_numpy()[-days:] for name, values in record.items()} for record in sample]
        tasks = [{"target": own.pop("flow"), "past_covariates": own} for own in columns]
        pipeline.predict(tasks[:1], prediction_length=7)
        before = time.process_time()
        pipeline.predict(tasks, prediction_length=7)
        seconds = (time.process_time() - before) / len(tasks) * rivers
        row(f"`forecast`, {rivers:,} rivers of ten years", cost, f"Chronos-2 on {name}", seconds, faster=True)


if __name__ == "__main__":
    # A process starts with its parent's peak memory on its account, so the row that loads Chronos-2 comes last.
    benchmarks = {
        benchmark.__name__: benchmark for benchmark in (start, steps, scenarios, long, train, forecast, chronos)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help="by default all")
    parser.add_argument(
        "--baseline", type=lambda text: Path(text).resolve(), metavar="FOLDER", help="another checkout of torchhydro"
    )
    parser.add_argument("--rivers", type=int, help="another number of them, for train, forecast and chronos")
    parser.add_argument("--peer-rivers", type=int, default=8, help="the sample that Chronos-2 is timed on")
    parser.add_argument("--repeats", type=int, default=7, help="start, steps and scenarios give the median of so many")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(benchmarks):
        parser.error(f"there is no row {unknown.pop()}; choose from {', '.join(benchmarks)}")
    # As pip does when it installs a package, torch included.
    for root in filter(None, (ROOT, options.baseline)):
        compileall.compile_dir(root / "torchhydro", quiet=1)
    print("| work | seconds | peak GB | yardstick | its seconds | ratio |\n|---|---|---|---|---|---|")
    for name, benchmark in benchmarks.items():
        if name in (options.rows or benchmarks):
            with tempfile.TemporaryDirectory() as temporary:
                benchmark(Path(temporary), options)
