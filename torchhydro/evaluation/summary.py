"""Turns a table of forecasts into the nested scores of `metrics.json`."""

import re
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.scores import flow_classes, pinball, score_with_years

Scores = dict[str, Any]
Columns = dict[str, np.ndarray]
FORECASTS = {"model": "predicted", "persistence": "persistence", "ar": "ar", "climatology": "climatology"}
OUTSIDE = "outside"
"""The name of someone else's forecast of the river, which is a reference wherever it has every row."""
FORECASTS[OUTSIDE] = OUTSIDE

_FEWEST_FLOODS = 20


def summarise(table: pd.DataFrame, cuts: tuple[float, float] | None = (0.0, 1.0)) -> Scores | None:
    """Scores of the model, persistence, AR and climatology: overall, `by_lead` and `by_flow`.

    They are worked out per river, under `by_series`. The same keys at the top hold the medians over rivers.
    """
    if table.empty:
        return None
    levels = quantile_levels(table)
    scored = [name for name in ("observed", *FORECASTS.values(), "crps", *levels) if name in table]
    # As plain arrays, since pandas would spend longer on cutting the rows of many rivers than NumPy on scoring them.
    columns = {name: table[name].to_numpy(float) for name in scored}
    columns |= {"lead": table["lead"].to_numpy(), "year": pd.DatetimeIndex(table["time"]).year.to_numpy()}
    codes, names = pd.factorize(table["series"])
    groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    rivers = {str(name): _river(_some(columns, rows), levels, cuts) for name, rows in zip(names, groups, strict=True)}
    return _median(list(rivers.values())) | {"by_series": rivers}


def score_table(scores: Scores | None, protocol: str, by: str | None = None) -> pd.DataFrame:
    """The nested `scores` from `summarise` as a table, with a row for the model and for each reference.

    With `by` ("lead", "series" or "flow"), it has those rows for each lead, river or flow class.
    """
    if scores is not None and by is not None:
        groups = {int(key) if by == "lead" else key: group for key, group in scores[f"by_{by}"].items()}
        return pd.concat({key: score_table(group, protocol) for key, group in groups.items()}, names=[by])
    rows = {name: dict(scores[name]) for name in FORECASTS if scores and name in scores}
    if scores and "interval" in scores:
        rows["model"]["coverage"] = scores["interval"]["coverage"]
    table = pd.DataFrame.from_dict(rows, orient="index", dtype=float).rename_axis("forecast")
    table = table.astype({"n": int}) if rows else table
    return table if protocol == "causal" else table.assign(protocol=protocol)


def run_scores(metrics: dict[str, Any]) -> pd.DataFrame:
    """A run's table of scores, for the test period or else the validation period. Its `period` column says which."""
    period = "test" if metrics["test"] else "validation"
    return score_table(metrics[period], metrics["protocol"]).assign(period=period)


def validation_series(scores: Scores | None, protocol: str) -> pd.Series:
    """The model's own scores by name, from what `summarise` found for a validation period."""
    if scores is None:
        raise TorchHydroError("This fit had no validation period to score. Set split.validation, such as 0.15.")
    name = "validation" if protocol == "causal" else f"validation ({protocol})"
    return score_table(scores, "causal").loc["model"].rename(name)


def quantile_levels(table: pd.DataFrame) -> dict[str, float]:
    """The probability of each quantile column of `table`, by name: `{"q05": 0.05, ...}`."""
    return {name: float(name[1:]) / 100 for name in table.columns if re.fullmatch(r"q[\d.]+", name)}


def _some(columns: Columns, rows: np.ndarray) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def _river(rows: Columns, levels: dict[str, float], cuts: tuple[float, float] | None) -> Scores:
    """One river's scores: overall, for each lead and for each flow class. `levels` is from `quantile_levels`."""
    classes, leads = flow_classes(rows["observed"], cuts), np.unique(rows["lead"])
    overall = _block(rows, levels)

    def of(chosen: np.ndarray) -> Scores:
        return _block(_some(rows, np.flatnonzero(chosen)), levels)

    return overall | {
        "by_lead": {str(lead): overall if len(leads) == 1 else of(rows["lead"] == lead) for lead in leads},
        "by_flow": {name: of(classes == name) for name in ("low", "medium", "high")},
    }


def _block(rows: Columns, levels: dict[str, float]) -> Scores:
    """The scores of the model, its intervals and each reference, on one group of rows."""
    observed, count = rows["observed"], len(rows["observed"])
    block: Scores = {
        name: score_with_years(observed, rows[column], rows["persistence"], rows["year"])
        for name, column in FORECASTS.items()
        if column in rows and (name != OUTSIDE or not np.isnan(rows[column]).any())
    }
    if "crps" in rows:
        block["crps"] = float(np.nanmean(rows["crps"])) if count else None
    if levels:
        lowest, *_, highest = [*levels, *list(levels)[-1:]]
        inside = (rows[lowest] <= observed) & (observed <= rows[highest])
        has_interval = count and len(levels) > 1
        # Chosen by the forecast: the highest observations would fall outside even a true interval too often.
        highest_first = np.argsort(-rows["predicted"], kind="stable")
        top, floods = highest_first[: -(-count // 10)], highest_first[: count // 50]
        block["interval"] = {
            "nominal": round(levels[highest] - levels[lowest], 8),
            "coverage": float(inside.mean()) if has_interval else None,
            "coverage_highest": float(inside[top].mean()) if has_interval else None,
            "coverage_floods": float(inside[floods].mean()) if has_interval and len(floods) >= _FEWEST_FLOODS else None,
            "pinball": {name: pinball(observed, rows[name], level) for name, level in levels.items()},
        }
    return block


def _median(trees: list[Any], key: str = "") -> Any:
    """Merge the rivers' nested scores into one tree of medians. The counts, under the key "n", are added up."""
    trees = [tree for tree in trees if tree is not None]
    if not trees:
        return None
    if isinstance(trees[0], dict):
        keys = dict.fromkeys(name for tree in trees for name in tree)
        return {name: _median([tree.get(name) for tree in trees], name) for name in keys}
    return sum(trees) if key == "n" else float(np.median(trees))
