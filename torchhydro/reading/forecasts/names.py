"""What the columns of a table of forecasts are called."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from torchhydro.reading.words import Vocabulary, plain

_WHEN = "( ?(date ?time|time|date|day|at|on))?( (utc|gmt|z))?"
ISSUED = Vocabulary(
    f"(forecast |model )?(issued?|issuance|init|initial|initiali[sz]ation|ref|reference|run|base|cycle|origin){_WHEN}|"
    "(forecast|fcst|analysis) ?date|(time|date) of (issue|forecast)|t0|toi|ausgabe(zeit|datum)?|(date )?emission"
)
VALID = Vocabulary(
    f"(forecast )?(valid|validity|target|verification|value){_WHEN}|(date ?time|time ?stamp|time|date|day|datum)"
    "( (utc|gmt|z))?|forecast ?time"
)
_UNITS = {"min": "min(ute)?s?", "h": "h|hrs?|hours?", "D": "d|days?"}
_UNIT = "|".join(_UNITS.values())
LEAD = Vocabulary(
    f"(lead( ?time)?|horizon|(forecast )?step|forecast period|echeance)( (in )?({_UNIT}|steps?))?|"
    f"(forecast|fcst|lead|f) ?({_UNIT})|({_UNIT}|steps?) ahead"
)
MODEL = Vocabulary("model( name)?|source")
QUANTILE = re.compile(r"q\d\d(\.\d+)?")
# Columns of torchhydro's own output that are no forecasts.
_BESIDE = re.compile(
    r"observed|persistence|ar|climatology|outside|crps|fold|seed|protocol|made|warnings|p_(above|below)_.*"
)

_NUMBERED = re.compile(
    r"(?i)(?P<name>.*?)[ _.-]*"
    r"(?P<word>(?<![a-z])(?:lead(?:[ _]?time)?|step|day|hour|member|mem|ens(?:emble)?|trace|pf|[dhfmet]))?"
    rf"[ _.]*\+? ?(?P<number>\d+) ?(?P<unit>{_UNIT})?"
)


class Numbered(NamedTuple):
    """A column of a wide table, such as `precip_m01` or `flow +6h`."""

    variable: str
    """What is left of its name. It may be empty."""
    number: int
    lead_unit: str | None
    """As pandas names it, if the name gives one."""


def first_named(names: Iterable[str], vocabulary: Vocabulary) -> str | None:
    return next((name for name in names if name in vocabulary), None)


def is_bookkeeping(name: str) -> bool:
    return _BESIDE.fullmatch(name) is not None


def lead_unit(text: str) -> str | None:
    """The unit of time that a name such as `lead_hours` or `lead (h)` holds, as pandas names it."""
    words = plain(re.sub(r"[()\[\]]", " ", text)).split()
    found = (unit for unit, pattern in _UNITS.items() for word in words if re.fullmatch(f"(lead|f)?({pattern})", word))
    return next(found, None)


def one_unit(unit: str) -> pd.Timedelta:
    return pd.Timedelta(1, unit)


def numbered(name: str) -> Numbered | None:
    """The parts of a name that ends in the number of a lead or a member. A unit in brackets stays with the variable."""
    bare, bracket = re.fullmatch(r"(.*?)( ?[(\[][^()\[\]]*[)\]])?", name).groups("")  # type: ignore[union-attr]
    if QUANTILE.fullmatch(name) or not (found := _NUMBERED.fullmatch(bare)):
        return None
    unit = lead_unit(found["unit"] or found["word"] or "")
    return Numbered((found["name"] + bracket).strip(), int(found["number"]), unit)
