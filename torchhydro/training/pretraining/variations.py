"""Other rivers and other agencies' files, made from the ones at hand. Records are `(flow, rain, temperature)`."""

import numpy as np
from scipy.signal import lfilter


def varied_flow(flow: np.ndarray, random: np.random.Generator) -> np.ndarray:
    missing = np.isnan(flow)
    if random.random() < 0.15:
        # A larger river: the same water, routed through lakes and channels.
        flow = np.interp(np.arange(len(flow)), np.flatnonzero(~missing), flow[~missing])
        for _ in range(random.integers(1, 4)):
            kept = random.uniform(0.1, 0.8)
            flow = lfilter([1 - kept], [1, -kept], flow, zi=[kept * flow[0]])[0]
        flow = np.where(missing, np.nan, flow * np.exp(random.normal(0, random.uniform(0, 0.01), len(flow))))
    draw = random.random()
    if draw < 0.08:
        flow = flow + random.uniform(0, 1.5) * np.nanmean(flow)  # fed by an aquifer
    elif draw < 0.12:
        flow = np.maximum(flow - np.nanquantile(flow, random.uniform(0, 0.5)), 0)  # losing to its bed
    return flow


def varied_weather(
    rain: np.ndarray, temperature: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    days = len(rain)
    if random.random() < 0.55:
        # Agencies end their day at different hours, so a share of each day's rain is booked on the next or the last.
        share = random.uniform(0.02, 0.7)
        moved = np.nan_to_num(rain) * random.beta(2 * share, 2 * (1 - share), days)
        rain = rain - moved + np.roll(moved, random.choice([-1, 1]))
    if random.random() < 0.4:
        noise = random.uniform(0, 0.6)
        rain = rain * np.exp(random.normal(-(noise**2) / 2, noise, days))
    rain = np.maximum(rain, 0) * np.exp(random.normal(0, 0.15))
    temperature = temperature + random.normal(0, 1.2)
    return rain, np.full(days, np.nan) if random.random() < 0.17 else temperature


def with_gaps(record: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Single days and spells missing from each column, and whole months from all, as before a short file begins."""
    record, days = record.copy(), record.shape[1]
    for column in record:
        if random.random() < 0.12:
            column[random.random(days) < random.uniform(0, 0.1)] = np.nan
            for start in random.integers(0, days, days // 400):
                column[start : start + random.geometric(0.05)] = np.nan
    if random.random() < 0.12:
        for start in range(random.integers(300, 900), days, 600):
            record[:, start : start + 330] = np.nan
    return record
