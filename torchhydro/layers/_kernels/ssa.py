"""SSA from the leading eigenvectors alone, which at these sizes LAPACK finds no faster than it finds them all.

The steps are the textbook ones: Householder reduction, bisection, and a twisted factorisation for each vector. They
cannot separate equal eigenvalues, so a row that has any is left for `torch.linalg.eigh`.
"""

import numpy as np

from torchhydro.layers._kernels import compiled

# As shares of the sum of the eigenvalues.
_LEAST_GAP = 1e-12
_MOST_RESIDUAL = 1e-14


@compiled(inline=True)
def _whole_vectors(length: int) -> int:
    """Loops run on into zero padding, as a part-filled vector register costs more than a full one."""
    return (length + 7) // 8 * 8


@compiled(reorder=True, inline=True)
def _dot(a: np.ndarray, b: np.ndarray, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += a[i] * b[i]
    return total


@compiled(reorder=True, inline=True)
def _add(target: np.ndarray, factor: float, source: np.ndarray, length: int) -> None:
    for i in range(length):
        target[i] += factor * source[i]


@compiled(reorder=True)
def _lag_covariance(x: np.ndarray, matrix: np.ndarray) -> float:
    """Fill the matrix, scaled to a trace of one, and return the scale."""
    window = len(matrix)
    columns = len(x) - window + 1
    entering = x[columns:]
    for j in range(window):
        matrix[0, j] = matrix[j, 0] = _dot(x, x[j:], columns)
    trace = matrix[0, 0]
    for i in range(window - 1):
        above, row, old, new = matrix[i], matrix[i + 1, 1:], x[i], entering[i]
        for j in range(window - 1):
            row[j] = above[j] - old * x[j] + new * entering[j]
        trace += row[i]
    scale = 1 / trace
    for i in range(window):
        for j in range(window):
            matrix[i, j] *= scale
    return trace


@compiled(reorder=True)
def _tridiagonalise(matrix: np.ndarray, mirrors: np.ndarray, diagonal: np.ndarray, beside: np.ndarray) -> None:
    """Clear the rows from the last up, by reflections I - m m^T. `beside[k]` joins rows k - 1 and k."""
    size, padded = matrix.shape
    v, w, product = np.zeros(padded), np.zeros(padded), np.zeros(padded)
    for k in range(size - 1, -1, -1):
        # Each pass over the matrix applies the last reflection, as the update v w^T + w v^T, and prepares the next.
        mirror, length = mirrors[k], _whole_vectors(k)
        diagonal[k] = matrix[k, k] - 2 * v[k] * w[k]
        if k == 0:
            break
        for j in range(k):
            mirror[j] = matrix[k, j] - v[k] * w[j] - w[k] * v[j]
        norm = np.sqrt(_dot(mirror, mirror, length))
        beside[k] = -norm if mirror[k - 1] > 0 else norm
        mirror[k - 1] -= beside[k]
        scale = 1 / np.sqrt(norm * abs(mirror[k - 1])) if norm > 1e-100 else 0.0
        for j in range(length):
            mirror[j] *= scale
        for i in range(k):
            row, vi, wi, total = matrix[i], v[i], w[i], 0.0
            for j in range(length):
                row[j] -= vi * w[j] + wi * v[j]
                total += row[j] * mirror[j]
            product[i] = total
        half = _dot(product, mirror, length) / 2
        for j in range(length):
            v[j], w[j] = mirror[j], product[j] - half * mirror[j]


@compiled()
def _leading_values(diagonal: np.ndarray, beside: np.ndarray, count: int) -> np.ndarray:
    """At least `count` eigenvalues, largest first, bisected side by side."""
    lanes = _whole_vectors(count)
    values, pivots, above = np.zeros(lanes), np.empty(lanes), np.empty(lanes)
    step = 1.0
    for _ in range(56):
        for lane in range(lanes):
            pivots[lane], above[lane] = 1.0, 0.0
        for k in range(len(diagonal)):
            here, square = diagonal[k], beside[k] * beside[k] + 1e-300
            for lane in range(lanes):
                pivots[lane] = (here - (values[lane] + step)) - square / pivots[lane]
                above[lane] += 1.0 if pivots[lane] >= 0 else 0.0
        for lane in range(lanes):
            values[lane] += step if above[lane] > lane else 0.0
        step /= 2
    return values


@compiled()
def _eigenvector(diagonal: np.ndarray, beside: np.ndarray, value: float, vector: np.ndarray) -> bool:
    """Fill in an eigenvector of the tridiagonal matrix, and return whether it is accurate."""
    size = len(diagonal)
    down, up = np.empty(size), np.empty(size)
    down[0], up[-1] = diagonal[0] - value, diagonal[-1] - value
    for k in range(1, size):
        j = size - 1 - k
        down[k] = diagonal[k] - value - beside[k] ** 2 / down[k - 1]
        up[j] = diagonal[j] - value - beside[j + 1] ** 2 / up[j + 1]
    twist, residual = 0, np.inf
    for k in range(size):
        mismatch = abs(down[k] + up[k] - (diagonal[k] - value))
        if mismatch < residual:
            twist, residual = k, mismatch
    vector[twist] = energy = 1.0
    for k in range(twist - 1, -1, -1):
        vector[k] = -beside[k + 1] / down[k] * vector[k + 1]
        energy += vector[k] ** 2
    for k in range(twist + 1, size):
        vector[k] = -beside[k] / up[k] * vector[k - 1]
        energy += vector[k] ** 2
    return energy < np.inf and residual < _MOST_RESIDUAL * np.sqrt(energy)


@compiled(reorder=True)
def _restore(vectors: np.ndarray, mirrors: np.ndarray) -> None:
    """Make the vectors orthonormal, and reflect them back from the tridiagonal basis."""
    count, padded = vectors.shape
    for i in range(count):
        vector = vectors[i]
        for earlier in range(i):
            _add(vector, -_dot(vector, vectors[earlier], padded), vectors[earlier], padded)
        scale = 1 / np.sqrt(_dot(vector, vector, padded))
        for j in range(padded):
            vector[j] *= scale
    for k in range(1, len(mirrors)):
        mirror, length = mirrors[k], _whole_vectors(k)
        for i in range(count):
            _add(vectors[i], -_dot(vectors[i], mirror, length), mirror, length)


@compiled(reorder=True)
def _convolve(signal: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Add to out[t] the sum of taps[k] signal[t + k]. The taps come in whole vectors."""
    for k in range(0, len(taps), 8):
        part = signal[k:]
        a, b, c, d = taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
        e, f, g, h = taps[k + 4], taps[k + 5], taps[k + 6], taps[k + 7]
        for t in range(len(out)):
            near = a * part[t] + b * part[t + 1] + c * part[t + 2] + d * part[t + 3]
            out[t] += near + e * part[t + 4] + f * part[t + 5] + g * part[t + 6] + h * part[t + 7]


@compiled()
def _variation(x: np.ndarray, copies: np.ndarray) -> float:
    """The sum of squares of the trajectory matrix about its mean."""
    total = count = squares = 0.0
    for t in range(len(x)):
        total, count = total + copies[t] * x[t], count + copies[t]
    for t in range(len(x)):
        squares += copies[t] * (x[t] - total / count) ** 2
    return squares


@compiled()
def component_rows(
    x: np.ndarray, window: int, groups: int, group_of: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """`(rows, group, time)`, and which rows were solved.

    `group_of` gives each leading component's group, or -1. A `share` above zero may use fewer of them.
    """
    (rows, steps), padded = x.shape, _whole_vectors(window)
    out, solved, copies = np.zeros((rows, groups, steps)), np.zeros(rows, np.bool_), np.empty(steps)
    for t in range(steps):
        copies[t] = min(t + 1, steps - t, window)
    columns = steps - window + 1
    matrix, mirrors = np.zeros((window, padded)), np.zeros((window, padded))
    diagonal, beside, backwards = np.zeros(window), np.zeros(window), np.empty(padded)
    signal, scores = np.zeros(steps + 16), np.zeros(steps + padded + 16)
    for row in range(len(x)):
        trace = _lag_covariance(x[row], matrix)
        solved[row] = trace == 0
        if not 1e-200 < trace < 1e200:
            continue
        _tridiagonalise(matrix, mirrors, diagonal, beside)
        count = len(group_of)
        values = _leading_values(diagonal, beside, count + 1)
        good = True
        if share:
            count, lost, allowed_loss = 0, trace, (1 - share) * _variation(x[row], copies)
            while count < len(group_of) and lost > allowed_loss:
                count, lost = count + 1, lost - trace * values[count]
            good = count > 0 and lost <= allowed_loss
        vectors = np.zeros((count, padded))
        for i in range(count):
            good = good and values[i] - values[i + 1] > _LEAST_GAP
            good = good and _eigenvector(diagonal, beside, values[i], vectors[i])
        if not good:
            continue
        solved[row] = True
        _restore(vectors, mirrors)
        for t in range(steps):
            signal[t] = x[row, t]
        for i in range(count):
            if group_of[i] >= 0:
                scores[:] = 0
                _convolve(signal, vectors[i], scores[padded - 1 : padded - 1 + _whole_vectors(columns)])
                scores[padded - 1 + columns :] = 0
                for k in range(padded):
                    backwards[k] = vectors[i, padded - 1 - k]
                _convolve(scores, backwards, out[row, group_of[i]])
        for group in range(groups):
            for t in range(steps):
                out[row, group, t] /= copies[t]
    return out, solved
