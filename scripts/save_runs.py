"""Writes the runs named on the command line, or all, to tests/saved_runs/format_N for the current format.

Runs that are already there are released, and stay.
"""

import os
import shutil
import sys
from importlib.resources import files
from pathlib import Path

from torchhydro import read_record
from torchhydro.cli import main
from torchhydro.model.checkpoint import FORMAT

FOLDER = Path(__file__).parents[1] / "tests" / "saved_runs" / f"format_{FORMAT}"
COMMON = ["data.path=river.csv", "data.target=strasburg", "horizon=2", "training.epochs=3"]
MLP = "model.head={type: mlp, hidden: 4, ensemble: 2}"
WINDOW = "model.window=24"
# Weights of a few kilobytes, where a copy of the shipped ones would take megabytes.
SMALL_WEIGHTS = ["pretrain={width: 8, blocks: 1, memory: 4, held_out: 0}", "training={epochs: 2, epoch_rows: 512}"]
RUNS = {
    "mlp": [MLP, "data.inputs=[cootes_store]"],
    "pooled": [MLP, "data.path=rivers"],
    "fine_tuned": ["training.start_from=pooled"],
    "lstm": ["model.head={type: lstm, hidden: 4, perceptrons: 1}", "model.memory=12"],
    "linear": ["model.head=linear", "model.layers=[{type: modwt_mra, levels: 2}]", "model.select=mi", WINDOW],
    "svr": ["model.head={type: svr, landmarks: 8}", "model.layers=[{type: atrous, levels: 2}]"],
    "learnable_haar": [MLP, "model.layers=[{type: learnable_wavelet, wavelet: haar, levels: 2}]", "split.validation=0"],
    "learnable_ssa": [MLP, "model.layers=[{type: learnable_ssa, window: 8, rank: 4}]", "split.validation=0", WINDOW],
    "exact_svr": [
        "model.head=exact_svr",
        "model.layers=[{type: ssa, window: 8, rank: 4}, {type: vmd, modes: 2}, {type: ebayes, components: [1]}]",
        "model.combine=each",
        "data.lags=1",
        WINDOW,
    ],
    "vmd": ["model.head=linear", "model.layers=[{type: vmd, modes: 4}]", "data.lags=1", WINDOW],
    "lssvm": ["model.head=lssvm", "model.layers=[{type: emd, modes: 2}]", "data.lags=1", WINDOW],
    "ar": ["model.head=ar", "model.layers=[{type: eemd, modes: 2, trials: 3}]", WINDOW],
    "spa": ["model.head=spa", "model.layers=[{type: denoise, levels: 1}]", WINDOW],
    "ets": ["model.head=ets", "model.layers=[{type: dwt, levels: 2}]", "model.merge_details=true", WINDOW],
    "arima": ["model.head=arima"],
    "climatology": ["model.head=climatology"],
    "persistence": ["model.head=persistence"],
    "adapted": [MLP, "data.inputs=[cootes_store]", "pretrained=weights"],
    "records1": [MLP, "data.inputs=[cootes_store]", "pretrained=records-1"],
    "sweep": ["model.head=linear", "tune.trials=3"],
}


def write_records() -> None:
    record = read_record(str(files("torchhydro") / "data/bundle/shenandoah.csv")).iloc[:160].rename_axis("date")
    record.to_csv("river.csv")
    Path("rivers").mkdir()
    for name in record:
        record[name].rename("strasburg").to_csv(f"rivers/{name}.csv")


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    os.chdir(FOLDER)
    if not Path("river.csv").exists():
        write_records()
    names = [name for name in sys.argv[1:] or RUNS if not Path(name).exists()]
    if "adapted" in names:
        main(["pretrain", "data.example=shenandoah", "data.target=strasburg", *SMALL_WEIGHTS, "out=weights"])
    for name in names:
        if code := main(["tune" if name == "sweep" else "train", *COMMON, *RUNS[name], f"out={name}"]):
            raise SystemExit(code)
        # Pictures of the other files, and most of a folder's size.
        shutil.rmtree(Path(name, "tensorboard"))
        for picture in [Path(name, "report.html"), *Path(name).glob("*.png")]:
            picture.unlink()
    shutil.rmtree("weights", ignore_errors=True)
