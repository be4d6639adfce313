"""The report of a training run."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.evaluation.summary import quantile_levels
from torchhydro.report import fit_charts, layer_charts, score_blocks
from torchhydro.report.chart import Chart, floats, shortened, with_unit
from torchhydro.report.document import Block, Card, Code, Document, Section, Table
from torchhydro.report.files import read_forecasts, read_json
from torchhydro.report.hydrograph import MOST_STEPS, hydrograph_chart, interval_of, outlook_chart
from torchhydro.report.text import WHOLE_SERIES_WARNING, number
from torchhydro.report.wording import amount, counted, duration, span, step_unit

MOST_RIVERS = 12
_MOST_VIEWS = 36
_MOST_LEADS = 7
# Shared among all rivers and leads, which keeps any page to a few megabytes.
_ALL_STEPS = 72_000
_ALL_DOTS = 24_000


def rivers_to_show(metrics: dict[str, Any], names: list[str]) -> list[str]:
    """All of a few rivers; of many, an even spread from the most skill to the least."""
    if len(names) <= MOST_RIVERS:
        return names
    scored = (metrics["test"] or metrics["validation"] or {}).get("by_series", {})
    skills = floats(scored[name]["model"]["skill"] if name in scored else None for name in names)
    return _spread([names[at] for at in np.argsort(-skills, kind="stable")], MOST_RIVERS)


def _spread(items: list[Any], most: int) -> list[Any]:
    return [items[round(at)] for at in np.linspace(0, len(items) - 1, min(most, len(items)))]


class RunPage:
    """`series` and `leads` choose what the charts show; tables always cover the whole run."""

    def __init__(self, folder: Path, series: list[str] | None = None, leads: list[int] | None = None) -> None:
        self.folder = folder
        self.metrics, self.plan = read_json(folder, "metrics.json"), read_json(folder, "model.json")
        self.details = read_json(folder, "details.json") if (folder / "details.json").exists() else {}
        self.config, self.step, self.unit = self.plan["config"], self.plan["step"], self.metrics["unit"]
        self.quantity, self.kind = with_unit(self.metrics["target"], self.unit), self.config["data"]["kind"]
        self.period = "test" if self.metrics["test"] else "validation"
        self.scores = self.metrics[self.period]
        self.names, self.horizon = list(self.plan["rivers"]), self.config["horizon"]
        self.rivers = list(dict.fromkeys(series or rivers_to_show(self.metrics, self.names)))
        most_leads = min(_MOST_LEADS, max(_MOST_VIEWS // len(self.rivers), 1))
        self.leads = list(dict.fromkeys(leads or _spread(list(range(1, self.horizon + 1)), most_leads)))
        if strangers := [name for name in self.rivers if name not in self.names]:
            raise TorchHydroError(f"The run has no river '{strangers[0]}'. {did_you_mean(strangers[0], self.names)}")
        if not all(1 <= lead <= self.horizon for lead in self.leads):
            raise TorchHydroError(f"The run forecasts leads 1 to {self.horizon}. Give --lead within those.")
        has_forecast = (folder / "forecast.csv").exists()
        self.forecast = read_forecasts(folder, "forecast.csv", self.names) if has_forecast else None

    def document(self) -> Document:
        data = self.config["data"]
        inputs = [entry["name"] for entry in data["inputs"] or []]
        place = self.names[0] if len(self.names) == 1 else counted(len(self.names), "river")
        ahead = f"{'up to ' * (self.horizon > 1)}{duration(self.horizon, self.step)} ahead"
        sources = "its own past" + (f" and {', '.join(inputs)}" if inputs else "")
        return Document(
            "Forecast report",
            f"{place}: {self.quantity}",
            f"Forecast {ahead} by {self.metrics['model']}, from {sources}.",
            [self._forecast_card(), *self._score_cards()],
            [
                Section("Next forecast", self._outlook()),
                Section("Test period", self._hindcast()),
                Section("Scores", self._score_tables()),
                Section("Components", self._layers()),
                Section("Repeat this run", self._provenance()),
            ],
            banner="" if self.metrics["protocol"] == "causal" else WHOLE_SERIES_WARNING,
            views={"river": self.rivers, "lead": [str(lead) for lead in self.leads] if self.metrics["test"] else []},
        )

    def _about(self, river: str, lead: int | None = None) -> str:
        parts = [shortened(river)] * (len(self.names) > 1)
        parts += [f"{duration(lead, self.step)} ahead"] if lead and self.horizon > 1 else []
        return f": {', '.join(parts)}" if parts else ""

    def _forecast_card(self) -> Card:
        if self.forecast is None:
            return Card("Next forecast", "None", self.details.get("no_forecast") or "The folder holds no forecast.")
        if len(self.names) > 1:
            first = self.forecast[self.forecast["lead"] == 1]
            return Card("Next forecast", counted(len(first), "river"), "Each is in the table below, with its date.")
        row, interval = self.forecast.iloc[0], interval_of(self.forecast)
        detail = (
            f"{interval[2]}: {number(row[interval[0]])} to {amount(row[interval[1]], self.unit)}. " if interval else ""
        )
        if len(recent := self._recent(self.names[0]).dropna()):
            detail += f"Last observed: {amount(recent.iloc[-1], self.unit)} on {show_time(recent.index[-1])}."
        return Card(f"Forecast for {show_time(row['time'])}", amount(row["predicted"], self.unit), detail)

    def _score_cards(self) -> list[Card]:
        if not self.scores:
            return [Card("Beats persistence?", "Not known", "No rows were held out, so there are no scores.")]
        model, many = self.scores["model"], len(self.scores["by_series"]) > 1
        detail = f"Persistence has {number(self.scores['persistence']['nse'], True)}. "
        detail += f"{counted(model['n'], 'forecast')}, {span(self.metrics['scored'][self.period])}."
        cards = [
            self._verdict(),
            Card(f"{'Median ' * many}NSE, {self.period} period", number(model["nse"], True), detail),
        ]
        if (interval := self.scores.get("interval")) and interval["coverage"] is not None:
            detail = "of the observations" + ", on the median river" * many
            detail += "." if self.period == "test" else ". It was calibrated on these same rows."
            cards.append(
                Card(f"The {100 * interval['nominal']:g}% interval held", f"{interval['coverage']:.1%}", detail)
            )
        return cards

    def _verdict(self) -> Card:
        label, skill = "Beats persistence?", self.scores["model"]["skill"]
        skills = [river["model"]["skill"] for river in self.scores["by_series"].values()]
        if skill is None:
            return Card(label, "Undefined", "The river never changed in this period.")
        if self.metrics["protocol"] != "causal":
            return Card(label, "Not known", f"The skill of {number(skill, True)} includes look-ahead.", "bad")
        where = " over all leads" * (self.horizon > 1) + " on the validation period" * (self.period != "test")
        if len(skills) > 1:
            wins = f"On {sum((value or 0) > 0 for value in skills)} of {len(skills)}"
            return Card(
                label, wins, f"The median skill{where} is {number(skill, True)}.", "good" if skill > 0 else "bad"
            )
        if skill <= 0:
            return Card(label, "No", f"Repeating the last value is as good or better{where}.", "bad")
        detail = f"The squared error{where} is {skill:.1%} smaller than that of repeating the last value."
        return Card(label, "Yes", detail, "good")

    def _times(self, entry: dict[str, Any], count: int) -> pd.DatetimeIndex:
        return pd.date_range(entry["start"], periods=count, freq=self.step)

    def _recent(self, river: str) -> pd.Series:
        if not (entry := self.details.get("recent", {}).get(river)):
            return pd.Series(index=pd.DatetimeIndex([]), dtype=float)
        return pd.Series(floats(entry["values"]), self._times(entry, len(entry["values"])))

    def _outlook(self) -> list[Block]:
        if self.forecast is None:
            return []
        blocks: list[Block] = []
        for river in self.rivers:
            if len(rows := self.forecast[self.forecast["series"] == river]):
                title = f"From {show_time(rows['origin'].iloc[0])}{self._about(river)}"
                chart = outlook_chart(rows, self._recent(river), title, self.quantity)
                blocks.append(replace(chart, view={"river": river}))
        many, rows = len(self.names) > 1, self.forecast
        if len(rows) > score_blocks.MOST_ROWS:
            rows = rows[rows["lead"] == 1].head(score_blocks.MOST_ROWS)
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

    def _hindcast(self) -> list[Block]:
        if not self.metrics["test"]:
            return ["This run has no test forecasts to draw. Train with split.test=0.25 to see how the model does."]
        table = read_forecasts(self.folder, "predictions.csv", self.rivers, lambda rows: rows["lead"].isin(self.leads))
        views, by_series = len(self.rivers) * len(self.leads), self.scores["by_series"]
        charts: list[Chart] = []
        for (river, lead), rows in table.groupby(["series", "lead"], sort=False):
            about, target = self._about(river, lead), self.metrics["target"]
            own = [
                hydrograph_chart(rows, f"Hydrograph{about}", target, self.unit, min(_ALL_STEPS // views, MOST_STEPS)),
                fit_charts.scatter(rows, about, self.unit, min(_ALL_DOTS // views, 4000)),
                fit_charts.duration_curve(rows, about, self.quantity, self.kind),
                fit_charts.error_boxes(rows, about, self.unit, self.kind, self.config["flow_cuts"]),
            ]
            charts += [replace(chart, view={"river": river, "lead": str(lead)}) for chart in own]
        for river in filter(by_series.__contains__, self.rivers):
            chart = score_blocks.skill_by_lead(by_series[river]["by_lead"], self._about(river), step_unit(self.step))
            charts.append(replace(chart, view={"river": river}))
        shown = [f"{len(self.rivers)} of the {len(self.names)} rivers"] * (len(self.rivers) < len(self.names))
        shown += [f"{len(self.leads)} of the {self.horizon} leads"] * (len(self.leads) < self.horizon)
        note = f"The charts cover {' and '.join(shown)}. torchhydro report RUN --series NAME --lead N draws any other."
        return [*[note] * bool(shown), *charts]

    def _score_tables(self) -> list[Block]:
        if not self.scores:
            return []
        scores, model, unit = self.scores, self.metrics["model"], self.unit
        many = len(scores["by_series"]) > 1

        def overall(period: str) -> Table:
            title = f"{period.capitalize()} period, {span(self.metrics['scored'][period])}" + ", median river" * many
            return score_blocks.overall_table(title, self.metrics[period], model, unit, folded=period != self.period)

        blocks: list[Block] = [overall(self.period)]
        if many:
            blocks.append(score_blocks.skill_by_river(scores["by_series"]))
            blocks.append(score_blocks.breakdown_table("river", scores["by_series"], unit))
        if self.horizon > 1:
            blocks.append(score_blocks.breakdown_table("lead", scores["by_lead"], unit))
        cuts = "The classes are cut at {:g} and {:g} standard deviations above the mean.".format(
            *self.config["flow_cuts"]
        )
        blocks.append(score_blocks.breakdown_table(self.kind, scores["by_flow"], unit, cuts))
        blocks.append(score_blocks.full_table(scores, model, unit))
        return blocks + ([overall("validation")] if self.period == "test" and self.metrics["validation"] else [])

    def _layers(self) -> list[Block]:
        blocks: list[Block] = []
        scaling = self.config["data"]["scaling"]
        caption = "Components are in the record's units. " if scaling == "none" else ""
        caption = caption or f"Components are of the record after {scaling} scaling, so they have no unit. "
        if self.metrics["protocol"] == "causal":
            caption += "Each value is as it stood at that time, from the past alone."
        else:
            caption += "They come from the whole record, later values included."
        for river in self.rivers:
            if entry := self.details.get("components", {}).get(river):
                values = np.array([entry["observed"], *entry["values"]], dtype=float).T
                frame = pd.DataFrame(values, self._times(entry, len(values)), [self.quantity, *entry["names"]])
                chart = layer_charts.components_chart(frame, f"What the model sees{self._about(river)}", caption)
                blocks.append(replace(chart, view={"river": river}))
            if spectrum := self.details.get("spectra", {}).get(river):
                blocks.append(replace(layer_charts.spectrum_chart(spectrum, self._about(river)), view={"river": river}))
        learnt = self.details.get("learnt", [])
        return blocks + [layer_charts.learnt_chart(entry, at) for at, entry in enumerate(learnt, 1)]

    def _provenance(self) -> list[Block]:
        periods, path = self.plan["periods"], self.config["data"]["path"]
        source = ", ".join(path) if isinstance(path, list) else path or f"the example {self.config['data']['example']}"
        starts = {"training": "start", "validation": "validation", "test": "test"}
        ends = [periods["validation"], periods["test"], periods["end"]]
        facts = [
            ["data", source],
            ["SHA-256 of its values", self.plan["data_hash"]],
            ["step", duration(1, self.step)],
            *(
                [f"{name} from", span([periods[key]])]
                for (name, key), end in zip(starts.items(), ends, strict=True)
                if periods[key] != end
            ),
            ["protocol", self.metrics["protocol"]],
            ["seed", str(self.config["seed"])],
            ["versions", ", ".join(f"{name} {version}" for name, version in self.plan["versions"].items())],
        ]
        return [Table("", [], facts, words=2), *config_blocks(self.folder, "train")]


def config_blocks(folder: Path, command: str) -> list[Block]:
    if not (path := folder / "config.yaml").is_file():
        return []
    return [
        Code("With the same data, and the config below as config.yaml", f"torchhydro {command} config.yaml out=again"),
        Code("config.yaml", path.read_text(encoding="utf-8"), folded=True),
    ]
