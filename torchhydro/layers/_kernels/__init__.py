"""Compiled CPU loops. Import them only at the point of use, as numba is slow to import.

Kernels release the GIL and run on plain threads. numba's own thread pools are avoided: depending on what is installed,
they clash with torch's OpenMP, abort after a fork, or abort when two threads call at once.
numba renews a cached kernel only when its own file changes, so a kernel calls nothing from another file.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch

Kernel = Callable[..., Any]


def compiled(reorder: bool = False, inline: bool = False) -> Callable[[Kernel], Kernel]:
    """Compile on first use. `reorder` lets sums be regrouped and fused, which vector instructions need."""
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else False,
        "forceinline": inline,
    }

    def decorate(function: Kernel) -> Kernel:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # neither the package's folder nor the user's cache folder can be written
            return numba.njit(**options)(function)

    return decorate


def array(x: torch.Tensor) -> np.ndarray:
    return x.detach().contiguous().numpy()


def share_rows(kernel: Kernel, by_row: list[np.ndarray], *settings: Any) -> None:
    """Call `kernel(*by_row, *settings)`, with the rows shared among as many threads as torch uses."""
    rows = len(by_row[0])
    threads = min(torch.get_num_threads(), rows)
    if threads <= 1:
        kernel(*by_row, *settings)
        return
    # Several pieces for each thread, as rows differ in cost.
    step = -(-rows // (4 * threads))
    with ThreadPoolExecutor(threads) as pool:
        pieces = ([values[start : start + step] for values in by_row] for start in range(0, rows, step))
        for job in [pool.submit(kernel, *piece, *settings) for piece in pieces]:
            job.result()
