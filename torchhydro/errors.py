"""The one error type that users meet."""

from collections.abc import Iterable
from difflib import get_close_matches

from torchhydro.passwords import hide_passwords


class TorchHydroError(ValueError):
    """Bad input. The message names the cause and the mend."""

    def __init__(self, message: str) -> None:
        # Messages echo what was typed, and a database's URL can be typed anywhere.
        super().__init__(hide_passwords(message))


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, if one is near, and lists them all."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5)
    offer = f"Did you mean '{by_lower_case[nearest[0]]}'? " if nearest else ""
    listed = list(by_lower_case.values())
    more = f" and {len(listed) - 40} more" if len(listed) > 40 else ""
    return f"{offer}Choose from: {', '.join(listed[:40])}{more}."
