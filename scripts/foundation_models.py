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
POINTS = ["median", "mean", "halfway", "own mean"]
TIMESFM_PATCH, TIMESFM_BATCH = 32, 12
LONGER_CONTEXT_GAIN = 0.005
"""A longer context costs more in proportion, so it must add this much skill on validation."""

Array = np.ndarray
Quantiles = dict[float | None, Array]
"""Forecasts shaped (origin, lead) for each quantile level. The level None is the model's own mean."""


class Setting(NamedTuple):
    transform: str
    """What is done to flow or stage before the model sees it."""
    context: int
    """How many past steps it sees. TimesFM sees from this many to twice as many."""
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
    # The second head, for horizons of up to 1,024 steps, is always run, and its output is not used here.
    for layer in [*model.model.stacked_xf, model.model.output_projection_quantiles] if bfloat16 else ():
        _run_in_bfloat16(layer)
    return model


def _run_in_bfloat16(module: Any) -> None:
    """For the transformer only: eight bits in the first or last layer would round away a river's small changes."""
    for layer in module.modules():
        if isinstance(layer, torch.nn.Linear):
            layer.to(torch.bfloat16)
    module.forward = torch.autocast("cpu", torch.bfloat16)(module.forward)


def transformed(
    values: Array, transform: str, is_stage: bool, known: int | None = None
) -> tuple[Array, Callable[[Array], Array]]:
    """One gauge's past as the model sees it, and the function that takes a forecast back to the gauge's unit.

    The transform's constants come from the first `known` values, or from all of them.
    """
    if transform == "raw" or np.isnan(values[:known]).all():
        return values, lambda forecast: forecast
    # A stage has no natural zero, so it is measured from a little below the lowest so far.
    lowest, mean = np.nanmin(values[:known]), np.nanmean(values[:known])
    zero = lowest - 0.2 * (mean - lowest) if is_stage or lowest < 0 else -0.02 * mean
    size = (mean - zero) or 1.0
    relative = np.maximum((values - zero) / size, 0.01)
    if transform == "sqrt":
        return np.sqrt(relative), lambda forecast: zero + size * forecast.clip(0) ** 2
    return np.log(relative), lambda forecast: zero + size * np.exp(forecast)


def _chronos(task: Task, ends: Array, setting: Setting, bfloat16: bool) -> Quantiles:
    """`ends` are the rows of the record that follow the origins."""
    pipeline, horizon, is_stage = chronos_pipeline(bfloat16), task.leads[-1], task.target.name == "stage"
    columns = {name: values.to_numpy(float) for name, values in task.record.items()}
    inputs, inverses = [], []
    for end in ends:
        past = {name: values[max(end - setting.context, 0) : end] for name, values in columns.items()}
        target, inverse = transformed(past.pop(task.target.name), setting.transform, is_stage)
        past |= {name: transformed(past[name], setting.transform, is_stage)[0] for name in past if name not in WEATHER}
        future = {name: columns[name][end : end + horizon] for name in task.known_ahead}
        inputs.append({"target": target, "past_covariates": past, "future_covariates": future})
        inverses.append(inverse)
    outputs = pipeline.predict(inputs, prediction_length=horizon, batch_size=25)
    outputs = [inverse(output[0].double().numpy()) for inverse, output in zip(inverses, outputs, strict=True)]
    return dict(zip(pipeline.quantiles, np.stack(outputs, axis=1), strict=True))


def _timesfm(task: Task, ends: Array, setting: Setting, bfloat16: bool) -> Quantiles:
    """As `_chronos`, from the target alone, since the network takes no other input.

    The network is causal, and forecasts from the end of every patch of its input. So origins that lie a whole number
    of patches apart share one pass, which makes a long context affordable.
    """
    model, horizon = timesfm_model(bfloat16), task.leads[-1]
    values, is_stage = task.target.to_numpy(float), task.target.name == "stage"
    if horizon > TIMESFM_PATCH:
        raise SystemExit(f"TimesFM is scored up to {TIMESFM_PATCH} steps ahead, and {task.name} asks for {horizon}.")
    passes, waiting = [], sorted(ends)
    while waiting:
        first, start = waiting[0], max(waiting[0] - setting.context, 0)
        shared = [end for end in waiting if (end - first) % TIMESFM_PATCH == 0 and end - first <= setting.context]
        waiting = [end for end in waiting if end not in shared]
        past, inverse = transformed(values[start : shared[-1]], setting.transform, is_stage, known=first - start)
        passes.append((past.copy(), inverse, shared))
    passes.sort(key=lambda one: len(one[0]))
    outputs: dict[int, Array] = {}
    for at in range(0, len(passes), TIMESFM_BATCH):
        batch = passes[at : at + TIMESFM_BATCH]
        config = require("timesfm", "peer", "This benchmark").ForecastConfig(
            max_context=len(batch[-1][0]),
            max_horizon=horizon,
            per_core_batch_size=len(batch),
            normalize_inputs=True,
            return_backcast=True,
            infer_is_positive=False,
            # This would average in the forecast of the series upside down, but a river rises fast and falls slowly.
            force_flip_invariance=False,
        )
        model.compile(config)
        # Each has a row per step of the input after its first patch, then one per lead.
        _, forecast_steps = model.forecast(horizon, [past for past, _, _ in batch])
        for steps, (_, inverse, shared) in zip(forecast_steps.astype(float), batch, strict=True):
            outputs |= {end: inverse(steps[end - shared[-1] - horizon :][:horizon]) for end in shared}
    by_level = np.stack([outputs[end] for end in ends]).transpose(2, 0, 1)
    return dict(zip([None, *model.model.config.quantiles], by_level, strict=True))


def forecasts(peer: str, task: Task, origins: pd.Index, setting: Setting, bfloat16: bool = False) -> pd.DataFrame:
    """A row per origin and lead, with `q05`, `q95` and a column for each kind of point forecast.

    TimesFM gives no quantile beyond 10% and 90%, so its `q05` and `q95` are missing.
    """
    run, horizon = {"chronos": _chronos, "timesfm": _timesfm}[peer], task.leads[-1]
    by_level = run(task, task.record.index.get_indexer(origins) + 1, setting, bfloat16)
    if task.target.name == "flow":
        by_level = {level: values.clip(0) for level, values in by_level.items()}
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

        The transform is chosen with the shortest context, then the context with that transform.
        """
        shortest, *others = sorted(getattr(self.options, f"{self.name}_contexts"))
        skills = pd.concat([self.validation_skill(tasks, Setting(transform, shortest)) for transform in TRANSFORMS])
        for context in others:
            longer = self.validation_skill(tasks, Setting(skills.idxmax()[0], context))
            skills = longer if longer.max() > skills.max() + LONGER_CONTEXT_GAIN else skills
        return Setting(*skills.idxmax())

    def validation_skill(self, tasks: list[Task], setting: Setting) -> pd.Series:
        """Skill for each kind of point forecast, indexed by transform, context and point."""
        count, totals = -(-self.options.validation_origins // len(tasks)), []
        for task in (task.earlier() for task in tasks):
            rows = with_outcomes(task, self._forecasts(task, count, setting), task.sample(count))
            # A few origins give no skill for one record, so errors are put on one scale and added over records.
            weight = rows["weight"] / rows["lead"].map((task.changes() ** 2).sum())
            points = rows.filter(["last", *POINTS])
            totals.append(weight @ points.sub(rows["observed"], axis=0) ** 2)
        errors = sum(totals[1:], totals[0])
        return pd.concat({setting[:2]: 1 - errors.drop("last") / errors["last"]})

    def _forecasts(self, task: Task, count: int, setting: Setting) -> pd.DataFrame:
        folder: Path = self.options.cache / f"{self.name}{'-bfloat16' * self.options.bfloat16}"
        path = folder / f"{task.key}-{count}-{setting.transform}-{setting.context}.parquet"
        compute = partial(forecasts, self.name, task, task.sample(count).index, setting, self.options.bfloat16)
        table = cached(path, compute)
        # One wild forecast could undo a record's score, so none may pass twice the range seen so far.
        ceiling = (2 * task.target.cummax() - task.target.cummin())[table["origin"]].to_numpy()
        return table.assign(**{name: table[name].clip(upper=ceiling) for name in table.filter(POINTS)})


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("Chronos-2 and TimesFM")
    group.add_argument("--origins", type=int, default=100, help="how many test origins of each record they forecast")
    group.add_argument(
        "--validation-origins", type=int, default=216, help="how many, over a group of records, choose their settings"
    )
    for name in NAMES:
        group.add_argument(
            f"--{name}-contexts", type=int, nargs="+", default=[512, 2048], metavar="STEPS", help="the lengths to try"
        )
    group.add_argument("--bfloat16", action="store_true", help="four times as fast on a processor that has it")
