"""Observed and forecast values over time."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure


def hydrograph(predictions: pd.DataFrame, metrics: dict[str, Any]) -> Figure:
    """The first river at the first lead."""
    rows = predictions[(predictions["series"] == predictions["series"].iloc[0]) & (predictions["lead"] == 1)]
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(rows["time"], rows["observed"], color="black", linewidth=0.8, label="observed")
    axes.plot(rows["time"], rows["predicted"], color="#0072B2", linewidth=0.8, label="forecast")
    axes.set_ylabel(metrics["target"] + (f" ({metrics['unit']})" if metrics["unit"] else ""), parse_math=False)
    axes.set_title(f"{metrics['model']}, {metrics['protocol']}")
    axes.legend()
    return figure
