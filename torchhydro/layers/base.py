"""What a layer promises, and so all that a model needs to know of one."""

import inspect
from typing import ClassVar

from torch import Tensor, nn

from torchhydro.settings import SearchSpace


class Layer(nn.Module):
    """Maps `(..., time)` to `(..., component, time)`, or to `(..., time)` if it only cleans its input."""

    search_space: ClassVar[SearchSpace] = {}

    @property
    def names(self) -> list[str] | None:
        """The components, in order. None for a layer that keeps the shape of its input."""
        return None

    @property
    def additive(self) -> bool:
        """Whether the components add up to the input."""
        return True

    @property
    def lookback(self) -> int | None:
        """How many earlier steps an output depends on, away from the start. None if it depends on the whole window."""
        return None

    @property
    def reach(self) -> int | None:
        """Another name for `lookback`."""
        return self.lookback

    @property
    def shortest(self) -> int:
        """The shortest window on which the settings make sense."""
        return 1

    def stream(self, x: Tensor) -> Tensor:
        """For a layer with a `lookback`: the output over a record, with no trace of later values, even in rounding."""
        return self(x)

    def learnt(self) -> dict[str, Tensor]:
        """Learnable quantities in readable form, such as filter taps, for TensorBoard and the report."""
        return {}

    def extra_repr(self) -> str:
        settings = inspect.signature(type(self)).parameters
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in settings if hasattr(self, name))
