"""The cards and sections that a run's page and a backtest's page share."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from torchhydro.evaluation.extremes import choose_levels, verify_extremes
from torchhydro.model.flood_levels import configured_levels
from torchhydro.report.charts import fit_charts
from torchhydro.report.charts.chart import Chart, with_unit
from torchhydro.report.charts.hydrograph import Rain, hydrograph_chart
from torchhydro.report.document import Block, Card, Section, Table
from torchhydro.report.files import intact, read_forecasts
from torchhydro.report.pages import extreme_blocks, score_blocks
from torchhydro.report.text.plain_text import best_by_lead, best_by_river, number
from torchhydro.report.text.verdict import verdict
from torchhydro.report.text.wording import counted, span, step_unit
from torchhydro.report.views import Views


@dataclass(frozen=True)
class Scored:
    """Builds them from one model's `metrics`, and from `predictions.csv` in `folder`."""

    folder: Path
    metrics: dict[str, Any]
    config: dict[str, Any]
    views: Views
    rain: dict[str, Rain] = field(default_factory=dict)

    @property
    def kind(self) -> str | None:
        """The target's kind, "flow" or "stage", or None if the config does not say."""
        return (self.config.get("data") or {}).get("kind")

    @property
    def cuts(self) -> tuple[float, float] | None:
        """The `flow_cuts` that these scores were computed with."""
        # Results without climatology date from when these cuts were the default, which a backtest does not save.
        return self.config.get("flow_cuts") or (None if "climatology" in self.scores else (0.0, 1.0))

    @cached_property
    def forecasts(self) -> dict[str, pd.DataFrame]:
        """The test forecasts of the rivers that are drawn, at every lead."""
        if not self.metrics["test"]:
            return {}
        table = read_forecasts(self.folder, "predictions.csv", series=self.views.rivers)
        with intact(self.folder, "predictions.csv"):
            scored = self.scores["by_series"]
            if len(table) != sum(scored[river]["model"]["n"] for river in self.views.rivers if river in scored):
                raise ValueError("it does not hold the rows that were scored")
        return {str(river): rows for river, rows in table.groupby("series", sort=False)}

    @property
    def period(self) -> str:
        """The period whose scores are shown: "test", or "validation" if there is no test period."""
        return "test" if self.metrics["test"] else "validation"

    @property
    def scores(self) -> Any:
        return self.metrics[self.period]

    def cards(self) -> list[Card]:
        """The verdict, the NSE, and how often the interval held."""
        if not (scores := self.scores):
            return [verdict(self.metrics)]
        model, many = scores["model"], len(scores["by_series"]) > 1
        detail = f"Persistence: {number(scores['persistence']['nse'], True)}.\n"
        detail += f"{counted(model['n'], 'forecast')}, {span(self.metrics['scored'][self.period])}."
        label = f"{'Median ' if many else ''}NSE, {self.period} period"
        cards = [verdict(self.metrics), Card(label, number(model["nse"], True), detail)]
        if (interval := scores.get("interval")) and interval["coverage"] is not None:
            detail = "of the observations" + (", on the median river" if many else "")
            detail += "." if self.period == "test" else ". It was calibrated on these same rows."
            if self.period == "test" and (highest := interval.get("coverage_highest")) is not None:
                detail += f"\nFor the highest tenth of forecasts: {highest:.1%}."
            cards.append(
                Card(f"The {100 * interval['nominal']:g}% interval held", f"{interval['coverage']:.1%}", detail)
            )
        return cards

    def sections(self) -> list[Section]:
        return [
            Section("Test period", self._charts()),
            Section("Floods and droughts", self._extremes()),
            Section("Scores", self._tables()),
        ]

    def _charts(self) -> list[Block]:
        if not self.metrics["test"]:
            return ["This run has no test forecasts to draw. With split.test=0.25 the last quarter is held out."]
        views, target, unit = self.views, self.metrics["target"], self.metrics["unit"]
        charts: list[Chart] = []
        for river, table in self.forecasts.items():
            for lead, rows in table[table["lead"].isin(views.leads)].groupby("lead"):
                title_suffix = views.about(river, lead)
                lead_charts = [
                    hydrograph_chart(
                        rows, f"Hydrograph{title_suffix}", target, unit, views.most_steps, self.rain.get(river)
                    ),
                    fit_charts.scatter(rows, title_suffix, unit, views.most_dots),
                    fit_charts.duration_curve(rows, title_suffix, with_unit(target, unit), self.kind),
                    fit_charts.error_boxes(rows, title_suffix, unit, self.kind or "value", self.cuts),
                ]
                charts += [replace(chart, view={"river": river, "lead": str(lead)}) for chart in lead_charts]
            lines = score_blocks.beside_references(self.scores["by_series"][river]["by_lead"])
            chart = score_blocks.skill_by_lead(lines, views.about(river), step_unit(views.step))
            charts.append(replace(chart, view={"river": river}))
        return [*views.notes(), *charts]

    def _extremes(self) -> list[Block]:
        """The section on floods and droughts. For a result that did not save their scores, they are computed here."""
        views, unit, saved = self.views, self.metrics["unit"], self.metrics.get("extremes")
        quantity = with_unit(self.metrics["target"], unit)
        given = configured_levels(self.config.get("flood_levels"), views.rivers)
        source_period = "the record before the test period" if saved else "the test period"
        close_ups: list[Block] = []
        tables: list[Block] = []
        reliability: list[Block] = []
        for river, rows in self.forecasts.items():
            extremes = saved[river] if saved else verify_extremes(rows, choose_levels(rows["observed"], given[river]))
            for rank, peak in enumerate(extremes["peaks"][: extreme_blocks.CLOSE_UPS], 1):
                chart = extreme_blocks.close_up(rows, peak, rank, quantity, views.step, self.rain.get(river))
                close_ups.append(replace(chart, title=chart.title + views.about(river), view={"river": river}))
            for lead in (lead for lead in views.leads if str(lead) in extremes["levels"][0]["by_lead"]):
                title_suffix, view = views.about(river, lead), {"river": river, "lead": str(lead)}
                lead_tables = [
                    extreme_blocks.peak_table(
                        extremes["peaks"], lead, title_suffix, unit, views.step, self.kind == "flow"
                    ),
                    extreme_blocks.level_table(extremes["levels"], lead, title_suffix, unit, source_period),
                ]
                tables += [replace(table, view=view) for table in lead_tables if table.rows]
                if diagram := extreme_blocks.reliability_chart(extremes["levels"], lead, title_suffix):
                    reliability.append(replace(diagram, view=view))
            by_lead = self.scores["by_series"][river]["by_lead"]
            if coverage := score_blocks.coverage_by_lead(by_lead, views.about(river), step_unit(views.step)):
                reliability.append(replace(coverage, view={"river": river}))
        lines = "Each coloured line is one forecast, issued at its dot; the interval is that of the latest."
        words = f"The largest floods of the test period. {lines if views.horizon > 1 else ''}".strip()
        return [*([words] if close_ups else []), *close_ups, *tables, *reliability]

    def _tables(self) -> list[Block]:
        if not (scores := self.scores):
            return []
        unit = self.metrics["unit"]
        blocks: list[Block] = [self._overall(self.period)]
        if len(scores["by_series"]) > 1:
            blocks.append(score_blocks.skill_by_river(scores["by_series"]))
            blocks.append(score_blocks.breakdown_table("river", scores["by_series"], unit, best=best_by_river(scores)))
        if self.views.horizon > 1:
            note = "The best reference is the one with the least squared error on these same rows."
            blocks.append(score_blocks.breakdown_table("lead", scores["by_lead"], unit, note, best_by_lead(scores)))
        cuts = "Low is the lowest tenth of the observations, a drought, and high is the highest tenth."
        if self.cuts:
            cuts = "The classes are cut at {:g} and {:g} standard deviations above the mean.".format(*self.cuts)
        blocks.append(score_blocks.breakdown_table(self.kind or "value", scores["by_flow"], unit, cuts))
        blocks.append(score_blocks.full_table(scores, self.metrics["model"], unit))
        return blocks + ([self._overall("validation")] if self.period == "test" and self.metrics["validation"] else [])

    def _overall(self, period: str) -> Table:
        """The table of headline scores for `period`. It is folded unless that is the main period."""
        metrics = self.metrics
        title = f"{period.capitalize()} period, {span(metrics['scored'][period])}"
        if len(metrics[period]["by_series"]) > 1:
            title += ", medians over rivers"
        return score_blocks.overall_table(
            title, metrics[period], metrics["model"], metrics["unit"], period != self.period
        )
