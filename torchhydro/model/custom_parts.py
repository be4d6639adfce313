"""A user's own module as a layer or a head: what it leaves out is filled in, and look-ahead is refused."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchhydro.errors import TorchHydroError
from torchhydro.heads.base import Head, Seasons
from torchhydro.layers.base import Layer
from torchhydro.model.leak_checks import looks_ahead, mixes_rows

_CLASS_ATTRIBUTES = {"layer": ("search_space",), "head": ("search_space", "reads_sequence", "univariate")}
_STEPS_TO_CHECK = 256


@cache
def wrap_custom(module_class: Any, kind: str) -> Any:
    """A class of the same name that keeps every promise of a `layer` or a `head`."""
    checked, base, holder = (_CheckedLayer, Layer, _PlainLayer) if kind == "layer" else (_CheckedHead, Head, _PlainHead)
    body = {name: getattr(module_class, name) for name in _CLASS_ATTRIBUTES[kind] if hasattr(module_class, name)}
    if _defined_later(module_class, "__init__", than="search_space"):
        body["search_space"] = {}  # The parent's may name settings that this constructor lacks or fixes.
    body |= {"_wrapped": (module_class, kind), "__doc__": module_class.__doc__}
    return type(module_class.__name__, (checked, module_class if issubclass(module_class, base) else holder), body)


def _defined_later(module_class: Any, name: str, than: str) -> bool:
    """Whether a subclass defines `name`, and inherits `than` from a class that cannot know of it."""
    return next((than not in vars(one) for one in module_class.__mro__ if {name, than} & set(vars(one))), False)


def _unpickle(module_class: Any, kind: str) -> Any:
    return object.__new__(wrap_custom(module_class, kind))


class _PlainLayer(Layer):
    """It holds a plain module and does not inherit from it, so the two cannot clash over a name."""

    _wrapped: tuple[Any, str]

    def __init__(self, _module: Any = None, **settings: Any) -> None:
        super().__init__()
        self.module = self._wrapped[0](**settings) if _module is None else _module
        for name in ("names", "additive", "lookback", "shortest"):
            setattr(self, name, getattr(self.module, name, getattr(Layer, name)))

    def forward(self, x: Tensor) -> Tensor:
        return self.module(x)

    def learnt(self) -> dict[str, Tensor]:
        return getattr(self.module, "learnt", dict)()


class _PlainHead(Head):
    _wrapped: tuple[Any, str]

    def __init__(self, features: int, outputs: int, **settings: Any) -> None:
        super().__init__(features, outputs)
        self.module = self._wrapped[0](features, outputs, **settings)

    def forward(self, x: Tensor) -> Tensor:
        return self.module(x)

    def config_defaults(self) -> dict[str, Any]:
        return getattr(self.module, "config_defaults", dict)()


class _Checked:
    """Each check is made on first use, and again whenever the weights may have changed."""

    _wrapped: tuple[Any, str]
    _passed: frozenset[str] = frozenset()
    training: bool

    def __reduce_ex__(self, protocol: Any) -> Any:
        # Pickle cannot find a class that was made at run time by its name.
        return _unpickle, self._wrapped, self.__getstate__()

    def train(self: Any, mode: bool = True) -> Any:
        self._passed = frozenset()
        return nn.Module.train(self, mode)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        own: Any = super()
        self._passed = frozenset()
        own._load_from_state_dict(*args, **kwargs)

    def _refuse_if(self, check: str, fails: Callable[[], bool], problem: str) -> None:
        if check not in self._passed:
            self._passed |= {check}  # Before the experiment, which calls this again.
            if fails():
                self._passed -= {check}
                raise TorchHydroError(f"{type(self).__name__}{problem}")

    def _refuse_mixed_rows(self, forward: Callable[[Tensor], Tensor], rows: Tensor) -> None:
        # In training all rows are training rows, which batch normalization may mix.
        if not self.training and len(rows) > 1:
            self._refuse_if(
                "rows",
                lambda: mixes_rows(forward, rows[:8]),
                "'s output for one row depends on the other rows of its batch, which are other days and may be later "
                "ones. Work along the last axis only, as in x.mean(-1), and give a recurrent module batch_first=True.",
            )

    def _checked_call(
        self, forward: Callable[[Tensor], Any], rows: Tensor, shape: tuple[int, ...], axes: str
    ) -> Tensor:
        output = forward(rows)
        if not isinstance(output, Tensor) or output.shape != shape:
            found = f"the shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
            raise TorchHydroError(
                f"Given the shape {tuple(rows.shape)}, {type(self).__name__}.forward returned {found}. It must return "
                f"a tensor of {axes}, here {shape}."
            )
        self._refuse_mixed_rows(forward, rows)
        return output


class _CheckedLayer(_Checked):
    """Any leading axes are flattened to one, and the input takes the precision of the layer's weights."""

    def forward(self: Any, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        own: Any = super()
        weights = (tensor.dtype for tensor in (*self.parameters(), *self.buffers()) if tensor.is_floating_point())
        rows = x.reshape(-1, x.shape[-1]).to(next(weights, x.dtype), copy=True)
        inner = x.shape[-1:] if self.names is None else (len(self.names), x.shape[-1])
        axes = "(rows, time), unless it has `names`" if self.names is None else "(rows, one for each of `names`, time)"
        with _default_dtype(rows.dtype):
            output = self._checked_call(
                lambda part: own.forward(part, *args, **kwargs), rows, (len(rows), *inner), axes
            )
        return output.reshape(*x.shape[:-1], *inner).to(x.dtype)

    def stream(self: Any, x: Tensor) -> Tensor:
        own: Any = super()

        def padded_forward(series: Tensor) -> Tensor:
            """A parent's forward may wrap the end of a series round to its start."""
            start = series[..., :1].expand(*series.shape[:-1], self.lookback or 0)
            return self(torch.cat([start, series], dim=-1))[..., start.shape[-1] :]

        # The inherited `stream` of one of our layers would pass over the user's forward.
        overridden = own.stream.__func__ is not Layer.stream
        run = (
            padded_forward if overridden and _defined_later(self._wrapped[0], "forward", than="stream") else own.stream
        )
        if self.lookback is not None:
            piece = x[..., -(_STEPS_TO_CHECK + 2 * self.lookback) :]
            noise = torch.randn(piece.shape, generator=torch.Generator().manual_seed(0), dtype=x.dtype).to(x.device)
            self._refuse_if(
                "time",
                lambda: looks_ahead(run, piece) or looks_ahead(run, noise),
                " has a `lookback`, so it is run over the whole record at once, but later values change its earlier "
                "outputs. Set `lookback = None` in the class, and it will see only past windows.",
            )
        return run(x)

    @property
    def cache_key(self: Any) -> tuple[int, str]:
        """A notebook may define the class again under the same name."""
        state = b"".join(tensor.detach().cpu().double().numpy().tobytes() for tensor in self.state_dict().values())
        return id(type(self)), hashlib.sha256(state).hexdigest()


class _CheckedHead(_Checked):
    _in_forward = False

    def __init__(self: Any, features: int, outputs: int, **settings: Any) -> None:
        own: Any = super()
        own.__init__(features, outputs, **settings)
        self.outputs = outputs
        if (
            getattr(self.module if isinstance(self, _PlainHead) else self, "reads_sequence", False)
            != type(self).reads_sequence
        ):
            raise TorchHydroError(
                f"{type(self).__name__} sets reads_sequence in its constructor, which is too late for the size of its "
                "input. Set it in the body of the class."
            )

    def forward(self: Any, x: Tensor) -> Tensor:
        own: Any = super()
        self._in_forward = True
        try:
            return self._checked_call(own.forward, x, (len(x), self.outputs), "(rows, outputs)")
        finally:
            self._in_forward = False

    def members(self: Any, x: Tensor) -> Tensor:
        own: Any = super()
        # Our ensembles' forward is the mean of their members, and a subclass may add to that.
        if not self._in_forward and _defined_later(self._wrapped[0], "forward", than="members"):
            return self(x).unsqueeze(0)
        self._refuse_mixed_rows(lambda rows: own.members(rows).transpose(0, 1), x)
        return own.members(x)

    def roll(self, values: np.ndarray, seasons: Seasons) -> np.ndarray:
        own: Any = super()
        forecast = partial(own.roll, seasons=seasons)
        self._refuse_if(
            "time",
            lambda: looks_ahead(lambda x: torch.tensor(forecast(x.numpy())).T, torch.tensor(values), cuts=4),
            ".roll looks ahead: later values change its earlier forecasts. Row t may use values[: t + 1] alone.",
        )
        return forecast(values)


@contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """So that a `torch.ones(3)` within a user's forward suits its input."""
    usual = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(usual)
