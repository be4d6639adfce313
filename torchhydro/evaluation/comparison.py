"""Scores several models' forecast tables on the rows that they all have."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.evaluation.bootstrap import difference_interval
from torchhydro.evaluation.scores import score
from torchhydro.evaluation.summary import Scores, summarise

_ROW = ["series", "origin", "lead"]
_FEWEST_FOR_CORRELATION = 8


def on_common_rows(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Cut each forecast table to the rivers, origins and leads that all of them have, in the same order."""
    indexed = {name: table.set_axis(pd.MultiIndex.from_frame(table[_ROW])) for name, table in tables.items()}
    common = reduce(lambda rows, other: rows[rows.isin(other)], (table.index for table in indexed.values()))
    return {name: table.loc[common].reset_index(drop=True) for name, table in indexed.items()}


def span(table: pd.DataFrame) -> list[str] | None:
    """The first and last time that `table` forecasts, as ISO text; None if it is empty."""
    return [table["time"].min().isoformat(), table["time"].max().isoformat()] if len(table) else None


def model_scores(table: pd.DataFrame, cuts: tuple[float, float] | None) -> Scores | None:
    """The scores of `summarise` for the model alone, with the standard deviations that a Taylor diagram needs."""
    summary = summarise(table, cuts)
    if summary is None:
        return None
    spreads = table.groupby("series", sort=False)[["predicted", "observed"]].std(ddof=0)
    spreads = spreads.set_axis(["std", "observed_std"], axis=1)
    spreads["std_ratio"] = spreads["std"] / spreads["observed_std"]
    spreads = spreads.replace(np.inf, np.nan)
    by_series = {name: river["model"] | _numbers(spreads.loc[name]) for name, river in summary["by_series"].items()}
    parts = {key: {name: part["model"] for name, part in summary[key].items()} for key in ("by_lead", "by_flow")}
    coverage = summary.get("interval", {}).get("coverage")
    return summary["model"] | _numbers(spreads.median()) | {"coverage": coverage, **parts, "by_series": by_series}


def overall_scores(table: pd.DataFrame) -> Scores | None:
    """The model's scores over all leads; with many rivers, their medians, `n` their sum, and each `by_series`."""
    if table.empty:
        return None
    rivers = {
        str(name): score(rows["observed"], rows["predicted"], rows["persistence"], thresholds=())
        for name, rows in table.groupby("series", sort=False)
    }
    return _numbers(pd.DataFrame(rivers.values(), dtype=float).median()) | {"n": len(table), "by_series": rivers}


def autocorrelation(values: np.ndarray, longest: int) -> dict[str, Any] | None:
    """The autocorrelation of `values`, or None if they are constant or too few.

    `r` runs from lag 0 to `longest`, or to a quarter of the record if that is less. White noise would stay within plus
    or minus `band` at 95% of lags.
    """
    from statsmodels.tsa.stattools import acf

    known = values[~np.isnan(values)]
    if len(known) < _FEWEST_FOR_CORRELATION or not np.ptp(known):
        return None
    r = acf(values, nlags=min(longest, len(known) // 4), missing="conservative")
    return {"r": r.round(4).tolist(), "band": round(1.96 / np.sqrt(len(known)), 4)}


def nse_difference(table: pd.DataFrame, reference: pd.DataFrame) -> dict[str, Any]:
    """The NSE of the forecasts in `table` minus that of `reference`, which has the same rows.

    Returns `nse`, and `low` and `high` for its 95% interval. With many rivers it is the median difference.
    """
    observed, rivers = table["observed"], table["series"]
    gain = (reference["predicted"] - observed) ** 2 - (table["predicted"] - observed) ** 2
    by_river = observed.groupby(rivers)
    variation = (by_river.var(ddof=0) * by_river.size()).where(by_river.max() > by_river.min())
    interval = difference_interval(
        observed, table["predicted"], reference["predicted"], origin=table["origin"], river=rivers
    )
    low, high = interval or (None, None)
    differences = (gain.groupby(rivers).sum() / variation).dropna()
    return _numbers(pd.Series({"nse": differences.median()})) | {"low": low, "high": high}


def _numbers(values: pd.Series) -> dict[str, float | None]:
    """`values` as a dict for JSON, with None for anything that is not finite."""
    return {str(name): float(value) if np.isfinite(value) else None for name, value in values.items()}
