"""One forecast moved towards another as far as past errors justify, with a range that held on those errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchhydro.model.prediction import Prediction

_TAIL = 0.05
_RANGE = np.array([_TAIL, 0.5, 1 - _TAIL])
_QUIET_SHARE = 0.8
_LEAST_ACTIVITY = 0.05
_REWEIGHTINGS = 8
_FOLDS = 5
FEWEST_ROWS = 20
# A forecast's bias is taken out only if that leaves less than this share of the error.
_ERROR_THAT_SHOWS_BIAS = 0.9
# Weights that take less than this share off the squared error of held-out rows are not worth their noise.
_LEAST_GAIN = 0.02
# With this much more, they are used in full.
_CLEAR_GAIN = 0.05
_NARROWEST = 0.7
_TINY = 1e-12


@dataclass(frozen=True)
class Evidence:
    """Two forecasts from the same origins, in the target's units."""

    own: Prediction
    other: Prediction
    """Its mean is NaN where there is none."""
    other_at_origin: np.ndarray
    """`(origin, 1)`: what the other forecast was for the origin itself, or NaN."""
    last: np.ndarray
    """`(origin, 1)`: the latest observation."""
    is_flow: bool

    @cached_property
    def width(self) -> np.ndarray:
        """`(origin, lead)`: of the own forecast's 90% range."""
        return np.diff(self.own.quantiles(_RANGE[::2]))[..., 0]

    @cached_property
    def activity(self) -> np.ndarray:
        """`(origin, lead)`: how much the river may do. It is that width, plus the other forecast's move."""
        return self.width + np.nan_to_num(np.abs(self.other.mean - self.last))


class Correction(NamedTuple):
    """Each field is `(lead,)`, or `(origin, lead)` where origins are corrected in different ways."""

    share: np.ndarray
    """Of the other forecast, from 0 to 1."""
    carry: np.ndarray
    """The share of the other forecast's error at the origin that is expected to last."""
    active_share: np.ndarray
    active_carry: np.ndarray
    """Those two are for a quiet river, and these for an active one. A model of the river's own record is often better
    in a recession, and one that knows the weather in a flood."""
    knee: np.ndarray
    """The `Evidence.activity` at which the river is half way from quiet to active."""
    gain: np.ndarray
    offset: np.ndarray
    """The other forecast is first multiplied by `gain`, and this is added, to take out its bias."""
    scale_below: np.ndarray
    scale_above: np.ndarray
    """The range on either side of the median is narrowed by these factors."""
    extra_below: np.ndarray
    extra_above: np.ndarray
    """An independent error that widens it: at the 5% tail, in units of the geometric mean of activity and `knee`."""

    @classmethod
    def unlearnt(cls, share: np.ndarray) -> "Correction":
        """A plain blend, with `(lead,)` shares."""
        zero, one = np.zeros_like(share), np.ones_like(share)
        return cls(share, zero, share, zero, one, one, zero, one, one, zero, zero)

    def apply(self, evidence: Evidence) -> Prediction:
        """The corrected forecast. Where there is no other forecast, it is the own one."""
        own, other, floor = evidence.own, evidence.other, 0.0 if evidence.is_flow else -np.inf
        neutral = self.unlearnt(np.zeros(own.mean.shape[1]))
        used = Correction(*(np.where(np.isnan(other.mean), *pair) for pair in zip(neutral, self, strict=True)))
        mean = np.maximum(own.mean + (self.signals(evidence) * used.weights).sum(axis=-1), floor)
        share = used.share + self.activeness(evidence) * (used.active_share - used.share)

        def quantiles(probabilities: np.ndarray, rows: slice) -> np.ndarray:
            levels, where = np.unique(np.append(probabilities, 0.5), return_inverse=True)
            some = Correction(*(field[rows][..., None] for field in used))
            own_part, other_part = (one.quantiles(levels, rows) - one.mean[rows][..., None] for one in (own, other))
            blend = own_part + share[rows][..., None] * (some.gain * np.nan_to_num(other_part) - own_part)
            blend += mean[rows][..., None]
            median, is_below = blend[..., where[-1:]], probabilities < 0.5
            offsets = (blend[..., where[:-1]] - median) * np.where(is_below, some.scale_below, some.scale_above)
            size = np.sqrt(evidence.activity[rows][..., None] * some.knee)
            # The extra error is logistic, whose tails are heavier than a normal one's, as a river's are.
            tails = np.log(probabilities / (1 - probabilities)) / np.log(1 / _TAIL - 1)
            extra = size * tails * np.where(is_below, some.extra_below, some.extra_above)
            return np.maximum(median + np.sign(tails) * np.hypot(offsets, extra), floor)

        return replace(own, mean=mean, quantile_function=quantiles)

    @property
    def weights(self) -> np.ndarray:
        """`(..., lead, 4)`: the shares and carries, in the order of `signals`."""
        return np.stack(self[:4], axis=-1)

    def activeness(self, evidence: Evidence) -> np.ndarray:
        """`(origin, lead)`: from 0 for a quiet river to 1 for an active one."""
        return evidence.activity / (evidence.activity + self.knee)

    def signals(self, evidence: Evidence) -> np.ndarray:
        """`(origin, lead, 4)`: what `weights` multiply. They are 0 where unknown."""
        towards = self.gain * evidence.other.mean + self.offset - evidence.own.mean
        latest_error = evidence.last - self.gain[..., :1] * evidence.other_at_origin - self.offset[..., :1]
        both = np.nan_to_num(np.stack(np.broadcast_arrays(towards, latest_error), axis=-1))
        activeness = self.activeness(evidence)[..., None]
        return np.concatenate([(1 - activeness) * both, activeness * both], axis=-1)


class Prior(NamedTuple):
    """What is assumed of the other forecast until its errors show better."""

    share: np.ndarray
    """`(lead,)`"""
    days: float
    """How many days of errors the assumption counts for."""
    may_be_biased: bool


def learn_correction(evidence: Evidence, observed: np.ndarray, prior: Prior, step_days: float) -> Correction | None:
    """None if there is too little to learn from. A lead with too few rows keeps the prior.

    Args:
        evidence: From origins in order of time.
        observed: `(origin, lead)`, NaN where nothing was observed.
        prior: What to assume where the rows show no better.
        step_days: How much time lies between one origin and the next, as a rule.
    """
    observed = np.where(np.isnan(evidence.other.mean), np.nan, observed)
    counts = np.count_nonzero(~np.isnan(observed), axis=0)
    days = np.where(counts >= FEWEST_ROWS, counts * min(step_days, 1.0), 0.0)
    if not days.any():
        return None
    knee = np.quantile(evidence.activity, _QUIET_SHARE, axis=0) + _TINY
    plain = Correction.unlearnt(prior.share)._replace(knee=knee)
    correction, errors = _with_weights(plain, evidence, observed, days, prior.days)
    if prior.may_be_biased:
        unbiased, fewer = _with_weights(
            _without_bias(plain, evidence, observed, days), evidence, observed, days, prior.days
        )
        if np.mean(fewer[days > 0] / (errors[days > 0] + _TINY)) < _ERROR_THAT_SHOWS_BIAS:
            correction = unbiased
        correction = _for_the_median(correction, evidence, observed)
    # Someone else's forecast that is hardly used must leave the range as it was.
    reliance = np.minimum(2 * correction.weights.sum(axis=-1), 1) if prior.may_be_biased else np.ones(len(days))
    return _with_range(correction, evidence, observed, days, reliance)


def _balance(sizes: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """`(row,)` factors by which rows with large `sizes` count for less, or one flood would decide."""
    return (1 + sizes / (np.sqrt(np.mean(changes**2)) + _TINY)) ** -0.5


def _without_bias(plain: Correction, evidence: Evidence, observed: np.ndarray, days: np.ndarray) -> Correction:
    """With the straight line that leads from the other forecast to the observations."""
    gain, offset = plain.gain.copy(), plain.offset.copy()
    for lead in np.flatnonzero(days):
        rows = ~np.isnan(observed[:, lead])
        other, came = evidence.other.mean[rows, lead], observed[rows, lead]
        if np.ptp(other) > 0:
            weights = _balance(np.abs(other - np.median(other)), came - evidence.last[rows, 0]) ** 2
            slope, intercept = np.polyfit(other - other.mean(), came, 1, w=weights)
            gain[lead] = max(slope, 0.0)
            offset[lead] = intercept - gain[lead] * other.mean()
    return plain._replace(gain=gain, offset=offset)


def _with_weights(
    start: Correction, evidence: Evidence, observed: np.ndarray, days: np.ndarray, prior_days: float
) -> tuple[Correction, np.ndarray]:
    """With the weights that leave the least squared error relative to the activity, and the `(lead,)` error left.

    They move from those of `start` only as far as that helped on stretches of the rows that were held out.
    """
    from scipy.optimize import lsq_linear

    weights, errors = start.weights, np.zeros(len(days))
    every_signal = start.signals(evidence)
    for lead in np.flatnonzero(days):
        rows, usual = ~np.isnan(observed[:, lead]), weights[lead].copy()
        signals, came = every_signal[rows, lead], observed[rows, lead]
        misses = came - evidence.own.mean[rows, lead] - signals @ usual
        relative = start.knee[lead] / (evidence.activity[rows, lead] + _LEAST_ACTIVITY * start.knee[lead])
        relative /= np.linalg.norm(misses * relative) + _TINY
        design, fold = signals * relative[:, None], np.arange(len(misses)) * _FOLDS // len(misses)
        *by_fold, change = (
            lsq_linear(design[fold != at], (misses * relative)[fold != at], (-usual, 1 - usual), method="bvls").x
            for at in range(_FOLDS + 1)
        )
        # Floods count for more in judging the weights than in finding them, as they do in a score.
        balance = _balance(np.abs(signals).max(axis=1), came - evidence.last[rows, 0])
        balance /= np.linalg.norm(misses * balance) + _TINY
        wanted, held_out = misses * balance, (signals * np.array(by_fold)[fold]).sum(axis=1) * balance
        gain = 1 - np.sum((wanted - held_out) ** 2)
        trust = np.clip((gain - _LEAST_GAIN - 2 / days[lead]) / _CLEAR_GAIN, 0, 1)
        change *= trust * days[lead] / (days[lead] + prior_days)
        weights[lead], errors[lead] = usual + change, np.abs(misses - signals @ change).sum()
    return Correction._make([*weights.T, *start[4:]]), errors


def _for_the_median(start: Correction, evidence: Evidence, observed: np.ndarray) -> Correction:
    """With the weights of each lead that uses the other forecast found again, for the median's least absolute error.

    Squared errors let a few floods decide, which costs both skill and CRPS in other years. Absolute errors are
    minimised by least squares that are reweighted in turn.
    """
    from scipy.optimize import lsq_linear

    weights, signals, activeness = start.weights, start.signals(evidence), start.activeness(evidence)
    own_skew, other_skew = (one.quantiles(_RANGE[1:2])[..., 0] - one.mean for one in (evidence.own, evidence.other))
    signals[..., 0] += (1 - activeness) * (start.gain * other_skew - own_skew)
    signals[..., 2] += activeness * (start.gain * other_skew - own_skew)
    for lead in np.flatnonzero(weights.any(axis=-1)):
        rows, knee = ~np.isnan(observed[:, lead]), start.knee[lead]
        design, wanted = signals[rows, lead] / knee, (observed - evidence.own.mean - own_skew)[rows, lead] / knee
        relative = knee / (evidence.activity[rows, lead] + _LEAST_ACTIVITY * knee)
        for _ in range(_REWEIGHTINGS):
            root = np.sqrt(relative / np.maximum(np.abs(wanted - design @ weights[lead]), 1e-3))
            weights[lead] = lsq_linear(design * root[:, None], wanted * root, (0, 1), method="bvls").x
    return Correction._make([*weights.T, *start[4:]])


def _with_range(
    blend: Correction, evidence: Evidence, observed: np.ndarray, days: np.ndarray, reliance: np.ndarray
) -> Correction:
    """With each side of the 90% range narrowed or widened towards missing 5% of the rows.

    A share of misses that differs from 5% by no more than chance would explain is mostly left as it is.
    """
    low, median, high = np.moveaxis(blend.apply(replace(evidence, is_flow=False)).quantiles(_RANGE), -1, 0)
    sizes = np.sqrt(evidence.activity * blend.knee) + _TINY
    scales, extras = np.ones((2, len(days))), np.zeros((2, len(days)))
    for side, (errors, reaches) in enumerate([(median - observed, median - low), (observed - median, high - median)]):
        for lead in np.flatnonzero(days):
            rows = ~np.isnan(observed[:, lead])
            error, reach = np.maximum(errors[rows, lead], 0), reaches[rows, lead] + _TINY
            excess = np.mean(error > 1.0001 * reach) - _TAIL
            # The errors of neighbouring days are alike, so about every third counts.
            chance = _TAIL * (1 - _TAIL) * 3 / days[lead]
            level = 1 - _TAIL - excess * (1 - reliance[lead] * excess**2 / (excess**2 + chance))
            if reliance[lead] and excess < 0:
                scales[side, lead] = np.clip(np.quantile(error / reach, level, method="higher"), _NARROWEST, 1)
            elif reliance[lead]:
                lacking = (error**2 - reach**2) / sizes[rows, lead] ** 2
                extras[side, lead] = np.sqrt(np.clip(np.quantile(lacking, level), 0, 100))
    return blend._replace(scale_below=scales[0], scale_above=scales[1], extra_below=extras[0], extra_above=extras[1])
