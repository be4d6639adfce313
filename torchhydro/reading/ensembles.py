"""Reading a source that may hold a weather ensemble, with all of its scenarios."""

from torchhydro.config.reading import ReadOptions
from torchhydro.reading.record import Reading
from torchhydro.reading.rivers import Source, read_rivers
from torchhydro.reading.stations.members import EVERY_MEMBER


def read_with_ensemble(source: Source, options: ReadOptions, step: str | None = None) -> dict[str, Reading]:
    """Every river in `source`, by name. Where it holds an ensemble, each record has the scenarios and their mean."""
    if options.member is None and options.duplicates == "error":
        options = options.model_copy(update={"member": EVERY_MEMBER})
    return read_rivers(source, options, step)
