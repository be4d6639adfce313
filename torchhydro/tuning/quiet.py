"""Hides the notes and warnings that a sweep would otherwise repeat for every trial."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from optuna.exceptions import ExperimentalWarning


@contextmanager
def without_notes(name: str = "torchhydro") -> Iterator[None]:
    """Let only errors through the logger called `name` during the block."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def quiet_optuna() -> Iterator[None]:
    with without_notes("optuna"), warnings.catch_warnings():
        warnings.simplefilter("ignore", ExperimentalWarning)
        warnings.filterwarnings("ignore", category=UserWarning, module="optuna|torchhydro.tuning")
        yield
