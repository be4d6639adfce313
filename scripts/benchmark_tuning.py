"""Sweeps on daily rivers with a flow column. Prints Markdown.

gain      test skill of a 30-trial sweep against the untuned model, with past weather, on every third river
samplers  TPE, the genetic algorithm of configs/tune_ga.yaml and random search, on the first three rivers
speed     the time of `torchhydro tune` for 100 MODWT-SVR trials on one river
"""

import argparse
import json
import logging
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import pandas as pd
import torch
from benchmark_pretrained import River, read

import torchhydro
from torchhydro.config import Config, load_config
from torchhydro.config.tune import TuneConfig
from torchhydro.data.splits import split_periods
from torchhydro.evaluation.comparison import on_common_rows
from torchhydro.evaluation.scores import score
from torchhydro.report.text.sweep_text import winning_entry
from torchhydro.training.examples import Examples
from torchhydro.training.fit import fit
from torchhydro.training.prepared import load_training_data
from torchhydro.tuning.default_spaces import DefaultSpaces
from torchhydro.tuning.objective import Objective
from torchhydro.tuning.quiet import quiet_optuna
from torchhydro.tuning.records import TuningData, make_folds
from torchhydro.tuning.samplers import make_sampler, suggest
from torchhydro.tuning.space import SearchSpace

# Monthly rows and the exact SVR make a fit take milliseconds, which is what 5,000 trials times 15 can afford.
MONTHLY_SVR = {
    "data": {"target": "flow", "resample": "monthly", "lags": 2, "scaling": "log"},
    "split": {"validation": 0.25, "test": 0.25},
    "model": {"layers": [{"type": "modwt", "wavelet": "haar", "levels": 3}], "head": "exact_svr", "season": True},
    "training": {"refit": False},
    "tune": {"objective": "rmse", "space": {"model.head": "default"}},
}
NAMES = {"tpe": "TPE", "nsga2": "GA", "random": "random"}
SHOWN = (10, 25, 50, 100, 200, 500, 1000, 2000, 5000)
MARGINS = (0.01, 0.001, 0.0)

Error = Callable[[tuple[tuple[str, float], ...]], float]


def validation_error(config: Config) -> tuple[Error, Objective]:
    """Validation RMSE from the head's settings, on features computed once; and the full objective, to check it by."""
    config, rivers, _ = load_training_data(config)
    periods = split_periods(rivers, config.split)
    (fold,) = make_folds(config, TuningData.load(config, rivers, []), periods)
    model = fit(config, rivers, None).model.local
    panel = model.panel(fold.records.rivers)
    features = model.features(panel)
    training = Examples.between(model, features, None, periods.validation)
    origins = Examples.between(model, features, periods.validation, periods.test).origins.numpy()
    (known,), (held_out,) = (model.network.head_inputs(features.batch(rows)) for rows in (training.origins, origins))
    observed, head_class = panel.targets(origins, periods.test), config.model.head.load_class()

    @cache
    def error(settings: tuple[tuple[str, float], ...]) -> float:
        head = head_class(known.shape[1], 1, **{key.removeprefix("model.head."): value for key, value in settings})
        head.solve(known, training.target, training.weight)
        forecast = model.decode(panel.spans[0].scale, panel.last[origins, None], head(held_out).numpy())
        return float(np.sqrt(np.mean((forecast.clip(min=0) - observed) ** 2)))

    return error, Objective("rmse", [fold])


def search(space: SearchSpace, error: Error, settings: TuneConfig, seed: int) -> optuna.Study:
    study = optuna.create_study(sampler=make_sampler(settings, seed))
    study.optimize(lambda trial: error(tuple(space.draw(partial(suggest, trial)).items())), settings.trials)
    return study


def compare_samplers(files: list[Path], seeds: int, trials: dict[str, int]) -> None:
    genetic = load_config("tune_ga").tune
    curves: dict[str, list[np.ndarray]] = {sampler: [] for sampler in NAMES}
    for file in files:
        config = load_config(MONTHLY_SVR, {"data.path": file})
        space = SearchSpace(config, DefaultSpaces())
        error, objective = validation_error(config)
        for sampler in NAMES:
            settings = genetic.model_copy(update={"sampler": sampler, "trials": trials[sampler]})
            for seed in range(seeds):
                study = search(space, error, settings, seed)
                in_full = objective(config.updated(study.best_params))[0]
                if not np.isclose(in_full, study.best_value, rtol=1e-3):
                    raise SystemExit(f"The shortcut gave {study.best_value} where a full trial gives {in_full}.")
                errors = np.array([trial.value for trial in study.get_trials(deepcopy=False)])
                curves[sampler].append(np.minimum.accumulate(errors))
                print(
                    f"{file.stem} {sampler} {seed}: {study.best_value:.5g}, {time.process_time():.0f} s",
                    file=sys.stderr,
                )
    by_run = {sampler: np.array(runs).reshape(len(files), seeds, -1) for sampler, runs in curves.items()}
    print_curves(by_run)
    print_matches(by_run, files)


def print_curves(curves: dict[str, np.ndarray]) -> None:
    lowest = np.min([runs[..., -1].min(axis=1) for runs in curves.values()], axis=0)[:, None, None]
    shown = [count for count in SHOWN if count <= curves["nsga2"].shape[-1]]
    print(
        "Best validation RMSE so far, in percent above the lowest that any run found on that river; median of runs.\n"
    )
    print_row(["trials", *(f"{count:,}" for count in shown)], header=True)
    for sampler, runs in curves.items():
        excess = np.median(100 * (runs / lowest - 1), axis=(0, 1))
        print_row([NAMES[sampler], *(f"{excess[count - 1]:.2f}" if count <= len(excess) else "" for count in shown)])


def print_matches(curves: dict[str, np.ndarray], files: list[Path]) -> None:
    goal = np.median(curves["nsga2"][..., -1], axis=1)
    print("\nTrials to reach the GA's final RMSE (its median over seeds): the median, and how many runs got there.\n")
    print_row(["river", "GA's RMSE", "sampler", *(f"within {m:.1%}" if m else "as low" for m in MARGINS)], header=True)
    groups = [(file.stem, f"{goal[at]:.5g}", slice(at, at + 1)) for at, file in enumerate(files)]
    for name, value, rivers in [*groups, ("all", "", slice(None))]:
        for sampler, runs in curves.items():
            reached = [runs[rivers] <= goal[rivers, None, None] * (1 + margin) for margin in MARGINS]
            print_row([name, value, NAMES[sampler], *map(trials_needed, reached)])


def trials_needed(reached: np.ndarray) -> str:
    needed = np.where(reached.any(axis=-1), reached.argmax(axis=-1) + 1, np.inf)
    middle = np.median(needed)
    shown = f"{middle:,.0f}" if np.isfinite(middle) else f"over {reached.shape[-1]:,}"
    return f"{shown} ({np.isfinite(needed).sum()} of {needed.size})"


def print_row(cells: list[str], header: bool = False) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)
    if header:
        print("|---" * len(cells) + "|")


def sweep_gain(river: River, trials: int, cache: Path) -> dict[str, Any]:
    """A sweep that is stopped resumes from `cache`, and a finished river is read from it."""
    if not (kept := cache / f"{river.name}.json").exists():
        record, settings = river.given("past weather")
        settings |= {"horizon": 1, "split.validation": river.validation, "split.test": river.test}
        settings |= {"pretrained": False, "training.progress": False}
        started = time.process_time()
        tuned = torchhydro.tune(None, record, settings | {"tune.trials": trials}, out=cache / river.name).forecaster
        seconds = time.process_time() - started
        forecasts = {
            "untuned": torchhydro.Forecaster(None, settings).fit(record).hindcast(record),
            "tuned": tuned.hindcast(record),
        }
        skills = {
            name: score(rows["observed"], rows["predicted"], rows["persistence"])["skill"]
            for name, rows in on_common_rows(forecasts).items()
        }
        winner = winning_entry(json.loads((cache / river.name / "sweep.json").read_bytes()))
        kept.write_text(json.dumps(skills | {"promised": winner["gain"] if winner else 0.0, "seconds": seconds}))
    return json.loads(kept.read_bytes())


def print_gains(rivers: list[River], trials: int, cache: Path) -> None:
    def print_river(name: str, found: Any) -> None:
        skills = [f"{found[key]:.3f}" for key in ("untuned", "tuned")]
        gains = [f"{gain:+.3f}" for gain in (found["tuned"] - found["untuned"], found["promised"])]
        print_row([name, *skills, *gains, f"{found['seconds']:.0f}"])

    print_row(["river", "untuned", "tuned", "gain", "gain in the summary", "CPU seconds"], header=True)
    results = []
    for river in rivers:
        results.append(sweep_gain(river, trials, cache))
        print_river(river.name, results[-1])
    print_river("mean", pd.DataFrame(results).mean())


def time_sweep(file: Path) -> None:
    settings = [f"data.path={file}", "data.target=flow", "model.head=svr", "tune.trials=100"]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command = [sys.executable, "-m", "torchhydro", "tune", *settings, f"out={folder}/run"]
        subprocess.run(command, check=True, stdout=sys.stderr)
        seconds = time.perf_counter() - start
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"100 MODWT-SVR trials on {file.name}: {seconds:.0f} s, and {usage.ru_utime + usage.ru_stime:.0f} s of CPU.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["gain", "samplers", "speed"])
    parser.add_argument("folders", nargs="+", type=Path, metavar="RIVERS", help="for gain, also long tables")
    parser.add_argument("--rivers", nargs="+", metavar="NAME", help="names without .csv, in place of the usual ones")
    parser.add_argument("--splits", type=Path, help="for gain: a CSV of river and test, its first test date")
    parser.add_argument("--cache", type=Path, help="for gain: keeps the sweeps, so that a run can be resumed")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--trials", type=int, help="30 for gain, and 1,000 for TPE and random search")
    parser.add_argument("--ga-trials", type=int, default=load_config("tune_ga").tune.trials)
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.part == "gain":
        logging.getLogger("torchhydro").setLevel(logging.ERROR)
        rivers = read(options.folders, options.splits)
        rivers = [river for river in rivers if river.name in options.rivers] if options.rivers else rivers[::3]
        with tempfile.TemporaryDirectory() as scratch:
            print_gains(rivers, options.trials or 30, options.cache or Path(scratch))
        return
    folder = options.folders[0]
    named = [folder / f"{name}.csv" for name in options.rivers or []]
    if not (files := named or sorted(folder.glob("*.csv"))[:3]):
        parser.error(f"{folder} holds no CSV files")
    if options.part == "speed":
        time_sweep(files[0])
        return
    with quiet_optuna(), torch.no_grad():
        trials = {"tpe": options.trials or 1000, "nsga2": options.ga_trials, "random": options.trials or 1000}
        compare_samplers(files, options.seeds, trials)


if __name__ == "__main__":
    main()
