"""SSA and its gradient from the leading eigenvectors alone, for four windows at once, one in each lane of a vector.

The steps are the textbook ones: Householder reduction, bisection, Newton, and a twisted factorisation for each vector.
They cannot separate equal eigenvalues, so a window that has any is left for `torch.linalg.eigh`.

Components come in blocks of four, so a block's vector has 16 lanes: component by window. A symmetric matrix is its
lower triangle. No lane's arithmetic depends on another's values, so a window rounds alike in any batch.
"""

import numpy as np

from torchhydro.layers._kernels import compiled
from torchhydro.layers._kernels.vectors import (
    COUNT_FROM,
    Vector,
    as_vectors,
    bits,
    count_opposite,
    fold,
    fold_onto,
    load,
    magnitude,
    repeat,
    root,
    where,
)

WINDOWS, BLOCK = 4, 4
_WIDE = WINDOWS * BLOCK
# As shares of the sum of the eigenvalues.
_LEAST_GAP = 1e-12
_MOST_RESIDUAL = 1e-14
# A gap of this times an eigenvalue's root lets rounding in the vectors move the output by 1e-12 of its size.
_NEAR = 1e-4
# Elimination without pivoting multiplies rounding errors by about this.
_MOST_GROWTH = 1e7
# A minor may shrink by 1e-13 a step, so it starts large and is scaled back up every so many steps.
_LARGE, _STEPS_TO_UNDERFLOW = 1e150, 30


@compiled(fuse=True, inner=True)
def _dot(a: Vector, b: Vector, length: int) -> Vector:
    whole, parts = length - length % BLOCK, repeat(0.0, _WIDE)
    for t in range(0, whole, BLOCK):
        parts += load(a, WINDOWS * t, _WIDE) * load(b, WINDOWS * t, _WIDE)
    total = fold(parts, WINDOWS)
    for t in range(whole, length):
        total += a[t] * b[t]
    return total


@compiled(fuse=True, inner=True)
def _lag_products(a: Vector, b: Vector, matrix: Vector) -> None:
    """A B^T + B A^T, for the trajectory matrices of two signals."""
    window = len(matrix)
    columns = len(a) - window + 1
    new_a, new_b = a[columns:], b[columns:]
    for i in range(window):
        one = _dot(a[i:], b, columns)
        matrix[i, 0] = one + (one if a is b else _dot(b[i:], a, columns))
    for i in range(window - 1):
        above, row, a_out, b_out, a_in, b_in = matrix[i], matrix[i + 1, 1:], a[i], b[i], new_a[i], new_b[i]
        for j in range(i + 1):
            row[j] = above[j] + (a_in * new_b[j] + b_in * new_a[j] - a_out * b[j] - b_out * a[j])


@compiled(fuse=True, inner=True)
def _update_and_multiply(matrix: Vector, size: int, v: Vector, w: Vector, mirror: Vector, product: Vector) -> None:
    """Take v w^T + w v^T from the matrix, and multiply it by the mirror, in one pass of two rows at a time."""
    for i in range(0, size, 2):
        upper, lower = matrix[i], matrix[i + 1]
        v0, w0, m0, v1, w1, m1 = v[i], w[i], mirror[i], v[i + 1], w[i + 1], mirror[i + 1]
        a = upper[i] = upper[i] - v0 * w0 - w0 * v0
        b = lower[i] = lower[i] - v1 * w0 - w1 * v0
        c = lower[i + 1] = lower[i + 1] - v1 * w1 - w1 * v1
        total0, total1 = a * m0 + b * m1, b * m0 + c * m1
        for j in range(i):
            vj, wj, mj = v[j], w[j], mirror[j]
            a, b = upper[j] - v0 * wj - w0 * vj, lower[j] - v1 * wj - w1 * vj
            upper[j], lower[j], product[j] = a, b, product[j] + a * m0 + b * m1
            total0 += a * mj
            total1 += b * mj
        product[i], product[i + 1] = total0, total1


@compiled(fuse=True, inner=True)
def _tridiagonalise(room: Vector, diagonal: Vector, beside: Vector, spare: Vector) -> None:
    """Clear the rows from the last up, by reflections I - m m^T. `beside[k]` joins rows k - 1 and k.

    `room` is the matrix and one more row. Row k's mirror m takes the place of the row below, which is done with.
    """
    matrix, mirrors, v, w, product = room[:-1], room[1:], spare[0], spare[1], spare[2]
    for j in range(len(matrix)):
        v[j] = w[j] = 0.0
    for k in range(len(matrix) - 1, 0, -1):
        mirror, row, vk, wk = mirrors[k], matrix[k], v[k], w[k]
        diagonal[k] = row[k] - 2 * vk * wk
        for j in range(k):
            mirror[j] = row[j] - vk * w[j] - wk * v[j]
        mirror[k] = 0.0
        norm = root(_dot(mirror, mirror, k))
        beside[k] = where(mirror[k - 1] > 0, 0 - norm, norm)
        mirror[k - 1] -= beside[k]
        scale = where(norm > 1e-100, 1 / root(norm * magnitude(mirror[k - 1])), 0.0)
        for j in range(k):
            mirror[j] *= scale
        _update_and_multiply(matrix, k, v, w, mirror, product)
        half = _dot(product, mirror, k) / 2
        for j in range(k):
            v[j], w[j] = mirror[j], product[j] - half * mirror[j]
    diagonal[0], mirrors[0, 0] = matrix[0, 0] - 2 * v[0] * w[0], 0.0


@compiled(fuse=True, inner=True)
def _count_above(diagonal: Vector, squares: Vector, value: Vector) -> Vector:
    """How many eigenvalues exceed the value: the changes of sign among the leading minors of value - T."""
    minor, earlier, count = repeat(_LARGE, _WIDE), repeat(0.0, _WIDE), repeat(COUNT_FROM, _WIDE)
    for start in range(0, len(diagonal), _STEPS_TO_UNDERFLOW):
        here, joins = diagonal[start : start + _STEPS_TO_UNDERFLOW], squares[start:]
        for k in range(len(here)):
            minor, earlier = (value - here[k]) * minor - joins[k] * earlier, minor
            count = count_opposite(count, minor, earlier)
        scale = 1 / (magnitude(minor) + magnitude(earlier))
        minor, earlier = minor * scale * _LARGE, earlier * scale * _LARGE
    return count - COUNT_FROM


@compiled(fuse=True, inner=True)
def _newton_step(diagonal: Vector, squares: Vector, value: Vector) -> Vector:
    """The determinant of value - T over its derivative."""
    minor, earlier, slope, earlier_slope = repeat(_LARGE, _WIDE), repeat(0.0, _WIDE), 0.0, 0.0
    for start in range(0, len(diagonal), _STEPS_TO_UNDERFLOW):
        here, joins = diagonal[start : start + _STEPS_TO_UNDERFLOW], squares[start:]
        for k in range(len(here)):
            slope, earlier_slope = (value - here[k]) * slope + (minor - joins[k] * earlier_slope), slope
            minor, earlier = (value - here[k]) * minor - joins[k] * earlier, minor
        scale = 1 / (magnitude(minor) + magnitude(earlier))
        minor, earlier = minor * scale * _LARGE, earlier * scale * _LARGE
        slope, earlier_slope = slope * scale * _LARGE, earlier_slope * scale * _LARGE
    return minor / slope


@compiled(fuse=True, inner=True)
def _eigenvalue(diagonal: Vector, squares: Vector, rank: Vector) -> Vector:
    """The eigenvalue that has `rank` others above it: six digits by bisecting its logarithm, the rest by Newton."""
    value, factor = repeat(2.0**-44, _WIDE), 2.0**22
    for _ in range(24):
        value *= where(_count_above(diagonal, squares, value * factor) > rank, factor, 1.0)
        factor = np.sqrt(factor)
    value *= factor
    for _ in range(3):
        value -= _newton_step(diagonal, squares, value)
    return value


@compiled(fuse=True, inner=True)
def _factorise(diagonal: Vector, squares: Vector, value: Vector, down: Vector, up: Vector) -> tuple[Vector, Vector]:
    """Eliminate T - value from both ends, as far as the row that the others most nearly make up: the twist.

    `down` and `up` get one over each pivot, and zero from the twist on. Returns the twist and its own pivot's size.
    """
    last = len(diagonal) - 1
    above = below = 0.0
    for k in range(last + 1):
        above = down[k] = 1 / (diagonal[k] - value - squares[k] * above)
        below = up[last - k] = 1 / (diagonal[last - k] - value - squares[last - k + 1] * below)
    twist, least, above, up[last + 1] = repeat(0.0, _WIDE), repeat(np.inf, _WIDE), 0.0, 0.0
    for k in range(last + 1):
        pivot = magnitude(diagonal[k] - value - squares[k] * above - squares[k + 1] * up[k + 1])
        twist, least, above = where(pivot < least, k, twist), where(pivot < least, pivot, least), down[k]
    for k in range(last + 1):
        down[k], up[k] = where(twist > k, down[k], 0.0), where(twist < k, up[k], 0.0)
    return twist, least


@compiled(fuse=True, inner=True)
def _solve(beside: Vector, down: Vector, up: Vector, right: Vector, out: Vector) -> None:
    """Solve (T - value) out = right, without the twist's row and with zero at the twist. This spoils `right`."""
    last = len(out) - 1
    carried = 0.0
    for k in range(last + 1):
        carried = out[k] = (right[k] - beside[k] * carried) * down[k]
    above = below = 0.0
    for k in range(last, -1, -1):
        above = out[k] = out[k] - beside[k + 1] * down[k] * above
        below = right[k] = (right[k] - beside[k + 1] * below) * up[k]
    carried = 0.0
    for k in range(last + 1):
        carried = right[k] - beside[k] * up[k] * carried
        out[k] += carried


@compiled(fuse=True, inner=True)
def _eigenvector(beside: Vector, down: Vector, up: Vector, twist: Vector, vector: Vector) -> Vector:
    """Fill in the eigenvector that is one at the twist, and return its length."""
    entry = energy = 0.0
    for k in range(len(vector) - 1, -1, -1):
        entry = vector[k] = where(twist == k, 1.0, 0.0) - beside[k + 1] * down[k] * entry
    for k in range(len(vector)):
        entry = vector[k] = vector[k] - beside[k] * up[k] * entry
        energy += entry * entry
    return root(energy)


@compiled(fuse=True, inner=True)
def _remove(block: Vector, direction: Vector, weight: Vector) -> None:
    """Take from each vector of a block `weight` times its part along a direction."""
    along = 0.0
    for j in range(len(block)):
        along += block[j] * direction[j]
    along *= weight
    for j in range(len(block)):
        block[j] -= along * direction[j]


@compiled(fuse=True, inner=True)
def _single_out(blocks: Vector, rank: int, out: Vector) -> None:
    """Copy out one component."""
    block = blocks[rank // BLOCK]
    for j in range(len(block)):
        out[j] = load(block, _WIDE * j + rank % BLOCK * WINDOWS, WINDOWS)


@compiled(fuse=True, inner=True)
def _orthonormalise(blocks: Vector, ranks: Vector, values: Vector, spare: Vector) -> None:
    """Only vectors of near eigenvalues lean on each other by more than rounding."""
    for rank in range(BLOCK * len(blocks)):
        value = load(values, rank * WINDOWS, WINDOWS)
        for b in range(rank // BLOCK, len(blocks)):
            near = (ranks[b] > rank) & (value - values[b] < _NEAR * root(value))
            if bits(near):
                _single_out(blocks, rank, spare)
                energy = _dot(spare, spare, len(spare))
                _remove(blocks[b], spare, where(near & (energy > 0), 1 / energy, 0.0))
    for b in range(len(blocks)):
        block, squared = blocks[b], repeat(0.0, _WIDE)
        for k in range(len(block)):
            squared += block[k] * block[k]
        scale = where(squared > 0, 1 / root(squared), 0.0)
        for k in range(len(block)):
            block[k] *= scale


@compiled(fuse=True, inner=True)
def _reflect(block: Vector, mirrors: Vector, back: bool) -> None:
    """Into the tridiagonal basis, or back. Two mirrors at a time, which halves the writing."""
    pairs = len(block) // 2
    for pair in range(pairs):
        k = len(block) - 1 - 2 * (pairs - 1 - pair if back else pair)
        first, second = (mirrors[k - 1], mirrors[k]) if back else (mirrors[k], mirrors[k - 1])
        along_first = along_second = overlap = 0.0
        for j in range(k):
            along_first += block[j] * first[j]
            along_second += block[j] * second[j]
            overlap += first[j] * second[j]
        along_second -= overlap * along_first
        for j in range(k):
            block[j] = block[j] - along_first * first[j] - along_second * second[j]


@compiled(fuse=True, inner=True)
def _add_outer(matrix: Vector, a: Vector, b: Vector, chosen: Vector) -> None:
    """Add a b^T for the chosen components of two blocks."""
    for i in range(0, len(matrix), 2):
        below = min(i + 1, len(matrix) - 1)
        upper, lower, first, second = matrix[i], matrix[below], where(chosen, a[i], 0.0), where(chosen, a[below], 0.0)
        for j in range(i + 1):
            upper[j], lower[j] = fold_onto(upper[j], first, b[j]), fold_onto(lower[j], second, b[j])
        if below > i:
            lower[below] = fold_onto(lower[below], second, b[below])


@compiled(fuse=True, inner=True)
def _add_product(out: Vector, matrix: Vector, block: Vector, chosen: Vector) -> None:
    """Add the matrix times the chosen components of a block."""
    for i in range(len(matrix)):
        row, factor, total = matrix[i], where(chosen, block[i], 0.0), matrix[i, i] * block[i]
        for j in range(i):
            total += row[j] * block[j]
            out[j] += row[j] * factor
        out[i] += where(chosen, total, 0.0)


@compiled(fuse=True, inner=True)
def _add_antidiagonals(out: Vector, matrix: Vector, x: Vector) -> None:
    """Add the antidiagonal sums of the matrix times the trajectory matrix of x, without forming either.

    Two steps that lie `lag` apart are joined by a running sum along that diagonal of the matrix.
    """
    window = len(matrix)
    columns = len(x) - window + 1
    for lag in range(window):
        later, later_out, rows, weight, share = x[lag:], out[lag:], matrix[lag:], 0.0, 1.0 if lag else 0.5
        for t in range(len(rows)):
            weight += share * rows[t, t]
            out[t] += weight * later[t]
            later_out[t] += weight * x[t]
        for t in range(np.uint64(len(rows)), np.uint64(columns)):
            out[t] += weight * later[t]
            later_out[t] += weight * x[t]
        for i in range(len(rows) - 1):
            weight, late = weight - share * rows[i, i], np.uint64(columns + i)
            out[late] += weight * later[late]
            later_out[late] += weight * x[late]


@compiled(inner=True)
def _clear(matrix: Vector) -> None:
    for i in range(len(matrix)):
        for j in range(i + 1):
            matrix[i, j] = 0.0


@compiled(fuse=True, inner=True)
def _variation(x: Vector, copies: np.ndarray) -> Vector:
    """The sum of squares of the trajectory matrix about its mean."""
    total, count, squares = 0.0, 0.0, 0.0
    for t in range(len(x)):
        total, count = total + copies[t] * x[t], count + copies[t]
    mean = total / count
    for t in range(len(x)):
        squares += copies[t] * (x[t] - mean) * (x[t] - mean)
    return squares


@compiled(inner=True, allocates=True)
def _room(window: int) -> Vector:
    """A matrix and one more row. Rows of an odd length do not compete for the same places in the cache."""
    return as_vectors(np.zeros((window + 1, (window + 1) | 1, WINDOWS)), WINDOWS)


@compiled(fuse=True, inner=True, allocates=True)
def _leading(x: Vector, copies: np.ndarray, group_of: np.ndarray, share: float, room: Vector) -> tuple:
    """Scale x so that the eigenvalues sum to one, and find the leading ones and their vectors in the tridiagonal basis.

    Returns the tridiagonal matrix; the blocks' values, vectors and groups; and each window's number of faults.
    """
    window, count = len(room) - 1, -(-len(group_of) // BLOCK)
    lines = as_vectors(np.zeros((6, window + 1, WINDOWS)), WINDOWS)
    diagonal, beside, squares, spare = lines[0, :window], lines[1], lines[2], lines[3:]
    pivots = as_vectors(np.zeros((2, window + 1, _WIDE)), _WIDE)
    blocks = as_vectors(np.zeros((count, window, _WIDE)), _WIDE)
    table = np.zeros((3, count, _WIDE))
    ranks, values, homes = as_vectors(table, _WIDE)[0], as_vectors(table, _WIDE)[1], as_vectors(table, _WIDE)[2]

    trace = repeat(0.0, WINDOWS)
    for t in range(len(x)):
        trace += 2 * copies[t] * x[t] * x[t]
    faults, scale = where((trace > 1e-200) & (trace < 1e200), 0.0, 1.0), 1 / root(trace)
    for t in range(len(x)):
        x[t] *= scale
    _lag_products(x, x, room[:-1])
    _tridiagonalise(room, diagonal, beside, spare)
    for k in range(1, window):
        squares[k] = beside[k] * beside[k] + 1e-40

    lost, allowed_loss = 1 + faults, 2 * (1 - share) * _variation(x, copies) - (0 if share else np.inf)
    for b in range(count):
        for lane in range(_WIDE):
            table[0, b, lane] = BLOCK * b + lane // WINDOWS
        rank = ranks[b]
        value = values[b] = _eigenvalue(diagonal, squares, rank)
        home, needed = repeat(-1.0, _WIDE), rank < 0
        for number in range(BLOCK * b, min(BLOCK * (b + 1), len(group_of))):
            here = (rank == number) & (lost > allowed_loss)
            home, needed = where(here, group_of[number], home), needed ^ here
            lost -= fold(where(here, value, 0.0), WINDOWS)
        homes[b] = home
        twist, pivot = _factorise(diagonal, squares, value, pivots[0], pivots[1])
        length = _eigenvector(beside, pivots[0], pivots[1], twist, blocks[b])
        apart = _count_above(diagonal, squares, value - _LEAST_GAP) == rank + 1
        good = apart & (pivot < _MOST_RESIDUAL * length) & (length < np.inf)
        faults += fold(where(needed, where(good, 0.0, 1.0), 0.0), WINDOWS)
        for k in range(window):
            blocks[b, k] = where(needed, blocks[b, k], 0.0)
        if share and not bits(lost > allowed_loss):
            count = b + 1
            break
    if share:  # it needs more components than were sought, or none
        faults += where(lost > allowed_loss, 1.0, 0.0) + where(allowed_loss >= 1, 1.0, 0.0)
    _orthonormalise(blocks[:count], ranks, values, spare[0, :window])
    return (diagonal, beside, squares), values, blocks[:count], homes, faults


@compiled(inner=True)
def _project(matrix: Vector, blocks: Vector, homes: Vector, group: int) -> None:
    """Fill the matrix with the projection on a group's eigenvectors."""
    _clear(matrix)
    for b in range(len(blocks)):
        if bits(homes[b] == group):
            _add_outer(matrix, blocks[b], blocks[b], homes[b] == group)


@compiled(fuse=True)
def _sum_rows(
    signals: np.ndarray,
    sums: np.ndarray,
    faults: np.ndarray,
    copies: np.ndarray,
    group_of: np.ndarray,
    share: float,
    window: int,
) -> None:
    """Add each group's antidiagonal sums to `sums`. Every array's last axis is the four windows."""
    room = _room(window)
    matrix, mirrors = room[:-1], room[1:]
    scaled = as_vectors(np.zeros((1, signals.shape[1], WINDOWS)), WINDOWS)[0]
    for pack in range(len(signals)):
        x, out = as_vectors(signals, WINDOWS)[pack], as_vectors(sums, WINDOWS)[pack]
        for t in range(len(x)):
            scaled[t] = x[t]
        _, _, blocks, homes, found = _leading(scaled, copies, group_of, share, room)
        as_vectors(faults, WINDOWS)[pack] = found
        for b in range(len(blocks)):
            _reflect(blocks[b], mirrors, np.bool_(True))
        for group in range(len(out)):
            _project(matrix, blocks, homes, group)
            _add_antidiagonals(out[group], matrix, x)


@compiled(inner=True)
def _leave_own_group(turns: Vector, blocks: Vector, homes: Vector, spare: Vector) -> None:
    """Take from each component's turn its part within the component's group, which changes no output."""
    for rank in range(BLOCK * len(blocks)):
        _single_out(blocks, rank, spare)
        home = load(homes, rank * WINDOWS, WINDOWS)
        for b in range(len(blocks)):
            if bits(homes[b] == home):
                _remove(turns[b], spare, where(homes[b] == home, 1.0, 0.0))


@compiled(fuse=True)
def _gradient_rows(
    signals: np.ndarray,
    by_sums: np.ndarray,
    by_signals: np.ndarray,
    faults: np.ndarray,
    copies: np.ndarray,
    group_of: np.ndarray,
    share: float,
    window: int,
) -> None:
    """The chain rule through `_sum_rows`, by first-order perturbation theory. This spoils `signals`.

    The loss pulls on each eigenvector u. Its turn y solves (value - C) y = pull outside u's group, which in the
    tridiagonal basis needs no other eigenvector. The derivative by the covariance C is then the sum of y u^T.
    """
    room = _room(window)
    matrix, mirrors = _room(window)[:-1], room[1:]
    spare = as_vectors(np.zeros((1, window, WINDOWS)), WINDOWS)[0]
    lines = as_vectors(np.zeros((3, window + 1, _WIDE)), _WIDE)
    down, up, right = lines[0], lines[1], lines[2]
    for pack in range(len(signals)):
        x, by_x = as_vectors(signals, WINDOWS)[pack], as_vectors(by_signals, WINDOWS)[pack]
        by_groups = as_vectors(by_sums, WINDOWS)[pack]
        tridiagonal, values, blocks, homes, found = _leading(x, copies, group_of, share, room)
        diagonal, beside, squares = tridiagonal
        vectors = as_vectors(np.zeros((len(blocks), window, _WIDE)), _WIDE)
        turns = as_vectors(np.zeros((len(blocks), window, _WIDE)), _WIDE)
        for b in range(len(blocks)):
            for k in range(window):
                vectors[b, k] = blocks[b, k]
            _reflect(vectors[b], mirrors, np.bool_(True))
        for group in range(len(by_groups)):
            _project(matrix, vectors, homes, group)
            _add_antidiagonals(by_x, matrix, by_groups[group])
            _lag_products(by_groups[group], x, matrix)
            for b in range(len(blocks)):
                if bits(homes[b] == group):
                    _add_product(turns[b], matrix, vectors[b], homes[b] == group)
        for b in range(len(blocks)):
            _reflect(turns[b], mirrors, np.bool_(False))
        _leave_own_group(turns, blocks, homes, spare)
        for b in range(len(blocks)):
            _factorise(diagonal, squares, values[b], down, up)
            growth = repeat(0.0, _WIDE)
            for k in range(window):
                right[k] = -2 * turns[b, k]  # as the matrix is twice the covariance
                growth += magnitude(beside[k + 1] * down[k]) + magnitude(beside[k] * up[k])
            _solve(beside, down, up, right, turns[b])
            used = homes[b] >= 0
            found += fold(where(used, where(growth < _MOST_GROWTH, 0.0, 1.0), 0.0), WINDOWS)
            for k in range(window):
                turns[b, k] = where(used, turns[b, k], 0.0)
        _leave_own_group(turns, blocks, homes, spare)
        _clear(matrix)
        for b in range(len(blocks)):
            _reflect(turns[b], mirrors, np.bool_(True))
            _add_outer(matrix, turns[b], vectors[b], homes[b] >= 0)
            _add_outer(matrix, vectors[b], turns[b], homes[b] >= 0)
        _add_antidiagonals(by_x, matrix, x)
        as_vectors(faults, WINDOWS)[pack] = found


def _packed(rows: np.ndarray) -> np.ndarray:
    """`(rows, ...)` to `(packs, ..., 4)`. The last row fills the last pack."""
    chosen = np.minimum(np.arange(-(-len(rows) // WINDOWS) * WINDOWS), len(rows) - 1)
    return np.ascontiguousarray(np.moveaxis(rows[chosen.reshape(-1, WINDOWS)], 1, -1))


def _unpacked(packs: np.ndarray, rows: int) -> np.ndarray:
    return np.moveaxis(packs, -1, 1).reshape(-1, *packs.shape[1:-1])[:rows]


def _copies(steps: int, window: int) -> np.ndarray:
    """How often each step is in the trajectory matrix."""
    return np.minimum(np.minimum(np.arange(1.0, steps + 1), np.arange(steps, 0, -1)), window)


def components_of(
    x: np.ndarray, groups: int, window: int, group_of: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """`(rows, group, time)`, and which rows were solved.

    `group_of` gives each leading component's group, or -1. A `share` above zero may use fewer of them.
    """
    signals, copies = _packed(x), _copies(x.shape[1], window)
    sums, faults = np.zeros((len(signals), groups, *signals.shape[1:])), np.zeros((len(signals), WINDOWS))
    _sum_rows(signals, sums, faults, copies, group_of, share, window)
    parts, dry = _unpacked(sums, len(x)) / copies, ~x.any(1)
    parts[dry] = 0
    return parts, dry | (_unpacked(faults, len(x)) == 0)


def gradient_of(
    x: np.ndarray, by_parts: np.ndarray, window: int, group_of: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of the loss by x, from that by the result of `components_of`; and which rows were solved."""
    signals, copies = _packed(x), _copies(x.shape[1], window)
    by_signals, faults = np.zeros_like(signals), np.zeros((len(signals), WINDOWS))
    _gradient_rows(signals, _packed(by_parts / copies), by_signals, faults, copies, group_of, share, window)
    return _unpacked(by_signals, len(x)), _unpacked(faults, len(x)) == 0
