"""Maps the names that a config may use to layers and heads: built-in, from installed packages, or registered in Python.

In this module, `kind` is "layer" or "head", and a "part" is a class of either kind. Losses and tuning objectives are
named in the same way, but are functions.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache, partial, update_wrapper
from importlib import import_module
from itertools import count
from types import CodeType, FunctionType
from typing import Any

from torchhydro.errors import TorchHydroError, did_you_mean, first_line

LAYERS = {
    "modwt": "torchhydro.layers.modwt.MODWT",
    "modwt_mra": "torchhydro.layers.modwt_mra.MODWTMRA",
    "dwt": "torchhydro.layers.dwt.DWT",
    "atrous": "torchhydro.layers.atrous.ATrous",
    "learnable_wavelet": "torchhydro.layers.learnable_wavelet.LearnableWavelet",
    "ssa": "torchhydro.layers.ssa.SSA",
    "learnable_ssa": "torchhydro.layers.learnable_ssa.LearnableSSA",
    "vmd": "torchhydro.layers.vmd.VMD",
    "emd": "torchhydro.layers.emd.EMD",
    "eemd": "torchhydro.layers.emd.EEMD",
    "denoise": "torchhydro.layers.denoise.Denoise",
    "ebayes": "torchhydro.layers.ebayes.EBayes",
}

HEADS = {
    "mlp": "torchhydro.heads.mlp.MLP",
    "lstm": "torchhydro.heads.lstm.LSTM",
    "linear": "torchhydro.heads.linear.Linear",
    "svr": "torchhydro.heads.svr.SVR",
    "persistence": "torchhydro.baselines.naive.Persistence",
    "climatology": "torchhydro.baselines.naive.Climatology",
    "ar": "torchhydro.baselines.ar.AR",
    "arima": "torchhydro.baselines.arima.ARIMA",
    "ets": "torchhydro.baselines.ets.ETS",
    "exact_svr": "torchhydro.baselines.exact_kernel.ExactSVR",
    "lssvm": "torchhydro.baselines.exact_kernel.LSSVM",
    "spa": "torchhydro.baselines.spa.SPA",
}

# A config takes the settings that forecast best. The constructors keep their released defaults, on which a user's own
# networks and saved weights depend.
CONFIG_DEFAULTS: dict[str, dict[str, Any]] = {
    LAYERS["learnable_wavelet"]: {"wavelet": "haar", "levels": "default"},
    HEADS["lstm"]: {"hidden": 24, "dropout": 0.2, "perceptrons": 10},
    HEADS["svr"]: {"gamma": "learnt"},
}

BUILT_IN: dict[str, dict[str, str]] = {
    "layer": LAYERS,
    "head": HEADS,
    "loss": dict.fromkeys(["huber", "mse", "nse", "kge", "pinball"], ""),
    "objective": dict.fromkeys(["skill", "nse", "kge", "rmse", "mae", "mape", "crps"], ""),
}
REGISTERED: dict[str, dict[str, Any]] = {kind: {} for kind in BUILT_IN}
_PLURALS = {"layer": "layers", "head": "heads", "loss": "losses", "objective": "objectives"}
_FUNCTIONS = ("loss", "objective")


def register_layer(name: str, layer: type | None = None) -> Any:
    """Let configs name a layer of your own. A package does the same with an entry point in `torchhydro.layers`.

    Args:
        name: The `type` that a config gives it.
        layer: A `torch.nn.Module` class whose `forward` maps `(rows, time)` to `(rows, component, time)`, with a list
            of the components in `names`. Without `names` it keeps the shape. Its constructor's arguments are its
            settings.

    Returns:
        The class, unchanged. Without one, a decorator.
    """
    return _register("layer", name, layer)


def register_head(name: str, head: type | None = None) -> Any:
    """Let configs name a head of your own. A package does the same with an entry point in `torchhydro.heads`.

    Args:
        name: The `type` that a config gives it.
        head: A `torch.nn.Module` class that is built as `head(features, outputs, **settings)` and maps
            `(rows, features)` to `(rows, outputs)`. With `reads_sequence = True` it is given `(rows, time, features)`.

    Returns:
        The class, unchanged. Without one, a decorator.
    """
    return _register("head", name, head)


def register_loss(name: str, loss: Callable[..., Any] | None = None) -> Any:
    """Let `training.loss` name a loss of your own. A package does the same with an entry point in `torchhydro.losses`.

    Args:
        name: What a config calls it.
        loss: A function of `(observed, predicted)` that returns a tensor of one value to minimise. Both are flat torch
            tensors in the target's units, without gaps: a batch's rows and leads, from all its rivers.

    Returns:
        The function, unchanged. Without one, a decorator.
    """
    return _register("loss", name, loss)


def register_objective(name: str, objective: Callable[..., float] | None = None, *, maximize: bool = False) -> Any:
    """Let `tune.objective` name a score of your own. A package uses an entry point in `torchhydro.objectives`.

    Args:
        name: What a config calls it.
        objective: A function of `(observed, predicted)`, two NumPy arrays of one river's validation rows in its own
            units, that returns a number.
        maximize: Whether higher is better. It is kept as the function's attribute `maximize`.

    Returns:
        The function. Without one, a decorator.
    """
    if objective is None:
        return partial(register_objective, name, maximize=maximize)
    if maximize:
        objective = update_wrapper(partial(objective), objective)
        vars(objective)["maximize"] = True
    return _register("objective", name, objective)


def function_name(kind: str, given: Any) -> Any:
    """What a config stores for a loss or an objective. A function is registered, and its name is returned."""
    if not callable(given):
        return given
    stem = re.sub(r"^[^A-Za-z]+|[^\w-]", "", getattr(given, "__name__", type(given).__name__), flags=re.ASCII) or kind
    taken = REGISTERED[kind]
    for number in count(1):
        name = stem if number == 1 else f"{stem}_{number}"
        if name not in BUILT_IN[kind] and (name not in taken or _function_hash(taken[name]) == _function_hash(given)):
            _register(kind, name, given)
            return name


def find_function(kind: str, name: str) -> Any:
    """The user's loss or objective of this name, or None for one of ours."""
    if not is_known(kind, name):
        raise TorchHydroError(
            f"There is no {kind} '{name}'. {did_you_mean(name, names(kind))} For one of your own, call "
            f"torchhydro.register_{kind}({name!r}, function) first."
        )
    return None if name in BUILT_IN[kind] else custom_class(kind, name)


def _register(kind: str, name: str, part: Any) -> Any:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][\w-]*", name)):
        raise TorchHydroError(f'Give the name first, in letters, digits and _, as in register_{kind}("mine", Mine).')
    if name in BUILT_IN[kind]:
        raise TorchHydroError(f"'{name}' is one of torchhydro's own {_PLURALS[kind]}. Choose another name.")
    if part is None:
        return partial(_register, kind, name)
    if kind in _FUNCTIONS and not callable(part):
        raise TorchHydroError(f"The {kind} '{name}' must be a function of (observed, predicted).")
    if kind not in _FUNCTIONS and not (isinstance(part, type) and issubclass(part, import_module("torch.nn").Module)):
        raise TorchHydroError(f"The {kind} '{name}' must be a subclass of torch.nn.Module. Give the class itself.")
    REGISTERED[kind][name] = part
    return part


def names(kind: str) -> list[str]:
    """The names of all layers, or of all heads. No package is imported to find them."""
    return list({**BUILT_IN[kind], **REGISTERED[kind], **_entry_points(kind)})


def is_known(kind: str, name: str) -> bool:
    return name in BUILT_IN[kind] or name in names(kind)


def find(kind: str, name: str) -> Any:
    """The class that a model builds for this name. A user's class comes wrapped, so that it has our base class's
    methods."""
    if name in BUILT_IN[kind]:
        return load(BUILT_IN[kind][name])
    return load("torchhydro.model.custom_parts.wrap_custom")(custom_class(kind, name), kind)


def custom_class(kind: str, name: str) -> Any:
    """The user's own class for this name, unwrapped. If it comes from an entry point, its package is imported here."""
    if name not in REGISTERED[kind]:
        if (entry := _entry_points(kind).get(name)) is None:
            raise TorchHydroError(f"There is no {kind} '{name}'. {did_you_mean(name, names(kind))}")
        try:
            _register(kind, name, entry.load())
        except Exception as error:
            raise TorchHydroError(
                f"The {kind} '{name}' cannot be loaded from {entry.value} ({type(error).__name__}: "
                f"{first_line(error)}). Mend or reinstall its package."
            ) from error
    return REGISTERED[kind][name]


def code_hash(kind: str, name: str) -> str:
    """A short hash of a user's class, so that work done before an edit to it is not resumed. Empty for a built-in."""
    if name in BUILT_IN[kind]:
        return ""
    if kind in _FUNCTIONS:
        return _function_hash(find_function(kind, name))
    users_classes = [
        base
        for base in custom_class(kind, name).__mro__
        if base.__module__.split(".")[0] not in ("torch", "torchhydro")
    ]
    codes = [method.__code__ for base in users_classes for method in vars(base).values() if hasattr(method, "__code__")]
    return _hash_of(codes)


def _function_hash(function: Any) -> str:
    """Covers the code, and the values that it was made with: defaults, a closure, or an object's attributes."""
    if isinstance(function, partial):
        values = [function.args, function.keywords, getattr(function, "maximize", False)]
        return _hash_of([], [_function_hash(function.func), *values])
    if not isinstance(function, FunctionType):
        code = getattr(getattr(function, "forward", function.__call__), "__code__", None)
        return _hash_of([code] if code else [], [type(function).__name__, getattr(function, "__dict__", None)])
    # A list or a dict in a closure is left out: it is as likely to be a log that grows as a setting.
    held = [cell.cell_contents for cell in function.__closure__ or ()]
    settings = [value for value in held if not isinstance(value, list | dict | set)]
    return _hash_of([function.__code__], [function.__defaults__, function.__kwdefaults__, *settings])


def _hash_of(codes: list[CodeType], values: list[Any] | None = None) -> str:
    # Memory addresses differ in each process.
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", repr(values)).encode() if values else b"")
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        constants = [value for value in code.co_consts if isinstance(value, int | float | str | tuple)]
        digest.update(code.co_code + repr((code.co_names, constants)).encode())
    return digest.hexdigest()[:12]


@cache
def _entry_points(kind: str) -> dict[str, Any]:
    """The parts of this kind that installed packages declare, by name."""
    from importlib.metadata import entry_points

    return {entry.name: entry for entry in entry_points(group=f"torchhydro.{_PLURALS[kind]}")}


def load(path: str) -> Any:
    """Import and return the object at a dotted `path`."""
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)
