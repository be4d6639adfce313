"""Split a whole record into components, and write them as a table and a plot."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from torchhydro.config import Config
from torchhydro.config.loading import ConfigSource, Overrides
from torchhydro.config.overrides import DEFAULT_LAYER
from torchhydro.config.text import to_yaml
from torchhydro.data.loading import load_rivers
from torchhydro.data.rivers import Rivers
from torchhydro.data.scaling import Scaler
from torchhydro.data.splits import split_periods
from torchhydro.errors import TorchHydroError
from torchhydro.model.chain import Chain, apply_layers
from torchhydro.model.config_defaults import with_levels
from torchhydro.report.charts.chart import with_unit
from torchhydro.report.charts.drawing import save
from torchhydro.report.components import Components, component_notes, look_ahead_warning
from torchhydro.report.pages.html import to_html
from torchhydro.report.text import plain_text
from torchhydro.report.text.wording import counted
from torchhydro.results.result import Destination, Out, Result, workflow_config
from torchhydro.utils.folders import atomic_folder, refuse_to_replace


def decompose(config: ConfigSource = None, data: Any = None, overrides: Overrides = (), *, out: Out = None) -> Result:
    """Split a whole record into components with the config's layers, to look at them. Most layers look ahead here.

    Args:
        config: A YAML file, a bundled config's name, or a mapping. The defaults if left out.
        data: A file, a folder, a DataFrame, or a mapping of river names to DataFrames. By default `data.path`.
        overrides: Dotted keys to change, as `["horizon=3"]` or `{"horizon": 3}`.
        out: The folder to write, or True for a new one under `runs/`. By default the config's `out`, if it has one.

    Returns:
        A result whose `table` has a row per river and time: the observation, then each component.
    """
    config = workflow_config(config, data, overrides, out)
    destination = Destination(config, out, "-components")
    refuse_to_replace(destination.path, config.overwrite)
    rivers = load_rivers(config.data.model_copy(update={"inputs": []}), data)
    target = rivers.columns[0]
    records = {name: frame[target] for name, frame in rivers.frames.items()}
    config = _with_layers(config, int(np.median([record.count() for record in records.values()])))
    chain = Chain(config.model, trainable=False).eval()
    with atomic_folder(destination.path, config.overwrite) as folder:
        components = Components(
            {name: _components(name, record, chain, config) for name, record in records.items()},
            with_unit(target, rivers.units.get(target)),
            " + ".join(layer.type for layer in config.model.layers or []),
            look_ahead_warning(chain, config),
            component_notes(records, config),
            _test_start(rivers, config),
        )
        table, page = components.table(), components.document()
        (folder / "components.csv").write_text(plain_text.to_csv(table), encoding="utf-8")
        plain_text.write_csv(components.correlations(), folder / "correlations.csv")
        save(components.first_chart(), folder / "components.png", components.warning, dpi=150)
        (folder / "components.html").write_bytes(to_html(page))
        saved_keys: dict[str, Any] = {"data": True, "split": True, "protocol": True, "model": {"layers", "combine"}}
        (folder / "config.yaml").write_text(
            to_yaml(config.model_dump(mode="json", include=saved_keys)), encoding="utf-8"
        )
    return Result(
        destination, table, components.summary(), "components", lambda _, wanted: components.document(wanted.rivers)
    )


def _test_start(rivers: Rivers, config: Config) -> pd.Timestamp | None:
    """None if the config's split does not fit this record, which is no reason not to decompose it."""
    try:
        return split_periods(rivers, config.split).test
    except TorchHydroError:
        return None


def _with_layers(config: Config, steps: int) -> Config:
    """`config` with its default layer and any rule for `levels` filled in, for a record of `steps` values."""
    if config.model.layers == []:
        raise TorchHydroError("model.layers is empty, so there is nothing to decompose with. Try model.layers=[dwt].")
    layers = with_levels(config.model.layers or [DEFAULT_LAYER], steps)
    return config.updated({"model.layers": [layer.model_dump() for layer in layers]})


@torch.no_grad()
def _components(river: str, record: pd.Series, chain: Chain, config: Config) -> pd.DataFrame:
    """One river's table: the `observed` values and a column for each component, with NaN at the record's gaps."""
    shortest = max(2, *(layer.shortest for layer in chain.layers))
    if record.count() < shortest:
        raise TorchHydroError(
            f"{river} has {counted(record.count(), 'value')} of '{record.name}', and these layers need {shortest}. Ask "
            "for fewer levels or a shorter window in model.layers, or give a longer record."
        )
    record = record.loc[record.first_valid_index() : record.last_valid_index()]
    signal = Scaler.learn(config.data.scaling or "none", record.to_numpy()).scale(record.ffill().to_numpy())
    stack = apply_layers(chain.frozen, torch.tensor(signal[None]), stream=config.protocol == "causal")
    table = pd.DataFrame(stack.numpy().T, record.index.rename("time"), chain.names)
    table.loc[record.isna().to_numpy()] = np.nan
    table.insert(0, "observed", record.to_numpy())
    return table
