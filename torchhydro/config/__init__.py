"""The validated config. Nothing here imports torch or pandas."""

from torchhydro.config.loading import load_config
from torchhydro.config.schema import Config

__all__ = ["Config", "load_config"]
