"""The next forecast with its warnings: as a table, as JSON and as a picture."""

import json
import logging
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.data.rivers import Fault
from torchhydro.errors import TorchHydroError
from torchhydro.operations.issue import IssuedForecast, RiverForecast
from torchhydro.report.pages.html import to_html
from torchhydro.report.pages.outlook_page import outlook_document, worded
from torchhydro.report.text.forecast_notes import untrained_notes
from torchhydro.utils.folders import atomic_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure


log = logging.getLogger("torchhydro")


class Outlook:
    """What `Forecaster.outlook` returns.

    Attributes:
        table: The forecasts, as `Forecaster.predict` gives them.
        warnings: Reasons to doubt them, each with a `kind`, a `message`, and the `series` and `column` if it has one.
        notes: What was changed or assumed on the way, which is no reason for doubt.
    """

    def __init__(self, issued: IssuedForecast) -> None:
        self._issued = issued
        self.warnings: list[Fault] = issued.warnings
        self.notes = [*issued.notes, *untrained_notes(issued)]
        self.table = issued.table()
        self.table.attrs = {
            "warnings": [worded(fault, issued) for fault in issued.warnings],
            "time_zone": {river.name: river.zone for river in issued.rivers if river.zone},
        }

    def __repr__(self) -> str:
        return "\n".join([repr(self.table), *(f"warning: {text}" for text in self.table.attrs["warnings"])])

    def to_json(self) -> str:
        """Returns one JSON object: the forecasts, their units, origin and time zone, the model and the warnings."""
        issued, spec = self._issued, self._issued.spec
        target, rivers = spec.target, issued.rivers
        zones = {river.zone for river in rivers}
        newest = max(rivers, key=lambda river: river.origin)
        described = {
            "model": {
                "name": spec.name,
                "pretrained": spec.pretrained and spec.pretrained.name,
                "horizon": spec.config.horizon,
                "inputs": spec.inputs,
                "learnt_until": spec.learnt_until and spec.learnt_until.isoformat(),
                "data_hash": spec.data_hash,
            },
            "version": version("torchhydro-forecast"),
            "target": target,
            "units": {name: variable.unit for name, variable in spec.variables.items()},
            "step": spec.step,
            "origin": self._time(newest.origin, newest),
            "time_zone": zones.pop() if len(zones) == 1 else None,
            "members": issued.scenarios,
            "forecasts": [row for river in rivers for row in self._rows(river)],
            "warnings": [asdict(fault) for fault in self.warnings],
            "notes": self.notes,
        }
        return json.dumps(described, indent=1, allow_nan=False)

    def plot(self) -> "Figure":
        """Returns a matplotlib figure of the forecast, or of the twelve most threatened rivers."""
        from torchhydro.report.charts.outlook_figure import outlook_figure

        return outlook_figure(self._issued)

    def save_plot(self, path: str | Path) -> None:
        """Write the picture. A reader of the file never finds it half written.

        Args:
            path: Ends in `.png`, `.svg`, or `.html` for one page with every river.
        """
        path = Path(path).expanduser()
        if (suffix := path.suffix.lower()) not in (".png", ".svg", ".html"):
            raise TorchHydroError(f"The picture's name, {path}, must end in .png, .svg or .html.")
        with atomic_file(path) as draft:
            if suffix == ".html":
                draft.write_bytes(to_html(outlook_document(self._issued, self.notes)))
            else:
                from torchhydro.report.charts.outlook_figure import save_figure

                save_figure(self._issued, draft)

    def _rows(self, river: RiverForecast) -> list[dict[str, Any]]:
        table = river.table.drop(columns=self._issued.unasked)
        times = {name: [self._time(time, river) for time in table[name]] for name in ("origin", "time")}
        rows = table.assign(**times).to_dict("records")
        return [{key: None if pd.isna(value) else value for key, value in row.items()} for row in rows]

    def _time(self, time: pd.Timestamp, river: RiverForecast) -> str:
        if step_days(self._issued.spec.step) >= 1 and time == time.normalize():
            return time.date().isoformat()
        return time.isoformat() + ((river.zone.removeprefix("UTC") or "+00:00") if river.zone else "")


def log_outlook(outlook: Outlook) -> None:
    """Tell the user an outlook's notes, and then its warnings."""
    for note in outlook.notes:
        log.warning("%s", note)
    for warning in outlook.table.attrs["warnings"]:
        log.warning("%s", warning, extra={"label": "warning"})
