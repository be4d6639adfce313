"""Split a whole record into components, and write them as a table and a plot."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torchhydro.config import Config
from torchhydro.config.overrides import DEFAULT_LAYER
from torchhydro.config.text import to_yaml
from torchhydro.data.rivers import load_rivers
from torchhydro.data.scaling import Scaler
from torchhydro.errors import TorchHydroError
from torchhydro.model.chain import Chain, through, total_lookback
from torchhydro.model.defaults import with_levels
from torchhydro.report.charts.chart import with_unit
from torchhydro.report.charts.drawing import save
from torchhydro.report.charts.layer_charts import components_chart, scale_note
from torchhydro.report.document import Document, Section
from torchhydro.report.pages.html import to_html
from torchhydro.report.text import plain_text
from torchhydro.report.text.wording import counted, place, span
from torchhydro.utils.folders import refuse_to_replace, staged
from torchhydro.workflows.train import output_folder

_MOST_PLOTS = 12
_STEPS_ON_THE_PAGE = 40_000
_MOST_ROWS = 24


@dataclass(frozen=True)
class _Found:
    tables: dict[str, pd.DataFrame]
    """Per river: the record, then its components."""
    quantity: str
    layers: str
    warning: str
    notes: list[str]


def decompose(config: Config) -> str:
    out = output_folder(config, "-components")
    refuse_to_replace(out, config.overwrite)
    rivers = load_rivers(config.data.model_copy(update={"inputs": []}))
    target = rivers.columns[0]
    records = {name: frame[target] for name, frame in rivers.frames.items()}
    config = _with_layers(config, int(np.median([record.count() for record in records.values()])))
    chain = Chain(config.model, trainable=False)
    with staged(out, config.overwrite) as folder:
        found = _Found(
            {name: _components(name, record, chain, config) for name, record in records.items()},
            with_unit(target, rivers.units.get(target)),
            " + ".join(layer.type for layer in config.model.layers or []),
            _look_ahead(chain, config),
            _notes(records, config),
        )
        _write(folder, found)
        settings = config.model_dump(
            mode="json", include={"data": True, "protocol": True, "model": {"layers", "combine"}}
        )
        (folder / "config.yaml").write_text(to_yaml(settings), encoding="utf-8")
    return f"{_summary(found)}\n\nSaved in {out}"


def _with_layers(config: Config, steps: int) -> Config:
    if config.model.layers == []:
        raise TorchHydroError("model.layers is empty, so there is nothing to decompose with. Try model.layers=[dwt].")
    layers = with_levels(config.model.layers or [DEFAULT_LAYER], steps)
    return config.updated({"model.layers": [layer.model_dump() for layer in layers]})


@torch.no_grad()
def _components(river: str, record: pd.Series, chain: Chain, config: Config) -> pd.DataFrame:
    shortest = max(2, *(layer.shortest for layer in chain.layers))
    if record.count() < shortest:
        raise TorchHydroError(
            f"{river} has {counted(record.count(), 'value')} of '{record.name}', and these layers need {shortest}. Ask "
            "for fewer levels or a shorter window in model.layers, or give a longer record."
        )
    record = record.loc[record.first_valid_index() : record.last_valid_index()]
    signal = Scaler.learn(config.data.scaling or "none", record.to_numpy()).scale(record.ffill().to_numpy())
    stack = through(chain.frozen, torch.tensor(signal[None]), stream=config.protocol == "causal")
    table = pd.DataFrame(stack.numpy().T, record.index.rename("time"), chain.names)
    table.loc[record.isna().to_numpy()] = np.nan
    table.insert(0, "observed", record.to_numpy())
    return table


def _look_ahead(chain: Chain, config: Config) -> str:
    """A warning, or nothing where each value comes from the past alone."""
    mend = "Do not score forecasts made from them: torchhydro train decomposes only the past."
    if (lookback := total_lookback(chain.layers)) is None:
        return f"These components look ahead: each value depends on later ones, as the whole record is split. {mend}"
    if config.protocol != "causal" and any(getattr(layer, "boundary", "") == "periodic" for layer in chain.layers):
        steps = counted(lookback, "step")
        return f"These components look ahead in their first {steps}, which wrap round the record. {mend}"
    return ""


def _notes(records: dict[str, pd.Series], config: Config) -> list[str]:
    scaling = config.data.scaling or "none"
    notes = [scale_note(scaling) + " The scaling's constants come from the whole record." * (scaling != "none")]
    if missing := sum(
        record.loc[: record.last_valid_index()].ffill().count() - record.count() for record in records.values()
    ):
        notes.append(
            f"Gaps ({counted(missing, 'step')}) stay empty. The last value before each stood in while decomposing, "
            "which disturbs the components beside it."
        )
    return notes


def _write(folder: Path, found: _Found) -> None:
    table = pd.concat(found.tables, names=["series"]).reset_index()
    marked = table.assign(protocol="whole_series") if found.warning else table
    (folder / "components.csv").write_text(plain_text.to_csv(marked), encoding="utf-8")

    shown = {name: table.rename(columns={"observed": found.quantity}) for name, table in found.tables.items()}
    shown = dict(list(shown.items())[:_MOST_PLOTS])
    first = next(iter(shown))
    save(components_chart(shown[first], f"{first}: {found.layers}"), folder / "components.png", found.warning, dpi=150)
    caption = "Drag across the chart to zoom in, and double-click to see it all."
    caption += f" These are the first {len(shown)} rivers; components.csv has them all." * (
        len(shown) < len(found.tables)
    )
    charts = [
        replace(components_chart(table, name, caption, _STEPS_ON_THE_PAGE // len(shown)), view={"river": name})
        for name, table in shown.items()
    ]
    title, section = f"{place(list(found.tables))}: {found.quantity}", Section(f"Components by {found.layers}", charts)
    page = Document("Decomposition", title, " ".join(found.notes), [], [section], found.warning, {"river": list(shown)})
    (folder / "components.html").write_bytes(to_html(page))


def _summary(found: _Found) -> str:
    name, table = next(iter(found.tables.items()))
    title = f"{name}: {found.quantity} by {found.layers}, {span(table.index[[0, -1]])}"
    title += f" (the first of {len(found.tables)} rivers)" * (len(found.tables) > 1)
    rows = [
        [str(key), plain_text.number(column.mean()), plain_text.number(column.std(ddof=0))]
        for key, column in table.items()
    ]
    more = f"\n  and {len(rows) - _MOST_ROWS} more in components.csv" * (len(rows) > _MOST_ROWS)
    verdict = found.warning or "Each component's value comes from that step and earlier ones."
    spreads = plain_text.table(["", "mean", "standard deviation"], rows[:_MOST_ROWS]) + more
    return f"{plain_text.printable(title)}\n{spreads}\n\n" + "\n".join([*found.notes, verdict])
