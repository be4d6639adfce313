"""Running out of memory, as one line that names the setting to lower."""

from collections.abc import Iterator
from contextlib import contextmanager
from inspect import signature
from operator import attrgetter

from torchhydro.config import Config
from torchhydro.errors import OutOfMemoryError, exhausted_memory

# Sizes that any laptop can bear. The setting that is furthest above its own is the one to lower.
_MODEST = {"data.lags": 30, "data.input_lags": 30, "model.window": 256, "model.moves": 30, "horizon": 30}
_MODEST_BATCH = 1024


@contextmanager
def explain_out_of_memory(config: Config) -> Iterator[None]:
    """Turns each library's way of running out of memory into an `OutOfMemoryError` with advice for this config."""
    try:
        yield
    except Exception as error:
        # The trainer's own advice knows only the training settings.
        cause = error.__cause__ if isinstance(error, OutOfMemoryError) else error
        if cause is None or not (memory := exhausted_memory(cause)):
            raise
        raise OutOfMemoryError(f"Out of {memory}. {_advice(config, on_gpu=memory != 'memory')}.") from cause


def _advice(config: Config, on_gpu: bool) -> str:
    excess = {(key, size): size / modest for key, size, modest in _sizes(config) if isinstance(size, int)}
    (key, size), times = max(excess.items(), key=lambda entry: entry[1])
    otherwise = "set training.accelerator=cpu" if on_gpu else "use fewer rivers or data.resample"
    if times > 1:
        return f"Lower {key} (now {size}), or {otherwise}"
    return f"Lower training.batch_size{'' if on_gpu else ' or data.lags'}, or {otherwise}"


def _sizes(config: Config) -> Iterator[tuple[str, object, int]]:
    """Each setting that takes memory, with its value and a modest one."""
    for key, modest in _MODEST.items():
        yield key, attrgetter(key)(config), modest
    yield "training.batch_size", config.training.batch_size, _MODEST_BATCH
    for at, entry in enumerate(config.data.inputs or []):
        yield f"data.inputs.{at}.lags", entry.lags, _MODEST["data.input_lags"]
    parts = {f"model.layers.{at}": layer for at, layer in enumerate(config.model.layers or [])}
    for prefix, part in (parts | {"model.head": config.model.head}).items():
        parameters = signature(part.load_class()).parameters
        for name, value in part.settings.items():
            usual = parameters[name].default if name in parameters else None
            if type(usual) is int and usual > 0 and name != "seed":
                yield f"{prefix}.{name}", value, usual
