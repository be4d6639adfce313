"""How much of a very long record or a large network a fit goes through, where the config does not say."""

from torchhydro.config import Config
from torchhydro.data.rivers import Rivers
from torchhydro.model.spec import PretrainedSpec

# More than a century of days. Neighbouring rows of a finer record say much the same, so shorter epochs lose nothing.
_EPOCH_ROWS_PER_RIVER = 40_000
_LARGE_ROWS = 1_000_000
# The network trained from nothing gives a fifth of the forecast, so later epochs do not show in the skill.
_EPOCHS_BESIDE_PRETRAINED = 6


def is_large(rivers: Rivers) -> bool:
    return _rows(rivers) > _LARGE_ROWS


def with_less_work(resolved: Config, given: Config, training: Rivers, pretrained: PretrainedSpec | None) -> Config:
    """`resolved` with shorter or fewer epochs, if the records are long enough and `given` has left them out."""
    limits, most_rows = {}, _EPOCH_ROWS_PER_RIVER * len(training.frames)
    if most_rows < min(_rows(training), resolved.training.epoch_rows):
        limits["epoch_rows"] = most_rows
    # It has more say where there are inputs that pretraining never saw, and a model that was asked for may be slower.
    inputs = [entry.name for entry in resolved.data.inputs or []]
    if is_large(training) and pretrained and not pretrained.others(inputs) and not given.model.model_fields_set:
        limits["epochs"] = _EPOCHS_BESIDE_PRETRAINED
    chosen = {f"training.{key}": value for key, value in limits.items() if key not in given.training.model_fields_set}
    return resolved.updated(chosen) if chosen else resolved


def _rows(rivers: Rivers) -> int:
    return sum(len(frame) for frame in rivers.frames.values())
