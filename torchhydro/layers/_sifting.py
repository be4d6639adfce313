"""EMD in torch operations, for GPUs. It follows PyEMD, but has no thresholds that depend on the signal's unit."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

# Sifting may stop once it removes less than this share of a mode's energy.
SETTLED = 0.2
# A remainder that varies by less than this share of the signal's norm is rounding error, and has no modes.
FLAT = 1e-13


def torch_mean_modes(noisy: Tensor, modes: int, sifts: int) -> Tensor:
    """Decompose each trial of `noisy`, `(rows, trial, time)`, and return the mean modes, `(rows, mode, time)`."""
    found = _modes(noisy.flatten(0, 1), modes, sifts).unflatten(0, noisy.shape[:2]).mean(1)
    return found.masked_fill(~noisy.isfinite().all(-1, keepdim=True).all(1, keepdim=True), torch.nan)


def _modes(x: Tensor, modes: int, sifts: int) -> Tensor:
    """The `(rows, mode, time)` modes of `(rows, time)`, each sifted up to `sifts` times. Missing modes are zero."""
    if x.shape[-1] < 5:
        return (0 * x).unsqueeze(1).expand(-1, modes, -1)
    floor = FLAT * x.norm(dim=-1)
    alive = torch.ones_like(floor, dtype=torch.bool)
    # Sifting again in the backward pass saves storing the splines. That takes hooks, which `torch.func.grad` forbids.
    may_repeat = torch._C._autograd._saved_tensors_hooks_is_enabled()  # type: ignore[attr-defined]
    sift_rows = partial(checkpoint, _sift, use_reentrant=False) if may_repeat else _sift
    found = []
    for number in range(1, modes + 1):
        mode = x
        count = _extrema(mode)[1]
        alive = alive & (count > 2) & ((x - x[:, :1]).abs().amax(-1) > floor)
        busy = alive.nonzero()[:, 0]
        for sift in range(1, sifts + 1):
            if len(busy) == 0:
                break
            sifted, done, left = sift_rows(mode[busy])
            mode = mode.index_copy(0, busy, sifted)
            done = done | (sift == sifts)
            # What runs out of extrema before it settles, or as the last mode, is a trend and stays in the rest.
            trend = (left <= 2) & (~done | (number == modes))
            alive = alive.index_fill(0, busy[trend], False)
            busy = busy[~done & ~trend]
        found.append(mode.masked_fill(~alive.unsqueeze(1), 0))
        x = x - found[-1]
    return torch.stack(found, 1)


def _extrema(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Find the extrema of `(rows, time)`, in which maxima and minima alternate.

    Returns their positions, padded to the same length; their number; and for each row 1 if the first is a maximum, or
    -1 if it is a minimum.
    """
    slope = x.detach().diff().sign()
    index = torch.arange(slope.shape[-1], device=x.device)
    earlier = torch.where(slope != 0, index, -1).cummax(-1).values[:, :-1]
    # As in PyEMD, a flat first step borrows the last slope, and a plateau from the second step is passed over.
    before = slope.gather(1, earlier % len(index))
    turns = (before * slope[:, 1:] < 0) & ((earlier != 0) | (index[1:] == 1))
    middle = ((earlier + 1 + index[1:]) / 2).round().long()
    order = (~turns).byte().argsort(stable=True)
    return middle.gather(1, order), turns.sum(-1), before.gather(1, order[:, :1])


def _sift(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Subtract from each row the mean of its upper and lower envelope.

    Returns the new `(rows, time)` values, whether each row is now a mode, and how many extrema each has.
    """
    extrema, count, first_side = _extrema(x)
    mean = torch.zeros_like(x)
    straddles_zero = torch.ones_like(count, dtype=torch.bool)
    for parity in (0, 1):
        at, source, real = _knots(x.detach(), extrema, count.unsqueeze(1), first_side, parity)
        values = x.gather(1, source)
        mean = mean + _spline(at, values, real.sum(-1, keepdim=True), x.shape[-1]) / 2
        straddles_zero &= ((values * first_side * (1 - 2 * parity) >= 0) | ~real).all(-1)
    sifted = x - mean
    sign = sifted.detach().sign()
    crossings = (sign[:, 1:] * sign[:, :-1] < 0).sum(-1) + ((sign == 0) & (pad(sign, (1, -1), value=1) != 0)).sum(-1)
    left = _extrema(sifted)[1]
    settled = mean.square().sum(-1) < SETTLED * x.square().sum(-1)
    return sifted, settled & straddles_zero & ((left - crossings).abs() < 2), left


def _knots(x: Tensor, extrema: Tensor, count: Tensor, first_side: Tensor, parity: int) -> list[Tensor]:
    """The knots of one envelope: every other extremum from number `parity`, and up to two mirrored beyond each end.

    Returns three `(rows, knot)` tensors: each knot's position, the step that it takes its value from, and whether it is
    real and not padding.
    """
    last = x.shape[-1] - 1
    rank = torch.arange(parity, int(count.max()), 2, device=x.device)
    inner = [extrema[:, rank], extrema[:, rank], rank < count]
    nearest = torch.arange(5, device=x.device).minimum(count - 1)
    before = _mirrored(x, extrema.gather(1, nearest), count, first_side, parity)
    from_end = last - extrema.gather(1, count - 1 - nearest)
    at, source, real = _mirrored(x.flip(-1), from_end, count, first_side * (count % 2 * 2 - 1), count - 1 - parity)
    after = [last - at, last - source, real]
    knots = [torch.cat([a.flip(-1), b, c], -1) for a, b, c in zip(before, inner, after, strict=True)]
    order = (~knots[2]).byte().argsort(stable=True)
    return [column.gather(1, order) for column in knots]


def _mirrored(x: Tensor, nearest: Tensor, count: Tensor, side: Tensor, parity: Tensor | int) -> list[Tensor]:
    """An envelope's two knots before the start, by Rilling's rule, in the form that `_knots` returns.

    `nearest` holds the positions of the first five extrema.
    """
    start_is_extreme = side * (x[:, :1] - x.gather(1, nearest[:, 1:2])) <= 0
    images_fall_short = 2 * nearest[:, :1] > nearest.gather(1, count.clamp(max=5) - 2)
    # The rank of the first extremum to mirror; the start itself has rank -1. From rank 1, the mirror is at rank 0.
    first = torch.where(start_is_extreme, -1, torch.where(images_fall_short, 0, 1))
    rank = first + (parity - first) % 2 + torch.arange(0, 4, 2, device=x.device)
    source = pad(nearest, (1, 0)).gather(1, rank + 1)
    return [2 * nearest[:, :1] * (first == 1) - source, source, rank < count]


def _spline(at: Tensor, values: Tensor, count: Tensor, steps: int) -> Tensor:
    """The `(rows, steps)` values of a cubic spline through each row's first `count` knots, at positions `at`.

    Its ends are not-a-knot, or natural if there are only three knots.
    """
    slot = torch.arange(at.shape[-1], device=at.device)
    at = torch.where(slot < count, at, 3 * steps + slot).to(values.dtype)
    width = at.diff()
    slope = values.diff() / width
    before, after, inner = width[:, :-1], width[:, 1:], slot[1:-1]
    # Not-a-knot: the curvature at an end continues the line through the two beside it.
    head = ((inner == 1) & (count > 3)) * before / after
    tail = ((inner == count - 2) & (count > 3)) * after / before
    curvature = _solve_tridiagonal(
        (before - after * tail) * ((inner > 1) & (inner < count - 1)),
        2 * (before + after) + (before + after) * (head + tail),
        (after - before * head) * (inner < count - 2),
        6 * slope.diff() * (inner < count - 1),
    )
    first = (head > 0) * curvature + head * (curvature - pad(curvature, (-1, 1)))
    final = (tail > 0) * curvature + tail * (curvature - pad(curvature, (1, -1)))
    curvature = pad(curvature, (1, 1)) + pad(first, (0, 2)) + pad(final, (2, 0))

    time = torch.arange(steps, dtype=at.dtype, device=at.device).repeat(len(at), 1)
    piece = (torch.searchsorted(at, time, right=True) - 1).minimum(count - 2)
    offset = time - at.gather(1, piece)
    linear = slope - width * (2 * curvature[:, :-1] + curvature[:, 1:]) / 6
    total = (curvature.diff() / (6 * width)).gather(1, piece)
    for coefficient in (curvature / 2, linear, values):
        total = total * offset + coefficient.gather(1, piece)
    return total


def _solve_tridiagonal(lower: Tensor, diagonal: Tensor, upper: Tensor, right: Tensor) -> Tensor:
    """Solve one tridiagonal system for each row by cyclic reduction, which takes log n passes in place of n."""
    for level in range((diagonal.shape[-1] - 1).bit_length()):
        # What rolls in from the far end meets a zero coefficient.
        span = 2**level
        above, below = lower / diagonal.roll(span, -1), upper / diagonal.roll(-span, -1)
        diagonal = diagonal - above * upper.roll(span, -1) - below * lower.roll(-span, -1)
        right = right - above * right.roll(span, -1) - below * right.roll(-span, -1)
        lower, upper = -above * lower.roll(span, -1), -below * upper.roll(-span, -1)
    return right / diagonal
