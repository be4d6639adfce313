"""The network's inputs, by name. All are free of unit and datum, and none depends on a reading after its origin."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhydro.pretrained.records1.guides import (
    anomalies_ahead,
    changes_ahead,
    cycles,
    following,
    regressions,
    responses,
)
from torchhydro.pretrained.records1.record import DAY, RECENT, WEEK, YEAR, Ahead, Record
from torchhydro.pretrained.records1.ridge import Blocks
from torchhydro.pretrained.records1.series import (
    Gauge,
    History,
    Weather,
    at,
    binned,
    earlier,
    log_ratio,
    ratio,
    root,
    trailing_mean,
    trailing_sum,
    window,
)

WINDOW = 32
"""The latest steps of change, rain and upstream change that the encoder reads."""
_RESPONSE_LAGS = (0, 1, 2, 4, 8, 16, 32)
_AHEAD_LAGS = (0, 1, 2, 3, 5, 8, 12, 20, 36, 72, 240)
# No record in pretraining had more steps than this.
_LONGEST_COUNT = 6000

Named = dict[str, Tensor]


class Features(NamedTuple):
    """Each tensor starts with the axes `(batch, origin)`."""

    windows: Named
    """`(..., WINDOW)`, oldest first."""
    origin: Named
    lead: Named
    """`(..., lead)`"""
    guides: Named
    """`(..., lead)`: forecasts of the change, in `unit`s."""
    unit: Tensor
    """`(..., lead)`: the size of change to expect as the river stands, in the target's unit."""
    last: Tensor
    """The reading at the origin."""
    has_floor: Tensor


def features_at(record: Record, origins: Tensor, leads: Tensor, ahead: Ahead, first_origin: int = 0) -> Features:
    """Everything that the network is told.

    Args:
        record: The records. Steps after an origin have no effect on its features.
        origins: `(batch, origin)`: steps at which the target has a reading.
        leads: `(lead,)`, in steps. They need not be consecutive.
        ahead: The inputs after each origin, as far as the longest lead.
        first_origin: No origin is before this step, which spares work on a long record.
    """
    target = Gauge.of(record.target, record.is_flow)
    history = History(target, Weather.of(record.rain), Weather.of(record.temperature), Gauge.of(record.gauges))
    now, blocks = Gauge(*(at(series, origins) for series in target)), Blocks.of(record)
    outcomes = following(target.change.cumsum(-1), leads) * (target.seen.cumsum(-1) > 0)[:, None]

    since = max(first_origin - RECENT - ahead.rain.shape[-1], 0)
    growth = _growth(target, leads, outcomes)
    units = (growth * target.local_change[:, None])[..., since:]
    fitted = {name: guide[..., since:] for name, guide in regressions(record, history, blocks, outcomes, leads).items()}
    fitted |= cycles(record, target, leads, since)
    track = _track_records(fitted, outcomes[..., since:], units, target.seen[:, since:], leads, origins - since)

    unit, growth = at(units, origins - since).mT, at(growth, origins).mT
    guides = {name: at(guide, origins - since).mT for name, guide in fitted.items()}
    guides |= responses(history, blocks, origins, leads, ahead)
    guides["last_change"] = now.change[..., None] * growth
    guides["return_to_mean"] = (
        -now.anomaly[..., None] * ratio(growth * now.long_change[..., None], 2 * now.spread[..., None]).tanh()
    )
    guides["usual_change"] = growth * (now.long_change * now.recent_change).clamp(min=1e-200).sqrt()[..., None]
    guides = {name: ratio(guide, unit).clamp(-300, 300) for name, guide in guides.items()}

    upstream, shares, of_gauges = _gauge_features(history, origins)
    windows = {
        "change": ratio(window(target.change, origins, WINDOW), now.local_change[..., None]),
        "rain": window(history.rain.standard, origins, WINDOW),
        "upstream": upstream * ratio(now.long_change, now.local_change)[..., None],
    }
    origin = _target_features(record, target, now, origins) | _weather_features(history, origins) | of_gauges
    lead = {name: guide.asinh() for name, guide in guides.items()} | track
    lead |= _lead_features(record, now, leads, growth, unit) | _ahead_features(history, origins, leads, ahead, shares)
    return Features(windows, origin, lead, guides, unit, now.reading, now.has_floor)


def _growth(target: Gauge, leads: Tensor, outcomes: Tensor) -> Tensor:
    """`(batch, lead, step)`: how many times larger changes over each lead have been than changes over one step."""
    step = torch.arange(outcomes.shape[-1], device=leads.device)
    observed = trailing_sum(outcomes.square()).gather(-1, (step - leads[:, None]).clamp(min=0).expand_as(outcomes))
    observed = observed * (step >= leads[:, None])
    rows = trailing_sum(target.known)[:, None]
    # A random walk's growth stands in for the outcomes that are yet to come.
    prior = leads[:, None] + 8.0
    squares = ratio(observed, target.long_change[:, None].square()) + prior * leads[:, None]
    return (squares / ((rows - leads[:, None]).clamp(min=0) + prior)).clamp(min=0.25).sqrt()


def _track_records(
    guides: Named, outcomes: Tensor, units: Tensor, seen: Tensor, leads: Tensor, origins: Tensor
) -> Named:
    """How each guide has done lately, by the outcomes that had been observed at each origin."""
    scaled = ratio(torch.stack([outcomes, *guides.values()], 1), units[:, None])
    scaled = scaled * (1 + scaled.square() / 9).rsqrt()
    outcome, errors = scaled[:, :1], scaled[:, 1:] - scaled[:, :1]
    terms = torch.cat([torch.ones_like(outcome), outcome, outcome.square(), errors.square()], 1)
    totals = pad((terms * seen[:, None, None]).cumsum(-1), (1, 0))
    newest = (origins[:, None] + 1 - leads[:, None])[:, None].expand(*totals.shape[:-1], -1)
    latest, features = totals.gather(-1, newest.clamp(min=0)), {}
    for steps in (48, RECENT):
        count, drift, size, *missed = (latest - totals.gather(-1, (newest - steps).clamp(min=0))).mT.unbind(1)
        features[f"drift_{steps}"] = 2 * drift / (count + 4)
        features[f"outcome_size_{steps}"] = ((size + 0.1) / (count + 0.1)).log() / 2
        for name, error in zip(guides, missed, strict=True):
            features[f"{name}_error_{steps}"] = ((error + 0.1) / (size + 0.1)).log()
    return features


def _lead_features(record: Record, now: Gauge, leads: Tensor, growth: Tensor, unit: Tensor) -> Named:
    lead = leads.double().expand_as(unit)
    return {
        "lead": lead.log() / 2 - 1,
        "nearness": 2 / lead,
        "lead_hours": ((lead * record.step_hours).clamp(max=2 * YEAR) / DAY).log() / 3,
        "growth": growth.log() - lead.log() / 2,
        "room_to_fall": log_ratio(now.height[..., None], unit).clamp(max=7) / 2,
    }


def _target_features(record: Record, target: Gauge, now: Gauge, origins: Tensor) -> Named:
    change, known, local = target.change, target.known, now.local_change
    constants = {
        "step": math.log(min(max(record.step_hours, 0.25), YEAR) / DAY) / 3,
        "is_subdaily": float(record.step_hours < DAY),
        "is_weekly_or_longer": float(record.step_hours >= WEEK),
    }
    features = {name: torch.full_like(local, value) for name, value in constants.items()} | {
        "has_floor": now.has_floor.double(),
        "is_dry": (now.has_floor & (now.reading == 0)).double(),
        "readings": _count(at(trailing_sum(target.seen), origins)),
        "gap_before": at(earlier(target.age, 1), origins).clamp(max=64).log1p(),
        "local_over_recent": log_ratio(local, now.recent_change + 0.02 * now.long_change),
        "recent_over_long": log_ratio(now.recent_change, now.long_change),
        "roughness": log_ratio(now.long_change, now.spread) + 1,
        "level": ratio(now.anomaly, now.spread).asinh(),
        "level_skew": 3 * ratio(now.low_spread, now.spread) - 1.5,
        "wetness": (now.wetness + 0.03).log() * 2,
        "height": log_ratio(now.height, now.spread),
        "change_over_long": (3 * ratio(now.change, now.long_change)).asinh(),
    }
    for steps in (4, 16, 128):
        features[f"change_size_{steps}"] = (
            ratio(root(at(trailing_mean(change.square(), known, steps), origins)), local) + 0.03
        ).log()
    for steps in (8, 64):
        features[f"share_missing_{steps}"] = 2 - 2 * at(trailing_sum(target.seen, steps), origins) / steps
    for steps in (8, 32, 128, RECENT):
        above = now.level - at(trailing_mean(target.level, target.seen, steps), origins)
        features[f"above_mean_{steps}"] = ratio(above, local).asinh() / 2
    path = window(change, origins, 96).flip(-1).cumsum(-1)
    for steps in (12, 96):
        features[f"above_lowest_{steps}"] = ratio(path[..., :steps].amax(-1).clamp(min=0), local).asinh()
        features[f"below_highest_{steps}"] = ratio(-path[..., :steps].amin(-1).clamp(max=0), local).asinh()

    even = ratio(change, target.local_change)
    habits = {
        "skew": even * even.abs(),
        "memory_1": even * earlier(even, 1),
        "memory_2": even * earlier(even, 2),
        "memory_5": even * earlier(even, 5),
    }
    terms = torch.stack(
        [known, (change > 0) * known, (change == 0) * known, even.abs(), even.square(), *habits.values()], 1
    )
    for span, reach in (("lately", 48), ("ever", None)):
        count, rises, stills, size, square, *sums = at(trailing_sum(terms, reach), origins).unbind(1)
        features[f"share_rising_{span}"] = 4 * ratio(rises, count) - 1.5
        features[f"share_still_{span}"] = 3 * ratio(stills, count)
        features[f"evenness_{span}"] = 4 * ratio(size, root(square * count)) - 2.5
        features |= {f"{name}_{span}": 2 * total / (square + 1) for name, total in zip(habits, sums, strict=True)}
    features["flashiness"] = log_ratio(at(trailing_mean(change.abs(), known), origins), now.long_change) + 1
    return features


def _weather_features(history: History, origins: Tensor) -> Named:
    target, rain, temperature, _ = history
    features = {}
    for name, weather, lags in (
        ("rain", rain, (0, 8, 32, 128, RECENT)),
        ("temperature", temperature, (0, 1, 2, 4, 12, 48)),
    ):
        features[f"{name}_readings"] = _count(at(weather.readings, origins))
        for steps in (1, 8, 64):
            features[f"{name}_share_seen_{steps}"] = at(trailing_sum(weather.seen, steps), origins) / steps
        sums = at(binned(weather.standard, lags), origins).unbind(1)
        for start, stop, total in zip(lags, lags[1:], sums, strict=False):
            features[f"{name}_{start}_to_{stop}"] = (total / (stop - start) ** (0.6 if name == "rain" else 1)).asinh()
    features["rain_evenness"] = 2 * at(ratio(rain.mean, rain.spread), origins).tanh()
    of_rain = _correlations(target, rain.standard, rain.seen, _RESPONSE_LAGS, origins)
    features |= {
        f"response_to_rain_{lag}": 4 * value for lag, value in zip(_RESPONSE_LAGS, of_rain.unbind(1), strict=False)
    }
    of_warmth = _correlations(
        target, temperature.standard - earlier(temperature.standard, 4), temperature.seen, (0, 2, 8), origins, 128
    )
    return features | {"response_to_warming_0": 3 * of_warmth[:, 0], "response_to_warming_2": 3 * of_warmth[:, 1]}


def _gauge_features(history: History, origins: Tensor) -> tuple[Tensor, Tensor, Named]:
    """The other gauges as one, in which those that best lead the target count most, whatever their order.

    Returns its latest changes, each gauge's `(batch, gauge, origin)` share in it, and its features.
    """
    gauges = history.gauges
    now = Gauge(*(at(series, origins) for series in gauges))
    standard = ratio(gauges.change, gauges.long_change)
    responses_by_lag = _correlations(history.target, standard, gauges.known, _RESPONSE_LAGS, origins)
    is_there = (now.long_change > 0).double()
    merit = (
        (responses_by_lag[:, :, 1:].clamp(min=0).square().sum(2) + 0.01).square() * is_there / (1 + now.age).square()
    )
    shares = ratio(merit, merit.sum(1, keepdim=True))
    each = {
        "gauge_readings": _count(at(trailing_sum(gauges.seen), origins)),
        "gauge_age": now.age.clamp(max=64).log1p(),
        "gauge_level": ratio(now.anomaly, now.spread).asinh(),
        "gauge_activity": log_ratio(now.local_change, now.long_change),
        "gauge_roughness": log_ratio(now.long_change, now.spread) + 1,
        "gauge_change": (2 * ratio(now.change, now.local_change)).asinh(),
    }
    each |= {
        f"response_to_gauge_{lag}": 3 * value
        for lag, value in zip(_RESPONSE_LAGS, responses_by_lag.unbind(2), strict=False)
    }
    features = {name: (value * shares).sum(1) for name, value in each.items()}
    features["gauges"] = is_there.sum(1).clamp(max=3) / 2
    features["gauges_out"] = ratio((is_there * (now.age > 0)).sum(1), is_there.sum(1))
    return (window(standard, origins, WINDOW) * shares[..., None]).sum(1), shares, features


def _correlations(
    target: Gauge, cause: Tensor, known: Tensor, lags: tuple[int, ...], origins: Tensor, steps: int | None = None
) -> Tensor:
    """`(batch, ..., bin, origin)`: how the target's change has gone with `(batch, ..., step)` at each bin of lags."""
    effect = ratio(target.change, root(target.local_change * target.long_change))
    effect = (effect[(slice(None), *[None] * (cause.dim() - 2))] * known)[..., None, :]
    causes = binned(cause, lags)
    both, of_cause, of_effect = (
        at(trailing_sum(terms, steps), origins) for terms in (causes * effect, causes.square(), effect.square())
    )
    return both / ((of_cause + 4) * (of_effect + 4)).sqrt()


def _ahead_features(history: History, origins: Tensor, leads: Tensor, ahead: Ahead, shares: Tensor) -> Named:
    """What is known of the steps up to each lead, in bins of lags before that lead."""

    def up_to_lead(values: Tensor) -> Tensor:
        return values.cumsum(-1)[..., leads - 1]

    def in_bins(name: str, values: Tensor, lags: tuple[int, ...]) -> Named:
        totals = pad(values.cumsum(-1), (1, 0))[..., (leads[:, None] - leads.new_tensor(lags)).clamp(min=0)]
        return {f"{name}_ahead_{lag}": total for lag, total in zip(lags, (-totals.diff()).unbind(-1), strict=False)}

    features = {}
    columns = (
        ("rain", history.rain, ahead.rain, _AHEAD_LAGS),
        ("temperature", history.temperature, ahead.temperature, (0, 2, 8, 240)),
    )
    for name, weather, values, lags in columns:
        count, mean, spread = (at(series, origins) for series in (weather.readings, weather.mean, weather.spread))
        # With no past reading, a temperature has nothing to be measured against.
        values = values.where((count > 0)[..., None], torch.nan) if name == "temperature" else values
        anomalies, known = anomalies_ahead(values, mean), up_to_lead((~values.isnan()).double())
        # The steps ahead count in the spread too, so that a few dry days cannot make a shower look like a deluge.
        squares = (count * spread.square())[..., None] + up_to_lead(anomalies.square())
        size = root(ratio(squares, count[..., None] + known))
        features[f"{name}_share_known"] = known / leads
        sums = in_bins(name, anomalies, lags) | {f"{name}_ahead_total": up_to_lead(anomalies) / leads.sqrt()}
        features |= {key: ratio(total, size).asinh() / (1 if name == "rain" else 2) for key, total in sums.items()}
    weights = ratio(shares, at(history.gauges.long_change, origins))[..., None]
    upstream = (changes_ahead(history.gauges, ahead, origins) * weights).sum(1)
    gain = at(ratio(history.target.long_change, history.target.local_change), origins)[..., None]
    features |= {
        key: (total * gain).asinh() / 2 for key, total in in_bins("gauge", upstream, (0, 1, 3, 8, 240)).items()
    }
    features["gauge_share_known"] = up_to_lead((~ahead.gauges.isnan() * shares[..., None]).sum(1)) / leads
    is_any_known = features["rain_share_known"] + features["gauge_share_known"] > 0
    return features | {"is_forecast": (ahead.is_forecast[..., None] & is_any_known).double()}


def _count(readings: Tensor) -> Tensor:
    return (readings.clamp(max=_LONGEST_COUNT) / 10).log1p() / 3
