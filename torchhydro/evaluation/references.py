"""Compares the model with whichever simple reference did best at each lead, using the scores from `summarise`."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchhydro.evaluation.bootstrap import difference_interval
from torchhydro.evaluation.summary import FORECASTS, Scores

REFERENCES = tuple(name for name in FORECASTS if name != "model")


@dataclass(frozen=True)
class Standing:
    """How the model stands against the best of persistence, AR and climatology."""

    references: dict[int, str]
    """For each lead, the name of the reference with the smallest squared error."""
    skills: dict[int, float | None]
    """At each lead, 1 - MSE / that reference's MSE. None where the reference made no error."""
    skill: float | None
    """1 - MSE / MSE of those references, over all the leads together."""


def standing(river: Scores) -> Standing:
    """The standing on one river, from its entry under `by_series`."""
    leads = {int(lead): block for lead, block in river["by_lead"].items()}
    best = {lead: _best(block) for lead, block in leads.items()}
    errors = {
        lead: np.array([_mse(block["model"]), _mse(block[best[lead]])]) * block["model"]["n"]
        for lead, block in leads.items()
    }
    return Standing(
        best, {lead: _skill(*pair) for lead, pair in errors.items()}, _skill(*np.sum([*errors.values()], axis=0))
    )


def typical_standing(rivers: list[Standing]) -> Standing:
    """The standing over many rivers: the median skills, and at each lead the reference that is best on most."""
    leads = sorted({lead for river in rivers for lead in river.references})
    votes = {lead: Counter(river.references[lead] for river in rivers if lead in river.references) for lead in leads}
    return Standing(
        {lead: counts.most_common(1)[0][0] for lead, counts in votes.items()},
        {lead: _median([river.skills.get(lead) for river in rivers]) for lead in leads},
        _median([river.skill for river in rivers]),
    )


def beyond_chance(rows: pd.DataFrame) -> bool:
    """Whether the 95% interval on the gain over the best references excludes zero. `rows` are one river's hindcast."""
    names = [name for name in REFERENCES if name in rows and rows[name].notna().any()]
    errors = rows[names].sub(rows["observed"], axis=0).pow(2).groupby(rows["lead"]).transform("mean")
    best = rows[names].to_numpy()[np.arange(len(rows)), errors.fillna(np.inf).to_numpy().argmin(axis=1)]
    interval = difference_interval(rows["observed"], rows["predicted"], best, origin=rows["origin"])
    return interval is not None and not interval[0] <= 0 <= interval[1]


def _best(block: Scores) -> str:
    return min((name for name in REFERENCES if name in block), key=lambda name: _mse(block[name]))


def _mse(scores: Scores) -> float:
    return np.inf if scores["mse"] is None else scores["mse"]


def _skill(error: float, reference: float) -> float | None:
    return float(1 - error / reference) if 0 < reference < np.inf and error < np.inf else None


def _median(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None
