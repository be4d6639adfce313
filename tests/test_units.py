import itertools

import numpy as np
import pytest

from torchhydro.data.units import convert, same_unit


# The factors are those of NIST Special Publication 811, appendix B.
@pytest.mark.parametrize(
    ("value", "spellings", "unit", "expected"),
    [
        (1, ["cfs", "ft3/s", "ft^3/s", "ft³/s", "cubic feet per second", "CFS", "ft3 s-1"], "m3/s", 2.831685e-2),
        (1, ["m³/s", "cumecs", "cms", "m3 s-1", "m**3 s**-1", "m³ s⁻¹", "Cubic metres per second"], "l/s", 1000),
        (86.4, ["ML", "ML/day", "Ml/d", "megalitres per day"], "m3/s", 1),
        (1, ["ft", "feet"], "cm", 30.48),
        (1, ["in", "inches", "in/day"], "mm", 25.4),
        (1, ["mm/d", "mm/day", "mm d-1", "kg m-2", "Millimetres"], "mm", 1),
        (1, ["kg m-2 s-1"], "mm/day", 86400),
        (212, ["F", "°F", "degF", "deg_F", "Fahrenheit", "degrees Fahrenheit", "ºF"], "C", 100),
        (233.15, ["K", "kelvin"], "°F", -40),
        (10, ["°C", "degC", "℃", "celsius"], "K", 283.15),
    ],
)
def test_published_factors(value, spellings, unit, expected):
    assert [convert(value, label, unit) for label in spellings] == pytest.approx([expected] * len(spellings), rel=1e-6)


@pytest.mark.parametrize("units", [("mm/day", "m3/s"), ("C", "m"), (None, "m"), ("m", ""), ("furlongs", "m")])
def test_what_cannot_be_converted_is_none(units):
    assert convert(1.0, *units) is None


def test_an_amount_is_per_step():
    assert convert(2.0, "mm", "mm/day", step_days=1 / 24) == pytest.approx(48)


def test_there_and_back():
    values = np.random.default_rng(0).normal(0, 50, 20)
    for family in (["C", "F", "K"], ["cfs", "l/s", "ML", "acre-ft/day"], ["mm", "in/h", "ft"]):
        for one, other in itertools.permutations(family, 2):
            assert convert(convert(values, one, other), other, one) == pytest.approx(values)


def test_spellings_of_one_unit():
    assert same_unit("W/m^2", "w/m²")
    assert same_unit("mm", "mm/day")
    assert not same_unit("mm", "mm/day", step_days=1 / 24)
