"""Layers keep what they have learnt only if validation prefers it to their starting values."""

import logging
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import torch
from torch.nn.functional import huber_loss

from torchhydro.training.examples import Batches
from torchhydro.training.losses import Errors, FlowLoss
from torchhydro.training.prepared import PreparedData

log = logging.getLogger("torchhydro")

# Another seed moves the validation loss by about this share.
_LEAST_GAIN = 0.01
_ROWS_PER_BATCH = 2048


def keep_if_better(data: PreparedData, epochs: int, starting_weights: dict[str, Any], train: Callable[[], int]) -> int:
    """Train again with the layers held still, leave the better network in the model, and return its epochs.

    The network has just been trained for `epochs`. If the layers lose they stay held, for the refit too.
    """
    network = data.local.network
    learning = [weight for weight in network.encoders.parameters() if weight.requires_grad]
    # Fine-tuning already counts its starting weights among the candidates.
    if not learning or not len(data.to_learn(data.validation)) or data.config.training.start_from:
        return epochs
    learnt, learnt_loss = deepcopy(network.state_dict()), _validation_loss(data)
    network.load_state_dict(starting_weights)
    for weight in learning:
        weight.requires_grad_(False)
    held_epochs = train()
    held_loss = _validation_loss(data)
    if learnt_loss >= held_loss - _LEAST_GAIN * abs(held_loss):
        log.warning(
            "The learnable layers keep their starting values: learning did not lower the validation loss by 1%."
        )
        return held_epochs
    network.load_state_dict(learnt)
    for weight in learning:
        weight.requires_grad_(True)
    return epochs


@torch.no_grad()
def _validation_loss(data: PreparedData) -> float:
    """`training.loss`, or else Huber's for every head: it tracks skill, where a head's own loss may hold a penalty."""
    settings, network, total = data.config.training, data.local.network, 0.0
    rows = data.to_learn(data.validation).subsample(settings.epoch_rows // 2 + 1)
    batches = Batches(data.features, rows, _ROWS_PER_BATCH)
    if settings.loss:
        loss = FlowLoss(data).eval()
        return float(loss(Errors.joined([loss.errors(network(batch.features)[None], batch) for batch in batches])))
    for batch in batches:
        error = (network(batch.features) - batch.target) * batch.weight.sqrt()
        total += float(huber_loss(error, torch.zeros_like(error), reduction="sum", delta=settings.huber))
    return total
