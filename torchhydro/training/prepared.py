"""All that comes before training: read, split, resolve the config, scale, and cut into windows.

Under the causal protocol the records are cut at the test period before any feature is computed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from torchhydro.config import Config
from torchhydro.data.bounds import Bounds
from torchhydro.data.calendar import step_days
from torchhydro.data.column_stats import learn_column_stats
from torchhydro.data.loading import load_rivers
from torchhydro.data.rivers import Rivers
from torchhydro.data.scaling import RiverScale
from torchhydro.data.splits import Periods, split_periods, with_held_out_names
from torchhydro.model.config_defaults import layout_of, resolve
from torchhydro.model.features import Features
from torchhydro.model.members.network import NetworkMember
from torchhydro.model.model import TrainedModel
from torchhydro.model.spec import TrainedSpec
from torchhydro.pretrained.family import REVISION
from torchhydro.training import checks, closed_form, fine_tuning
from torchhydro.training.adaptation import starting_point
from torchhydro.training.examples import Examples
from torchhydro.training.large_data import is_large, with_less_work


@dataclass(frozen=True)
class PreparedData:
    """The local network, which training changes in place, and the rows that it learns from."""

    local: NetworkMember
    rivers: Rivers
    periods: Periods
    features: Features
    training: Examples
    training_end: pd.Timestamp
    validation: Examples
    pretrained_network: nn.Module | None
    """The weights to adapt once `local` is trained."""

    @property
    def config(self) -> Config:
        """With every choice filled in."""
        return self.local.config

    def to_learn(self, examples: Examples) -> Examples:
        """The rows of `examples` that a pooled network may learn from: those of the rivers that are not held out."""
        return _without_held_out(examples, self.features, self.config)

    def for_refit(self) -> "PreparedData":
        """With the validation rows among the training rows."""
        both = Examples.between(self.local, self.features, None, self.periods.test)
        return replace(self, training=both, training_end=self.periods.test, validation=both[:0])


def load_training_data(config: Config, source: Any = None) -> tuple[Config, Rivers, TrainedModel | None]:
    """The config, its records, and the model to fine-tune if there is one."""
    base = fine_tuning.read_base(config)
    config = fine_tuning.inherit(config, base)
    rivers = load_rivers(config.data, source)
    return with_held_out_names(config.at_step(step_days(rivers.step)), rivers), rivers, base


def prepare_data(config: Config, rivers: Rivers, base: TrainedModel | None) -> PreparedData:
    """Call it under `seeded`, as it draws the starting weights."""
    periods = split_periods(rivers, config.split)
    if base is not None:
        fine_tuning.check_base(base, rivers, periods)
    rivers = checks.drop_unusable_rivers(rivers, checks.empty_or_constant(rivers, periods))
    seen = rivers.only(name for name in rivers.frames if name not in config.split.held_out_names)
    resolved = resolve(
        config, (seen if seen.frames else rivers).before(periods.validation), base.config if base else None
    )
    spec, rivers = _learn_scales(resolved, rivers, periods, base)
    if base is None:
        checks.refuse_empty_side(rivers, config.split.held_out_names)
    learnt_from = rivers.before(periods.validation)
    pretrained_network, pretrained = starting_point(resolved, learnt_from, base)
    config = with_less_work(resolved, config, learnt_from, pretrained)
    local = NetworkMember.initialised(spec.model_copy(update={"config": config, "pretrained": pretrained}))
    visible = rivers if config.protocol == "whole_series" else rivers.before(periods.test)
    features = local.features(local.panel(visible), compact=is_large(learnt_from))
    training = Examples.between(local, features, None, periods.validation)
    validation = Examples.between(local, features, periods.validation, periods.test)
    if base is not None:
        fine_tuning.start_from(base, local, rivers)
    else:
        local = _fit_to_features(local, features, _without_held_out(training, features, config), rivers)
    return PreparedData(local, rivers, periods, features, training, periods.validation, validation, pretrained_network)


def solve_heads(data: PreparedData) -> None:
    """Heads that are fitted in one call need it before their layers learn, and again after."""
    if not data.local.network.has_neural_head:
        closed_form.solve_heads(data.local, data.features, data.training, data.training_end)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """The caller's own random numbers go on afterwards as if nothing had been drawn."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def _learn_scales(
    config: Config, rivers: Rivers, periods: Periods, base: TrainedModel | None
) -> tuple[TrainedSpec, Rivers]:
    """The model's description, and the rivers that are long enough for it."""
    by_lead = base.spec.layout == layout_of(base.config) if base else True
    layout = layout_of(config, by_lead)
    names = [column.name for column in layout.columns]
    training = rivers.before(periods.validation)
    scales = {name: _learn_scale(config, frame[names]) for name, frame in training.frames.items()}
    rivers = checks.drop_unusable_rivers(rivers, checks.too_short(rivers, periods, layout, scales))
    spec = TrainedSpec(
        config=config,
        step=rivers.step,
        units=rivers.units,
        utc_offsets=rivers.utc_offsets,
        periods={name: time.isoformat() for name, time in asdict(periods).items()},
        data_hash=rivers.fingerprint(),
        rivers={name: scales[name] for name in rivers.frames},
        inherited=fine_tuning.learnt_until(base) if base else {},
        chosen=base.spec.chosen if base else None,
        embeds_rivers=base.spec.embeds_rivers if base else len(rivers.frames) > 1 and not config.split.held_out_names,
        by_lead=by_lead,
        revision=REVISION,
        usual=learn_column_stats(rivers.before(periods.test), config.data),
    )
    return spec, rivers


def _learn_scale(config: Config, training: pd.DataFrame) -> RiverScale:
    kinds = [config.data.scaling, *(entry.scaling for entry in config.data.inputs or [])]
    assert config.model.cushion is not None
    scale = RiverScale.learn(training, [kind or "none" for kind in kinds], config.horizon, config.model.cushion)
    # Climatology ignores the last value by definition, and whole_series is there to be as published.
    if config.model.head.type == "climatology" or config.protocol != "causal":
        return scale
    bounds = Bounds.learn(training.iloc[:, 0].to_numpy(), config.horizon, config.data.kind == "flow")
    return scale.model_copy(update={"bounds": bounds})


def _without_held_out(examples: Examples, features: Features, config: Config) -> Examples:
    panel = features.panel
    if not (held_out := [span.river for span in panel.spans if span.name in config.split.held_out_names]):
        return examples
    return examples[torch.from_numpy(~np.isin(panel.river[examples.origins.numpy()], held_out))]


def _fit_to_features(local: NetworkMember, features: Features, training: Examples, rivers: Rivers) -> NetworkMember:
    """Choose components, and learn each feature's mean and spread."""
    if local.config.model.select:
        chosen = closed_form.select_components(local, features, training)
        every_component, local = local, NetworkMember.initialised(local.spec.model_copy(update={"chosen": chosen}))
        # A layer may start from random values, and the features are those of the first draw.
        for narrowed, whole in zip(local.network.encoders, every_component.network.encoders, strict=True):
            narrowed.chain = whole.chain
    if (embedding := local.network.attributes) is not None:
        names = local.spec.river_names
        embedding.values.copy_(torch.tensor([rivers.attributes[name] for name in names]))
        embedding.learn_statistics(torch.tensor([name not in local.config.split.held_out_names for name in names]))
    if local.config.model.standardize:
        closed_form.standardize(local, features, training)
    if local.network.has_neural_head:
        closed_form.learn_input_persistence(local, features, training)
    return local
