"""A horizon that is given as a length of time, such as `48h`, until a record's step turns it into steps."""

import math
import re
from typing import Annotated, Any

from pydantic import Field, SerializerFunctionWrapHandler, ValidatorFunctionWrapHandler, WrapSerializer, WrapValidator

_DAYS = {
    "min|minutes?": 1 / 1440,
    "h|hrs?|hours?": 1 / 24,
    "d|days?": 1.0,
    "w|weeks?": 7.0,
    "mo|months?": 365.25 / 12,
    "y|yrs?|years?": 365.25,
}
# Months differ in length, so 31 days is still one of them.
_SLACK = 0.02


class Duration(int):
    """It counts as no steps at all, so it cannot be mistaken for a horizon that has been worked out."""

    text: str
    days: float

    def steps(self, step_days: float) -> int:
        """How many steps it takes to reach at least this far."""
        return max(math.ceil(self.days / step_days - _SLACK), 1)


def _read(given: Any, as_steps: ValidatorFunctionWrapHandler) -> int:
    if isinstance(given, Duration):
        return given
    if not isinstance(given, str) or not (found := re.fullmatch(r"(\d+\.?\d*) ?([a-z]+)", given.strip().lower())):
        return as_steps(given)
    days = next((days for names, days in _DAYS.items() if re.fullmatch(names, found[2])), None)
    if days is None or not 0 < float(found[1]) < math.inf:
        raise ValueError("give a number of steps, or a length of time such as 90min, 48h, 10d, 2w, 6mo or 3y")
    duration = Duration(0)
    duration.text, duration.days = given, days * float(found[1])
    return duration


def _write(horizon: int, as_steps: SerializerFunctionWrapHandler) -> Any:
    return horizon.text if isinstance(horizon, Duration) else as_steps(horizon)


MOST_STEPS = 1000
Horizon = Annotated[int, Field(ge=1, le=MOST_STEPS), WrapValidator(_read), WrapSerializer(_write)]
