"""A finished run in TensorBoard: scores, hyperparameters and the hydrograph."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from torch.utils.tensorboard.summary import hparams, image

from torchhydro.config import Config
from torchhydro.report.charts.hydrograph import hydrograph
from torchhydro.report.events import add_events, new_event_file, scalar_summaries
from torchhydro.report.text.plain_text import HEADLINE_SCORES


def log_run(folder: Path, config: Config, metrics: dict[str, Any], predictions: pd.DataFrame) -> None:
    marker = "" if config.protocol == "causal" else f"_{config.protocol}"
    scores = {
        f"{period}{marker}/{name}": metrics[period]["model"][name]
        for period in ("validation", "test")
        for name in HEADLINE_SCORES
        if metrics[period] and metrics[period]["model"][name] is not None
    }
    settings = config.model_dump(mode="json", include={"data", "horizon", "protocol", "model", "training", "seed"})
    summaries = [*hparams(dict(_flattened(settings)), scores), *scalar_summaries(scores)]
    if len(predictions):
        canvas = FigureCanvasAgg(hydrograph(predictions, metrics))
        canvas.draw()
        summaries.append(image("hydrograph", np.asarray(canvas.buffer_rgba())[..., :3], dataformats="HWC"))
    for unfinished in folder.glob("events.*.scores"):
        unfinished.unlink()
    add_events(new_event_file(folder, "scores"), summaries)


def _flattened(tree: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(tree, dict | list):
        for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from _flattened(value, f"{prefix}{key}.")
    elif tree is not None:
        yield prefix.rstrip("."), tree
