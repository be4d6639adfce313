"""Ways to vary a record, so that the network meets stages, gaps, thin records and changed rivers before users do."""

import numpy as np

from torchhydro.pretrained.records1.record import DAY
from torchhydro.training.pretraining.records1.simulator import River, log_uniform, wander


def averaged(river: River, steps: int, step_hours: float) -> River:
    """The record at a step that is `steps` times as long. A new step needs four fifths of its readings."""

    def means(series: np.ndarray) -> np.ndarray:
        count = series.shape[-1] // steps
        groups = series[..., : count * steps].reshape(*series.shape[:-1], count, steps)
        seen = (~np.isnan(groups)).sum(-1)
        return np.where(seen >= 0.8 * steps, np.nansum(groups, -1) / seen.clip(min=1), np.nan)

    return River(
        means(river.target), means(river.rain), means(river.temperature), means(river.gauges), step_hours, river.is_flow
    )


def varied(river: River, first_origin: int, is_made_up: bool, random: np.random.Generator) -> tuple[River, np.ndarray]:
    """The record as some user might have it, and its target before any readings were taken out."""
    target, is_flow = river.target.astype(float), river.is_flow
    gauges = river.gauges.astype(float)
    if is_flow and first_origin > 30 and random.random() < 0.08:
        target = _changed(target, int(first_origin * random.uniform(0.6, 1)), random)
    elif is_flow and not is_made_up and random.random() < 0.04:
        target = (target - _quantile(target, random.uniform(0.2, 0.85))).clip(min=0)
    if is_flow and random.random() < (0.45 if is_made_up else 0.25):
        target, is_flow = as_stage(target, random), False
        gauges = np.array([as_stage(gauge, random) if random.random() < 0.8 else gauge for gauge in gauges])
    if is_made_up and river.step_hours < DAY:
        target = _measured(target, is_flow, random)
        gauges = np.array([_measured(gauge, False, random) for gauge in gauges])
    gauges = np.array([_with_gaps(gauge, 0.3, random) for gauge in gauges]).reshape(-1, len(target))
    rain, temperature = river.rain.astype(float), river.temperature.astype(float)
    has_weather = np.full(len(target), random.random() < 0.6)
    if random.random() < 0.12:
        # The weather begins only shortly before some origins, as when all of it comes from one download.
        has_weather[: random.integers(first_origin, len(target))] = False
    rain = _with_gaps(np.where(has_weather, rain, np.nan), 0.15, random)
    temperature = _with_gaps(np.where(has_weather & (random.random() < 0.6), temperature, np.nan), 0.1, random)
    readings = _with_gaps(target, 0.15, random)
    if random.random() < 0.05:
        readings = _thinned(readings, random)
    return River(readings, rain, temperature, gauges, river.step_hours, is_flow), target


def as_stage(flow: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Through a random rating curve, which flattens above bankfull and drifts as weeds grow and the bed moves."""
    high = _quantile(np.abs(flow), 0.95) or 1.0
    offset = log_uniform(random, 0.002, 0.3) + max(-_quantile(flow, 0) / high, 0)
    stage = (flow / high + offset).clip(min=0) ** random.uniform(0.3, 0.75)
    bankfull = random.uniform(0.9, 2.5)
    stage = stage - random.uniform(0, 0.7) * (stage - bankfull + np.hypot(stage - bankfull, 0.2)) / 2
    return stage + log_uniform(random, 0.002, 0.05) * wander(len(flow), log_uniform(random, 200, 3000), random)


def _changed(flow: np.ndarray, start: int, random: np.random.Generator) -> np.ndarray:
    """From `start` on, a dam or a drought has quietened the river, or its floods outgrow all that came before."""
    factor = log_uniform(random, 0.01, 0.4) if random.random() < 0.65 else log_uniform(random, 2, 10)
    base = _quantile(flow, random.uniform(0, 0.5)) * (random.random() < 0.6)
    later = np.minimum(flow, base) + factor * (flow - base).clip(min=0)
    return np.where(np.arange(len(flow)) < start, flow, later)


def _measured(values: np.ndarray, is_flow: bool, random: np.random.Generator) -> np.ndarray:
    """With a sensor's noise and rounding. A flow is read from a stage, so its errors grow with it."""
    power = 0.5 if is_flow and values.min() >= 0 else 1.0
    level = values**power
    size = level.std() or 1.0
    noise = wander(len(level), log_uniform(random, 0.3, 6), random)
    noise *= np.exp(random.uniform(0, 0.8) * wander(len(level), 100, random))
    if random.random() < 0.15:
        noise += 15 * random.standard_normal(len(level)) * (random.random(len(level)) < 0.002)
    level = level + size * log_uniform(random, 3e-4, 0.03) * noise * (level != 0)
    if random.random() < 0.7:
        resolution = size * log_uniform(random, 0.002, 0.07)
        level = np.round(level / resolution) * resolution
    return level if power == 1 else level.clip(min=0) ** 2


def _with_gaps(values: np.ndarray, chance: float, random: np.random.Generator) -> np.ndarray:
    if random.random() >= chance:
        return values
    values, longest = values.copy(), random.choice([3, 12, max(len(values) // 5, 2)])
    for start in random.integers(len(values), size=1 + int(len(values) / longest * random.uniform(0, 0.15))):
        values[start : start + random.integers(1, longest + 1)] = np.nan
    return values


def _thinned(values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Read every few steps, on working days, or now and then."""
    step, every = np.arange(len(values)), random.choice([2, 2, 3, 4, 7, 7, 12, 24])
    patterns = [step % every == 0, step % every == 0, step % 7 < 5, random.random(len(values)) < 1 / every]
    is_before = step < len(values) * random.uniform(-1, 0.8)
    return np.where(patterns[random.integers(len(patterns))] | is_before, values, np.nan)


def _quantile(values: np.ndarray, level: float) -> float:
    seen = values[~np.isnan(values)]
    return float(np.quantile(seen, level)) if len(seen) else 0.0
