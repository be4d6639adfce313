"""Presents the result of `decompose` as a table, a page and terminal text."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from torchhydro.config import Config
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.model.chain import Chain, total_lookback
from torchhydro.report.charts.chart import Chart
from torchhydro.report.charts.layer_charts import components_chart, scale_note
from torchhydro.report.document import Document, Section, Table
from torchhydro.report.text import plain_text
from torchhydro.report.text.wording import counted, place, span

_MOST_PLOTS = 12
_LAGS = range(1, 7)
_STEPS_ON_THE_PAGE = 40_000


@dataclass(frozen=True)
class Components:
    """The components of one or more rivers' records."""

    tables: dict[str, pd.DataFrame]
    """For each river, a table indexed by time: the column `observed`, then one for each component."""
    quantity: str
    """The name of the decomposed column, with its unit."""
    layers: str
    """The layers' names, as the titles show them."""
    warning: str
    """The warning that these components look ahead, or an empty string if they do not."""
    notes: list[str]
    test_start: pd.Timestamp | None = None
    """Correlations use only the steps before this time, so that choosing components by them spares the test period."""

    def correlations(self) -> pd.DataFrame:
        """Each component's correlation with the observation 1 to 6 steps later, and their mean size, by river."""
        rows = []
        for river, table in self.tables.items():
            known = table if self.test_start is None else table[table.index < self.test_start]
            for name in table.columns[1:]:
                with warnings.catch_warnings(action="ignore"):  # A constant has no correlation, and gets NaN.
                    by_lag = pd.Series({f"lag_{lag}": known["observed"].corr(known[name].shift(lag)) for lag in _LAGS})
                rows.append({"series": river, "component": name, **by_lag, "mean_absolute": by_lag.abs().mean()})
        found = pd.DataFrame(rows)
        return found.assign(protocol="whole_series") if self.warning else found

    def table(self) -> pd.DataFrame:
        """All rivers in one table, as in `components.csv`."""
        table = pd.concat(self.tables, names=["series"]).reset_index()
        return table.assign(protocol="whole_series") if self.warning else table

    def first_chart(self) -> Chart:
        river = next(iter(self.tables))
        return components_chart(self._labelled(river), f"{river}: {self.layers}")

    def document(self, rivers: Sequence[str] | None = None) -> Document:
        """The page, with a chart for each of `rivers`, or by default for the first twelve."""
        shown = list(rivers or self.tables)[:_MOST_PLOTS]
        caption = "Drag across the chart to zoom in, and double-click to see it all."
        if len(shown) < len(self.tables):
            caption += f" These are the first {len(shown)} rivers; components.csv has them all."
        max_points = _STEPS_ON_THE_PAGE // len(shown)
        charts = [
            replace(components_chart(self._labelled(river), river, caption, max_points), view={"river": river})
            for river in shown
        ]
        title, section = f"{place(list(self.tables))}: {self.quantity}", Section(f"Components by {self.layers}", charts)
        sections = [section, Section("Correlations", [self._correlation_table(river) for river in shown])]
        return Document("Decomposition", title, " ".join(self.notes), [], sections, self.warning, {"river": shown})

    def summary(self) -> str:
        """Terminal text: the mean and standard deviation of each of the first river's components."""
        river, table = next(iter(self.tables.items()))
        title = f"{river}: {self.quantity} by {self.layers}, {span(table.index[[0, -1]])}"
        if len(self.tables) > 1:
            title += f" (the first of {len(self.tables)} rivers)"
        rows = [
            [str(name), plain_text.number(column.mean()), plain_text.number(column.std(ddof=0))]
            for name, column in table.items()
        ]
        spreads = plain_text.first_rows(["", "mean", "standard deviation"], rows, "components.csv")
        verdict = self.warning or "Each component's value comes from that step and earlier ones."
        return f"{plain_text.printable(title)}\n{spreads}\n\n" + "\n".join([*self.notes, verdict])

    def _correlation_table(self, river: str) -> Table:
        found = replace(self, tables={river: self.tables[river]}).correlations().set_index("component")
        rows = [
            [str(name), *(plain_text.number(value, ratio=True) for value in values)]
            for name, values in found.select_dtypes("number").iterrows()
        ]
        note = "Each component's correlation with the observation so many steps later"
        note += "." if self.test_start is None else ", before the test period."
        header = ["component", *(f"lag {lag}" for lag in _LAGS), "mean absolute"]
        return Table("", header, rows, note, view={"river": river})

    def _labelled(self, river: str) -> pd.DataFrame:
        if river not in self.tables:
            raise TorchHydroError(f"There is no river '{river}'. {did_you_mean(river, self.tables)}")
        return self.tables[river].rename(columns={"observed": self.quantity})


def look_ahead_warning(chain: Chain, config: Config) -> str:
    """A warning if the layers in `chain` read later values when run on a whole record; otherwise an empty string."""
    advice = "Do not score forecasts made from them: torchhydro train decomposes only the past."
    if (lookback := total_lookback(chain.layers)) is None:
        return f"These components look ahead: each value depends on later ones, as the whole record is split. {advice}"
    if config.protocol != "causal" and any(getattr(layer, "boundary", "") == "periodic" for layer in chain.layers):
        steps = counted(lookback, "step")
        return f"These components look ahead in their first {steps}, which wrap round the record. {advice}"
    return ""


def component_notes(records: dict[str, pd.Series], config: Config) -> list[str]:
    """Notes on the units of the components, and on any gaps in `records`."""
    scaling = config.data.scaling or "none"
    notes = [scale_note(scaling)]
    if scaling != "none":
        notes[0] += " The scaling's constants come from the whole record."
    if missing := sum(
        record.loc[: record.last_valid_index()].ffill().count() - record.count() for record in records.values()
    ):
        notes.append(
            f"Gaps ({counted(missing, 'step')}) stay empty. The last value before each stood in while decomposing, "
            "which disturbs the components beside it."
        )
    return notes
