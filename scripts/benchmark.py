"""Time the layers and the SVR head beside other libraries, check that they agree, and print Markdown tables.

The peers come with the test extras. The exit status is 1 if outputs disagree.
"""

import argparse
import math
import multiprocessing
import os
import platform
import re
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import numba
import numpy as np
import ptwt
import PyEMD
import pywt
import sklearn.svm
import torch
import vmdpy
from numpy.lib.stride_tricks import sliding_window_view
from threadpoolctl import threadpool_limits

from torchhydro.heads.svr import SVR
from torchhydro.layers import EMD, MODWT, SSA, VMD, Layer
from torchhydro.layers._kernels.vectors import fold, load

Work = Callable[[], Any]
WINDOWS, STEPS, PIECE = 4096, 256, 512
VMDPY_SWEEPS = 499  # what it makes with no tolerance; it returns the one before the last
LAYERS: dict[str, Callable[[], Layer]] = {
    "modwt": lambda: MODWT("c12", 4),
    "vmd": lambda: VMD(6, 2000, 100),
    "emd": lambda: EMD(5),
    "ssa": lambda: SSA(90, 20),
}
# For one window, in the kernels' own algorithms. A multiplication that is fused with an addition counts once.
MULTIPLICATIONS = {
    "modwt": STEPS * 4 * 2 * 12,  # levels, filters, taps
    # Each update of a frequency: the filter, one and a half to share half a division, the gain, the energy.
    "vmd": STEPS * 6 * (VMDPY_SWEEPS - 1) * (1 + 1.5 + 0.5 + 1 + 1),
    # Householder's reduction, the eigenvalues' 31 passes, the vectors' way back, the projection, the antidiagonals.
    "ssa": 2 * 90**3 / 3 + 31 * 2 * 20 * 90 + 20 * 90**2 + 20 * 90**2 / 2 + 2 * 90 * (STEPS - 45),
}


@dataclass
class Race:
    """Our seconds and the peer's for the same work, and how far the results lie apart."""

    task: str
    peer: str
    ours: float
    theirs: float
    difference: float
    tolerance: float

    def __str__(self) -> str:
        ratio = self.theirs / self.ours
        speed = f"**{ratio:,.{1 if ratio < 100 else 0}f}x**"
        agreement = f"{self.difference:.0e}" + ("" if self.agrees else " (too large)")
        return row(self.task, self.peer, duration(self.ours), duration(self.theirs), speed, agreement)

    @property
    def agrees(self) -> bool:
        return self.difference <= self.tolerance


def row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def heading(*cells: str) -> str:
    return f"\n{row(*cells)}\n{'|---' * len(cells)}|"


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


@cache
def log_flow() -> np.ndarray:
    path = files("torchhydro") / "data/bundle/johns_creek.csv"
    return np.log(np.loadtxt(str(path), delimiter=",", skiprows=1, usecols=1))


def windows(name: str, copies: int = 1) -> torch.Tensor:
    """One window every eight days, which spans the record."""
    values = torch.tensor(log_flow(), dtype=torch.float32 if name == "modwt" else torch.float64)
    return values.unfold(0, STEPS, 8)[:WINDOWS].repeat(copies, 1)


def best_times(
    *works: Work, seconds: float = 4.0, turns: int = 3, clock: Callable[[], float] = time.process_time
) -> tuple[list[float], list[Any]]:
    """The quickest run of each, and their results. They take turns, so that a busy machine slows all alike."""
    best, results = [math.inf] * len(works), [None] * len(works)
    start = clock()
    while turns > 0 or clock() - start < seconds:
        turns -= 1
        for number, work in enumerate(works):
            results[number] = None  # frees the last output first
            began = clock()
            results[number] = work()
            best[number] = min(best[number], clock() - began)
    return best, results


def list_of(function: Callable[[Any], Any], items: Any) -> list[Any]:
    return list(map(function, items))


def against_a_sample(
    layer: Layer, peer: Callable[[np.ndarray], Any], x: torch.Tensor, sample: int
) -> tuple[float, float, np.ndarray]:
    """Our time, a slow peer's scaled up from an even sample of the windows, and our components less the peer's."""
    every = len(x) // sample
    # Both work through the windows in eighths, as a short run more often finds the machine quiet.
    pairs = [(partial(layer, part), partial(list_of, peer, part[::every].numpy())) for part in x.chunk(8)]
    times, results = best_times(*(work for pair in pairs for work in pair))
    error = torch.cat(results[::2])[::every, :-1].numpy() - np.concatenate(results[1::2])
    return sum(times[::2]), sum(times[1::2]) * every, error


def with_gradient(transform: Callable[[torch.Tensor], Any], x: torch.Tensor, weights: Any = None) -> Work:
    """Forward and backward. The work returns the gradient by x of the output's sum under these or random weights."""
    x = x.clone().requires_grad_()
    weights = torch.randn_like(transform(x)) if weights is None else weights
    return lambda: torch.autograd.grad(transform(x), x, weights)[0]


def race_modwt() -> Iterator[Race]:
    x, layer = windows("modwt"), LAYERS["modwt"]()
    # The peers centre their filters, do not rescale them, give details the other sign, and list the smooth first.
    shifts = [6 * (2**level - 1) for level in (1, 2, 3, 4, 4)]
    scales = [-(2**-0.5), -(2**-1.0), -(2**-1.5), -(2**-2.0), 2**-2.0]
    weights = torch.randn_like(layer(x))
    their_weights = [
        k * band.roll(-shift, -1) for band, shift, k in zip(weights.unbind(1), shifts, scales, strict=True)
    ]

    def aligned(bands: list[Any]) -> np.ndarray:
        return np.stack(
            [k * np.roll(band, shift, -1) for band, shift, k in zip(bands[::-1], shifts, scales, strict=True)], 1
        )

    def swt(some: torch.Tensor) -> list[torch.Tensor]:
        return ptwt.swt(some, "coif2", 4)

    def swt_and_back(some: slice) -> Work:
        return with_gradient(swt, x[some], [band[some] for band in their_weights[::-1]])

    # In pieces, ptwt's temporary arrays fit the cache and need no fresh memory from the system.
    whole, pieces = [slice(None)], [slice(start, start + PIECE) for start in range(0, WINDOWS, PIECE)]
    forward, both = "MODWT c12, 4 levels, float32", "the same, forward and backward"
    races: list[tuple[str, str, list[Work]]] = [
        (forward, "`ptwt.swt`", [partial(swt, x)]),
        (forward, f"`ptwt.swt`, {PIECE} windows a call", [partial(swt, x[some]) for some in pieces]),
        (forward, "`pywt.swt`", [partial(pywt.swt, x.numpy(), "coif2", 4, trim_approx=True)]),
        (both, "`ptwt.swt`", list(map(swt_and_back, whole))),
        (both, f"`ptwt.swt`, {PIECE} windows a call", list(map(swt_and_back, pieces))),
    ]
    for task, name, calls in races:
        work = partial(layer, x) if task == forward else with_gradient(layer, x, weights)
        (ours, theirs), (found, expected) = best_times(work, partial(list_of, lambda call: call(), calls), seconds=2)
        expected = np.concatenate([aligned(part) if task == forward else part for part in expected])
        yield Race(task, name, ours, theirs, np.abs(found.numpy() - expected).max(), 1e-5)


def race_vmd() -> Iterator[Race]:
    layer = VMD(6, 2000, VMDPY_SWEEPS - 1)
    ours, theirs, error = against_a_sample(
        layer, lambda x: vmdpy.VMD(x, 2000, 0, 6, False, 1, 0)[0], windows("vmd"), 32
    )
    # vmdpy copies its last frequency into the empty one above, which adds a zigzag of constant size.
    difference = np.abs(error[..., 1:] + error[..., :-1]).max()
    task = "VMD, 6 modes, per sweep"
    yield Race(task, "vmdpy, from 32 windows", ours / layer.sweeps, theirs / VMDPY_SWEEPS, difference, 1e-8)


def race_emd() -> Iterator[Race]:
    def peer(x: np.ndarray) -> np.ndarray:
        sifter = PyEMD.EMD()
        sifter.emd(x, max_imf=5)
        return np.pad(sifter.imfs, [(0, 5 - len(sifter.imfs)), (0, 0)])

    ours, theirs, error = against_a_sample(LAYERS["emd"](), peer, windows("emd"), 256)
    yield Race("EMD, 5 modes", "PyEMD, from 256 windows", ours, theirs, np.abs(error).max(), 1e-8)


def race_ssa() -> Iterator[Race]:
    step_of = np.add.outer(np.arange(90), np.arange(STEPS - 89)).ravel()
    copies = np.bincount(step_of)

    def peer(x: np.ndarray) -> np.ndarray:
        u, s, vt = np.linalg.svd(sliding_window_view(x, 90).T, full_matrices=False)
        return np.bincount(step_of, ((u[:, :20] * s[:20]) @ vt[:20]).ravel())[None] / copies

    ours, theirs, error = against_a_sample(LAYERS["ssa"](), peer, windows("ssa"), 1024)
    task = "SSA, window 90, rank 20"
    yield Race(task, "a NumPy SVD each, from 1,024 windows", ours, theirs, np.abs(error).max(), 1e-8)


def race_svr() -> Iterator[Race]:
    """Next-day log flow from the last seven days; the difference is in NSE of flow on the next 3,000 days."""
    mean, spread = log_flow()[:9007].mean(), log_flow()[:9007].std()
    table = sliding_window_view((log_flow() - mean) / spread, 8)
    x, y, later_x, later_y = (np.array(table[rows, part]) for rows in np.s_[:9000, 9000:12000] for part in np.s_[:7, 7])

    def fit(epsilon: float) -> SVR:
        torch.manual_seed(0)
        head = SVR(7, 1, C=1.0, gamma="scale", epsilon=epsilon)
        head.solve(torch.tensor(x), torch.tensor(y[:, None]), torch.ones(len(y), 1, dtype=torch.float64))
        return head

    def nse(forecast: np.ndarray) -> float:
        observed = np.exp(later_y * spread)
        return 1 - np.mean((np.exp(forecast * spread) - observed) ** 2) / observed.var()

    for epsilon in (0.01, 0.1):  # our default, and scikit-learn's
        peer = sklearn.svm.SVR(C=1.0, gamma="scale", epsilon=epsilon)
        (ours, theirs), (head, exact) = best_times(partial(fit, epsilon), partial(peer.fit, x, y))
        difference = abs(nse(head(torch.tensor(later_x))[:, 0].detach().numpy()) - nse(exact.predict(later_x)))
        yield Race(
            f"SVR head, fit on 9,000 rows, epsilon {epsilon}", "scikit-learn SVR", ours, theirs, difference, 0.005
        )


RACES = {"modwt": race_modwt, "vmd": race_vmd, "emd": race_emd, "ssa": race_ssa, "svr": race_svr}


def training_row(name: str, layer: Layer, x: torch.Tensor) -> str:
    """The cost of a gradient. Working memory is what NumPy and the kernels hold at the peak, for a few windows."""
    (forward, both), _ = best_times(partial(layer, x), with_gradient(layer, x), seconds=3)
    work = with_gradient(layer, x[:4])
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    scale = WINDOWS / len(x)
    return row(name, duration(scale * forward), duration(scale * both), f"**{both / forward:.1f}x**", f"{peak:.1f} MB")


def training_rows(name: str) -> Iterator[str]:
    if name != "vmd":
        yield training_row(name.upper(), LAYERS[name](), windows(name)[:: 1 if name == "modwt" else 8].contiguous())
        return
    for sweeps in (100, 500, 2000, 10_000):
        yield training_row(f"VMD, {sweeps:,} sweeps", VMD(6, 2000, sweeps), windows(name)[:: sweeps // 12].contiguous())


@numba.njit(fastmath={"contract"})
def multiply(start: np.ndarray, rounds: int, factor: float) -> float:
    """Forty multiplications a round, none of which waits for another."""
    few, many = load(start, 0, 8), load(start, 8, 32)
    for _ in range(rounds):
        few, many = few * factor + factor, many * factor + factor
    return fold(few, 1) + fold(many, 1)


def limit_row(name: str) -> str:
    """The time of the multiplications that a kernel cannot do without, at the fastest that this core makes them."""
    x, rounds = windows(name)[:: 1 if name == "modwt" else 16].contiguous(), 10**6
    layer = VMD(6, 2000, VMDPY_SWEEPS - 1) if name == "vmd" else LAYERS[name]()
    (ours, peak), _ = best_times(partial(layer, x), partial(multiply, np.arange(40.0), rounds, 0.5), seconds=3)
    count = MULTIPLICATIONS[name] * len(x)
    # Twice as many float32 values fit a register.
    least = count * x.itemsize / 8 * peak / (40 * rounds)
    scale = WINDOWS / len(x) / (layer.sweeps if isinstance(layer, VMD) else 1)
    task = name.upper() + (", per sweep" if name == "vmd" else "")
    return row(task, duration(scale * least), duration(scale * ours), f"**{least / ours:.0%}**")


def threads_row(name: str, threads: int) -> str:
    x, layer = windows(name), LAYERS[name]()

    def on(count: int) -> None:
        torch.set_num_threads(count)
        layer(x)

    (several, one), _ = best_times(partial(on, threads), partial(on, 1), seconds=2, clock=time.perf_counter)
    # Only the wall clock can show this gain, and only while the cores are free.
    busy = hasattr(os, "getloadavg") and os.getloadavg()[0] > threads
    gain = f"**{one / several:.1f}x**" + (" (on a busy machine)" if busy else "")
    return row(name.upper(), duration(one), duration(several), gain)


def resident_megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def cost(name: str, copies: int) -> tuple[float, float]:
    """Seconds, and megabytes at the peak beyond the input and output. Needs a process with no freed memory to reuse."""
    torch.set_num_threads(1)
    x, layer = windows(name, copies), LAYERS[name]()
    # Outputs are kept, or the small run alone would be handed its last output's memory, mapped and still in cache.
    outputs = [layer(x[: WINDOWS // 2 if name == "modwt" else 8])]  # enough to load the kernel
    working = math.nan
    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
        before = resident_megabytes("VmRSS")
        outputs.append(layer(x))
        working = max(0.0, resident_megabytes("VmHWM") - before - outputs[-1].nbytes / 2**20)
    # The system maps fresh memory at an uneven pace, so both sizes map the same amount.
    calls = 10 // copies
    (seconds,), _ = best_times(lambda: outputs.extend(layer(x) for _ in range(calls)), seconds=0, turns=2)
    return seconds / calls, working


def scaling_row(name: str) -> str:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        jobs = [(name, copies) for copies in (1, 10)]
        (few, small), (many, large) = pool.starmap(cost, jobs, chunksize=1)
    return row(
        name.upper(), duration(few), duration(many), f"**{many / few:.1f}x**", f"{small:.0f} MB", f"{large:.0f} MB"
    )


def machine() -> str:
    details = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", details.read_text()) if details.exists() else []
    processor = names[0] if names else platform.processor()
    return f"{processor}, torch {torch.__version__}, NumPy {np.__version__}."


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(RACES)}; all if left out")
    parser.add_argument("--no-scaling", action="store_true", help="skip the runs on ten times the windows")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(RACES):
        parser.error(f"no row is called {', '.join(sorted(unknown))}. Choose from {', '.join(RACES)}.")
    names = options.rows or list(RACES)
    layers = [name for name in names if name in LAYERS]
    threads = os.cpu_count() or 1
    torch.set_num_threads(1)
    threadpool_limits(1)
    torch.manual_seed(0)

    print(machine())
    print(heading("task", "peer", "torchhydro", "peer's time", "speed-up", "largest difference"))
    agreed = True
    for name in names:
        for race in RACES[name]():
            print(race, flush=True)
            agreed &= race.agrees
    tables = {
        heading("layer", "forward", "forward and backward", "ratio", "working memory"): (
            line for name in layers for line in training_rows(name)
        ),
        heading("layer", "multiplications alone", "torchhydro", "share of the limit"): (
            limit_row(name) for name in layers if name in MULTIPLICATIONS
        ),
        heading("layer", "one thread", f"{threads} threads", "gain"): (
            threads_row(name, threads) for name in layers if threads > 1
        ),
        heading(
            "layer", "4,096 windows", "40,960 windows", "growth", "working memory, 4,096", "working memory, 40,960"
        ): (scaling_row(name) for name in layers if not options.no_scaling),
    }
    for title, lines in tables.items():
        for number, line in enumerate(lines):
            print(line if number else f"{title}\n{line}", flush=True)
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
