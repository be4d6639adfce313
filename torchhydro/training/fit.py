"""From a config and records to a fitted model: prepare, train, calibrate, and train again with the validation rows."""

import gc
from copy import deepcopy
from dataclasses import dataclass
from functools import partial

import pandas as pd

from torchhydro.config import Config
from torchhydro.data.rivers import Rivers
from torchhydro.model.defaults import prior_ar_share
from torchhydro.model.fitted import Model
from torchhydro.training import blending, closed_form, pretrained_part
from torchhydro.training.calibration import calibrate
from torchhydro.training.large_data import is_large
from torchhydro.training.learnable_layers import keep_if_better
from torchhydro.training.options import TrainerOptions
from torchhydro.training.prepared import PreparedData, prepare_data, seeded, solve_heads


@dataclass(frozen=True)
class FitResult:
    model: Model
    validation: pd.DataFrame
    """Forecasts of the validation period, made before any refit on it."""


def fit(config: Config, rivers: Rivers, base: Model | None, options: TrainerOptions | None = None) -> FitResult:
    """`base` is the model to fine-tune."""
    options = options or TrainerOptions()
    with seeded(config.seed):
        data = prepare_data(config, rivers, base)
        model, starting_weights = data.model, deepcopy(data.model.network.state_dict())
        epochs = _train_network(data, options)
        # The caller's callbacks and logger follow the run in which the layers learn.
        unwatched = TrainerOptions(arguments=options.arguments)
        epochs = keep_if_better(data, epochs, starting_weights, partial(_train_network, data, unwatched))
        fitted = finish_on_validation(data)
        refits = model.config.training.refit and len(data.validation)
        if refits:
            model.network.load_state_dict(starting_weights)
            data = data.for_refit()
            _free_memory(rivers)
            _train_network(data, options, refit_epochs=epochs)
        panel, pretrained, end = data.features.panel, data.pretrained, data.periods.test
        del data
        _free_memory(rivers)
        if refits and pretrained:
            model.pretrained = pretrained_part.adapted(model, panel, pretrained[0], end)
    return fitted


def _free_memory(rivers: Rivers) -> None:
    """Lightning's objects refer to each other, so the rows of a finished run stay until the collector comes by."""
    if is_large(rivers):
        gc.collect()


def _train_network(data: PreparedData, options: TrainerOptions, refit_epochs: int | None = None) -> int:
    """Returns the number of epochs that was best."""
    solve_heads(data)
    if not data.model.network.needs_gradients or refit_epochs == 0:
        return 0
    from torchhydro.training.gradient_descent import train_with_lightning

    epochs = train_with_lightning(data, options, refit_epochs)
    solve_heads(data)
    return epochs


def finish_on_validation(data: PreparedData) -> FitResult:
    """Give a trained network its references, its pretrained part, the shares of each, and its intervals."""
    model, features, periods, validation = data.model, data.features, data.periods, data.validation
    closed_form.fit_references(model, features, data.training, periods.validation)
    if model.config.model.blend == "auto":
        start = 0.0 if model.spec.embeds_rivers else prior_ar_share(data.rivers.before(periods.validation))
        model.references["shares"] = blending.choose_shares(model, features, validation, periods.test, start)
    if data.pretrained:
        weights, pretrained_spec = data.pretrained
        model.spec = model.spec.model_copy(update={"pretrained": pretrained_spec})
        model.pretrained = pretrained_part.adapted(model, features.panel, weights, periods.validation)
    forecasts = calibrate(model, features, data.training, validation, periods)
    if len(validation):
        closed_form.fit_references(model, features, data.for_refit().training, periods.test)
    return FitResult(model, forecasts)
