"""One model's results under several random seeds, as a mean and a spread."""

from typing import Any

import numpy as np
import pandas as pd

from torchhydro.evaluation.summary import Scores


def mean_scores(runs: list[Any], key: str = "") -> Any:
    """The mean of each score in trees of the same shape. It is None if any seed leaves it undefined."""
    if len(runs) == 1 or key == "n":
        return runs[0]
    if any(run is None for run in runs):
        return None
    if isinstance(runs[0], dict):
        return {name: mean_scores([run.get(name) for run in runs], name) for name in runs[0]}
    return float(np.mean(runs))


def score_spread(runs: list[Scores]) -> Scores | None:
    """The sample standard deviation of each overall score. None for a single run."""
    if len(runs) < 2:
        return None
    names = [name for name, value in runs[0].items() if name != "n" and not isinstance(value, dict)]
    values = {name: [run[name] for run in runs] for name in names}
    # Shifting first makes the spread of equal values exactly zero.
    return {
        name: None if None in own else float(np.std(np.subtract(own, own[0]), ddof=1)) for name, own in values.items()
    }


def typical_errors(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Forecasts whose squared error on each row is the mean of the seeds', for differences and their tests.

    The seeds' mean forecast would not do: it is an ensemble, and better than any one of them.
    """
    if len(tables) == 1:
        return tables[0]
    observed = tables[0]["observed"]
    squared = sum((table["predicted"] - observed) ** 2 for table in tables) / len(tables)
    return tables[0].assign(predicted=observed + np.sqrt(squared))
