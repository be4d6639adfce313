"""LightGBM and Chronos-2 as river forecasters, for benchmark_pretrained.py. They need pip install ".[peer]".

Each gives a row per origin and lead, with `predicted`, `q05` and `q95`. A record has `flow`, then its weather.
"""

from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.extras import require

LEADS = (1, 7)
CHRONOS_CONTEXT = 512
# The power of the flow that a change is divided by, and the trees' leaves and least rows per leaf.
_GRID = list(product((0.5, 1.0), ((6, 10), (24, 25))))


def lightgbm(record: pd.DataFrame, ahead: bool, validation: pd.Timestamp, test: pd.Timestamp) -> pd.DataFrame:
    """A model per lead, tuned and stopped on the validation years, then fitted again with them."""
    lgb, flow = require("lightgbm", "peer", "This benchmark"), record["flow"]
    mean, tables = flow[flow.index < validation].mean(), []
    for lead in LEADS:
        features, change = _features(record, mean, lead if ahead else 0), flow.shift(-lead) - flow
        time = record.index + pd.Timedelta(days=lead)
        rows = {"train": time < validation, "stop": (time >= validation) & (time < test), "both": time < test}

        def fit(power: float, shape: tuple[int, int], rounds: int = 0, **objective: Any) -> Any:
            size = (flow / mean + 0.2) ** power * mean
            # With these weights the loss is in real units.
            weight = (size / mean) ** (1 if objective else 2)
            sets = {
                name: lgb.Dataset(features[kept], (change / size)[kept], weight=weight[kept])  # noqa: B023
                for name, period in rows.items()  # noqa: B023
                for kept in [period & change.notna()]  # noqa: B023
            }
            settings = {"num_leaves": shape[0], "min_data_in_leaf": shape[1], "learning_rate": 0.05, "max_bin": 63}
            settings |= {"feature_fraction": 0.6, "bagging_fraction": 0.7, "bagging_freq": 1, "verbose": -1}
            settings |= {"num_threads": 1, **objective}
            if rounds:
                return flow + size * lgb.train(settings, sets["both"], rounds).predict(features)  # noqa: B023
            stop = [lgb.early_stopping(30, verbose=False)]
            model = lgb.train(settings, sets["train"], 800, valid_sets=[sets["stop"]], callbacks=stop)
            error = (size * model.predict(features) - change)[rows["stop"]]  # noqa: B023
            return float(error.pow(2).mean()), model.best_iteration

        trials = {choice: fit(*choice) for choice in _GRID}
        best = min(trials, key=trials.__getitem__)
        columns = {"predicted": fit(*best, trials[best][1])}
        for name, level in {"q05": 0.05, "q95": 0.95}.items() if lead == 1 else ():
            objective: dict[str, Any] = {"objective": "quantile", "alpha": level}
            columns[name] = fit(1.0, best[1], fit(1.0, best[1], **objective)[1], **objective)
        table = pd.DataFrame(columns).clip(lower=0).rename_axis("origin").reset_index()
        tables.append(table.assign(lead=lead)[time >= test])
    return pd.concat(tables, ignore_index=True)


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


@cache
def chronos_pipeline() -> Any:
    return require("chronos", "peer", "This benchmark").Chronos2Pipeline.from_pretrained("amazon/chronos-2")


def chronos(record: pd.DataFrame, ahead: bool, origins: pd.DatetimeIndex) -> pd.DataFrame:
    """Its point forecast is its median; squared error wants the mean, so that is worked out from its quantiles."""
    pipeline, horizon, tasks = chronos_pipeline(), max(LEADS), []
    for row in record.index.get_indexer(origins):
        past = record.iloc[max(row + 1 - CHRONOS_CONTEXT, 0) : row + 1]
        task: dict[str, Any] = {"target": past["flow"].to_numpy()}
        if weather := list(record.columns[1:]):
            task["past_covariates"] = {name: past[name].to_numpy() for name in weather}
        if weather and ahead:
            task["future_covariates"] = {name: record[name].to_numpy()[row + 1 : row + 1 + horizon] for name in weather}
        tasks.append(task)
    levels = np.array(pipeline.quantiles)
    quantiles = np.stack([one[0].numpy() for one in pipeline.predict(tasks, prediction_length=horizon)]).clip(0)
    widths = np.diff([0, *(levels[1:] + levels[:-1]) / 2, 1])
    columns = {"predicted": np.einsum("l,olh->oh", widths, quantiles)}
    columns |= {
        name: quantiles[:, np.abs(levels - level).argmin()] for name, level in {"q05": 0.05, "q95": 0.95}.items()
    }
    index = pd.MultiIndex.from_product([origins, range(1, horizon + 1)], names=["origin", "lead"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).reset_index()
