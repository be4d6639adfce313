"""A user's own module as a layer or a head: what it leaves out is filled in, and look-ahead is refused."""

import hashlib
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchhydro.errors import TorchHydroError
from torchhydro.heads.base import Head
from torchhydro.layers.base import Layer


@cache
def completed(module_class: Any, kind: str) -> Any:
    """A subclass that keeps every promise of a `layer` or a `head`, under the same name and with the same weights."""
    checks, base = (_CheckedLayer, Layer) if kind == "layer" else (_CheckedHead, Head)
    bases = (checks, module_class) if issubclass(module_class, base) else (checks, module_class, base)
    return type(module_class.__name__, bases, {"_made_from": (module_class, kind), "__doc__": module_class.__doc__})


def _blank(module_class: Any, kind: str) -> Any:
    return object.__new__(completed(module_class, kind))


class _Checked:
    _made_from: tuple[Any, str]
    _rows_checked = False
    training: bool

    def __reduce_ex__(self, protocol: Any) -> Any:
        # Pickle cannot find a class that was made at run time by its name.
        return _blank, self._made_from, self.__getstate__()

    def _checked_call(
        self, forward: Callable[[Tensor], Any], rows: Tensor, shape: tuple[int, ...], axes: str
    ) -> Tensor:
        name, output = type(self).__name__, forward(rows)
        if not isinstance(output, Tensor) or output.shape != shape:
            found = f"the shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
            raise TorchHydroError(
                f"Given the shape {tuple(rows.shape)}, {name}.forward returned {found}. It must return a tensor of "
                f"{axes}, here {shape}."
            )
        # In training all rows are training rows, which batch normalization may mix.
        if not (self.training or self._rows_checked) and len(rows) > 1:
            if mixes_rows(forward, rows[:8]):
                raise TorchHydroError(
                    f"{name}'s output for one row depends on the other rows of its batch, which are other days and "
                    "may be later ones. Work along the last axis only, as in x.mean(-1), and give a recurrent "
                    "module batch_first=True."
                )
            self._rows_checked = True
        return output


class _CheckedLayer(_Checked):
    """Any leading axes are flattened to one, and the input takes the precision of the layer's weights."""

    def forward(self: Any, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        own: Any = super()
        weights = (tensor.dtype for tensor in (*self.parameters(), *self.buffers()) if tensor.is_floating_point())
        rows = x.reshape(-1, x.shape[-1]).to(next(weights, x.dtype), copy=True)
        inner = x.shape[-1:] if self.names is None else (len(self.names), x.shape[-1])
        axes = "(rows, time), unless it has `names`" if self.names is None else "(rows, one for each of `names`, time)"
        output = self._checked_call(lambda part: own.forward(part, *args, **kwargs), rows, (len(rows), *inner), axes)
        return output.reshape(*x.shape[:-1], *inner).to(x.dtype)

    def stream(self: Any, x: Tensor) -> Tensor:
        own: Any = super()
        output = own.stream(x)
        if self.lookback is not None and looks_ahead(own.stream, x):
            raise TorchHydroError(
                f"{type(self).__name__} has a `lookback`, so it is run over the whole record at once, but later values "
                "change its earlier outputs. Set `lookback = None` in the class, and it will see only past windows."
            )
        return output

    @property
    def cache_key(self: Any) -> tuple[int, str]:
        """A notebook may define the class again under the same name."""
        state = b"".join(tensor.detach().cpu().double().numpy().tobytes() for tensor in self.state_dict().values())
        return id(type(self)), hashlib.sha256(state).hexdigest()


class _CheckedHead(_Checked):
    def __init__(self, features: int, outputs: int, **settings: Any) -> None:
        own: Any = super()
        own.__init__(features, outputs, **settings)
        self.features, self.outputs = features, outputs

    def forward(self, x: Tensor) -> Tensor:
        own: Any = super()
        return self._checked_call(own.forward, x, (len(x), self.outputs), "(rows, outputs)")


def mixes_rows(forward: Callable[[Tensor], Tensor], rows: Tensor) -> bool:
    """Whether changing some rows of a batch moves the output of the others."""
    halves = slice(len(rows) // 2), slice(len(rows) // 2, None)
    return any(_moves(forward, rows, (changed,), (watched,)) for changed, watched in (halves, halves[::-1]))


def looks_ahead(forward: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Whether changing the end of a series moves an earlier output."""
    cuts = {x.shape[-1] // 2, x.shape[-1] // 2 + 1} - {0}
    return any(_moves(forward, x, (..., slice(cut, None)), (..., slice(cut))) for cut in cuts)


@torch.no_grad()
def _moves(forward: Callable[[Tensor], Tensor], x: Tensor, changed: Any, watched: Any) -> bool:
    def output_of(given: Tensor) -> Tensor:
        with torch.random.fork_rng(devices=[]):
            return forward(given)[watched]

    before = output_of(x.clone())
    # Far above and far below, so that a largest or a smallest value moves too.
    for sign in (1, -1):
        other = x.clone()
        other[changed] = 2 * other[changed] + sign * (1 + 3 * x.nan_to_num().abs().max())
        rounding = 1e-4 * float(before.nan_to_num().abs().max())
        if not torch.allclose(before, output_of(other), rtol=0, atol=rounding, equal_nan=True):
            return True
    return False
