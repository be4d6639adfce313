"""The MODWT pyramid. It rounds exactly as the torch version does, so either may serve a window."""

import numpy as np

from torchhydro.layers._kernels import compiled


@compiled()
def pyramid_rows(x: np.ndarray, out: np.ndarray, scaling: np.ndarray, wavelet: np.ndarray, periodic: bool) -> None:
    steps = x.shape[1]
    levels, taps = scaling.shape
    padded = np.empty(2 * steps, x.dtype)
    before, present = padded[:steps], padded[steps:]
    for row in range(len(x)):
        source, smooth = x[row], out[row, levels]
        for level in range(levels):
            for t in range(steps):
                present[t] = source[t]
            first = present[0]
            for t in range(steps):
                before[t] = present[t] if periodic else first
            detail = out[row, level]
            for t in range(steps):
                detail[t] = smooth[t] = 0
            for tap in range(0, taps, 2):
                near, far = tap << level, (tap + 1) << level
                newer = padded[steps - (near % steps if periodic else min(near, steps)) :]
                older = padded[steps - (far % steps if periodic else min(far, steps)) :]
                g0, g1 = scaling[level, tap], scaling[level, tap + 1]
                h0, h1 = wavelet[level, tap], wavelet[level, tap + 1]
                for t in range(steps):
                    a, b = newer[t], older[t]
                    detail[t] = detail[t] + a * h0 + b * h1
                    smooth[t] = smooth[t] + a * g0 + b * g1
            source = smooth
