"""What TensorBoard shows beyond the losses: pictures as training goes, and a finished run's scores and settings."""

import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from torch import Tensor
from torch.utils.tensorboard.summary import hparams, image

from torchhydro.config import Config
from torchhydro.model.features import Features
from torchhydro.model.members.network import NetworkMember
from torchhydro.model.origins import RiverOrigins
from torchhydro.report.charts import layer_charts
from torchhydro.report.charts.chart import Chart
from torchhydro.report.charts.drawing import draw
from torchhydro.report.charts.hydrograph import hydrograph_chart
from torchhydro.report.details import learnt_quantities
from torchhydro.report.tensorboard_writer import add_events, new_event_file, scalar_summaries
from torchhydro.report.text.plain_text import HEADLINE_SCORES, WHOLE_SERIES_WARNING

_VALIDATION_STEPS = 730


def training_pictures(local: NetworkMember, features: Features, validation: Tensor) -> dict[str, np.ndarray]:
    """By tag: the first river's latest validation forecasts from the network alone, and what each layer has learnt."""
    pictures, panel, warning = {}, features.panel, _warning(local.config)
    for span, rows in islice(panel.by_river(validation.numpy()), 1):
        origins, target = validation.numpy()[rows][-_VALIDATION_STEPS:], local.spec.target
        forecast = local.predict(RiverOrigins.of(panel, span, origins, features)).mean[:, 0]
        forecast = forecast.clip(min=0) if local.spec.is_flow else forecast
        table = pd.DataFrame({"time": panel.time[origins + 1], "observed": panel.observed[origins + 1]})
        title, unit = f"{span.name}: validation, lead 1", local.spec.unit
        chart = hydrograph_chart(table.assign(predicted=forecast), title, target, unit, _VALIDATION_STEPS)
        pictures["validation/hydrograph"] = _pixels(chart, warning)
    for number, learnt in enumerate(learnt_quantities(local), 1):
        charts = [layer_charts.learnt_chart(learnt, number)]
        if layer_charts.holds_filters(learnt):
            charts.append(layer_charts.response_chart(learnt, number))
        pictures[f"layers/{learnt['column']}/{learnt['layer']}"] = np.hstack([_pixels(one, warning) for one in charts])
    return pictures


def log_run(
    folder: Path, config: Config, metrics: dict[str, Any], predictions: pd.DataFrame, details: dict[str, Any]
) -> None:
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
        river = predictions["series"].iloc[0]
        rows = predictions[(predictions["series"] == river) & (predictions["lead"] == 1)]
        chart = hydrograph_chart(rows, f"{river}: {metrics['model']}, lead 1", metrics["target"], metrics["unit"], 4000)
        summaries.append(image("hydrograph", _pixels(chart, _warning(config)), dataformats="HWC"))
    for river, entry in islice(details.get("components", {}).items(), 1):
        frame = layer_charts.components_frame(entry, metrics["target"], details["step"])
        chart = layer_charts.components_chart(frame, f"{river}: the latest components")
        summaries.append(image("components", _pixels(chart, _warning(config)), dataformats="HWC"))
    for unfinished in folder.glob("events.*.scores"):
        unfinished.unlink()
    add_events(new_event_file(folder, "scores"), summaries)


def _warning(config: Config) -> str:
    return "" if config.protocol == "causal" else WHOLE_SERIES_WARNING


def _pixels(chart: Chart, warning: str) -> np.ndarray:
    canvas = FigureCanvasAgg(draw(chart, warning))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def _flattened(tree: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(tree, dict | list):
        for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from _flattened(value, f"{prefix}{key}.")
    elif tree is not None:
        yield prefix.rstrip("."), tree
