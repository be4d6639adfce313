"""Scores forecasts of whole hydrographs: of the peak, the total, and the chance of passing a level at any time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.evaluation.extremes import contingency, reliability


def verify_events(rows: pd.DataFrame, levels: Sequence[float]) -> dict[str, Any]:
    """From the table of `hindcast_events`, for the same `levels`."""
    return {
        "n": len(rows),
        "ranges": {name: _range_scores(rows, name) for name in ("peak", "total")},
        "levels": [scores for at, level in enumerate(levels) if (scores := _level_scores(rows, at, level))],
    }


def _range_scores(rows: pd.DataFrame, name: str) -> dict[str, float]:
    """The shares of outcomes below and above the 90% range, and the mean absolute error of the median."""
    return {
        "below": float((rows[name] < rows[f"{name}_q05"]).mean()),
        "above": float((rows[name] > rows[f"{name}_q95"]).mean()),
        "mae": float((rows[name] - rows[f"{name}_median"]).abs().mean()),
    }


def _level_scores(rows: pd.DataFrame, at: int, level: float) -> dict[str, Any] | None:
    """Only forecasts made from below the level count, since it takes no skill to see a flood that has begun."""
    rows = rows[rows["last"] <= level]
    if rows.empty:
        return None
    passed, chances = (rows["peak"] > level).to_numpy(), rows[f"chance_{at}"].to_numpy()
    highest = float(np.mean((rows[f"highest_{at}"] - passed) ** 2))
    scores = {"value": level, "n": len(rows), "brier_of_highest_lead": highest}
    return scores | contingency(passed, chances >= 0.5) | reliability(passed, chances)
