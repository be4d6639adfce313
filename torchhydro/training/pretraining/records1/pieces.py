"""Training rows: pieces of real and made-up records, varied, with origins drawn where there is most to learn."""

from collections.abc import Iterator

import numpy as np
import torch

from torchhydro.pretrained.records1.network import Inputs
from torchhydro.pretrained.records1.record import DAY, MONTH, MOST_LEADS, WEEK, YEAR, Ahead, Record
from torchhydro.pretrained.records1.rows import Rows, as_forecast, changes_after, draw_origins, rows_at
from torchhydro.training.pretraining.records1.simulator import (
    River,
    log_uniform,
    simulate_linear_system,
    simulate_rivers,
    simulate_seasonal_river,
)
from torchhydro.training.pretraining.records1.variations import averaged, varied

LEADS_PER_ROW = 5
_ORIGINS_PER_PIECE = 384
_PIECES_PER_BATCH = 3
_LONGEST_PIECE = 7000
_SIMULATED_STEPS = 9000
_PIECES_PER_MADE_UP_RIVER = 3


def training_rows(rivers: list[River], count: int, simulated: float, random: np.random.Generator) -> Rows:
    """At least `count` rows in half precision. The share `simulated` of the pieces comes from made-up rivers."""
    parts, total = [], 0
    for pieces, is_made_up in _batches_of_pieces(rivers, count, simulated, random):
        inputs, targets = _rows_of(pieces, is_made_up, random)
        parts.append(Rows(Inputs(*(field.half() for field in inputs)), targets))
        total += parts[-1].size
        if total >= count:
            break
    return Rows.joined(parts)


def validation_rows(river: River) -> Rows:
    """Origins in the later half of a record's last steps, with its own inputs and nothing known ahead."""
    length, random = min(len(river.target), _LONGEST_PIECE), np.random.default_rng(0)
    gauges = river.gauges if len(river.gauges) else np.full((1, length), np.nan)
    series = [torch.tensor(values[None, ..., -length:], dtype=torch.float64) for values in (*river[:3], gauges)]
    record = Record(*series, torch.tensor([0]), torch.tensor([river.is_flow]), river.step_hours)  # type: ignore[call-arg,arg-type]
    leads = np.array([1, 2, 3, 6, 12, 24][: 6 if river.step_hours < DAY else 4])
    changes = changes_after(record.target[0].numpy(), leads)
    changes[: length // 2] = np.nan
    origins, weight = draw_origins(changes, min(_ORIGINS_PER_PIECE, length), random)
    ahead = Ahead.unknown(record, torch.from_numpy(origins[None]), int(leads[-1]))
    return rows_at(record, origins[None], leads, ahead, changes[None], weight[None])


def _batches_of_pieces(
    rivers: list[River], count: int, simulated: float, random: np.random.Generator
) -> Iterator[tuple[list[River], bool]]:
    """Without end, a few records at one step, and whether they are made up."""
    wanted = simulated * count / _ORIGINS_PER_PIECE / _PIECES_PER_MADE_UP_RIVER
    made_up = {
        hours: simulate_rivers(int(wanted * share) + 1, _SIMULATED_STEPS, hours, random)
        for hours, share in ((1.0, 0.85), (0.25, 0.15))
        if simulated
    }
    by_step: dict[float, list[River]] = {}
    for river in rivers:
        by_step.setdefault(river.step_hours, []).append(river)
    while True:
        if not rivers or random.random() < simulated:
            if random.random() < 0.1:
                hours = random.choice([MONTH, WEEK], p=[0.85, 0.15])
                yield [simulate_seasonal_river(1100, hours, random) for _ in range(2 * _PIECES_PER_BATCH)], True
                continue
            if random.random() < 0.1:
                hours = random.choice([0.25, 1.0, 1.0, DAY, DAY, MONTH])
                yield [simulate_linear_system(2500, hours, random) for _ in range(_PIECES_PER_BATCH)], True
                continue
            hours = 1.0 if random.random() < 0.85 else 0.25
            source, is_made_up = made_up[hours], True
            factor = random.choice([1, 2, 3, 6, 12], p=[0.84, 0.04, 0.05, 0.05, 0.02])
            step_hours = hours * factor
        else:
            hours = rivers[random.integers(len(rivers))].step_hours
            source, is_made_up = by_step[hours], False
            longer = [step for step in (WEEK, 10 * DAY, MONTH, 3 * MONTH, YEAR) if hours < step <= 400 * hours]
            shares = np.array([{MONTH: 0.17, WEEK: 0.02}.get(step, 0.008) for step in longer])
            step_hours = random.choice([hours, *longer], p=[1 - shares.sum(), *shares])
        size = _PIECES_PER_BATCH * (2 if step_hours >= MONTH else 1)
        chosen = [source[at] for at in random.integers(len(source), size=size)]
        yield [_at_step(river, step_hours, random) for river in chosen], is_made_up


def _at_step(river: River, step_hours: float, random: np.random.Generator) -> River:
    if step_hours == river.step_hours:
        return river
    steps = step_hours / river.step_hours
    # Months and years are not whole numbers of days, so the odd day is dropped to keep the seasons in place.
    starts = np.arange(random.uniform(0, steps), len(river.target) - steps, steps).astype(int)
    kept = (starts[:, None] + np.arange(int(steps))).ravel()
    target, rain, temperature, gauges = (series[..., kept] for series in river[:4])
    return averaged(River(target, rain, temperature, gauges, *river[4:]), int(steps), step_hours)


def _rows_of(rivers: list[River], is_made_up: bool, random: np.random.Generator) -> Rows:
    step_hours = rivers[0].step_hours
    wanted = log_uniform(random, 300, _LONGEST_PIECE) if step_hours < MONTH else log_uniform(random, 120, 2000)
    length = max(min(int(wanted), *(len(river.target) for river in rivers)), 8)
    first_origin = int(length * random.choice([0.03, 0.3, 0.6]))
    gauge_count = random.choice([0, 1, 2, 3], p=[0.55, 0.2, 0.22, 0.03])
    pieces, truths = zip(
        *(varied(_piece(river, length, gauge_count, random), first_origin, is_made_up, random) for river in rivers),
        strict=True,
    )
    series = [torch.from_numpy(np.stack(column)) for column in list(zip(*pieces, strict=True))[:4]]
    first_step = torch.from_numpy(random.integers(10**5, size=len(pieces)))
    record = Record(*series, first_step, torch.tensor([piece.is_flow for piece in pieces]), step_hours)  # type: ignore[call-arg,arg-type]
    leads = _leads(step_hours, length, random)
    changes = np.stack([changes_after(truth, leads) for truth in truths])
    changes[np.isnan(record.target.numpy()) | (np.arange(length) < first_origin)] = np.nan
    count = min(_ORIGINS_PER_PIECE, (length - first_origin) // 2)
    origins, weight = (np.stack(part) for part in zip(*(draw_origins(c, count, random) for c in changes), strict=True))
    ahead = _ahead(record, origins, int(leads.max()), random)
    return rows_at(record, origins, leads, ahead, changes, weight, first_origin)


def _piece(river: River, length: int, gauge_count: int, random: np.random.Generator) -> River:
    """`length` steps from anywhere in the record, with some of its gauges. Empty ones make up the number."""
    start = random.integers(max(len(river.target) - length, 0) + 1)
    rows = np.full((3 + max(gauge_count, 1), length), np.nan)
    order = random.permutation(len(river.gauges)) if random.random() < 0.3 else np.arange(len(river.gauges))
    for row, values in zip(rows, [*river[:3], *(river.gauges[at] for at in order[:gauge_count])], strict=False):
        row[: len(values) - start] = values[start : start + length]
    return River(rows[0], rows[1], rows[2], rows[3:], river.step_hours, river.is_flow)


def _leads(step_hours: float, length: int, random: np.random.Generator) -> np.ndarray:
    """Spread evenly in the logarithm up to a horizon, which is most often the usual one for the step."""
    usual = 26 if step_hours < DAY else 8
    horizon = usual if random.random() < 0.65 else log_uniform(random, usual, 2 * MOST_LEADS)
    horizon = max(min(horizon, MOST_LEADS, length // 3), 2)
    places = (np.arange(LEADS_PER_ROW) + random.random(LEADS_PER_ROW)) / LEADS_PER_ROW
    leads = np.rint(0.8 * (horizon / 0.8) ** places).astype(int)
    return np.maximum(leads, np.arange(1, LEADS_PER_ROW + 1))


def _ahead(record: Record, origins: np.ndarray, steps: int, random: np.random.Generator) -> Ahead:
    """Some origins know the weather or a gauge ahead: as it came or as a forecast, for all leads or the first few."""
    later = origins[..., None] + np.arange(1, steps + 1)
    batch = np.arange(len(origins))[:, None, None]
    columns = torch.cat([record.rain[:, None], record.temperature[:, None], record.gauges], 1).numpy()
    padded = np.pad(columns, ((0, 0), (0, 0), (0, steps)), constant_values=np.nan)
    rain, temperature, *gauges = (padded[:, column][batch, later] for column in range(padded.shape[1]))

    def sometimes(chance: float) -> np.ndarray:
        return random.random((*origins.shape, 1)) < chance

    is_forecast = sometimes(0.3)
    reach = np.where(sometimes(0.2), random.integers(1, steps + 1, (*origins.shape, 1)), steps) > np.arange(steps)
    has_weather, has_gauges = reach & sometimes(0.45), reach & sometimes(0.18)
    if not np.isnan(rain).all():
        rain = np.where(is_forecast, as_forecast(rain, record.step_hours, random), rain)
    known = []
    for gauge in gauges:
        error = 0.4 * random.normal(size=(*origins.shape, 1)) * np.linspace(0.5, 1, steps)
        wrong = gauge[..., :1] + (gauge - gauge[..., :1]) * np.exp(error)
        known.append(np.where(has_gauges & sometimes(0.8), np.where(is_forecast, wrong, gauge), np.nan))
    weather = [np.where(has_weather, rain, np.nan), np.where(has_weather & sometimes(0.85), temperature, np.nan)]
    return Ahead(*map(torch.from_numpy, (*weather, np.stack(known, 1), is_forecast[..., 0])))
