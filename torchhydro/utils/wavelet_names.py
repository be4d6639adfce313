"""Wavelet names. Papers count filter taps (d4); PyWavelets counts vanishing moments (db2). Both are accepted."""

import re

from torchhydro.errors import TorchHydroError

_PAPER_FAMILIES = {"d": ("db", 2), "daub": ("db", 2), "s": ("sym", 2), "la": ("sym", 2), "c": ("coif", 6)}
_MOMENTS = {"db": range(1, 39), "sym": range(2, 21), "coif": range(1, 18)}


def pywavelets_name(name: str) -> str:
    """Translate a name such as `d4` or `la8` to PyWavelets' spelling. Anything but an orthogonal wavelet is refused."""
    spelling = name.strip().lower()
    if spelling == "haar":
        return spelling
    if match := re.fullmatch(r"([a-z]+)(\d{1,3})", spelling):
        family, taps_per_moment = _PAPER_FAMILIES.get(match[1], (match[1], 1))
        moments, spare_taps = divmod(int(match[2]), taps_per_moment)
        if not spare_taps and moments in _MOMENTS.get(family, ()):
            return f"{family}{moments}"
    raise TorchHydroError(
        f"'{name}' is not a known wavelet. Use haar, a name by taps (d4, d6, d8, d12, d18, s6, s8, la8, s12, s18, "
        "c6, c12, c18) or a PyWavelets name (db2, sym4, coif1)."
    )
