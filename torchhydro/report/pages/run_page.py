"""The report of a training run."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchhydro.data.calendar import show_time, step_days, time_grid
from torchhydro.evaluation.summary import quantile_levels
from torchhydro.report.charts import layer_charts
from torchhydro.report.charts.chart import floats, with_unit
from torchhydro.report.charts.hydrograph import Rain, interval_of, outlook_chart
from torchhydro.report.document import Block, Card, Code, Document, Section, Table
from torchhydro.report.files import read_forecasts, read_json
from torchhydro.report.pages.event_blocks import event_blocks
from torchhydro.report.pages.provenance import provenance
from torchhydro.report.pages.score_blocks import MOST_ROWS
from torchhydro.report.pages.scored import Scored
from torchhydro.report.text.plain_text import WHOLE_SERIES_WARNING, number
from torchhydro.report.text.verdict import known_ahead_in, listed, perfect_inputs
from torchhydro.report.text.wording import ahead, amount, counted, duration, moment, place
from torchhydro.report.views import ChartFilter, Views, river_skills


def run_document(folder: Path, wanted: ChartFilter) -> Document:
    """The page for the run in `folder`. A model that was saved without scores gets a short page that says so."""
    if any((folder / name).exists() for name in ("metrics.json", "predictions.csv")):
        return _Run(folder, wanted).document()
    spec = read_json(folder, "model.json")
    target, config = spec["config"]["data"]["target"], spec["config"]
    advice = "It was saved without them. In Python, Forecaster.load(FOLDER).score(record) scores it on any record."
    return Document(
        "Saved model",
        f"{place(list(spec['rivers']))}: {with_unit(target, spec['units'].get(target))}",
        f"Forecasts {ahead(config['horizon'], spec['step'])}.",
        [Card("Scores", "None", advice)],
        [provenance(folder, "train", spec, {"learnt until": show_time(spec["periods"]["test"])})],
        banner="" if config["protocol"] == "causal" else WHOLE_SERIES_WARNING,
    )


class _Run:
    """Reads the files of a scored run, and builds the parts of its page."""

    def __init__(self, folder: Path, wanted: ChartFilter) -> None:
        self.folder = folder
        self.metrics, self.spec = read_json(folder, "metrics.json"), read_json(folder, "model.json")
        self.details = read_json(folder, "details.json") if (folder / "details.json").exists() else {}
        self.config, self.unit, self.names = self.spec["config"], self.metrics["unit"], list(self.spec["rivers"])
        self.quantity = with_unit(self.metrics["target"], self.unit)
        skills = river_skills(self.metrics, self.metrics.get("held_out") or self.names)
        self.views = Views.choose(skills, self.config["horizon"], self.spec["step"], wanted)
        has_forecast = (folder / "forecast.csv").exists()
        self.forecast = read_forecasts(folder, "forecast.csv", series=self.names) if has_forecast else None
        self.known_ahead = known_ahead_in(self.config)
        self.scored = Scored(folder, self.metrics, self.config, self.views, self._rain())

    def document(self) -> Document:
        data, views, scored = self.config["data"], self.views, self.scored
        inputs = [entry["name"] + (" (known ahead)" if entry["known_ahead"] else "") for entry in data["inputs"] or []]
        inputs += ["the outside forecast"] if data.get("forecasts") and "outside" in (scored.scores or {}) else []
        sources = "its own past" + (f" and {', '.join(inputs)}" if inputs else "")
        tested = " Test scores are of the rivers held out from training." if self.metrics.get("held_out") else ""
        test_period, *scores = scored.sections()
        return Document(
            "Forecast report",
            f"{place(self.names)}: {self.quantity}",
            f"Forecast {ahead(views.horizon, views.step)} by {self.metrics['model']}, from {sources}.{tested}",
            [self._forecast_card(), *scored.cards()],
            [
                Section("Next forecast", self._outlook()),
                test_period,
                Section("Events", self._events()),
                *scores,
                Section("Components", self._layers()),
                provenance(self.folder, "train", self.spec, self._periods() | {"protocol": self.metrics["protocol"]}),
            ],
            banner="" if self.metrics["protocol"] == "causal" else WHOLE_SERIES_WARNING,
            views=views.options if self.metrics["test"] else {"river": views.rivers},
            caveat=perfect_inputs(self.known_ahead, self.metrics.get("archived", [])) if scored.scores else "",
        )

    def _events(self) -> list[Block]:
        """How the peak, the total and a flood at any time within the horizon were forecast."""
        views, saved = self.views, self.details.get("events", {})
        within = duration(views.horizon, views.step)
        return [
            replace(block, view={"river": river})
            for river in views.rivers
            if river in saved
            for block in event_blocks(saved[river], within, views.about(river), self.unit, views.horizon)
        ]

    def _rain(self) -> dict[str, Rain]:
        if not (rain := self.details.get("rain")):
            return {}
        label, days = with_unit(rain["name"], rain["unit"]), step_days(self.spec["step"])
        return {river: Rain(label, self._series(entry), days) for river, entry in rain["by_series"].items()}

    def _periods(self) -> dict[str, str]:
        """The first date of each period that is not empty, by its label."""
        times = [show_time(self.spec["periods"][key]) for key in ("start", "validation", "test", "end")]
        names = ("training from", "validation from", "test from")
        return {name: start for name, start, end in zip(names, times, times[1:], strict=False) if start != end}

    def _forecast_card(self) -> Card:
        if self.metrics["protocol"] != "causal":
            return Card("Next forecast", "None", "This model needs the future as input. Train with protocol=causal.")
        if self.forecast is None and self.known_ahead:
            return self._awaiting_card()
        if self.forecast is None:
            return Card("Next forecast", "None", self.details.get("no_forecast") or "The folder has no forecast.csv.")
        if len(self.names) > 1:
            rivers = counted(self.forecast["series"].nunique(), "river")
            return Card("Next forecast", rivers, "Each is in the table below, with its date.")
        row, step, lines = self.forecast.iloc[0], self.spec["step"], []
        if interval := interval_of(self.forecast):
            lines.append(f"{interval[2]}: {number(row[interval[0]])} to {number(row[interval[1]])}.")
        if len(recent := self._recent(self.names[0])):
            lines.append(f"Last observed: {amount(recent.iloc[-1], self.unit)}, {moment(recent.index[-1], step)}.")
        return Card(f"Forecast for {moment(row['time'], step)}", amount(row["predicted"], self.unit), "\n".join(lines))

    def _awaiting_card(self) -> Card:
        """The forecast card of a model that needs inputs ahead, which its training record did not have at its end."""
        needs = f"The next needs {listed(self.known_ahead)} ahead."
        if len(self.names) > 1 or not self.scored.forecasts:
            return Card("Next forecast", f"Needs {listed(self.known_ahead)} ahead", "See below for the command.")
        rows, step = self.scored.forecasts[self.names[0]], self.spec["step"]
        row = rows[rows["origin"] == rows["origin"].max()].iloc[0]
        label = f"Last forecast in the record, for {moment(row['time'], step)}"
        return Card(
            label, amount(row["predicted"], self.unit), f"Observed: {amount(row['observed'], self.unit)}.\n{needs}"
        )

    def _awaiting(self) -> list[Block]:
        """For such a model: how to get its next forecast, and the last forecast that the record allowed."""
        reason = self.details.get("no_forecast") or "The folder has no forecast.csv."
        blocks: list[Block] = [
            f"{reason} With forecasts of {listed(self.known_ahead)} in the rows after the last observation, run:",
            Code("", "torchhydro predict FOLDER --data TODAY.csv --plot forecast.html"),
        ]
        for river, table in self.scored.forecasts.items():
            furthest = table[table["lead"] == table["lead"].max()]["origin"].max()
            title = f"The last full forecast in the record, from {show_time(furthest)}{self.views.about(river)}"
            chart = outlook_chart(table[table["origin"] == furthest], self._recent(river), title, self.quantity)
            blocks.append(replace(chart, view={"river": river}))
        return blocks

    def _series(self, entry: dict[str, Any]) -> pd.Series:
        """A series from an `entry` of `details.json`, which has a `start` time and `values`."""
        return pd.Series(floats(entry["values"]), self._times(entry, len(entry["values"])))

    def _times(self, entry: dict[str, Any], count: int) -> pd.DatetimeIndex:
        return time_grid(entry["start"], periods=count, step=self.spec["step"], unit="s")

    def _recent(self, river: str) -> pd.Series:
        """The river's latest observations; empty if the run did not save them."""
        if not (entry := self.details.get("recent", {}).get(river)):
            return pd.Series(index=pd.DatetimeIndex([]), dtype=float)
        return self._series(entry)

    def _outlook(self) -> list[Block]:
        """The charts and the table of the next forecast."""
        if self.forecast is None:
            return self._awaiting() if self.known_ahead and self.metrics["protocol"] == "causal" else []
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
        header = [*(["river"] if many else []), "time", "lead", with_unit("forecast", self.unit)]
        header += [f"{100 * level:g}% quantile" for level in levels.values()]
        cells = [
            [*([river] if many else []), show_time(time), str(lead), *map(number, values)]
            for river, time, lead, *values in rows[["series", "time", "lead", "predicted", *levels]].to_numpy(object)
        ]
        note = f"forecast.csv has all {len(self.forecast):,} rows." if len(rows) < len(self.forecast) else ""
        folded = len(cells) > 15
        return [
            *blocks,
            Table("The forecast as a table" if folded else "", header, cells, note, folded, words=1 + many),
        ]

    def _layers(self) -> list[Block]:
        """The charts of components, SSA spectra and learnt values."""
        caption = layer_charts.scale_note(self.config["data"]["scaling"])
        if self.metrics["protocol"] == "causal":
            caption += " Each value is as it stood at that time, from the past alone."
        else:
            caption += " They come from the whole record, later values included."
        blocks: list[Block] = []
        for river in self.views.rivers:
            title_suffix, view = self.views.about(river), {"river": river}
            if entry := self.details.get("components", {}).get(river):
                frame = layer_charts.components_frame(entry, self.quantity, self.spec["step"])
                chart = layer_charts.components_chart(frame, f"The latest components{title_suffix}", caption)
                blocks.append(replace(chart, view=view))
            if spectrum := self.details.get("spectra", {}).get(river):
                blocks.append(replace(layer_charts.spectrum_chart(spectrum, title_suffix), view=view))
        learnt = self.details.get("learnt", [])
        return blocks + [layer_charts.learnt_chart(entry, at) for at, entry in enumerate(learnt, 1)]
