"""Made-up rivers, for the steps at which few real records are public.

Storms fall on two catchments. Each has snow, a soil store, a fast store and a slow one, and the upper one drains past
a gauge into the lower. Some rivers also have a dam, a daily cycle, a tide or a dry bed.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve, lfilter

from torchhydro.pretrained.records1.record import DAY, WEEK, YEAR

_SPIN_UP = 600
# Periods in hours, and amplitudes beside that of the principal lunar tide.
_TIDES = ((12.4206012, 1.0), (12.0, 0.35), (12.6583475, 0.2), (23.9344696, 0.4), (25.8193387, 0.3), (6.2103006, 0.15))


class River(NamedTuple):
    """A record to learn from, real or made up. Series have NaN in gaps."""

    target: np.ndarray
    rain: np.ndarray
    temperature: np.ndarray
    gauges: np.ndarray
    """`(gauge, step)`. There may be none."""
    step_hours: float
    is_flow: bool
    first_step: int = 0
    """On the calendar, which shows what other records it overlaps."""


def simulate_rivers(count: int, steps: int, step_hours: float, random: np.random.Generator) -> list[River]:
    """`count` rivers of `steps` steps, with flow in mm an hour. The step is meant to be a few hours or less."""
    hours = np.arange(steps + _SPIN_UP) * step_hours + random.uniform(0, YEAR, (count, 1))
    rain = np.stack([_storms(time, step_hours, random) for time in hours], 1)
    temperature = np.stack([_temperature(time, step_hours, random) for time in hours])
    runoff = catchment_runoff(rain[:2], temperature, step_hours, random)
    rivers = []
    for river in range(count):
        flow, gauges = _channel(runoff[:, river], hours[river], step_hours, random)
        series = (flow, rain[2, river], temperature[river], gauges)
        target, gauged_rain, warmth, others = (values[..., _SPIN_UP:].astype(np.float32) for values in series)
        rivers.append(River(target, gauged_rain, warmth, others, step_hours, is_flow=True))
    return rivers


def simulate_seasonal_river(steps: int, step_hours: float, random: np.random.Generator) -> River:
    """A river by the week or month: a seasonal cycle in log flow, with wet and dry spells that last months or years."""
    angle = 2 * np.pi * np.arange(steps) * step_hours / YEAR + random.uniform(0, 7)
    cycle = np.cos(angle) + random.uniform(0, 0.35) * np.cos(2 * angle + random.uniform(0, 7))
    # The wet season is the less certain, and its onset most of all.
    doubt = np.exp(random.uniform(0, 0.7) * np.cos(angle + random.uniform(0, 1.2)))
    shocks = doubt * (random.gamma(shape := random.uniform(3, 30), size=steps) - shape) / shape**0.5
    kept = np.exp(-step_hours / (YEAR * log_uniform(random, 0.05, 0.5)))
    spells = lfilter([(1 - kept**2) ** 0.5], [1, -kept], shocks) + random.uniform(0, 0.5) * shocks
    spells += random.uniform(0, 0.8) * wander(steps, log_uniform(random, 1, 20) * YEAR / step_hours, random)
    flow = np.exp(random.uniform(0.05, 1.3) * cycle + log_uniform(random, 0.12, 0.6) * spells).astype(np.float32)
    nothing = np.full_like(flow, np.nan)
    return River(flow, nothing, nothing, np.empty((0, steps), np.float32), step_hours, is_flow=True)


def simulate_linear_system(steps: int, step_hours: float, random: np.random.Generator) -> River:
    """A level that follows other gauges, cycles and its own past by random linear rules, closely or hardly at all.

    It is like no river in particular, and teaches the network to trust a regression that has been doing well.
    """

    def drifting() -> np.ndarray:
        series = wander(steps, log_uniform(random, 1, 300), random)
        series = series * np.exp(random.uniform(0, 0.6) * wander(steps, 50, random))
        smoothing = random.uniform(-0.3, 0.95) * (random.random() < 0.6)
        return lfilter([1 - smoothing], [1, -smoothing], series)

    gauges, level = np.stack([drifting(), drifting()]), log_uniform(random, 0.02, 1.5) * drifting()
    for gauge, gain in zip(gauges, random.normal(0.8, 0.6, 2) * (random.random(2) < [0.8, 0.4]), strict=True):
        spread = random.uniform(0, 0.8) * (random.random() < 0.6)
        level += gain * np.roll(lfilter([1 - spread], [1, -spread], gauge), int(log_uniform(random, 1, 16)))
    periods = (DAY, _TIDES[0][0]) if step_hours < DAY else (WEEK, YEAR) if step_hours < WEEK else (YEAR,)
    for period in periods:
        angle = 2 * np.pi * np.arange(steps) * step_hours / period + random.uniform(0, 7)
        level += (random.random() < 0.3) * log_uniform(random, 0.1, 10) * np.sin(angle)
    nothing = np.full(steps, np.nan)
    return River(level, nothing, nothing, gauges, step_hours, is_flow=False)


def catchment_runoff(
    rain: np.ndarray, temperature: np.ndarray, step_hours: float, random: np.random.Generator
) -> np.ndarray:
    """Runoff in mm an hour from `(catchment, river, step)` rain in mm a step. No catchment makes water."""
    shape = rain.shape[:2]

    def draw(low: float, high: float) -> np.ndarray:
        """A river's catchments are alike."""
        return np.exp(random.uniform(np.log(low), np.log(high), shape[1]) + random.normal(0, 0.2, shape))

    capacity, curve, paved = draw(30, 300), draw(1, 5), draw(0.003, 0.15)
    fast_rate, slow_rate = step_hours / draw(3, 150), step_hours / draw(150, 3000)
    bend, recharge = random.uniform(0, 1, shape[1]), draw(0.12, 0.6).clip(max=0.9)
    warmth = temperature.T[:, None]
    snowfall = rain.transpose(2, 0, 1) * (warmth < 0.5)
    rainfall = rain.transpose(2, 0, 1) - snowfall
    melt = warmth.clip(min=0) * draw(0.04, 0.2) * step_hours
    drying = (warmth.clip(min=0) + 2) * draw(0.004, 0.012) * step_hours / capacity
    snow = random.exponential(250, shape[1]) * (temperature[:, :_SPIN_UP].mean(1) < 4) * np.ones(shape)
    soil, fast, slow = random.uniform(0.3, 0.9, shape), np.zeros(shape), 0.01 * step_hours / slow_rate
    runoff = np.empty(rainfall.shape)
    for step in range(len(runoff)):
        snow += snowfall[step]
        melted = melt[step] * snow / (snow + 30)
        snow -= melted
        water = rainfall[step] + melted
        excess = water * (paved + (1 - paved) * np.minimum(soil, 1) ** curve)
        soil += (water - excess) / capacity - drying[step] * soil
        fast += excess * (1 - recharge)
        slow += excess * recharge
        quick, base = -fast * np.expm1(-fast_rate * (0.05 + fast / 8) ** bend), slow * slow_rate
        fast -= quick
        slow -= base
        runoff[step] = quick + base
    return runoff.transpose(1, 2, 0) / step_hours


def route(flow: np.ndarray, delay: float, shape: float) -> np.ndarray:
    """Spreads `flow` over a gamma distribution of travel times whose mean is `delay` steps. It keeps the volume."""
    lags = np.arange(int(delay * (1 + 6 / shape**0.5)) + 2) + 0.5
    log_density = (shape - 1) * np.log(lags) - lags * shape / delay
    kernel = np.exp(log_density - log_density.max())
    padded = np.concatenate([np.full(len(kernel) - 1, flow[0]), flow])
    return fftconvolve(padded, kernel / kernel.sum(), "valid").clip(min=0)


def _storms(hours: np.ndarray, step_hours: float, random: np.random.Generator) -> np.ndarray:
    """`(3, step)` in mm: rain on the upper catchment, on the lower, and in a rain gauge."""
    steps = len(hours)
    season = random.uniform(0, 0.7) * np.cos(2 * np.pi * hours / YEAR + random.uniform(0, 7))
    spells = 0.45 * wander(steps, log_uniform(random, 60, 400) / step_hours, random) + 0.6 * season
    front = wander(steps, log_uniform(random, 4, 20) / step_hours, random) + spells - random.uniform(1.1, 2.1)
    afternoon = random.uniform(0, 0.4) * np.cos(2 * np.pi * (hours / DAY - 0.7))
    cells = wander(steps, log_uniform(random, 0.7, 3) / step_hours, random) + spells + afternoon
    rate = log_uniform(random, 1, 3) * front.clip(min=0) ** 1.3
    rate += log_uniform(random, 1, 15) * (cells - random.uniform(2.2, 3)).clip(min=0) ** 1.3
    patchiness = random.uniform(0.15, 0.7)
    places = np.stack([wander(steps, 4 / step_hours, random) for _ in range(3)])
    rain = step_hours * rate * np.exp(patchiness * places - patchiness**2 / 2)
    rain[0] = np.roll(rain[0], round(random.normal(0, 1.5) / step_hours))
    if random.random() < 0.5:
        rain[2] = rain[:2].mean(0) * np.exp(0.2 * places[2])
    if random.random() < 0.4:
        bucket = random.choice([0.1, 0.25, 0.5, 1.0])
        rain[2] = np.diff(np.floor(rain[2].cumsum() / bucket), prepend=0) * bucket
    return rain


def _temperature(hours: np.ndarray, step_hours: float, random: np.random.Generator) -> np.ndarray:
    mean = random.uniform(0, 7) if random.random() < 0.25 else random.uniform(9, 22)
    seasons = random.uniform(4, 13) * np.cos(2 * np.pi * hours / YEAR)
    days = random.uniform(2, 7) * np.cos(2 * np.pi * (hours / DAY - 0.6))
    return mean + seasons + days + 3.5 * wander(len(hours), 80 / step_hours, random)


def _channel(
    runoff: np.ndarray, hours: np.ndarray, step_hours: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The flow at the outlet, and at the gauges: one on the main stem, and one on a tributary."""
    response = log_uniform(random, 0.7, 50) / step_hours
    upper, lower = (_hillslope(part, response * log_uniform(random, 0.6, 1.6), random) for part in runoff)
    if random.random() < 0.2:
        upper = _dammed(upper, hours, step_hours, random)
    share, travel = random.uniform(0.15, 0.95), max(response * log_uniform(random, 0.15, 1.5), 0.6)
    shape = log_uniform(random, 3, 30)
    # A flood wave travels at another speed than low water does.
    high = (upper - np.quantile(upper[::8], random.uniform(0.7, 0.98))).clip(min=0)
    arrived = route(upper - high, travel, shape) + route(high, travel * log_uniform(random, 0.6, 1.7), shape)
    flow = share * arrived + (1 - share) * route(lower, max(travel * random.uniform(0.1, 0.8), 0.3), shape)
    usual = np.median(flow[::8])
    if random.random() < 0.3:
        strength = log_uniform(random, 0.005, 0.15) * np.exp(0.5 * wander(len(flow), 300 / step_hours, random))
        flow = flow + usual * strength * (1 + _daily_shape(hours, random))
    if random.random() < 0.08:
        flow = (flow - np.quantile(flow[::8], random.uniform(0.1, 0.8))).clip(min=0)
    if random.random() < 0.12:
        tide = sum(
            size * random.uniform(0.4, 1.3) * np.cos(2 * np.pi * hours / period + random.uniform(0, 7))
            for period, size in _TIDES
        )
        tide = tide + random.uniform(0.05, 0.5) * wander(len(flow), 30 / step_hours, random)
        if random.random() < 0.35:
            # Only high tides get over a weir.
            tide = np.maximum(tide - random.uniform(0, 1.2), 0)
        flow = flow + flow.std() * log_uniform(random, 0.05, 3) * tide / (1 + flow / (5 * flow.mean() + 1e-9))
    tributary = lower * np.exp(random.uniform(0, 0.3) * wander(len(flow), 3 * response, random))
    return flow, np.stack([upper, tributary])


def _hillslope(runoff: np.ndarray, delay: float, random: np.random.Generator) -> np.ndarray:
    """Two paths to the gauge, so that some floods have two peaks."""
    near = random.uniform(0, 0.5)
    quick = route(runoff, max(delay * random.uniform(0.15, 0.6), 0.3), random.uniform(1.5, 5))
    flow = near * quick + (1 - near) * route(runoff, delay, random.uniform(2, 8))
    ripples = route(np.exp(log_uniform(random, 0.003, 0.08) * wander(len(flow), 4 * delay, random)), 1 + delay / 5, 2)
    return flow * ripples


def _dammed(flow: np.ndarray, hours: np.ndarray, step_hours: float, random: np.random.Generator) -> np.ndarray:
    """Gates are reset now and then to follow the inflow, and turbines may run by the clock."""
    is_reset = random.random(len(flow)) < step_hours / log_uniform(random, 6, 200)
    wanted = route(flow, log_uniform(random, 5, 150) / step_hours, 1.2) * random.lognormal(0, 0.2, len(flow))
    release = wanted[np.maximum.accumulate(np.where(is_reset, np.arange(len(flow)), 0))]
    if random.random() < 0.5:
        is_running = _daily_shape(hours, random) + 0.4 * wander(len(flow), 12 / step_hours, random) > 0
        is_working_day = (hours % WEEK < 5 * DAY) | (random.random() < 0.5)
        release = release * (1 + log_uniform(random, 0.1, 3) * (is_running & is_working_day))
    return np.maximum(route(release, max(1 / step_hours, 0.5), 2), flow - np.quantile(flow[::8], 0.97))


def _daily_shape(hours: np.ndarray, random: np.random.Generator) -> np.ndarray:
    angle = 2 * np.pi * hours / DAY + random.uniform(0, 7)
    return 0.7 * np.cos(angle) + random.uniform(0, 0.3) * np.cos(2 * angle + random.uniform(0, 7))


def wander(steps: int, memory: float, random: np.random.Generator) -> np.ndarray:
    """Noise of variance 1 that forgets over `memory` steps."""
    kept = np.exp(-1 / memory)
    return lfilter([(1 - kept**2) ** 0.5], [1, -kept], random.standard_normal(steps), zi=[kept * random.normal()])[0]


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
