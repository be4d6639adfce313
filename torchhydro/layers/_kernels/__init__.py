"""Compiled CPU loops. Import them only at the point of use, as numba is slow to import.

Kernels release the GIL and run on plain threads. numba's own thread pools are avoided: depending on what is installed,
they clash with torch's OpenMP, abort after a fork, or abort when two threads call at once.
numba renews a cached kernel only when its own file changes, so a kernel calls no kernel of another file. After
a change to `vectors.py`, delete this folder's `__pycache__`.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache

Kernel = Callable[..., Any]
_VALUES_PER_PIECE = 2**14


class _OptionalCache(FunctionCache):
    """numba's cache on disk. Where it is damaged or cannot be written, the kernel is compiled without it."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise any error
            with suppress(OSError):
                self.flush()  # so that what is compiled next takes its place
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # saving reads the index too
            super().save_overload(sig, data)


def compiled(
    reorder: bool = False, fuse: bool = False, inner: bool = False, allocates: bool = False
) -> Callable[[Kernel], Kernel]:
    """Compile on first use.

    `fuse` lets a product and a sum be rounded once. `reorder` also lets sums be regrouped, which LLVM needs to
    vectorise them. An `inner` function is for other kernels alone. Unless it `allocates`, it counts no references to
    arrays, which makes a slice free.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else {"contract"} if fuse else False,
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": inner,
        "_nrt": allocates or not inner,
    }

    def decorate(function: Kernel) -> Kernel:
        kernel = numba.njit(**options)(function)
        if not inner:
            with suppress(RuntimeError):  # neither the package's folder nor the user's cache folder can be written
                kernel._cache = _OptionalCache(function)  # as `cache=True` does with numba's own
        return kernel

    return decorate


def array(x: torch.Tensor) -> np.ndarray:
    return x.detach().contiguous().numpy()


def aligned_empty(*shape: int) -> np.ndarray:
    """A float64 array that starts on a cache line. NumPy's need not, and a vector across two lines is slow to write."""
    size = math.prod(shape)
    memory = np.empty(size + 7)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)


def share_rows(kernel: Kernel, by_row: list[np.ndarray], *settings: Any, most: int | None = None) -> None:
    """Call `kernel(*by_row, *settings)` on pieces of at `most` so many rows, on as many threads as torch uses."""
    rows = len(by_row[0])
    threads = min(torch.get_num_threads(), rows)
    # Several pieces for each thread, as rows differ in cost.
    step = max(1, min(rows // (4 * threads) if threads > 1 else rows, most or rows))

    def work(start: int) -> None:
        kernel(*(values[start : start + step] for values in by_row), *settings)

    if threads <= 1:
        list(map(work, range(0, rows, step)))
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, range(0, rows, step)))


def decompose(
    split: Callable[[np.ndarray], np.ndarray], x: torch.Tensor, components: int, copies: int = 1
) -> torch.Tensor:
    """The components that `split` finds in float64 `(rows, time)`, then the rest, for x of any shape.

    `copies` is how many times over `split` holds each row.
    It all stays in NumPy, since after a torch operation OpenMP's threads spin on the cores that the kernels need.
    """
    steps = x.shape[-1]
    rows = x.detach().reshape(-1, steps).numpy()
    out = np.empty((len(rows), components + 1, steps), rows.dtype)

    def fill(some: np.ndarray, parts: np.ndarray) -> None:
        with np.errstate(all="ignore"):  # like torch, pass NaN on without a warning
            parts[:, :-1] = split(np.array(some, np.float64, order="C"))
            parts[:, -1] = some - parts[:, :-1].sum(1)

    share_rows(fill, [rows, out], most=max(1, _VALUES_PER_PIECE // (steps * copies)))
    return torch.from_numpy(out.reshape(*x.shape[:-1], components + 1, steps))


def pull_back(
    gradient: Callable[..., np.ndarray], x: torch.Tensor, by_output: torch.Tensor, *by_row: np.ndarray, copies: int = 1
) -> torch.Tensor:
    """The derivative of the loss by the x of `decompose`.

    `gradient` takes float64 rows, the derivative by their components, and their part of each array in `by_row`.
    """
    steps = x.shape[-1]
    rows = x.detach().reshape(-1, steps).numpy()
    by_parts = by_output.detach().reshape(-1, *by_output.shape[-2:]).numpy()
    by_x = np.empty(rows.shape, rows.dtype)

    def fill(some: np.ndarray, by_some: np.ndarray, out: np.ndarray, *others: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            by_components = np.subtract(by_some[:, :-1], by_some[:, -1:], dtype=np.float64, order="C")
            out[:] = gradient(np.array(some, np.float64, order="C"), by_components, *others) + by_some[:, -1]

    share_rows(fill, [rows, by_parts, by_x, *by_row], most=max(1, _VALUES_PER_PIECE // (steps * copies)))
    return torch.from_numpy(by_x.reshape(x.shape))
