"""From a config and records to a fitted model. Under the causal protocol the test period never gets past the door."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchhydro.config import Config
from torchhydro.data.bounds import Bounds
from torchhydro.data.rivers import Rivers, load_rivers
from torchhydro.data.scaling import RiverScale
from torchhydro.data.splits import Periods, split_periods
from torchhydro.data.usual import learn_usual
from torchhydro.model.defaults import layout_of, resolve, steadying_share
from torchhydro.model.features import Features
from torchhydro.model.fitted import Model, ModelSpec
from torchhydro.model.tables import forecast_table
from torchhydro.training import blending, checks, closed_form, fine_tuning, member_shares, pretrained_part
from torchhydro.training.calibration import calibrate
from torchhydro.training.examples import Examples

EpochHook = Callable[[int, float], None]


@dataclass(frozen=True)
class Fit:
    model: Model
    validation: pd.DataFrame
    """Forecasts of the validation period, made before any refit on it."""


def prepare(config: Config, source: Any = None) -> tuple[Config, Rivers, Model | None]:
    """The first arguments of `fit`: the config, its records, and the model to fine-tune if there is one."""
    base = fine_tuning.read_base(config)
    config = fine_tuning.inherit(config, base)
    return config, load_rivers(config.data, source), base


def fit(
    config: Config, rivers: Rivers, base: Model | None, folder: Path | None = None, on_epoch: EpochHook | None = None
) -> Fit:
    """`folder` takes checkpoints and TensorBoard events; `on_epoch` is told each epoch and its validation loss."""
    periods = split_periods(rivers, config.split)
    if base is not None:
        fine_tuning.check_base(base, rivers, periods)
    spec, rivers = _make_spec(config, rivers, periods, base)
    config = spec.config
    weights = pretrained_part.pretrained_weights(config, base)
    pretrained = weights and pretrained_part.spec_for(config, rivers.before(periods.validation), *weights)

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(config.seed)
        model = Model.untrained(spec)
        visible = rivers if config.protocol == "whole_series" else rivers.before(periods.test)
        features = model.features(model.panel(visible))
        training = Examples.between(model, features, None, periods.validation)
        validation = Examples.between(model, features, periods.validation, periods.test)
        if base is not None:
            fine_tuning.start_from(base, model)
        else:
            if config.model.select:
                chosen = closed_form.select_components(model, features, training)
                model = Model.untrained(spec.model_copy(update={"chosen": chosen}))
            if config.model.standardize:
                closed_form.standardize(model, features, training)
            if model.network.has_neural_head:
                closed_form.learn_input_persistence(model, features, training)
        untrained = deepcopy(model.network.state_dict())

        learner = _Learner(model, features, folder)
        epochs = learner.learn("fit", training, periods.validation, config.training.epochs, validation, on_epoch)
        closed_form.fit_references(model, features, training, periods.validation)
        if config.model.blend == "auto":
            start = 0.0 if spec.embeds_rivers else steadying_share(rivers.before(periods.validation))
            model.references["shares"] = blending.choose_shares(model, features, validation, periods.test, start)
        if weights and pretrained:
            model.spec = model.spec.model_copy(update={"pretrained": pretrained})
            model.pretrained = pretrained_part.adapted(model, features.panel, weights[0], periods.validation)
            member_shares.weigh_means(model, features, validation, periods.test)
        model.calibrations = calibrate(model, features, training, validation, periods)
        if model.pretrained:
            member_shares.weigh_quantiles(model, features, validation, periods.test)
        table = forecast_table(model, features, validation.origins.numpy(), config.quantiles, scored_until=periods.test)

        if len(validation):
            both = Examples.between(model, features, None, periods.test)
            closed_form.fit_references(model, features, both, periods.test)
            if config.training.refit:
                model.network.load_state_dict(untrained)
                learner.learn("refit", both, periods.test, epochs, validation[:0], None)
                if weights:
                    model.pretrained = pretrained_part.adapted(model, features.panel, weights[0], periods.test)
    return Fit(model, table)


def _make_spec(config: Config, rivers: Rivers, periods: Periods, base: Model | None) -> tuple[ModelSpec, Rivers]:
    rivers = checks.without_unfit(rivers, checks.empty_or_constant(rivers, periods))
    training = rivers.before(periods.validation)
    config = resolve(config, training, base.config if base else None)
    by_lead = base.spec.layout == layout_of(base.config) if base else True
    layout = layout_of(config, by_lead)
    names = [column.name for column in layout.columns]
    scales = {name: _learn_scale(config, frame[names]) for name, frame in training.frames.items()}
    rivers = checks.without_unfit(rivers, checks.too_short(rivers, periods, layout, scales))
    spec = ModelSpec(
        config=config,
        step=rivers.step,
        units=rivers.units,
        utc_offsets=rivers.utc_offsets,
        periods={name: time.isoformat() for name, time in asdict(periods).items()},
        data_hash=rivers.fingerprint(),
        rivers={name: scales[name] for name in rivers.frames},
        inherited=fine_tuning.learnt_until(base) if base else {},
        chosen=base.spec.chosen if base else None,
        embeds_rivers=base.spec.embeds_rivers if base else len(rivers.frames) > 1,
        by_lead=by_lead,
        usual=learn_usual(rivers.before(periods.test), config.data),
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


@dataclass(frozen=True)
class _Learner:
    model: Model
    features: Features
    folder: Path | None

    def learn(
        self,
        stage: str,
        training: Examples,
        end: pd.Timestamp,
        epochs: int,
        validation: Examples,
        on_epoch: EpochHook | None,
    ) -> int:
        """Fit on rows before `end`, and return the epochs that were best."""
        model, features = self.model, self.features
        if not model.network.has_neural_head:
            closed_form.solve_heads(model, features, training, end)
        if not model.network.needs_gradients or not epochs:
            return 0
        from torchhydro.training.descent import train_with_lightning

        epochs = train_with_lightning(
            model, features, training, validation, stage=stage, epochs=epochs, folder=self.folder, on_epoch=on_epoch
        )
        if not model.network.has_neural_head:
            closed_form.solve_heads(model, features, training, end)
        return epochs
