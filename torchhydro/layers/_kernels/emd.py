"""EMD, one row at a time. `_sifting` holds the torch version, and explains the conventions that both follow.

Loops over steps avoid branches on the data, which the processor cannot predict, and index with unsigned integers,
which numba need not check for wrapping round.
"""

import numpy as np

from torchhydro.layers._kernels import compiled

# The columns of a knot. The last three are first used to solve for the curvatures.
_AT, _VALUE, _LINEAR, _SQUARE, _CUBIC = range(5)


@compiled()
def _find_extrema(x: np.ndarray, extrema: np.ndarray) -> tuple[int, float]:
    """Fill in their positions. Return their number, and 1 or -1 as the first is a maximum or a minimum."""
    if len(x) < 3:
        return 0, 0.0
    count, flat = 0, False
    for t in range(len(x) - 2):
        before, here, after = x[t], x[t + 1], x[t + 2]
        extrema[np.uint64(count)] = t + 1
        count += (here > before) ^ (after > here)
        flat |= (here == before) | (here == after)
    if not flat:
        return count, 1.0 if x[1] > x[0] else -1.0
    count, side = 0, 0.0
    slope, since = (np.sign(x[1] - x[0]), 1) if x[1] != x[0] else (np.sign(x[-1] - x[-2]), 0)
    for t in range(1, len(x) - 1):
        onward = np.sign(x[t + 1] - x[t])
        if onward == 0:
            continue
        if slope * onward < 0 and (since != 1 or t == 1):
            extrema[count] = np.rint((since + t) / 2)
            side = side if count else slope
            count += 1
        slope, since = onward, t + 1
    return count, side


@compiled()
def _mirror(x: np.ndarray, extrema: np.ndarray, side: float, end: int) -> tuple[int, int]:
    """The rank of the first extremum to mirror, and the mirror's position. `extrema` are in order from `end`."""
    if side * (x[end] - x[extrema[1]]) <= 0:
        return -1, end
    if 2 * abs(extrema[0] - end) > abs(extrema[min(len(extrema), 5) - 2] - end):
        return 0, end
    return 1, extrema[0]


@compiled()
def _place_knots(x: np.ndarray, extrema: np.ndarray, side: float, parity: int, knots: np.ndarray) -> int:
    count, last, placed = len(extrema), len(x) - 1, 0
    first, axis = _mirror(x, extrema, side, 0)
    nearest = first + (parity - first) % 2
    for rank in (nearest + 2, nearest):
        if rank < count:
            source = extrema[rank] if rank >= 0 else 0
            knots[placed, _AT], knots[placed, _VALUE] = 2 * axis - source, x[source]
            placed += 1
    for source in extrema[parity::2]:
        knots[placed, _AT], knots[placed, _VALUE] = source, x[np.uint64(source)]
        placed += 1
    first, axis = _mirror(x, extrema[::-1], side if count % 2 else -side, last)
    nearest = first + (count - 1 - parity - first) % 2
    for rank in (nearest, nearest + 2):
        if rank < count:
            source = extrema[count - 1 - rank] if rank >= 0 else last
            knots[placed, _AT], knots[placed, _VALUE] = 2 * axis - source, x[source]
            placed += 1
    return placed


@compiled(reorder=True)
def _fit_spline(knots: np.ndarray) -> None:
    """Give each knot the cubic that runs to the next: not-a-knot, or natural if there are three."""
    last = len(knots) - 1
    after = knots[1, _AT] - knots[0, _AT]
    slope = knots[0, _LINEAR] = (knots[1, _VALUE] - knots[0, _VALUE]) / after
    upper = right = head = tail = 0.0
    for i in range(1, last):
        before, after = after, knots[i + 1, _AT] - knots[i, _AT]
        onward = (knots[i + 1, _VALUE] - knots[i, _VALUE]) / after
        lower, diagonal, above = before, 2 * (before + after), after
        if i == 1 and last > 2:
            head = before / after
            diagonal, above = diagonal + (before + after) * head, after - before * head
        elif i == last - 1 and last > 2:
            tail = after / before
            diagonal, lower = diagonal + (before + after) * tail, before - after * tail
        pivot = 1 / (diagonal - lower * upper)
        upper, right = above * pivot, (3 * (onward - slope) - lower * right) * pivot
        knots[i, _LINEAR], knots[i, _SQUARE], knots[i, _CUBIC] = onward, right, upper
        slope = onward
    for back in range(last - 2):
        j = np.uint64(last - 2 - back)
        right = knots[j, _SQUARE] = knots[j, _SQUARE] - knots[j, _CUBIC] * right
    knots[0, _SQUARE] = knots[last, _SQUARE] = 0.0
    if last > 2:
        knots[0, _SQUARE] = (1 + head) * knots[1, _SQUARE] - head * knots[2, _SQUARE]
        knots[last, _SQUARE] = (1 + tail) * knots[last - 1, _SQUARE] - tail * knots[last - 2, _SQUARE]
    for i in range(last):
        width, here, there = knots[i + 1, _AT] - knots[i, _AT], knots[i, _SQUARE], knots[i + 1, _SQUARE]
        knots[i, _LINEAR] -= width * (2 * here + there) * (1 / 3)
        knots[i, _CUBIC] = (there - here) / (3 * width)


@compiled(reorder=True)
def _add_half_spline(knots: np.ndarray, starts: np.ndarray, mean: np.ndarray) -> None:
    """`starts` is all zero, before and after; in between it counts the pieces that begin at each step."""
    for i in range(1, len(knots) - 1):
        if knots[i, _AT] < len(mean):
            starts[np.uint64(max(knots[i, _AT], 0.0))] += 1
    piece, time = np.uint64(0), 0.0
    for t in range(len(mean)):
        piece += starts[t]
        starts[t] = 0
        offset = time - knots[piece, _AT]
        curve = knots[piece, _SQUARE] + offset * knots[piece, _CUBIC]
        mean[t] += 0.5 * (knots[piece, _VALUE] + offset * (knots[piece, _LINEAR] + offset * curve))
        time += 1


@compiled(reorder=True)
def _subtract(x: np.ndarray, mean: np.ndarray, settled: float) -> bool:
    """Move `mean` out of x, leaving it zero. Return whether that took less than the `settled` share of the energy."""
    taken = energy = 0.0
    for t in range(len(x)):
        taken += mean[t] * mean[t]
        energy += x[t] * x[t]
        x[t] -= mean[t]
        mean[t] = 0.0
    return taken < settled * energy


@compiled()
def _crossings(x: np.ndarray) -> int:
    count = int(x[0] == 0)
    for t in range(len(x) - 1):
        count += ((x[t] < 0) & (x[t + 1] >= 0)) | ((x[t] > 0) & (x[t + 1] <= 0))
    return count


@compiled()
def _bounds(x: np.ndarray) -> tuple[float, float]:
    low = high = x[0]
    for t in range(len(x)):
        low, high = min(low, x[t]), max(high, x[t])
    return low, high


@compiled()
def mode_rows(x: np.ndarray, noise: np.ndarray, modes: int, sifts: int, settled: float, flat: float) -> np.ndarray:
    """`(rows, mode, time)`: the mean modes of each row under each row of noise."""
    rows, steps = x.shape
    out = np.zeros((rows, modes, steps))
    rest, mode, mean = np.empty(steps), np.empty(steps), np.zeros(steps)
    extrema, starts, knots = np.empty(steps, np.int64), np.zeros(steps, np.uint64), np.empty((steps // 2 + 5, 5))
    share = 1 / len(noise)
    for row in range(rows):
        low, high = _bounds(x[row])
        spread = high - low
        for trial in range(len(noise)):
            finite = True
            for t in range(steps):
                rest[t] = x[row, t] + spread * noise[trial, t]
                finite &= abs(rest[t]) < 1e150
            if not finite:  # NaN would break the order of the extrema, on which the indexing relies
                out[row] = np.nan
                break
            low, high = _bounds(rest)
            floor = flat * max(-low, high)
            for number in range(modes):
                count, side = _find_extrema(rest, extrema)
                low, high = _bounds(rest)
                if count <= 2 or high - low <= floor:
                    break
                for t in range(steps):
                    mode[t] = rest[t]
                done, sift = False, 0
                while count > 2 and not done:
                    straddles_zero = True
                    for parity in range(2):
                        placed = _place_knots(mode, extrema[:count], side, parity, knots)
                        for i in range(placed):
                            straddles_zero &= knots[i, _VALUE] * side * (1 - 2 * parity) >= 0
                        _fit_spline(knots[:placed])
                        _add_half_spline(knots[:placed], starts, mean)
                    calm = _subtract(mode, mean, settled)
                    count, side = _find_extrema(mode, extrema)
                    sift += 1
                    done = sift == sifts or (calm and straddles_zero and abs(count - _crossings(mode)) < 2)
                if count <= 2 and (not done or number == modes - 1):
                    break
                for t in range(steps):
                    out[row, number, t] += share * mode[t]
                    rest[t] -= mode[t]
    return out
