"""Time the layers and the SVR head beside other libraries, check that they agree, and print Markdown tables.

The peers come with the test extras. The exit status is 1 if outputs disagree; a missed speed target is only marked.
"""

import argparse
import math
import multiprocessing
import platform
import re
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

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

WINDOWS, STEPS = 4096, 256
VMDPY_SWEEPS = 499  # what it makes with no tolerance; it returns the one before the last
LAYERS: dict[str, Callable[[], Layer]] = {
    "modwt": lambda: MODWT("c12", 4),
    "vmd": lambda: VMD(6, 2000, 100),
    "emd": lambda: EMD(5),
    "ssa": lambda: SSA(90, 20),
}


@dataclass
class Race:
    """Our seconds and the peer's for the same work, and how far the results lie apart."""

    task: str
    peer: str
    ours: float
    theirs: float
    target: int
    difference: float
    tolerance: float

    def __str__(self) -> str:
        ratio = self.theirs / self.ours
        speed = f"**{ratio:,.{1 if ratio < 100 else 0}f}x**" + ("" if ratio >= self.target else " (missed)")
        agreement = f"{self.difference:.0e}" + ("" if self.agrees else " (too large)")
        cells = [self.task, self.peer, duration(self.ours), duration(self.theirs), speed, f"{self.target}x", agreement]
        return f"| {' | '.join(cells)} |"

    @property
    def agrees(self) -> bool:
        return self.difference <= self.tolerance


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


def best_time(work: Callable[[], Any], runs: int = 3, seconds: float = 1.0) -> tuple[float, Any]:
    """The quickest of at least so many runs over at least so long, and the result."""
    times: list[float] = []
    while len(times) < runs or sum(times) < seconds:
        result = None  # frees the last output first
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def sampled_time(peer: Callable[[np.ndarray], Any], x: torch.Tensor, sample: int) -> tuple[float, np.ndarray, slice]:
    """A slow peer's time for all windows, scaled up from an even sample of them."""
    chosen = slice(None, None, len(x) // sample)
    seconds, results = best_time(lambda: [peer(row) for row in x[chosen].numpy()], runs=2)
    return seconds * len(x) / sample, np.stack(results), chosen


def race_modwt() -> Iterator[Race]:
    x, layer = windows("modwt"), LAYERS["modwt"]()
    ours, coefficients = best_time(lambda: layer(x))
    peers = {
        "`ptwt.swt`": (lambda: ptwt.swt(x, "coif2", 4), 10),
        "`pywt.swt`": (lambda: pywt.swt(x.numpy(), "coif2", 4, trim_approx=True), 4),
    }
    for name, (peer, target) in peers.items():
        theirs, bands = best_time(peer)
        # The peers centre their filters, do not rescale them, and give details the other sign.
        aligned = [
            sign * np.roll(band, 6 * (2**level - 1), -1) / math.sqrt(2**level)
            for band, level, sign in zip(bands[::-1], [1, 2, 3, 4, 4], [-1, -1, -1, -1, 1], strict=True)
        ]
        difference = np.abs(coefficients.numpy() - np.stack(aligned, 1)).max()
        yield Race("MODWT c12, 4 levels, float32", name, ours, theirs, target, difference, 1e-5)


def race_vmd() -> Iterator[Race]:
    x, layer = windows("vmd"), VMD(6, 2000, VMDPY_SWEEPS - 1)
    ours, modes = best_time(lambda: layer(x))
    theirs, expected, chosen = sampled_time(lambda row: vmdpy.VMD(row, 2000, 0, 6, False, 1, 0)[0], x, 32)
    error = modes[chosen, :-1].numpy() - expected
    # vmdpy copies its last frequency into the empty one above, which adds a zigzag of constant size.
    difference = np.abs(error[..., 1:] + error[..., :-1]).max()
    task = "VMD, 6 modes, per sweep"
    yield Race(task, "vmdpy, from 32 windows", ours / layer.sweeps, theirs / VMDPY_SWEEPS, 300, difference, 1e-8)


def race_emd() -> Iterator[Race]:
    def peer(row: np.ndarray) -> np.ndarray:
        sifter = PyEMD.EMD()
        sifter.emd(row, max_imf=5)
        return np.pad(sifter.imfs, [(0, 5 - len(sifter.imfs)), (0, 0)])

    x, layer = windows("emd"), LAYERS["emd"]()
    ours, modes = best_time(lambda: layer(x))
    theirs, expected, chosen = sampled_time(peer, x, 256)
    difference = np.abs(modes[chosen, :-1].numpy() - expected).max()
    yield Race("EMD, 5 modes", "PyEMD, from 256 windows", ours, theirs, 100, difference, 1e-8)


def race_ssa() -> Iterator[Race]:
    step_of = np.add.outer(np.arange(90), np.arange(STEPS - 89)).ravel()
    copies = np.bincount(step_of)

    def peer(row: np.ndarray) -> np.ndarray:
        u, s, vt = np.linalg.svd(sliding_window_view(row, 90).T, full_matrices=False)
        return np.bincount(step_of, ((u[:, :20] * s[:20]) @ vt[:20]).ravel()) / copies

    x, layer = windows("ssa"), LAYERS["ssa"]()
    ours, parts = best_time(lambda: layer(x))
    with threadpool_limits(1):  # more threads only slow an SVD this small
        theirs, expected, chosen = sampled_time(peer, x, 1024)
    difference = np.abs(parts[chosen, 0].numpy() - expected).max()
    yield Race("SSA, window 90, rank 20", "a NumPy SVD each, from 1,024 windows", ours, theirs, 5, difference, 1e-8)


def race_svr() -> Iterator[Race]:
    """Next-day log flow from the last seven days; the difference is in NSE of flow on the next 3,000 days."""
    mean, spread = log_flow()[:9007].mean(), log_flow()[:9007].std()
    table = sliding_window_view((log_flow() - mean) / spread, 8)
    x, y, later_x, later_y = (np.array(table[rows, part]) for rows in np.s_[:9000, 9000:12000] for part in np.s_[:7, 7])

    def fit() -> SVR:
        torch.manual_seed(0)
        head = SVR(7, 1, C=1.0, gamma="scale", epsilon=0.01)
        head.solve(torch.tensor(x), torch.tensor(y[:, None]), torch.ones(len(y), 1, dtype=torch.float64))
        return head

    def nse(forecast: np.ndarray) -> float:
        observed = np.exp(later_y * spread)
        return 1 - np.mean((np.exp(forecast * spread) - observed) ** 2) / observed.var()

    ours, head = best_time(fit)
    theirs, exact = best_time(lambda: sklearn.svm.SVR(C=1.0, gamma="scale", epsilon=0.01).fit(x, y), runs=2)
    difference = abs(nse(head(torch.tensor(later_x))[:, 0].numpy()) - nse(exact.predict(later_x)))
    yield Race("SVR head, fit on 9,000 rows", "scikit-learn SVR", ours, theirs, 10, difference, 0.005)


RACES = {"modwt": race_modwt, "vmd": race_vmd, "emd": race_emd, "ssa": race_ssa, "svr": race_svr}


def resident_megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def cost(name: str, copies: int, threads: int) -> tuple[float, float]:
    """Seconds, and megabytes at the peak beyond the input and output. Needs a process with no freed memory to reuse."""
    torch.set_num_threads(threads)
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
    seconds, _ = best_time(lambda: outputs.extend(layer(x) for _ in range(calls)), runs=2, seconds=0)
    return seconds / calls, working


def scaling_row(name: str) -> str:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        jobs = [(name, copies, torch.get_num_threads()) for copies in (1, 10)]
        (few, small), (many, large) = pool.starmap(cost, jobs, chunksize=1)
    growth = f"**{many / few:.1f}x**" + ("" if many <= 12 * few else " (missed)")
    return f"| {name.upper()} | {duration(few)} | {duration(many)} | {growth} | {small:.0f} MB | {large:.0f} MB |"


def machine() -> str:
    details = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", details.read_text()) if details.exists() else []
    processor = names[0] if names else platform.processor()
    return f"{processor}, threads: {torch.get_num_threads()}, torch {torch.__version__}, NumPy {np.__version__}."


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(RACES)}; all if left out")
    parser.add_argument("--no-scaling", action="store_true", help="skip the runs on ten times the windows")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(RACES):
        parser.error(f"no row is called {', '.join(sorted(unknown))}. Choose from {', '.join(RACES)}.")
    names = options.rows or list(RACES)

    print(machine(), end="\n\n")
    print("| task | peer | torchhydro | peer's time | speed-up | target | largest difference |\n" + "|---" * 7 + "|")
    agreed = True
    with torch.no_grad():
        for name in names:
            for race in RACES[name]():
                print(race, flush=True)
                agreed &= race.agrees
    if not options.no_scaling and (layers := [name for name in names if name in LAYERS]):
        print(f"\n| layer | {WINDOWS:,} windows | {10 * WINDOWS:,} windows | growth ", end="")
        print(f"| working memory, {WINDOWS:,} | working memory, {10 * WINDOWS:,} |\n" + "|---" * 6 + "|")
        for name in layers:
            print(scaling_row(name), flush=True)
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
