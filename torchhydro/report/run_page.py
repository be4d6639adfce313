"""The report of a training run."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time, time_grid
from torchhydro.evaluation.summary import quantile_levels
from torchhydro.report import layer_charts
from torchhydro.report.chart import floats, with_unit
from torchhydro.report.document import Block, Card, Document, Section, Table
from torchhydro.report.files import read_forecasts, read_json
from torchhydro.report.hydrograph import interval_of, outlook_chart
from torchhydro.report.provenance import provenance
from torchhydro.report.score_blocks import MOST_ROWS
from torchhydro.report.scored import Scored
from torchhydro.report.text import WHOLE_SERIES_WARNING, number
from torchhydro.report.views import Views, Wanted, river_skills
from torchhydro.report.wording import ahead, amount, counted, moment, place


def run_document(folder: Path, wanted: Wanted) -> Document:
    return _Run(folder, wanted).document()


class _Run:
    def __init__(self, folder: Path, wanted: Wanted) -> None:
        self.folder = folder
        self.metrics, self.plan = read_json(folder, "metrics.json"), read_json(folder, "model.json")
        self.details = read_json(folder, "details.json") if (folder / "details.json").exists() else {}
        self.config, self.unit, self.names = self.plan["config"], self.metrics["unit"], list(self.plan["rivers"])
        self.quantity = with_unit(self.metrics["target"], self.unit)
        skills = river_skills(self.metrics, self.names)
        self.views = Views.choose(skills, self.config["horizon"], self.plan["step"], wanted)
        has_forecast = (folder / "forecast.csv").exists()
        self.forecast = read_forecasts(folder, "forecast.csv", series=self.names) if has_forecast else None

    def document(self) -> Document:
        data, views = self.config["data"], self.views
        scored = Scored(self.metrics, views, data["kind"], self.config["flow_cuts"])
        inputs = [entry["name"] + " (known ahead)" * bool(entry["known_ahead"]) for entry in data["inputs"] or []]
        sources = "its own past" + (f" and {', '.join(inputs)}" if inputs else "")
        return Document(
            "Forecast report",
            f"{place(self.names)}: {self.quantity}",
            f"Forecast {ahead(views.horizon, views.step)} by {self.metrics['model']}, from {sources}.",
            [self._forecast_card(), *scored.cards()],
            [
                Section("Next forecast", self._outlook()),
                Section("Test period", scored.charts(self.folder)),
                Section("Scores", scored.tables()),
                Section("Components", self._layers()),
                provenance(self.folder, "train", self.plan, self._periods() | {"protocol": self.metrics["protocol"]}),
            ],
            banner="" if self.metrics["protocol"] == "causal" else WHOLE_SERIES_WARNING,
            views=views.options if self.metrics["test"] else {"river": views.rivers},
        )

    def _periods(self) -> dict[str, str]:
        times = [show_time(self.plan["periods"][key]) for key in ("start", "validation", "test", "end")]
        names = ("training from", "validation from", "test from")
        return {name: start for name, start, end in zip(names, times, times[1:], strict=False) if start != end}

    def _forecast_card(self) -> Card:
        if self.metrics["protocol"] != "causal":
            return Card("Next forecast", "None", "This model needs the future as input. Train with protocol=causal.")
        if self.forecast is None:
            return Card("Next forecast", "None", self.details.get("no_forecast") or "The folder has no forecast.csv.")
        if len(self.names) > 1:
            rivers = counted(self.forecast["series"].nunique(), "river")
            return Card("Next forecast", rivers, "Each is in the table below, with its date.")
        row, step, lines = self.forecast.iloc[0], self.plan["step"], []
        if interval := interval_of(self.forecast):
            lines.append(f"{interval[2]}: {number(row[interval[0]])} to {number(row[interval[1]])}.")
        if len(recent := self._recent(self.names[0])):
            lines.append(f"Last observed: {amount(recent.iloc[-1], self.unit)}, {moment(recent.index[-1], step)}.")
        return Card(f"Forecast for {moment(row['time'], step)}", amount(row["predicted"], self.unit), "\n".join(lines))

    def _times(self, entry: dict[str, Any], count: int) -> pd.DatetimeIndex:
        return time_grid(entry["start"], periods=count, step=self.plan["step"], unit="s")

    def _recent(self, river: str) -> pd.Series:
        if not (entry := self.details.get("recent", {}).get(river)):
            return pd.Series(index=pd.DatetimeIndex([]), dtype=float)
        return pd.Series(floats(entry["values"]), self._times(entry, len(entry["values"])))

    def _outlook(self) -> list[Block]:
        if self.forecast is None:
            return []
        blocks: list[Block] = []
        for river in self.views.rivers:
            if len(rows := self.forecast[self.forecast["series"] == river]):
                title = f"Forecast from {show_time(rows['origin'].iloc[0])}{self.views.about(river)}"
                chart = outlook_chart(rows, self._recent(river), title, self.quantity)
                blocks.append(replace(chart, view={"river": river}))
        many, rows = len(self.names) > 1, self.forecast
        if len(rows) > MOST_ROWS:
            rows = rows[rows["lead"] == 1].head(MOST_ROWS)
        levels = quantile_levels(rows)
        header = [*["river"] * many, "time", "lead", with_unit("forecast", self.unit)]
        header += [f"{100 * level:g}% quantile" for level in levels.values()]
        cells = [
            [*[river] * many, show_time(time), str(lead), *map(number, values)]
            for river, time, lead, *values in rows[["series", "time", "lead", "predicted", *levels]].to_numpy(object)
        ]
        note = f"forecast.csv has all {len(self.forecast):,} rows." * (len(rows) < len(self.forecast))
        folded = len(cells) > 15
        return [*blocks, Table("The forecast as a table" * folded, header, cells, note, folded, words=1 + many)]

    def _layers(self) -> list[Block]:
        caption = layer_charts.scale_note(self.config["data"]["scaling"])
        if self.metrics["protocol"] == "causal":
            caption += " Each value is as it stood at that time, from the past alone."
        else:
            caption += " They come from the whole record, later values included."
        blocks: list[Block] = []
        for river in self.views.rivers:
            about, view = self.views.about(river), {"river": river}
            if entry := self.details.get("components", {}).get(river):
                values = np.array([entry["observed"], *entry["values"]], dtype=float).T
                frame = pd.DataFrame(values, self._times(entry, len(values)), [self.quantity, *entry["names"]])
                chart = layer_charts.components_chart(frame, f"The latest components{about}", caption)
                blocks.append(replace(chart, view=view))
            if spectrum := self.details.get("spectra", {}).get(river):
                blocks.append(replace(layer_charts.spectrum_chart(spectrum, about), view=view))
        learnt = self.details.get("learnt", [])
        return blocks + [layer_charts.learnt_chart(entry, at) for at, entry in enumerate(learnt, 1)]
