"""Types for the settings of layers and heads.

A constructor's signature is the only definition of its settings: `checked` enforces it in Python, and the config schema
is read from it. Annotations of settings may use builtins and the names in this module, which never imports torch.
"""

from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, Literal, ParamSpec

from pydantic import AfterValidator, ConfigDict, Field, ValidationError, validate_call

from torchhydro.errors import TorchHydroError
from torchhydro.utils.wavelet_names import pywavelets_name

__all__ = [
    "Annotated", "Count", "Field", "Levels", "Literal", "NonNegative", "Positive", "SearchSpace", "Share", "Wavelet",
    "Whole", "checked",
]  # fmt: skip


def _known_wavelet(name: str) -> str:
    pywavelets_name(name)
    return name


Count = Annotated[int, Field(ge=1, le=100_000)]
Whole = Annotated[int, Field(ge=0, le=2**32 - 1)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Share = Annotated[float, Field(ge=0, le=1)]
Levels = Annotated[int, Field(ge=1, le=16)]
Wavelet = Annotated[str, AfterValidator(_known_wavelet)]

# Per setting: a list of choices, or {"low": ..., "high": ..., "log": bool}, whole numbers if both ends are.
SearchSpace = dict[str, Any]

_Arguments = ParamSpec("_Arguments")


def checked(init: Callable[_Arguments, None]) -> Callable[_Arguments, None]:
    """Decorate the `__init__` of a layer or head, so that an argument that breaks its annotation raises an error."""
    validated = validate_call(config=ConfigDict(arbitrary_types_allowed=True, defer_build=True))(init)
    owner = init.__qualname__.split(".")[0]

    @wraps(init)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> None:
        try:
            validated(*args, **kwargs)
        except ValidationError as error:
            first = error.errors()[0]
            where = first["loc"][0]
            name = init.__code__.co_varnames[where] if isinstance(where, int) else where
            reason = first["msg"].removeprefix("Value error, ")
            raise TorchHydroError(f"{owner}({name}={first['input']!r}): {reason}") from None

    return wrapper
