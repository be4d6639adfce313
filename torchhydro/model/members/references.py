"""The simple forecasts that every score stands beside: persistence, an autoregression and climatology."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from torchhydro.baselines import naive
from torchhydro.data.calendar import season_positions, step_days, time_grid
from torchhydro.data.panel import Panel
from torchhydro.heads.base import Seasons
from torchhydro.model.config_defaults import AR_ORDER
from torchhydro.model.members.base import Member, Origins
from torchhydro.model.prediction import Prediction

REFERENCES = ("persistence", "ar", "climatology")


@dataclass(frozen=True)
class Persistence(Member):
    horizon: int

    def predict(self, origins: Origins) -> Prediction:
        return Prediction(origins.last + np.zeros(self.horizon))


@dataclass(frozen=True)
class Autoregression(Member):
    weights: np.ndarray
    """`(river, lead, AR_ORDER + 1)`: on raw values, the oldest lag first and the intercept last."""
    is_flow: bool

    @classmethod
    def fit(cls, panel: Panel, origins: np.ndarray, end: pd.Timestamp, is_flow: bool) -> "Autoregression":
        """By least squares, on what followed `origins` before `end`. A river that has none of them gets persistence."""
        weights = np.zeros((len(panel.spans), panel.layout.horizon, AR_ORDER + 1))
        weights[..., -2] = 1
        for span, rows in panel.by_river(origins):
            order = int(np.clip((rows.stop - rows.start) // 8, 1, AR_ORDER))
            history = panel.history(span, origins[rows], order)
            centre = history.mean()
            design = np.column_stack([history - centre, np.ones(len(history))])
            for lead, observed in enumerate(panel.targets(origins[rows], end).T):
                known = ~np.isnan(observed)
                solved = np.linalg.lstsq(design[known], observed[known] - centre)[0]
                solved[-1] += centre * (1 - solved[:-1].sum())
                weights[span.river, lead] = np.pad(solved, (AR_ORDER - order, 0))
        return cls(weights, is_flow)

    def predict(self, origins: Origins) -> Prediction:
        weights = origins.of_river(self.weights)
        forecast = (origins.history(AR_ORDER)[:, None] * weights[..., :-1]).sum(-1) + weights[..., -1]
        return Prediction(np.maximum(forecast, 0.0) if self.is_flow else forecast)


@dataclass(frozen=True)
class Climatology(Member):
    normals: np.ndarray
    """`(river, season)`"""
    step: str
    horizon: int

    @classmethod
    def fit(cls, panel: Panel, end: pd.Timestamp, is_flow: bool) -> "Climatology":
        """On all that was observed before `end`."""
        normals = []
        for span in panel.spans:
            times = pd.DatetimeIndex(panel.time[span.start : span.stop])
            head = naive.Climatology(1, 1)
            head.fit(panel.observed[span.start : span.stop][times < end], Seasons(*season_positions(times, panel.step)))
            normals.append(head.normals.numpy())
        return cls(np.maximum(normals, 0.0) if is_flow else np.stack(normals), panel.step, panel.layout.horizon)

    def predict(self, origins: Origins) -> Prediction:
        return Prediction(origins.in_season(self.normals, self.seasons_ahead))

    @cached_property
    def seasons_ahead(self) -> np.ndarray:
        """`(day of the year, lead)`: the season forecast from an origin. An export knows no more of it than the day."""
        seasons = np.zeros(366, dtype=int)
        # A month's first or last day must fall in that month in leap years and in others.
        for grid in ["D", self.step] if step_days(self.step) > 1 else ["D"]:
            times = time_grid("2000-01-01", "2001-12-31", step=grid)
            period, seasons[times.day_of_year - 1] = season_positions(times, self.step)
        passed = np.arange(1, self.horizon + 1) * step_days(self.step) * period / 365.25
        return (seasons[:, None] + passed.round().astype(int)) % period


def fit_references(panel: Panel, origins: np.ndarray, end: pd.Timestamp, is_flow: bool) -> dict[str, Member]:
    """All of `REFERENCES`, learnt from the sorted positions `origins` and what was observed before `end`."""
    return {
        "persistence": Persistence(panel.layout.horizon),
        "ar": Autoregression.fit(panel, origins, end, is_flow),
        "climatology": Climatology.fit(panel, end, is_flow),
    }


def references_before(panel: Panel, end: pd.Timestamp, is_flow: bool) -> dict[str, Member]:
    """From whatever lies before `end`. With few rows there, AR is persistence and climatology is left out."""
    origins = panel.origins(None, end)
    origins = origins[~np.isnan(panel.targets(origins, end)).all(1)]
    enough = np.bincount(panel.river[origins], minlength=len(panel.spans)) >= 8 * panel.layout.horizon
    if enough.all():
        return fit_references(panel, origins, end, is_flow)
    autoregression = Autoregression.fit(panel, origins[enough[panel.river[origins]]], end, is_flow)
    return {"persistence": Persistence(panel.layout.horizon), "ar": autoregression}
