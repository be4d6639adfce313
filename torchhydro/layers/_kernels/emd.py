"""EMD and its gradient, one row at a time. `_sifting` holds the torch version, and explains the conventions.

Loops over steps avoid branches on the data, which the processor cannot predict, and index with unsigned integers,
which numba need not check for wrapping round.
"""

import numpy as np

from torchhydro.layers._kernels import compiled
from torchhydro.layers._kernels.vectors import bits, load, lowest_bit, store

# A knot's position, the step that gives its value, and the coefficients of the cubic that starts at it.
_AT, _SOURCE, _VALUE, _LINEAR, _SQUARE, _CUBIC = range(6)
_WIDTH, _WORD = 8, 32
_RAMP = np.arange(float(_WIDTH))


@compiled(inner=True)
def _find_extrema(x: np.ndarray, extrema: np.ndarray) -> tuple[int, float]:
    """Fill in their positions. Return their number, and 1 or -1 as the first is a maximum or a minimum."""
    if len(x) < 3:
        return 0, 0.0
    # Without a plateau, the extrema are the set bits of a word that marks each change between rising and falling.
    count, level_steps, inner = 0, 0, len(x) - 2
    for start in range(0, inner if inner >= _WORD else 0, _WORD):
        at = min(start, inner - _WORD)  # the last word overlaps the one before
        before, here, after = load(x, at, _WORD), load(x, at + 1, _WORD), load(x, at + 2, _WORD)
        level_steps |= bits(here == after)
        turns = (bits(here > before) ^ bits(after > here)) >> (start - at)
        while turns:
            extrema[np.uint64(count)] = start + 1 + lowest_bit(turns)
            count, turns = count + 1, turns & (turns - 1)
    if inner >= _WORD and level_steps == 0 and x[0] != x[1]:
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


@compiled(inner=True)
def _mirror(x: np.ndarray, extrema: np.ndarray, side: float, end: int) -> tuple[int, int]:
    """The rank of the first extremum to mirror, and the mirror's position. `extrema` are in order from `end`."""
    if side * (x[end] - x[extrema[1]]) <= 0:
        return -1, end
    if 2 * abs(extrema[0] - end) > abs(extrema[min(len(extrema), 5) - 2] - end):
        return 0, end
    return 1, extrema[0]


@compiled(inner=True)
def _place_knots(x: np.ndarray, extrema: np.ndarray, side: float, parity: int, knots: np.ndarray) -> int:
    count, last, placed = len(extrema), len(x) - 1, 0
    first, axis = _mirror(x, extrema, side, 0)
    nearest = first + (parity - first) % 2
    for rank in (nearest + 2, nearest):
        if rank < count:
            source = extrema[rank] if rank >= 0 else 0
            knots[placed, _AT], knots[placed, _SOURCE], knots[placed, _VALUE] = 2 * axis - source, source, x[source]
            placed += 1
    for source in extrema[parity::2]:
        knots[placed, _AT], knots[placed, _SOURCE], knots[placed, _VALUE] = source, source, x[np.uint64(source)]
        placed += 1
    first, axis = _mirror(x, extrema[::-1], side if count % 2 else -side, last)
    nearest = first + (count - 1 - parity - first) % 2
    for rank in (nearest, nearest + 2):
        if rank < count:
            source = extrema[count - 1 - rank] if rank >= 0 else last
            knots[placed, _AT], knots[placed, _SOURCE], knots[placed, _VALUE] = 2 * axis - source, source, x[source]
            placed += 1
    return placed


@compiled(reorder=True, inner=True)
def _equation(before: float, after: float, i: int, last: int) -> tuple[float, float, float]:
    """Inner knot i's row of the tridiagonal system for the curvatures, from the widths on either side."""
    if i == 1 and last > 2:
        return 0.0, (before + after) * (2 + before / after), after - before * before / after
    if i == last - 1 and last > 2:
        return before - after * after / before, (before + after) * (2 + after / before), 0.0
    return before, 2 * (before + after), after


@compiled(inner=True)
def _end_ratios(knots: np.ndarray) -> tuple[float, float]:
    """The width of each end piece over that of its neighbour."""
    head = (knots[1, _AT] - knots[0, _AT]) / (knots[2, _AT] - knots[1, _AT])
    return head, (knots[-1, _AT] - knots[-2, _AT]) / (knots[-2, _AT] - knots[-3, _AT])


@compiled(reorder=True, inner=True)
def _fit_spline(knots: np.ndarray) -> None:
    """Give each knot the cubic that runs to the next: not-a-knot, or natural if there are three."""
    last = len(knots) - 1
    after = knots[1, _AT] - knots[0, _AT]
    slope = knots[0, _LINEAR] = (knots[1, _VALUE] - knots[0, _VALUE]) / after
    # Each pivot is a ratio of leading minors. They need no division, so no knot waits for the one before it.
    minor, coupling, right = 1.0, 0.0, 0.0
    for i in range(1, last):
        before, after = after, knots[i + 1, _AT] - knots[i, _AT]
        onward = (knots[i + 1, _VALUE] - knots[i, _VALUE]) / after
        lower, diagonal, above = _equation(before, after, i, last)
        earlier, minor, coupling = minor, diagonal * minor - lower * coupling, above * minor
        pivot = earlier / minor
        right = (3 * (onward - slope) - lower * right) * pivot
        knots[i, _LINEAR], knots[i, _SQUARE], knots[i, _CUBIC] = onward, right, above * pivot  # for now
        slope = onward
        if minor > 1e200:
            minor, coupling = 1.0, coupling / minor
    for back in range(last - 2):
        j = np.uint64(last - 2 - back)
        right = knots[j, _SQUARE] = knots[j, _SQUARE] - knots[j, _CUBIC] * right
    knots[0, _SQUARE] = knots[last, _SQUARE] = 0.0
    if last > 2:
        head, tail = _end_ratios(knots)
        knots[0, _SQUARE] = (1 + head) * knots[1, _SQUARE] - head * knots[2, _SQUARE]
        knots[last, _SQUARE] = (1 + tail) * knots[last - 1, _SQUARE] - tail * knots[last - 2, _SQUARE]
    for i in range(last):
        width, here, there = knots[i + 1, _AT] - knots[i, _AT], knots[i, _SQUARE], knots[i + 1, _SQUARE]
        knots[i, _LINEAR] -= width * (2 * here + there) * (1 / 3)
        knots[i, _CUBIC] = (there - here) / (3 * width)


@compiled(fuse=True, inner=True)
def _draw_spline(knots: np.ndarray, ends: np.ndarray, steps: int, out: np.ndarray) -> None:
    """Write a vector of steps at a time. What runs past the end of a piece is overwritten by the next piece."""
    for i in range(len(knots) - 2):
        ends[i] = int(knots[i + 1, _AT])
    ends[len(knots) - 2] = steps
    piece, t = np.uint64(0), 0
    while ends[piece] <= 0:
        piece += np.uint64(1)
    while t < steps:
        offset = load(_RAMP, 0, _WIDTH) + (t - knots[piece, _AT])
        curve = knots[piece, _SQUARE] + offset * knots[piece, _CUBIC]
        store(out, t, knots[piece, _VALUE] + offset * (knots[piece, _LINEAR] + offset * curve))
        t, piece = min(t + _WIDTH, ends[piece]), piece + np.uint64(t + _WIDTH >= ends[piece])


@compiled(reorder=True, inner=True)
def _subtract_mean(x: np.ndarray, upper: np.ndarray, lower: np.ndarray, settled: float) -> bool:
    """Take the envelopes' mean from x. Return whether that took less than the `settled` share of the energy."""
    taken = energy = 0.0
    for t in range(len(x)):
        mean = 0.5 * (upper[t] + lower[t])
        taken += mean * mean
        energy += x[t] * x[t]
        x[t] -= mean
    return taken < settled * energy


@compiled(inner=True)
def _crossings(x: np.ndarray) -> int:
    count = int(x[0] == 0)
    for t in range(len(x) - 1):
        count += ((x[t] < 0) & (x[t + 1] >= 0)) | ((x[t] > 0) & (x[t + 1] <= 0))
    return count


@compiled(inner=True)
def _strays(x: np.ndarray, centre: float, distance: float) -> bool:
    """Whether any value is NaN or further than this from the centre."""
    near = 0
    for t in range(len(x)):
        near += abs(x[t] - centre) <= distance
    return near < len(x)


@compiled(reorder=True, inner=True)
def _length(x: np.ndarray) -> float:
    energy = 0.0
    for t in range(len(x)):
        energy += x[t] * x[t]
    return np.sqrt(energy)


@compiled(inner=True, allocates=True)
def _add_modes(
    rest: np.ndarray, out: np.ndarray, sifts: int, settled: float, flat: float, record: bool
) -> list[tuple[int, np.ndarray]]:
    """Sift the modes out of `rest` and add them to `out`. If asked, return each envelope's mode number and knots."""
    modes, steps = out.shape
    mode, envelopes, knots = np.empty(steps), np.empty((2, steps + _WIDTH)), np.empty((steps // 2 + 5, 6))
    extrema, ends = np.empty(steps, np.int64), np.empty(len(knots), np.int64)
    trail = [(0, knots) for _ in range(0)]  # an empty list whose type numba can tell
    if _strays(rest, 0.0, 1e150):  # NaN would break the order of the extrema, on which the indexing relies
        out.fill(np.nan)
        return trail
    floor = flat * _length(rest)
    for number in range(modes):
        count, side = _find_extrema(rest, extrema)
        if count <= 2 or not _strays(rest, rest[0], floor):
            break
        for t in range(steps):
            mode[t] = rest[t]
        done, sift, recorded = False, 0, len(trail)
        while count > 2 and not done:
            straddles_zero = True
            for parity in range(2):
                placed = _place_knots(mode, extrema[:count], side, parity, knots)
                for i in range(placed):
                    straddles_zero &= knots[i, _VALUE] * side * (1 - 2 * parity) >= 0
                _fit_spline(knots[:placed])
                _draw_spline(knots[:placed], ends, steps, envelopes[parity])
                if record:
                    trail.append((number, knots[:placed, :_VALUE].copy()))
            calm = _subtract_mean(mode, envelopes[0], envelopes[1], settled)
            count, side = _find_extrema(mode, extrema)
            sift += 1
            done = sift == sifts or (calm and straddles_zero and abs(count - _crossings(mode)) < 2)
        if count <= 2 and (not done or number == modes - 1):
            return trail[:recorded]
        for t in range(steps):
            out[number, t] += mode[t]
            rest[t] -= mode[t]
    return trail


def mean_modes(noisy: np.ndarray, modes: int, *settings: float) -> np.ndarray:
    """`(rows, trial, time)` to `(rows, mode, time)`."""
    return _mode_sums(noisy, modes, *settings) / noisy.shape[1]


@compiled()
def _mode_sums(noisy: np.ndarray, modes: int, sifts: int, settled: float, flat: float) -> np.ndarray:
    rows, trials, steps = noisy.shape
    out = np.zeros((rows, modes, steps))
    for row in range(rows):
        for trial in range(trials):
            _add_modes(noisy[row, trial].copy(), out[row], sifts, settled, flat, np.bool_(False))
    return out


@compiled(inner=True, allocates=True)
def _pull_back_envelope(knots: np.ndarray, by_after: np.ndarray, by_before: np.ndarray) -> None:
    """The transpose of subtracting half a spline, which is linear in its knots' values."""
    last = len(knots) - 1
    by, widths, pivots = np.zeros((last + 1, 6)), np.empty(last), np.ones(last)
    piece = 0
    for t in range(len(by_after)):
        while piece < last - 1 and knots[piece + 1, _AT] <= t:
            piece += 1
        term = -0.5 * by_after[t]
        for column in range(_VALUE, _CUBIC + 1):
            by[piece, column] += term
            term *= t - knots[piece, _AT]
    for i in range(last):
        width = widths[i] = knots[i + 1, _AT] - knots[i, _AT]
        by[i, _SQUARE] -= (2 * width * by[i, _LINEAR] + by[i, _CUBIC] / width) / 3
        by[i + 1, _SQUARE] -= (width * by[i, _LINEAR] - by[i, _CUBIC] / width) / 3
    if last > 2:
        head, tail = _end_ratios(knots)
        by[1, _SQUARE] += (1 + head) * by[0, _SQUARE]
        by[2, _SQUARE] -= head * by[0, _SQUARE]
        by[last - 1, _SQUARE] += (1 + tail) * by[last, _SQUARE]
        by[last - 2, _SQUARE] -= tail * by[last, _SQUARE]
    by[0, _SQUARE] = by[last, _SQUARE] = upper = carried = 0.0
    for i in range(1, last):
        lower, diagonal, above = _equation(widths[i - 1], widths[i], i, last)
        by[i, _SQUARE] -= upper * by[i - 1, _SQUARE]
        pivots[i] = diagonal - lower * upper
        upper = above / pivots[i]
    for i in range(last - 1, 0, -1):
        by[i, _SQUARE] = (by[i, _SQUARE] - carried) / pivots[i]
        carried = _equation(widths[i - 1], widths[i], i, last)[0] * by[i, _SQUARE]
    for i in range(last):
        by_rise = (by[i, _LINEAR] + 3 * (by[i, _SQUARE] - by[i + 1, _SQUARE])) / widths[i]
        by_before[int(knots[i, _SOURCE])] += by[i, _VALUE] - by_rise
        by_before[int(knots[i + 1, _SOURCE])] += by_rise


@compiled()
def gradient_rows(
    noisy: np.ndarray, by_modes: np.ndarray, by_noisy: np.ndarray, sifts: int, settled: float, flat: float
) -> None:
    """Add to `by_noisy` the derivative of the loss by each trial: its sifts again, then their transposes."""
    rows, trials, steps = noisy.shape
    for row in range(rows):
        for trial in range(trials):
            unused = np.zeros(by_modes.shape[1:])
            trail = _add_modes(noisy[row, trial].copy(), unused, sifts, settled, flat, np.bool_(True))
            by_rest, by_mode = by_noisy[row, trial], np.empty(steps)
            while len(trail):
                number = trail[-1][0]
                for t in range(steps):
                    by_mode[t] = by_modes[row, number, t] / trials - by_rest[t]
                while len(trail) and trail[-1][0] == number:
                    by_after = by_mode.copy()
                    for _ in range(2):
                        _pull_back_envelope(trail.pop()[1], by_after, by_mode)
                for t in range(steps):
                    by_rest[t] += by_mode[t]
