"""What a report says, as plain text and data. `html` is the one place where it meets markup."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from torchhydro.report.charts.chart import Chart


@dataclass(frozen=True)
class Card:
    """One of the answers that a page leads with."""

    label: str
    value: str
    detail: str = ""
    tone: Literal["plain", "good", "bad"] = "plain"


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    folded: bool = False
    words: int = 1
    """How many of the first columns hold words, and are set left."""
    view: dict[str, str] = field(default_factory=dict)
    """The river and lead that it is about, where the page offers several."""


@dataclass(frozen=True)
class Code:
    title: str
    text: str
    folded: bool = False


Block = str | Table | Code | Chart


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Document:
    kind: str
    title: str
    subtitle: str
    cards: list[Card]
    sections: list[Section]
    banner: str = ""
    """A warning of look-ahead, which heads the page and every saved figure."""
    views: dict[str, list[str]] = field(default_factory=dict)
    """The rivers and leads that the reader can choose among."""
    caveat: str = ""
    """What the scores take for granted, shown under the cards."""

    @property
    def charts(self) -> list[Chart]:
        return [block for section in self.sections for block in section.blocks if isinstance(block, Chart)]
