"""What a run and a backtest both show: one model's `metrics.json` and `predictions.csv`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchhydro.report import fit_charts, score_blocks
from torchhydro.report.chart import Chart, with_unit
from torchhydro.report.document import Block, Card, Table
from torchhydro.report.files import intact, read_forecasts
from torchhydro.report.hydrograph import hydrograph_chart
from torchhydro.report.text import number
from torchhydro.report.views import Views
from torchhydro.report.wording import counted, span, step_unit

_QUESTION = "Beats persistence?"


@dataclass(frozen=True)
class Scored:
    metrics: dict[str, Any]
    views: Views
    kind: str | None
    """Flow or stage, where that is known."""
    cuts: tuple[float, float] | None

    @property
    def period(self) -> str:
        return "test" if self.metrics["test"] else "validation"

    @property
    def scores(self) -> Any:
        return self.metrics[self.period]

    def cards(self) -> list[Card]:
        if not (scores := self.scores):
            return [Card(_QUESTION, "Not known", "No rows were held out, so there are no scores.")]
        model, many = scores["model"], len(scores["by_series"]) > 1
        detail = f"Persistence: {number(scores['persistence']['nse'], True)}.\n"
        detail += f"{counted(model['n'], 'forecast')}, {span(self.metrics['scored'][self.period])}."
        label = f"{'Median ' * many}NSE, {self.period} period"
        cards = [self._verdict(), Card(label, number(model["nse"], True), detail)]
        if (interval := scores.get("interval")) and interval["coverage"] is not None:
            detail = "of the observations" + ", on the median river" * many
            detail += "." if self.period == "test" else ". It was calibrated on these same rows."
            cards.append(
                Card(f"The {100 * interval['nominal']:g}% interval held", f"{interval['coverage']:.1%}", detail)
            )
        return cards

    def _verdict(self) -> Card:
        skill = self.scores["model"]["skill"]
        skills = [river["model"]["skill"] for river in self.scores["by_series"].values()]
        if skill is None:
            return Card(_QUESTION, "Undefined", "The river never changed in this period.")
        if self.metrics["protocol"] != "causal":
            return Card(_QUESTION, "Not known", f"The skill of {number(skill, True)} includes look-ahead.", "bad")
        where = " over all leads" * (self.views.horizon > 1) + " on the validation period" * (self.period != "test")
        if len(skills) > 1:
            wins = f"On {sum((value or 0) > 0 for value in skills)} of {len(skills)}"
            detail = f"The median skill{where} is {number(skill, True)}."
            return Card(_QUESTION, wins, detail, "good" if skill > 0 else "bad")
        if skill <= 0:
            return Card(_QUESTION, "No", f"Repeating the last value is as good or better{where}.", "bad")
        return Card(_QUESTION, "Yes", f"Its squared error{where} is {skill:.1%} smaller.", "good")

    def charts(self, folder: Path) -> list[Block]:
        if not self.metrics["test"]:
            return ["This run has no test forecasts to draw. With split.test=0.25 the last quarter is held out."]
        views, target, unit = self.views, self.metrics["target"], self.metrics["unit"]
        table = read_forecasts(folder, "predictions.csv", series=views.rivers, lead=views.leads)
        with intact(folder, "predictions.csv"):
            by_lead = [self.scores["by_series"].get(river, {}).get("by_lead", {}) for river in views.rivers]
            if len(table) != sum(
                own[key]["model"]["n"] for own in by_lead for key in views.options["lead"] if key in own
            ):
                raise ValueError("it does not hold the rows that were scored")
        charts: list[Chart] = []
        for (river, lead), rows in table.groupby(["series", "lead"], sort=False):
            about = views.about(river, lead)
            own = [
                hydrograph_chart(rows, f"Hydrograph{about}", target, unit, views.most_steps),
                fit_charts.scatter(rows, about, unit, views.most_dots),
                fit_charts.duration_curve(rows, about, with_unit(target, unit), self.kind),
                fit_charts.error_boxes(rows, about, unit, self.kind or "value", self.cuts),
            ]
            charts += [replace(chart, view={"river": river, "lead": str(lead)}) for chart in own]
        for river in views.rivers:
            if scores := self.scores["by_series"].get(river):
                lines = score_blocks.beside_ar(scores["by_lead"])
                chart = score_blocks.skill_by_lead(lines, views.about(river), step_unit(views.step))
                charts.append(replace(chart, view={"river": river}))
        return [*views.notes(), *charts]

    def tables(self) -> list[Block]:
        if not (scores := self.scores):
            return []
        unit = self.metrics["unit"]
        blocks: list[Block] = [self._overall(self.period)]
        if len(scores["by_series"]) > 1:
            blocks.append(score_blocks.skill_by_river(scores["by_series"]))
            blocks.append(score_blocks.breakdown_table("river", scores["by_series"], unit))
        if self.views.horizon > 1:
            blocks.append(score_blocks.breakdown_table("lead", scores["by_lead"], unit))
        cuts = "Low is the lowest tenth of the observations, a drought, and high is the highest tenth."
        if self.cuts:
            cuts = "The classes are cut at {:g} and {:g} standard deviations above the mean.".format(*self.cuts)
        blocks.append(score_blocks.breakdown_table(self.kind or "value", scores["by_flow"], unit, cuts))
        blocks.append(score_blocks.full_table(scores, self.metrics["model"], unit))
        return blocks + ([self._overall("validation")] if self.period == "test" and self.metrics["validation"] else [])

    def _overall(self, period: str) -> Table:
        metrics = self.metrics
        title = f"{period.capitalize()} period, {span(metrics['scored'][period])}"
        title += ", medians over rivers" * (len(metrics[period]["by_series"]) > 1)
        return score_blocks.overall_table(
            title, metrics[period], metrics["model"], metrics["unit"], period != self.period
        )
