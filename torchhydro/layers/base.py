"""The base class of layers, whose attributes are all that a model needs to know about one."""

import inspect
from typing import TYPE_CHECKING, Any, ClassVar

from torch import Tensor, nn

from torchhydro.settings import SearchSpace
from torchhydro.utils.aliases import keep_aliases


class Layer(nn.Module):
    """Maps `(..., time)` to `(..., component, time)`, or to `(..., time)` if it is a filter that only removes noise.

    A subclass may set each attribute in its body or its constructor, or make it a property.

    Attributes:
        names: The components, in order. None for a layer that keeps the shape of its input.
        additive: Whether the components add up to the input.
        lookback: How many earlier steps an output depends on, if it depends on no later one. Such a layer is run once
            over the record. With None it is run on each window of the past.
        shortest: The shortest window on which the settings make sense.
        search_space: What a sweep tries by default: for each setting, a list or `{"low": ..., "high": ...}`.
    """

    search_space: ClassVar[SearchSpace] = {}

    if TYPE_CHECKING:  # To a type checker, a property can only override a property.

        @property
        def names(self) -> list[str] | None: ...
        @property
        def additive(self) -> bool: ...
        @property
        def lookback(self) -> int | None: ...
        @property
        def shortest(self) -> int: ...
    else:
        names, additive, lookback, shortest = None, True, None, 1

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        keep_aliases(cls, {"reach": "lookback"})

    @property
    def reach(self) -> int | None:
        """The same as `lookback`, under another name."""
        return self.lookback

    def stream(self, x: Tensor) -> Tensor:
        """Run a layer that has a `lookback` over a whole record. No output depends on later values, even by rounding.

        Args:
            x: `(..., time)`

        Returns:
            A tensor of the shape that `forward` returns.
        """
        return self(x)

    def learnt(self) -> dict[str, Tensor]:
        """Returns the learnable quantities in readable form, such as filter taps, for TensorBoard and the report."""
        return {}

    def extra_repr(self) -> str:
        settings = inspect.signature(type(self)).parameters
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in settings if hasattr(self, name))
