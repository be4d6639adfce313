"""Chooses the rivers and leads that a page draws. Tables cover them all, but charts only a few, to keep it small."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.report.charts.chart import floats, shortened
from torchhydro.report.text.wording import duration

_MOST_RIVERS = 12
_MOST_LEADS = 7
_MOST_VIEWS = 36
_ALL_STEPS = 72_000
_MOST_STEPS = 40_000
_ALL_DOTS = 24_000
_MOST_DOTS = 4000


@dataclass(frozen=True)
class ChartFilter:
    """The rivers and leads that the user asked to see. None leaves the choice to `Views.choose`."""

    rivers: list[str] | None = None
    leads: list[int] | None = None
    models: list[str] | None = None


@dataclass(frozen=True)
class Views:
    """The `rivers` and `leads` that a page draws, out of `river_count` rivers and `horizon` leads.

    A view is one river at one lead. The reader switches between views with the page's menus.
    """

    rivers: list[str]
    leads: list[int]
    river_count: int
    horizon: int
    step: str | None

    @classmethod
    def choose(cls, skills: dict[str, float | None], horizon: int, step: str | None, wanted: ChartFilter) -> Self:
        """Take the user's `wanted` rivers and leads, or else a representative few. `skills` has each river's skill."""
        rivers = list(dict.fromkeys(wanted.rivers or representative_rivers(skills)))
        most_leads = min(_MOST_LEADS, max(_MOST_VIEWS // len(rivers), 1))
        leads = list(dict.fromkeys(wanted.leads or _spread(list(range(1, horizon + 1)), most_leads)))
        if unknown := [name for name in rivers if name not in skills]:
            raise TorchHydroError(f"This result has no river '{unknown[0]}'. {did_you_mean(unknown[0], skills)}")
        if not all(1 <= lead <= horizon for lead in leads):
            raise TorchHydroError(f"This result has leads 1 to {horizon}. Give --lead within those.")
        return cls(rivers, leads, len(skills), horizon, step)

    @property
    def options(self) -> dict[str, list[str]]:
        """The entries of the page's menus."""
        return {"river": self.rivers, "lead": [str(lead) for lead in self.leads]}

    @property
    def most_steps(self) -> int:
        """The most time steps that one line chart may draw, so that all views together stay small."""
        return min(_ALL_STEPS // (len(self.rivers) * len(self.leads)), _MOST_STEPS)

    @property
    def most_dots(self) -> int:
        """The most points that one scatter plot may draw."""
        return min(_ALL_DOTS // (len(self.rivers) * len(self.leads)), _MOST_DOTS)

    def about(self, river: str, lead: int | None = None) -> str:
        """A suffix for a chart's title, such as ": Aire, 3 days ahead". It names only what can differ on this page."""
        parts = [shortened(river)] if self.river_count > 1 else []
        if lead and self.horizon > 1:
            parts.append(f"{duration(lead, self.step)} ahead")
        return f": {', '.join(parts)}" if parts else ""

    def notes(self) -> list[str]:
        """A sentence on how to draw the rivers and leads that were left out, if there are any."""
        shown = [f"{len(self.rivers)} of the {self.river_count} rivers"] if len(self.rivers) < self.river_count else []
        if len(self.leads) < self.horizon:
            shown += [f"{len(self.leads)} of the {self.horizon} leads"]
        command = (
            "torchhydro report FOLDER"
            + (" --series NAME" if self.river_count > 1 else "")
            + (" --lead N" if self.horizon > 1 else "")
        )
        return [f"These charts cover {' and '.join(shown)}. For others, run: {command}"] if shown else []


def representative_rivers(skills: dict[str, float | None]) -> list[str]:
    """The rivers to draw: all of them if there are few, or else an even spread from the most skill to the least."""
    names = list(skills)
    if len(names) <= _MOST_RIVERS:
        # The page opens with the first, which should have something to show.
        return sorted(names, key=lambda name: skills[name] is None)
    return _spread([names[at] for at in np.argsort(-floats(skills.values()), kind="stable")], _MOST_RIVERS)


def river_skills(metrics: dict[str, Any], names: list[str]) -> dict[str, float | None]:
    """The skill of each named river on the test period, or else on validation; None if it was not scored."""
    scored = (metrics["test"] or metrics["validation"] or {}).get("by_series", {})
    return {name: scored[name]["model"]["skill"] if name in scored else None for name in names}


def _spread(items: list[Any], count: int) -> list[Any]:
    """At most `count` of `items`, evenly spaced, starting with the first."""
    return [items[round(at)] for at in np.linspace(0, len(items) - 1, min(count, len(items)))]
