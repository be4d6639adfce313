"""The command line: arguments in, one workflow called, errors printed. Heavy imports wait until the config is valid."""

import atexit
import gc
import io
import logging
import os
import sys
from collections.abc import Sequence

from torchhydro.cli.arguments import make_parser
from torchhydro.cli.commands import WARNED, config_from_words, fail
from torchhydro.errors import TorchHydroError, exhausted_memory
from torchhydro.utils.passwords import hide_passwords

__all__ = ["WARNED", "config_from_words", "main"]

_OBJECTS_PER_COLLECTION = 100_000


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:
        # At exit the collector would walk all of torch's objects, which takes a fifth of a forecast's time.
        atexit.register(gc.freeze)
    _write_utf8()
    parser = make_parser()
    options, unknown = parser.parse_known_args(arguments)
    if arguments is None and options.command in ("forecast", "predict"):
        # Nearly all their objects come from imports and live to the end, so frequent collections would find nothing.
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
    # argparse gives up on key=value words that follow a flag.
    if unknown and (not hasattr(options, "words") or any(word.startswith("-") for word in unknown)):
        parser.error(f"unknown arguments: {hide_passwords(' '.join(unknown))}. Settings are written key=value.")
    options.words = [*getattr(options, "words", []), *getattr(options, "after_levels", []), *unknown]
    logger = logging.getLogger("torchhydro")
    notes = logging.StreamHandler()
    notes.setFormatter(logging.Formatter("%(label)s: %(message)s", defaults={"label": "note"}))
    logger.addHandler(notes)
    try:
        if output := options.run(options):
            print(output.rstrip("\n"), flush=True)
    except TorchHydroError as error:
        return fail(str(error))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        return fail(f"{error.strerror or error}: {error.filename or 'while writing'}. Check the path and the disk.")
    except (MemoryError, RuntimeError) as error:
        if not (memory := exhausted_memory(error)):
            raise
        return fail(f"Out of {memory}. Use fewer rivers, data.resample, or a smaller model.")
    except KeyboardInterrupt:
        print(
            "\nInterrupted. The same command resumes train, tune, compare, audit, backtest or pretrain.",
            file=sys.stderr,
        )
        return 130
    finally:
        logger.removeHandler(notes)
    return options.exit_code


def _write_utf8() -> None:
    """Windows gives redirected output the local code page, which lacks most letters and surprises pandas."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=stream.encoding if stream.isatty() else "utf-8", errors="backslashreplace")
