"""Scores how well one river's floods and droughts were forecast, at given levels and at its largest peaks."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchhydro.evaluation.intervals import chance_name

_FLOOD_SHARES = (0.05, 0.01)
_DROUGHT_SHARE = 0.9
_MOST_PEAKS = 10
# Most chances of a rare event are small, so the classes are narrower there.
CHANCE_EDGES = (0.05, 0.2, 0.4, 0.6, 0.8)


@dataclass(frozen=True)
class Level:
    value: float
    kind: Literal["flood", "drought"]
    exceeded: float | None = None
    """For a level taken from the record: the share of the time that it is exceeded. None if the user gave it."""

    def reached(self, values: Any) -> np.ndarray:
        # A drought includes its level, which on a river that dries is zero.
        return np.asarray(values > self.value if self.kind == "flood" else values <= self.value)

    @property
    def column(self) -> str:
        """Where a hindcast has the chance of passing it."""
        return chance_name(self.value)


def choose_levels(record: pd.Series, floods: Sequence[float] = ()) -> list[Level]:
    """The levels to verify: the given `floods`, or else two taken from `record`; and then a drought level."""

    def exceeded(share: float) -> float:
        return float(np.nanquantile(record, 1 - share, method="inverted_cdf"))

    shares = dict.fromkeys(sorted(floods)) or {exceeded(share): share for share in _FLOOD_SHARES}
    levels = [Level(float(value), "flood", share) for value, share in shares.items()]
    return [*levels, Level(exceeded(_DROUGHT_SHARE), "drought", _DROUGHT_SHARE)]


def verify_extremes(rows: pd.DataFrame, levels: Sequence[Level]) -> dict[str, Any]:
    """The scores at each of `levels` and at the largest peaks, as saved under "extremes" in `metrics.json`.

    `rows` are one river's hindcast. If it has columns for persistence and for chances, they are scored too.
    """
    leads = {str(lead): part for lead, part in rows.groupby("lead")}
    return {
        "levels": [
            asdict(level) | {"by_lead": {lead: _at_level(part, level) for lead, part in leads.items()}}
            for level in levels
        ],
        "peaks": _peaks(rows),
    }


def contingency(occurred: np.ndarray, forecast: np.ndarray) -> dict[str, Any]:
    """Hits, misses, false alarms and the critical success index, from two boolean arrays with a value for each row."""
    hits, misses, false_alarms = (
        int(cases.sum()) for cases in (occurred & forecast, occurred & ~forecast, ~occurred & forecast)
    )
    cases = hits + misses + false_alarms
    return {"hits": hits, "misses": misses, "false_alarms": false_alarms, "csi": hits / cases if cases else None}


def reliability(occurred: np.ndarray, chances: np.ndarray) -> dict[str, Any]:
    """Score the forecast `chances` of an event against whether it `occurred`, both `(rows,)`.

    Returns the Brier score, its skill over always forecasting the observed frequency, and the points of a reliability
    diagram.
    """
    brier, share = float(np.mean((chances - occurred) ** 2)), float(occurred.mean())
    classes = np.digitize(chances, CHANCE_EDGES)
    rows_by_class = [classes == at for at in np.unique(classes)]
    return {
        "brier": brier,
        "brier_skill": 1 - brier / (share * (1 - share)) if 0 < share < 1 else None,
        "reliability": {
            "n": [int(rows.sum()) for rows in rows_by_class],
            "chance": [float(chances[rows].mean()) for rows in rows_by_class],
            "came": [float(occurred[rows].mean()) for rows in rows_by_class],
        },
    }


def _at_level(rows: pd.DataFrame, level: Level) -> dict[str, Any]:
    """The scores at one `level`, for `rows` of one lead."""
    occurred = level.reached(rows["observed"])
    scores = {"n": len(rows), **contingency(occurred, level.reached(rows["predicted"]))}
    if "persistence" in rows:
        scores["persistence_csi"] = contingency(occurred, level.reached(rows["persistence"]))["csi"]
    if level.column in rows:
        above = rows[level.column].to_numpy()
        scores |= reliability(occurred, above if level.kind == "flood" else 1 - above)
    return scores


def separate_peaks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the peaks above the median, and the width of each at half its height, in steps.

    Between a peak and any higher one the river falls at least half way to its median. `values` may hold NaN.
    """
    from scipy.signal import find_peaks

    known = np.flatnonzero(~np.isnan(values))
    heights = np.maximum(np.interp(np.arange(len(values)), known, values[known]) - np.median(values[known]), 0)
    # With low water beyond both ends, a flood still counts when the period stops during its recession.
    padded = np.pad(heights, 1)
    positions, found = find_peaks(padded, prominence=padded / 2, width=0)
    # Equal tops of one flood each pass for the highest.
    apart = np.minimum.reduceat(padded, np.append(0, positions))[:-1] <= padded[positions] / 2
    kept = apart & (positions > 1) & (positions < len(values)) & ~np.isnan(values[positions - 1])
    return positions[kept] - 1, found["widths"][kept]


def _peaks(rows: pd.DataFrame) -> list[dict[str, Any]]:
    """The largest observed peaks, largest first, each with the size and timing of its forecast at each lead.

    The forecast peak at a lead is the highest of that lead's forecasts that belong to the same flood.
    """
    times, rank = np.unique(rows["time"].to_numpy(), return_inverse=True)
    if len(times) < 3:
        return []
    # Months differ in length, and steps that were not scored must keep their place.
    gaps = np.diff(times) / np.timedelta64(1, "s")
    steps = np.append(0, np.maximum(np.round(gaps / np.quantile(gaps, 0.25)), 1).cumsum()).astype(int)
    at, lead, predicted = steps[rank], rows["lead"].to_numpy(), rows["predicted"].to_numpy()
    observed = np.full(steps[-1] + 1, np.nan)
    observed[at] = rows["observed"]
    positions, widths = separate_peaks(observed)
    borders = np.concatenate([[-1], (positions[:-1] + positions[1:]) / 2, [len(observed)]])
    peaks = []
    for which in np.argsort(-observed[positions], kind="stable")[:_MOST_PEAKS]:
        top, width = int(positions[which]), int(np.ceil(widths[which]))
        # A forecast that only follows the river peaks a whole lead late.
        near = np.flatnonzero((np.abs(at - top) <= width + lead) & (at > borders[which]) & (at <= borders[which + 1]))
        by_lead = {}
        for on_time in near[at[near] == top]:
            same_lead = near[lead[near] == lead[on_time]]
            highest = same_lead[predicted[same_lead].argmax()]
            by_lead[int(lead[on_time])] = {
                "predicted": float(predicted[on_time]),
                "peak": float(predicted[highest]),
                # A crest may be flat.
                "steps_late": 0 if observed[at[highest]] == observed[top] else int(at[highest] - top),
            }
        time = pd.Timestamp(times[steps.searchsorted(top)]).isoformat()
        in_order = {str(key): by_lead[key] for key in sorted(by_lead)}
        peaks.append({"time": time, "observed": float(observed[top]), "width": width, "by_lead": in_order})
    return peaks
