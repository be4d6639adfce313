"""Guides: simple forecasts of the target's change, made from the record's own past, which the network weighs.

They are how one network takes any number of inputs that it has never met.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhydro.pretrained.records1.record import DAY, WEEK, YEAR, Ahead, Record
from torchhydro.pretrained.records1.ridge import Blocks, fit
from torchhydro.pretrained.records1.series import (
    Gauge,
    History,
    at,
    binned,
    earlier,
    ratio,
    root,
    trailing_mean,
    window,
)

_CHANGE_LAGS = (0, 1, 2, 3, 4, 6, 9, 14, 24, 48)
_RAIN_LAGS = (0, 1, 2, 4, 7, 12, 24, 48, 128)
_GAUGE_LAGS = (0, 1, 2, 3, 5, 8, 14, 32)
_TEMPERATURE_LAGS = (0, 1, 4, 24)
# The principal lunar tide, its overtide, the larger elliptic and the lunar diurnal tide, in hours.
_TIDES = (12.4206012, 6.2103006, 12.6583475, 25.8193387)
_LUNAR_DAY = 2 * _TIDES[0]
# Slow predictors have fewer independent rows than they seem to.
_QUICK, _USUAL, _SLOW = 2.0, 20.0, 100.0


def following(series: Tensor, leads: Tensor) -> Tensor:
    """`(batch, lead, step)`: how far `(batch, step)` rises over each lead. Past its end it stays level."""
    length = series.shape[-1]
    later = (torch.arange(length, device=leads.device) + leads[:, None]).clamp(max=length - 1)
    return series[:, later] - series[:, None]


def regressions(record: Record, history: History, blocks: Blocks, outcomes: Tensor, leads: Tensor) -> dict[str, Tensor]:
    """`(batch, lead, step)` each: a regression of the change `outcomes`, and one of the change in log height."""
    target, guides = history.target, {}
    for name, in_logs in (("regression", False), ("log_regression", True)):
        groups = _predictors(record, history, in_logs)
        caution = torch.cat([outcomes.new_full(group.shape[1:2], rows) for group, rows in groups])
        predictors = blocks.cut(torch.cat([group for group, _ in groups], 1))
        wanted = _log_growth(outcomes, target.height[:, None]) if in_logs else outcomes
        # At short steps, a trickle's large relative changes would otherwise decide the fit in logs.
        weight = _row_weight(target) * (target.wetness.square() if in_logs and record.step_hours < WEEK else 1)
        if in_logs:
            # Heights mean little until a record has shown some of its range.
            weight = weight * (target.seen.cumsum(-1) / 48).clamp(max=1).square()
        coefficients = fit(blocks, predictors, blocks.cut(wanted), blocks.cut(weight[:, None]), leads, caution)
        forecast = blocks.join(coefficients.mT @ predictors)
        guides[name] = target.height[:, None] * forecast.clamp(-4, 3).expm1() if in_logs else forecast
    return guides


def cycles(record: Record, target: Gauge, leads: Tensor, since: int) -> dict[str, Tensor]:
    """`(batch, lead, step from since)` each: the change over the same span in earlier days, tides, weeks or years."""
    if record.step_hours < DAY:
        repeats = [(DAY, 1), (DAY, 6), (_LUNAR_DAY, 2)]
    elif record.step_hours < WEEK:
        repeats = [(WEEK, 1), (WEEK, 6), (YEAR, 10)]
    else:
        repeats = [(YEAR, 1), (YEAR, 6), (YEAR, 24)]
    guides, step = {}, torch.arange(since, target.change.shape[-1], device=leads.device)
    both = torch.stack([target.change, target.known])
    for name, (hours, count) in zip(("last_cycle", "mean_cycle", "slow_cycle"), repeats, strict=True):
        period = max(round(hours / record.step_hours, 2), 1.0)
        lag = round(period)
        changes, known = sum((earlier(both, round(period * back) - lag) for back in range(2, count + 1)), both)
        path = (changes / known.clamp(min=1)).cumsum(-1)
        # A lead longer than the cycle looks back as many cycles as it takes.
        start = step - (((leads / period).ceil() * period).round().long().maximum(leads))[:, None]
        guides[name] = path[:, (start + leads[:, None]).clamp(min=0)] - path[:, start.clamp(min=0)]
    return guides


def responses(history: History, blocks: Blocks, origins: Tensor, leads: Tensor, ahead: Ahead) -> dict[str, Tensor]:
    """`(batch, origin, lead)` each: what a fitted unit hydrograph and routing make of the inputs, past and ahead."""
    target, rain, gauges = history.target, history.rain, history.gauges
    runoff = rain.anomaly * earlier(target.wetness, 1)
    predictors = torch.cat([binned(runoff, _RAIN_LAGS), binned(gauges.change, _GAUGE_LAGS).flatten(1, 2)], 1)
    change, weight = (blocks.cut(series[:, None]) for series in (target.change, _row_weight(target)))
    caution = predictors.new_full(predictors.shape[1:2], _QUICK)
    fitted = fit(blocks, blocks.cut(predictors), change, weight, leads.new_zeros(1), caution)
    coefficients = at(fitted[..., 0].mT, at(blocks.places, origins) // blocks.size)
    of_rain, of_gauges = coefficients.tensor_split([len(_RAIN_LAGS) - 1], 1)

    runoff_ahead = anomalies_ahead(ahead.rain, at(rain.mean, origins)) * at(target.wetness, origins)[..., None]
    rain_past, rain_ahead = _routed(runoff[:, None], runoff_ahead[:, None], of_rain, _RAIN_LAGS, origins, leads)
    changes = changes_ahead(gauges, ahead, origins)
    gauges_past, gauges_ahead = _routed(gauges.change, changes, of_gauges, _GAUGE_LAGS, origins, leads)
    return {
        "past_rain_response": rain_past,
        "rain_ahead_response": rain_ahead,
        "past_gauge_response": gauges_past,
        "gauge_ahead_response": gauges_ahead,
    }


def anomalies_ahead(values: Tensor, mean: Tensor) -> Tensor:
    """`(batch, origin, step)` above the mean at each origin, and zero where unknown."""
    return (values.nan_to_num(0.0) - mean[..., None]) * ~values.isnan()


def changes_ahead(gauges: Gauge, ahead: Ahead, origins: Tensor) -> Tensor:
    """`(batch, gauge, origin, step)`: the other gauges' changes, which are zero where unknown."""
    now = at(gauges.reading.where(gauges.age < 4, torch.nan).where(gauges.seen.cumsum(-1) > 0, torch.nan), origins)
    levels = torch.cat([now[..., None], ahead.gauges], -1)
    return levels.nan_to_num(0.0).diff() * ~(levels[..., 1:].isnan() | levels[..., :-1].isnan())


def _routed(
    past: Tensor, ahead: Tensor, coefficients: Tensor, edges: tuple[int, ...], origins: Tensor, leads: Tensor
) -> tuple[Tensor, Tensor]:
    """The change by each lead that is due to `(batch, input, step)` up to the origin, and to the steps after it."""
    coefficients = coefficients.unflatten(1, (-1, len(edges) - 1)).mT
    # Summed over the leads, a bin of lags is a difference of twice-summed inputs at its two edges.
    at_edges = pad(coefficients, (0, 1)) - pad(coefficients, (1, 0))
    span, lags = edges[-1], leads.new_tensor(edges)
    offsets = leads[:, None] - lags
    totals = window(past, origins, span + 1).cumsum(-1)
    twice = totals.cumsum(-1)
    from_past = twice[..., span + offsets.clamp(max=0)] + totals[..., -1:, None] * offsets.clamp(min=0)
    from_past = from_past - twice[..., None, span - lags]
    from_ahead = pad(ahead.cumsum(-1).cumsum(-1), (1, 0))[..., offsets.clamp(min=0)]
    return (from_past * at_edges[..., None, :]).sum((1, -1)), (from_ahead * at_edges[..., None, :]).sum((1, -1))


def _row_weight(target: Gauge) -> Tensor:
    """Halfway between letting floods decide the fit and counting every row alike."""
    return target.seen * target.known * root(ratio(target.long_change, target.local_change + 0.5 * target.long_change))


def _log_growth(change: Tensor, height: Tensor) -> Tensor:
    return ratio(change, height).clamp(min=-0.97).log1p()


def _predictors(record: Record, history: History, in_logs: bool) -> list[tuple[Tensor, float]]:
    """Groups of `(batch, predictor, step)`, each with the caution that its coefficients need."""
    target, rain, temperature, gauges = history

    def rises(gauge: Gauge, edges: tuple[int, ...]) -> Tensor:
        return binned(-_log_growth(-gauge.change, gauge.height) if in_logs else gauge.change, edges)

    def anomaly(gauge: Gauge) -> Tensor:
        return (gauge.wetness + 0.03).log() * (gauge.height > 0) if in_logs else gauge.anomaly

    changes, level = rises(target, _CHANGE_LAGS), anomaly(target)[:, None]
    runoff = rain.standard.asinh() if in_logs else rain.anomaly * target.wetness
    above_lately = level - trailing_mean(level, target.seen[:, None], 128)
    groups = [
        (changes[:, :4], _QUICK),
        (torch.cat([changes[:, 4:], changes[:, :2].clamp(min=0)], 1), _USUAL),
        (torch.cat([level, above_lately, torch.ones_like(level)], 1), _SLOW if record.step_hours < WEEK else _QUICK),
        (binned(runoff, _RAIN_LAGS[:-1]), _USUAL),
        (binned(temperature.standard * (1 if in_logs else target.wetness), _TEMPERATURE_LAGS), _SLOW),
        (rises(gauges, _GAUGE_LAGS).flatten(1, 2), 2 * _QUICK),
        (anomaly(gauges), _SLOW),
    ]
    if record.step_hours < DAY:
        return [*groups, (_waves(record, (DAY, DAY / 2, DAY / 3, *_TIDES)), _USUAL)]
    seasons = _waves(record, (YEAR, YEAR / 2, YEAR / 3))
    if record.step_hours < WEEK:
        weeks = _waves(record, (WEEK, WEEK / 2, WEEK / 3))
        return [*groups, (weeks, _SLOW), (torch.cat([seasons, seasons[:, :2] * level], 1), 2 * _SLOW)]
    return [*groups, (seasons, _QUICK), (seasons[:, :4] * level, 4 * _QUICK)]


def _waves(record: Record, periods: tuple[float, ...]) -> Tensor:
    """`(batch, 2 * period, step)`: sines and cosines. Those too quick for the step are zero."""
    step = record.first_step[:, None] + torch.arange(record.target.shape[-1], device=record.target.device)
    rates = record.target.new_tensor([record.step_hours / period for period in periods])[:, None]
    angle = 2 * math.pi * (step[:, None] * rates).frac()
    return (torch.stack([angle.sin(), angle.cos()], 2) * (rates < 0.45)[..., None]).flatten(1, 2)
