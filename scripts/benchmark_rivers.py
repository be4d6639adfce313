"""The default model on a folder of daily rivers with the columns flow, precip and temp. Prints Markdown.

scores    skill and intervals on the test years
ablation  what each choice adds to a model trained from nothing, on the validation years alone
peer      training time and skill beside neuralhydrology's LSTM (pip install ".[peer]")
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchhydro import Forecaster, read_record
from torchhydro.evaluation.summary import summarise
from torchhydro.utils.extras import require

VALIDATION, TEST = "2005-10-01", "2008-10-01"
SPLIT = {"split.validation": VALIDATION, "split.test": TEST, "data.target": "flow"}
INPUTS: dict[str, list[str]] = {"flow only": [], "with past weather": ["precip", "temp"]}
ABLATIONS: dict[str, dict[str, Any]] = {
    "its defaults": {},
    "another seed": {"seed": 1},
    "three levels": {"model.layers": [{"type": "modwt", "wavelet": "haar", "levels": 3}]},
    "seven plain lags, no decomposition": {"model.layers": [], "data.lags": 7},
    "learnable d4 filters, four levels": {
        "model.layers": [{"type": "learnable_wavelet", "wavelet": "d4", "levels": 4}]
    },
    "one network, no ensemble": {"model.head.ensemble": 1},
    "the scaled level, not the change": {"model.output": "level"},
    "no latest moves": {"model.moves": 0},
    "no time of year": {"model.season": False},
    "no refit on validation": {"training.refit": False},
    "a quarter blended from AR": {"model.blend": 0.25},
    "a linear head": {"model.head": "linear"},
}

Records = dict[str, pd.DataFrame]


def hindcast(records: Records, settings: dict[str, Any], pooled: bool = True) -> pd.DataFrame:
    groups = [records] if pooled else [{name: record} for name, record in records.items()]
    return pd.concat([Forecaster(None, SPLIT | settings).fit(group).hindcast(group) for group in groups])


def skills(table: pd.DataFrame, forecast: str = "model") -> list[float]:
    return [river[forecast]["skill"] for _, river in sorted((summarise(table) or {})["by_series"].items())]


def median_and_worst(table: pd.DataFrame, forecast: str = "model") -> str:
    values = skills(table, forecast)
    return f"{np.median(values):.3f} ({min(values):.3f})"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: object) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def coverage(table: pd.DataFrame) -> list[str]:
    inside = table["observed"].between(table["q05"], table["q95"])
    top_tenth = table.groupby(["series", "lead"])["predicted"].rank(pct=True) > 0.9
    return [f"{inside.mean():.1%}", f"{inside[top_tenth.to_numpy()].mean():.1%}"]


def scores(records: Records) -> None:
    pooled = [hindcast(records, {"data.inputs": inputs}) for inputs in INPUTS.values()]
    single = [hindcast(records, {"data.inputs": inputs}, pooled=False) for inputs in INPUTS.values()]
    header("median skill (worst river)", *INPUTS)
    row("AR(7), per river", median_and_worst(pooled[0], "ar"), "")
    row("torchhydro, per river", *map(median_and_worst, single))
    row("torchhydro, pooled", *map(median_and_worst, pooled))

    header("skill", "AR(7)", *(f"{label}, {name}" for label in ("per river", "pooled") for name in INPUTS))
    for name, *values in zip(sorted(records), skills(pooled[0], "ar"), *map(skills, single + pooled), strict=True):
        row(name, *(f"{value:.2f}" for value in values))

    week = [hindcast(records, {"data.inputs": inputs, "horizon": 7}) for inputs in INPUTS.values()]
    header("median skill at lead", *range(1, 8))
    for name, table in zip(INPUTS, week, strict=True):
        row(name, *(f"{np.median(skills(rows)):.3f}" for _, rows in table.groupby("lead")))

    header("held by the 90% interval", "all days", "top tenth of forecasts")
    for label, tables in {"pooled": pooled, "per river": single, "pooled, leads 1 to 7": week}.items():
        for name, table in zip(INPUTS, tables, strict=True):
            row(f"{label}, {name}", *coverage(table))


def ablation(records: Records) -> None:
    """The test years are cut off, and the validation years are scored by models stopped on the three before."""
    records = {name: record[record.index < TEST] for name, record in records.items()}
    earlier = {"split.validation": pd.Timestamp(VALIDATION) - pd.DateOffset(years=3), "split.test": VALIDATION}
    earlier["pretrained"] = False
    header("skill: median, mean (worst river)", *INPUTS)
    for name, settings in [*ABLATIONS.items(), ("a model per river", {})]:
        cells = []
        for inputs in INPUTS.values():
            values = skills(hindcast(records, earlier | settings | {"data.inputs": inputs}, name in ABLATIONS))
            cells.append(f"{np.median(values):.3f}, {np.mean(values):.3f} ({min(values):.3f})")
        row(name, *cells)


def peer_settings(records: Records, folder: Path) -> dict[str, Any]:
    (folder / "time_series").mkdir()
    for name, record in records.items():
        record[["flow"]].rename_axis("date").to_xarray().to_netcdf(folder / "time_series" / f"{name}.nc")
    basins = folder / "basins.txt"
    basins.write_text("\n".join(records))
    times = pd.concat(records.values()).index
    return {
        "experiment_name": "peer", "run_dir": folder / "runs", "dataset": "generic", "data_dir": folder,
        "train_basin_file": basins, "train_start_date": f"{times.min():%d/%m/%Y}",
        "train_end_date": f"{pd.Timestamp(VALIDATION) - pd.Timedelta(days=1):%d/%m/%Y}",
        "test_basin_file": basins, "test_start_date": f"{pd.Timestamp(TEST):%d/%m/%Y}",
        "test_end_date": f"{times.max():%d/%m/%Y}",
        "target_variables": ["flow"], "lagged_features": {"flow": [1]}, "dynamic_inputs": ["flow_shift1"],
        "model": "cudalstm", "head": "regression", "output_activation": "linear", "output_dropout": 0.2,
        "hidden_size": 64, "seq_length": 64, "epochs": 12, "predict_last_n": 1, "batch_size": 256,
        "optimizer": "Adam", "loss": "NSE", "learning_rate": {0: 1e-3}, "clip_gradient_norm": 1,
        "device": "cpu", "num_workers": 0, "seed": 0, "log_tensorboard": False, "verbose": 0,
    }  # fmt: skip


def peer(records: Records) -> None:
    training, evaluation, configs = (
        require(f"neuralhydrology.{name}", "peer", "This benchmark")
        for name in ("training.train", "evaluation", "utils.config")
    )
    # The peer has one scale for all rivers, and expects them to be of one size, as flow per area is.
    records = {name: record / record[record.index < VALIDATION].mean() for name, record in records.items()}
    start = time.perf_counter()
    forecaster = Forecaster(None, SPLIT).fit(records)
    ours = time.perf_counter() - start
    table = forecaster.hindcast(records)

    with tempfile.TemporaryDirectory() as temporary:
        config = configs.Config(peer_settings(records, Path(temporary)))
        start = time.perf_counter()
        training.start_training(config)
        theirs = time.perf_counter() - start
        results = evaluation.get_tester(config, config.run_dir, "test", init_model=True).evaluate(save_results=False)
    forecasts = pd.concat({name: result["1D"]["xr"]["flow_sim"][:, -1].to_series() for name, result in results.items()})
    same_rows = forecasts[pd.MultiIndex.from_frame(table[["series", "time"]])].clip(lower=0).to_numpy(float)

    header(f"{len(records)} rivers, {torch.get_num_threads()} threads", "seconds", "ratio", "median skill (worst)")
    their_skill = median_and_worst(table.assign(predicted=same_rows))
    row("neuralhydrology LSTM (64 units, 64 days, 12 epochs)", f"{theirs:.0f}", f"{theirs / ours:.1f}", their_skill)
    row("torchhydro default, with its refit and intervals", f"{ours:.0f}", 1, median_and_worst(table))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmark", choices=["scores", "ablation", "peer"])
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    if not (files := sorted(options.folder.glob("*.csv"))):
        parser.error("give a folder that holds a CSV file per river")
    run = {"scores": scores, "ablation": ablation, "peer": peer}[options.benchmark]
    run({file.stem: read_record(file) for file in files})
