"""The content of a report page, as plain text and data. Only `pages/html.py` turns it into markup."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from torchhydro.report.charts.chart import Chart


@dataclass(frozen=True)
class Card:
    """A box at the top of a page with one headline answer: a `label`, a large `value` and a smaller `detail`."""

    label: str
    value: str
    detail: str = ""
    tone: Literal["plain", "good", "bad"] = "plain"


@dataclass(frozen=True)
class Table:
    """A table of text cells. If it is `folded`, the reader clicks its title to see it."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    folded: bool = False
    words: int = 1
    """The number of leading columns that hold words and are aligned left. The others are aligned right."""
    view: dict[str, str] = field(default_factory=dict)
    """The river and lead for which the table is shown, if the reader can choose among several."""


@dataclass(frozen=True)
class Code:
    """Preformatted text, such as a command or a config."""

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
    """A whole page. `kind` is the small heading above the title, such as "Forecast report"."""

    kind: str
    title: str
    subtitle: str
    cards: list[Card]
    sections: list[Section]
    banner: str = ""
    """A warning about look-ahead, which is shown at the top of the page and on every saved figure."""
    views: dict[str, list[str]] = field(default_factory=dict)
    """The choices in the page's menus, under the keys "river" and "lead"."""
    caveat: str = ""
    """Any assumption behind the scores, such as perfect weather forecasts. It is shown under the cards."""

    @property
    def charts(self) -> list[Chart]:
        return [block for section in self.sections for block in section.blocks if isinstance(block, Chart)]
