"""Chronos-2 and TimesFM 2.5 as river forecasters, with settings chosen on validation years.

They need pip install ".[peer]", and download their weights from Hugging Face on first use.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scoring import WEATHER, Task, cached, with_outcomes

from torchhydro.utils.extras import require

NAMES = {"chronos": "Chronos-2", "timesfm": "TimesFM"}
TRANSFORMS = ("raw", "sqrt", "log")
Array = np.ndarray


class Setting(NamedTuple):
    transform: str
    """What is done to flow or stage before the model sees it."""
    context: int
    """How many past steps it sees."""
    point: str = "median"
    """The `median`, the `mean` of the quantiles, `halfway` between those, or TimesFM's `own mean`."""

    def __str__(self) -> str:
        return f"{self.transform}, {self.context} steps, {self.point}"


@cache
def chronos_pipeline(bfloat16: bool = False) -> Any:
    pipeline = require("chronos", "peer", "This benchmark").Chronos2Pipeline.from_pretrained("amazon/chronos-2")
    if bfloat16:
        _run_in_bfloat16(pipeline.model.encoder)
    return pipeline


@cache
def timesfm_model(bfloat16: bool = False) -> Any:
    timesfm = require("timesfm", "peer", "This benchmark")
    model = timesfm.TimesFM_2p5_200M_torch.from_pretrained("google/timesfm-2.5-200m-pytorch", torch_compile=False)
    for layer in model.model.stacked_xf if bfloat16 else ():
        _run_in_bfloat16(layer)
    return model


def _run_in_bfloat16(module: Any) -> None:
    """For the transformer only: eight bits in the first or last layer would round away a river's small changes."""
    module.forward = torch.autocast("cpu", torch.bfloat16)(module.forward)


def transformed(values: Array, transform: str, is_stage: bool) -> tuple[Array, Callable[[Array], Array]]:
    """One gauge's past as the model sees it, and the function that takes a forecast back to the gauge's unit."""
    if transform == "raw" or np.isnan(values).all():
        return values, lambda forecast: forecast
    # A stage has no natural zero, so it is measured from a little below the lowest so far.
    lowest, mean = np.nanmin(values), np.nanmean(values)
    zero = lowest - 0.2 * (mean - lowest) if is_stage or lowest < 0 else -0.02 * mean
    size = (mean - zero) or 1.0
    relative = np.maximum((values - zero) / size, 0.01)
    if transform == "sqrt":
        return np.sqrt(relative), lambda forecast: zero + size * forecast.clip(0) ** 2
    return np.log(relative), lambda forecast: zero + size * np.exp(forecast)


def _chronos(pasts: list[dict[str, Array]], futures: list[dict[str, Array]], horizon: int, bfloat16: bool) -> Any:
    """Quantile levels, and forecasts shaped (origin, level, lead). The first entry of each past is the target."""
    pipeline, inputs = chronos_pipeline(bfloat16), []
    for past, future in zip(pasts, futures, strict=True):
        (_, target), *others = past.items()
        inputs.append({"target": target, "past_covariates": dict(others), "future_covariates": future})
    forecasts = pipeline.predict(inputs, prediction_length=horizon, batch_size=50)
    return pipeline.quantiles, np.stack([one[0].numpy() for one in forecasts])


def _timesfm(pasts: list[dict[str, Array]], _: object, horizon: int, bfloat16: bool) -> Any:
    """As `_chronos`, from the target alone, since the network takes no other input. The level None is its mean."""
    model, targets = timesfm_model(bfloat16), [next(iter(past.values())).copy() for past in pasts]
    batches = -(-len(targets) // 50)
    config = require("timesfm", "peer", "This benchmark").ForecastConfig(
        max_context=max(map(len, targets)),
        max_horizon=horizon,
        per_core_batch_size=-(-len(targets) // batches),
        normalize_inputs=True,
        use_continuous_quantile_head=True,
        fix_quantile_crossing=True,
        # This would average in the forecast of the series upside down, but a river rises fast and falls slowly.
        force_flip_invariance=False,
    )
    model.compile(config)
    return [None, *model.model.config.quantiles], model.forecast(horizon, targets)[1].transpose(0, 2, 1)


def forecasts(peer: str, task: Task, origins: pd.Index, setting: Setting, bfloat16: bool = False) -> pd.DataFrame:
    """A row per origin and lead, with `q05`, `q95` and a column for each kind of point forecast.

    TimesFM gives no quantile beyond 10% and 90%, so its `q05` and `q95` are missing.
    """
    horizon, is_stage = task.leads[-1], task.target.name == "stage"
    columns = {name: values.to_numpy(float) for name, values in task.record.items()}
    pasts, futures, inverses = [], [], []
    for end in task.record.index.get_indexer(origins) + 1:
        seen = {
            name: transformed(
                values[max(end - setting.context, 0) : end], "raw" if name in WEATHER else setting.transform, is_stage
            )
            for name, values in columns.items()
        }
        pasts.append({name: values for name, (values, _) in seen.items()})
        futures.append({name: columns[name][end : end + horizon] for name in task.known_ahead})
        inverses.append(seen[task.target.name][1])
    levels, outputs = {"chronos": _chronos, "timesfm": _timesfm}[peer](pasts, futures, horizon, bfloat16)
    outputs = np.stack([inverse(output.astype(float)) for inverse, output in zip(inverses, outputs, strict=True)])
    by_level = dict(zip(levels, outputs.clip(-np.inf if is_stage else 0).transpose(1, 0, 2), strict=True))
    points = {"own mean": by_level.pop(None)} if None in by_level else {}
    shares = np.array(list(by_level))
    widths = np.diff([0, *(shares[1:] + shares[:-1]) / 2, 1])
    median, mean = by_level[0.5], np.tensordot(widths, list(by_level.values()), 1)
    points |= {"median": median, "mean": mean, "halfway": (median + mean) / 2}
    bounds = {name: by_level.get(level, median * np.nan) for name, level in {"q05": 0.05, "q95": 0.95}.items()}
    index = pd.MultiIndex.from_product([origins, range(1, horizon + 1)], names=["origin", "lead"])
    return pd.DataFrame({name: values.ravel() for name, values in (points | bounds).items()}, index).reset_index()


@dataclass(frozen=True)
class Peer:
    """One of `NAMES`, with the command line's options of `add_options`."""

    name: str
    options: argparse.Namespace

    def hindcast(self, task: Task, setting: Setting) -> pd.DataFrame:
        """Forecasts from the origins of `task.sample(options.origins)`."""
        table = self._forecasts(task, self.options.origins, setting)
        return table.assign(predicted=table[setting.point])

    def choose(self, tasks: list[Task]) -> Setting:
        """The setting with the most skill on the validation years of these records together.

        The transform is chosen with the first of `options.contexts`, then the context with that transform.
        """
        first, *others = self.options.contexts
        skills = pd.concat([self.validation_skill(tasks, Setting(transform, first)) for transform in TRANSFORMS])
        transform = skills.idxmax()[0]
        skills = pd.concat([skills, *(self.validation_skill(tasks, Setting(transform, other)) for other in others)])
        return Setting(*skills.idxmax())

    def validation_skill(self, tasks: list[Task], setting: Setting) -> pd.Series:
        """Skill for each kind of point forecast, indexed by transform, context and point."""
        count, totals = -(-self.options.validation_origins // len(tasks)), []
        for task in (task.earlier() for task in tasks):
            rows = with_outcomes(task, self._forecasts(task, count, setting), task.sample(count))
            # A few origins give no skill for one record, so errors are put on one scale and added over records.
            weight = rows["weight"] / rows["lead"].map((task.changes() ** 2).sum())
            points = rows.filter(["last", "median", "mean", "halfway", "own mean"])
            totals.append(weight @ points.sub(rows["observed"], axis=0) ** 2)
        errors = sum(totals[1:], totals[0])
        return pd.concat({setting[:2]: 1 - errors.drop("last") / errors["last"]})

    def _forecasts(self, task: Task, count: int, setting: Setting) -> pd.DataFrame:
        folder: Path = self.options.cache / f"{self.name}{'-bfloat16' * self.options.bfloat16}"
        path = folder / f"{task.key}-{count}-{setting.transform}-{setting.context}.parquet"
        compute = partial(forecasts, self.name, task, task.sample(count).index, setting, self.options.bfloat16)
        return cached(path, compute)


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("Chronos-2 and TimesFM")
    group.add_argument("--origins", type=int, default=100, help="how many test origins of each record they forecast")
    group.add_argument(
        "--validation-origins", type=int, default=144, help="how many, over a group of records, choose their settings"
    )
    group.add_argument("--contexts", type=int, nargs="+", default=[512, 128, 2048], help="the lengths of past to try")
    group.add_argument("--bfloat16", action="store_true", help="four times as fast on a processor that has it")
