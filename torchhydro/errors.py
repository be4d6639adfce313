"""`TorchHydroError`, which is the only error that users should meet, its subclasses, and helpers for wording them."""

from collections.abc import Iterable
from difflib import get_close_matches

from torchhydro.utils.passwords import hide_passwords

# torch raises a plain RuntimeError for most of these.
_NO_GPU_MEMORY = ("cuda out of memory", "cuda error: out of memory", "mps backend out of memory", "_alloc_failed")
_NO_MEMORY = ("can't allocate memory", "cannot allocate memory", "not enough memory", "out of memory", "bad_alloc")


class TorchHydroError(ValueError):
    """Raised for bad input. The message names the cause, and says how to fix it."""

    def __init__(self, message: str) -> None:
        # Messages echo what was typed, and a database's URL can be typed anywhere.
        super().__init__(hide_passwords(message))


class MachineError(TorchHydroError):
    """The machine failed, not the input. Finished work is kept, and running the same command again may succeed."""


class OutOfMemoryError(MachineError):
    """The machine, or a GPU, ran out of memory."""


def exhausted_memory(error: BaseException) -> str | None:
    """Return "memory" or "GPU memory" if `error` means that it ran out, and None for any other error."""
    text = str(error).lower() if isinstance(error, RuntimeError | OSError) else ""
    if any(sign in text for sign in _NO_GPU_MEMORY):
        return "GPU memory"
    return "memory" if isinstance(error, MemoryError) or any(sign in text for sign in _NO_MEMORY) else None


def first_line(error: BaseException) -> str:
    """The first sentence of a library's error message, to quote inside one of ours."""
    return str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")[:200]


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Text for an error about a mistyped `word`: the closest of `choices`, if one is close, and then a list of them."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5)
    offer = f"Did you mean '{by_lower_case[nearest[0]]}'? " if nearest else ""
    listed = list(by_lower_case.values())
    more = f" and {len(listed) - 40} more" if len(listed) > 40 else ""
    return f"{offer}Choose from: {', '.join(listed[:40])}{more}."
