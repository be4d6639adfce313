"""The next forecast with its events and warnings: as tables, as JSON and as a picture."""

import json
import logging
from collections.abc import Callable
from dataclasses import asdict, replace
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.data.rivers import Fault
from torchhydro.errors import TorchHydroError
from torchhydro.operations.events import RiverEvents, by_threat
from torchhydro.operations.explain import additions
from torchhydro.operations.issue import IssuedForecast, RiverForecast
from torchhydro.operations.traces import TRACES, trace_table, traces_of
from torchhydro.report.archive_files import keep_forecasts
from torchhydro.report.event_tables import EVENT_COLUMNS, TOTAL_COLUMNS, Row, event_rows, peak_rows, total_rows
from torchhydro.report.pages.html import to_html
from torchhydro.report.pages.outlook_page import outlook_document, worded
from torchhydro.report.text.event_text import headline_cards, sentence
from torchhydro.report.text.forecast_notes import untrained_notes
from torchhydro.report.text.plain_text import to_csv, write_csv
from torchhydro.utils.folders import atomic_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure


log = logging.getLogger("torchhydro")

_MOST_HEADLINED = 12


class Outlook:
    """What `Forecaster.outlook` returns.

    Attributes:
        table: The forecasts, as `Forecaster.predict` gives them.
        warnings: Reasons to doubt them, each with a `kind`, a `message`, and the `series` and `column` if it has one.
        notes: What was changed or assumed on the way, which is no reason for doubt.
    """

    def __init__(self, issued: IssuedForecast) -> None:
        self._issued = issued
        self._events = [RiverEvents(river) for river in issued.rivers]
        self._made = datetime.now().astimezone()
        # A total that cannot be given is refused now, and not when it is first read.
        self._total_rows = self._rows_of(total_rows) if any(river.periods for river in issued.rivers) else []
        self.warnings: list[Fault] = issued.warnings
        self.notes = [*issued.notes, *untrained_notes(issued)]
        self.table = issued.table()
        self.table.attrs = {
            "warnings": [worded(fault, issued) for fault in issued.warnings],
            "time_zone": {river.name: river.zone for river in issued.rivers if river.zone},
        }

    def __repr__(self) -> str:
        warnings = (f"warning: {text}" for text in self.table.attrs["warnings"])
        return "\n".join([repr(self.table), *self.headlines(), *warnings])

    @property
    def events(self) -> pd.DataFrame:
        """A row for each river and level, about the whole horizon.

        `chance` is that of being past the level at any lead, `chance_by_lead` lists it up to each lead, and `already`
        says that the last observation is past it. If the level is passed, `first` is the first time past it and
        `steps` the number of steps past it: each is a median, with a 90% range in the columns `_q05` and `_q95`.
        """
        return pd.DataFrame(self._rows_of(event_rows), columns=EVENT_COLUMNS)

    @property
    def peaks(self) -> pd.DataFrame:
        """Each river's highest `value` within the horizon and its `time`, as medians with 90% ranges.

        A river with a low level has a second row, whose `kind` is `lowest`.
        """
        return pd.DataFrame(self._rows_of(peak_rows))

    @property
    def totals(self) -> pd.DataFrame:
        """A row for each river and period of `total`: the volume's mean and quantiles, and how it compares."""
        return pd.DataFrame(self._total_rows, columns=TOTAL_COLUMNS)

    def headlines(self) -> list[str]:
        """Returns the events as sentences, for the twelve most threatened rivers."""
        many = len(self._events) > 1
        return [
            f"{events.forecast.title}: {sentence(card)}" if many else sentence(card)
            for events in by_threat(self._events)[:_MOST_HEADLINED]
            for card in headline_cards(events)
        ]

    def traces(self, n: int = TRACES, seed: int = 0) -> pd.DataFrame:
        """Whole hydrographs, as `Forecaster.sample` describes them. The events are those of the default ones.

        Args:
            n: How many for each river.
            seed: The same seed gives the same traces.
        """
        tables = [trace_table(river, traces_of(river, n, seed)) for river in self._issued.rivers]
        return pd.concat(tables, ignore_index=True)

    def save(self, path: str | Path, *, traces: int = 100, seed: int = 0) -> None:
        """Write the forecast. A reader of the file never finds it half written.

        Args:
            path: Ends in `.csv` for `table`, `.json` for `to_json()`, `.nc` for CF-NetCDF or `.xml` for Delft-FEWS
                PI-XML. The last two hold the mean, the quantiles, the chances and traces.
            traces: How many for each river, in those two.
            seed: The same seed gives the same traces.
        """
        path = Path(path).expanduser()
        if (suffix := path.suffix.lower()) in (".nc", ".xml"):
            from torchhydro.report.outlook_files import save_for_agencies

            return save_for_agencies(self._issued, path, traces, seed)
        if suffix not in (".csv", ".json"):
            raise TorchHydroError(f"The name of the forecast's file, {path}, must end in .csv, .json, .nc or .xml.")
        with atomic_file(path) as draft:
            draft.write_text(to_csv(self.table) if suffix == ".csv" else self.to_json() + "\n", encoding="utf-8")

    def save_traces(self, path: str | Path, n: int = TRACES, seed: int = 0) -> None:
        """Write `traces` as a file.

        Args:
            path: Ends in `.csv`. If it ends in `.nc` or `.xml`, the file is the one that `save` writes.
            n: How many for each river.
            seed: The same seed gives the same traces.
        """
        path = Path(path).expanduser()
        if path.suffix.lower() in (".nc", ".xml"):
            return self.save(path, traces=n, seed=seed)
        if path.suffix.lower() != ".csv":
            raise TorchHydroError(f"The name of the traces' file, {path}, must end in .csv, .nc or .xml.")
        with atomic_file(path) as draft:
            write_csv(self.traces(n, seed), draft)

    def archive(self, folder: str | Path, model: str | None = None, *, replace: bool = True) -> list[Path]:
        """Keep each river's forecast, with its issue time, model and warnings, for `verify` to score later.

        Args:
            folder: It gets one CSV file for each origin, river and model. Any number of jobs may write to it at once.
            model: The name to keep it under. By default the model's own.
            replace: Whether it takes the place of a forecast that is already kept for this origin.

        Returns:
            The files.
        """
        return keep_forecasts(self._issued, Path(folder).expanduser(), model, self._made, replace)

    def explain(self) -> pd.DataFrame:
        """Returns what each input added to each lead, as `Forecaster.explain` describes it."""
        keys = ["series", "origin", "time", "lead", "predicted"]
        tables = [pd.concat([river.table[keys], additions(river)], axis=1) for river in self._issued.rivers]
        return pd.concat(tables, ignore_index=True)

    def to_json(self) -> str:
        """Returns one JSON object: the events and forecasts, their units and origin, the model and the warnings."""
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
            "stations": {river.name: _station(river) for river in rivers},
            "events": self._rows_of(event_rows, as_json=True),
            "peaks": self._rows_of(peak_rows, as_json=True),
            "totals": self._rows_of(total_rows, as_json=True),
            "forecasts": [row for river in rivers for row in self._rows(river)],
            "warnings": [asdict(fault) for fault in self.warnings],
            "notes": self.notes,
        }
        return json.dumps(described, indent=1, allow_nan=False)

    def plot(self) -> "Figure":
        """Returns a matplotlib figure of the forecast, or of the twelve most threatened rivers."""
        from torchhydro.report.charts.outlook_figure import outlook_figure

        return outlook_figure(self._issued, self._events)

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
                draft.write_bytes(to_html(outlook_document(self._issued, self._events, self.notes, self._made)))
            else:
                from torchhydro.report.charts.outlook_figure import save_figure

                save_figure(self._issued, self._events, draft)

    def _rows_of(self, rows_of: Callable[[RiverEvents], list[Row]], as_json: bool = False) -> list[Row]:
        def written(value: Any, river: RiverForecast) -> Any:
            return self._time(value, river) if as_json and isinstance(value, pd.Timestamp) else value

        return [
            {key: written(value, events.forecast) for key, value in row.items()}
            for events in self._events
            for row in rows_of(events)
        ]

    def _rows(self, river: RiverForecast) -> list[dict[str, Any]]:
        table = river.table.drop(columns=self._issued.unasked)
        times = {name: [self._time(time, river) for time in table[name]] for name in ("origin", "time")}
        rows = table.assign(**times).to_dict("records")
        return [{key: None if pd.isna(value) else value for key, value in row.items()} for row in rows]

    def _time(self, time: pd.Timestamp, river: RiverForecast) -> str:
        if step_days(self._issued.spec.step) >= 1 and time == time.normalize():
            return time.date().isoformat()
        return time.isoformat() + ((river.zone.removeprefix("UTC") or "+00:00") if river.zone else "")


def _station(river: RiverForecast) -> dict[str, Any]:
    described, fetched = asdict(replace(river.station, fetched=None)) | {"unit": river.unit}, river.station.fetched
    del described["day_offset"]
    if fetched:
        when, points = f"{fetched.time:%Y-%m-%dT%H:%M:%SZ}", fetched.weather_points
        described["fetched"] = {
            "source": fetched.source,
            "time": when,
            "weather_at": points,
            "credits": fetched.credits,
        }
    return described


def log_outlook(outlook: Outlook) -> None:
    """Tell the user an outlook's notes, and then its warnings."""
    for note in outlook.notes:
        log.warning("%s", note)
    for warning in outlook.table.attrs["warnings"]:
        log.warning("%s", warning, extra={"label": "warning"})
