"""Optional dependencies, imported when first needed."""

from importlib import import_module
from types import ModuleType

from torchhydro.errors import TorchHydroError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional `module`. If it is missing, the error says that `purpose` needs it, and to install `extra`."""
    try:
        return import_module(module)
    except ImportError as error:
        raise TorchHydroError(
            f"{purpose} needs the '{extra}' extra ({module} is not installed). "
            f'In your clone of torchhydro, run: pip install ".[{extra}]"'
        ) from error
