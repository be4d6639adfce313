"""From a config and records to a fitted model: prepare, train, calibrate, and train again with the validation rows."""

import gc
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from torchhydro.config import Config
from torchhydro.data.rivers import Rivers
from torchhydro.model.config_defaults import prior_ar_share
from torchhydro.model.members.reference_blend import ReferenceBlend
from torchhydro.model.members.references import fit_references
from torchhydro.model.model import TrainedModel
from torchhydro.training.adaptation import adapt
from torchhydro.training.archive import learn_archive
from torchhydro.training.calibration import calibrate
from torchhydro.training.large_data import is_large
from torchhydro.training.learnable_layers import keep_if_better
from torchhydro.training.options import TrainerOptions
from torchhydro.training.prepared import PreparedData, prepare_data, seeded, solve_heads
from torchhydro.training.shares import reference_shares


@dataclass(frozen=True)
class FitResult:
    model: TrainedModel
    validation: pd.DataFrame
    """Forecasts of the validation period, made before any refit on it."""


def fit(config: Config, rivers: Rivers, base: TrainedModel | None, options: TrainerOptions | None = None) -> FitResult:
    """`base` is the model to fine-tune."""
    options = options or TrainerOptions()
    with seeded(config.seed):
        data = prepare_data(config, rivers, base)
        network = data.local.network
        starting_weights = deepcopy(network.state_dict())
        epochs = _train_network(data, options)
        # The caller's callbacks and logger follow the run in which the layers learn.
        unwatched = TrainerOptions(arguments=options.arguments)
        epochs = keep_if_better(data, epochs, starting_weights, partial(_train_network, data, unwatched))
        model, validation = finish_on_validation(data, options.logger)
        refits = data.config.training.refit and len(data.validation)
        if refits:
            network.load_state_dict(starting_weights)
            data = data.for_refit()
            _free_memory(rivers)
            _train_network(data, options, refit_epochs=epochs)
        panel, weights, end = data.features.panel, data.pretrained_network, data.periods.test
        del data
        _free_memory(rivers)
        if refits and (part := model.pretrained) and weights is not None:
            # The copy is tuned afresh, and keeps the shares that validation gave it.
            member = replace(adapt(model.spec, weights, panel, end), tuned_shares=part.member.tuned_shares)
            model = replace(model, pretrained=part._replace(member=member))
    return FitResult(model, validation)


def _free_memory(rivers: Rivers) -> None:
    """Lightning's objects refer to each other, so the rows of a finished run stay until the collector comes by."""
    if is_large(rivers):
        gc.collect()


def _train_network(data: PreparedData, options: TrainerOptions, refit_epochs: int | None = None) -> int:
    """Returns the number of epochs that was best."""
    solve_heads(data)
    if not data.local.network.needs_gradients or refit_epochs == 0 or not len(data.to_learn(data.training)):
        return 0
    from torchhydro.training.gradient_descent import train_with_lightning

    epochs = train_with_lightning(data, options, refit_epochs)
    solve_heads(data)
    return epochs


def finish_on_validation(data: PreparedData, logger: Any = None) -> tuple[TrainedModel, pd.DataFrame]:
    """The model around a trained network, with references, any pretrained part, shares and intervals.

    Its forecasts of the validation period come with it. The curve of adapting the pretrained part goes to `logger`.
    """
    local, panel, periods, spec = data.local, data.features.panel, data.periods, data.local.spec
    references = fit_references(panel, data.training.origins.numpy(), periods.validation, spec.is_flow)
    shares = None
    if data.config.model.blend == "auto":
        ar_share = 0.0 if spec.embeds_rivers else prior_ar_share(data.rivers.before(periods.validation))
        origins = data.to_learn(data.validation).origins.numpy()
        shares = reference_shares(local, references, data.features, origins, periods.test, ar_share)
    weights = data.pretrained_network
    pretrained = None if weights is None else adapt(spec, weights, panel, periods.validation, logger)
    model, validation = calibrate(data, ReferenceBlend(local, references, shares), pretrained)
    if panel.archives:
        model, validation = learn_archive(model, validation, data)
    if len(data.validation):
        origins = data.for_refit().training.origins.numpy()
        model = replace(model, references=fit_references(panel, origins, periods.test, spec.is_flow))
    if held_out := data.config.split.held_out_names:
        validation = validation[~validation["series"].isin(held_out)].reset_index(drop=True)
    return model, validation
