"""LightGBM as a forecaster of daily flow, for benchmark_pretrained.py. It needs pip install ".[peer]".

It gives a row per origin and lead, with `predicted`, and at lead 1 `q05` and `q95`. A record has `flow`, then its
weather. The other peers are in foundation_models.py.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchhydro.utils.extras import require

LEADS = (1, 7)
_AVERAGED = 3


class Trees(NamedTuple):
    power: float
    """The change is divided by this power of the flow."""
    leaves: int
    objective: str
    alpha: float = 3.0
    """Huber's bend, in standard deviations; or the quantile."""


_GRID = [Trees(power, *rest) for power in (0.5, 1.0) for rest in ((6, "l2"), (24, "l2"), (16, "huber"))]


def lightgbm(record: pd.DataFrame, ahead: bool, validation: pd.Timestamp, test: pd.Timestamp) -> pd.DataFrame:
    """Per lead, the mean of the models that do best on the validation years, each fitted again with those years."""
    leads = [_one_lead(record, lead, ahead, validation, test) for lead in LEADS]
    return pd.concat(leads, ignore_index=True)


def _one_lead(
    record: pd.DataFrame, lead: int, ahead: bool, validation: pd.Timestamp, test: pd.Timestamp
) -> pd.DataFrame:
    lgb, flow = require("lightgbm", "peer", "This benchmark"), record["flow"]
    mean, change = flow[flow.index < validation].mean(), flow.shift(-lead) - flow
    features, time = _features(record, mean, lead if ahead else 0), record.index + pd.Timedelta(days=lead)
    training, both = (change.notna() & (time < end) for end in (validation, test))
    stopping = both & ~training

    def fit(trees: Trees, rounds: int = 0) -> tuple[pd.Series, int]:
        """The forecast change, and the rounds taken. Without `rounds` it stops on the validation years."""
        size = (flow / mean + 0.2) ** trees.power
        # With these weights the loss is in real units.
        weight = size if trees.objective == "quantile" else size**2
        size = size * (change / size)[training].std()

        def rows(kept: pd.Series) -> Any:
            return lgb.Dataset(features[kept], (change / size)[kept], weight=weight[kept])

        settings: dict[str, Any] = {"num_leaves": trees.leaves, "min_data_in_leaf": max(trees.leaves, 10)}
        settings |= {"learning_rate": 0.06, "feature_fraction": 0.6, "bagging_fraction": 0.7, "bagging_freq": 1}
        settings |= {"objective": trees.objective, "alpha": trees.alpha, "max_bin": 63, "num_threads": 1, "verbose": -1}
        if rounds:
            model = lgb.train(settings, rows(both), rounds)
        else:
            stop = [lgb.early_stopping(30, verbose=False)]
            model = lgb.train(settings, rows(training), 800, valid_sets=[rows(stopping)], callbacks=stop)
        return size * model.predict(features), rounds or model.best_iteration

    trials = {trees: fit(trees) for trees in _GRID}
    best = sorted(trials, key=lambda trees: (trials[trees][0] - change)[stopping].pow(2).mean())[:_AVERAGED]
    columns = {"predicted": flow + sum(fit(trees, trials[trees][1])[0] for trees in best) / _AVERAGED}
    for name, level in {"q05": 0.05, "q95": 0.95}.items() if lead == 1 else ():
        trees = Trees(1.0, best[0].leaves, "quantile", level)
        columns[name] = flow + fit(trees, fit(trees)[1])[0]
    return pd.DataFrame(columns).clip(lower=0).rename_axis("origin").reset_index().assign(lead=lead)[time >= test]


def _features(record: pd.DataFrame, mean: float, ahead: int) -> pd.DataFrame:
    level = np.log(record["flow"].ffill(limit=3) / mean + 0.02)
    season = 2 * np.pi * record.index.day_of_year / 365.25
    columns = [level, *(level.diff().shift(lag) for lag in range(7)), record["flow"].diff() / mean]
    columns += [level - level.rolling(days, 1).agg(how) for days in (4, 16, 64) for how in ("mean", "min")]
    columns += [pd.Series(wave(season), record.index) for wave in (np.sin, np.cos)]
    for name in record.columns[1:]:
        columns += [record[name].shift(lag) for lag in range(-ahead, 4)]
        columns += [record[name].rolling(days, 1).mean() for days in (2, 4, 8, 30, 90)]
        columns += [record[name].rolling(days, 1).mean().shift(-ahead) for days in (2, 4, 8) if ahead]
    if "temp" in record:
        columns.append((record["precip"] * (record["temp"] < 0)).rolling(120, 1).sum())
    return pd.concat(columns, axis=1, ignore_index=True)
