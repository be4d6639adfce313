"""A document as one HTML page that needs no network. All text is escaped here."""

import base64
import hashlib
import json
import math
import re
from html import escape
from importlib.resources import files
from itertools import groupby
from typing import Any

import numpy as np

from torchhydro.report.charts.chart import Chart, Mark
from torchhydro.report.document import Block, Card, Code, Document, Section, Table

_SCRIPTS = ("axes.js", "plot.js", "page.js")
_DATE = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d)?")


def to_html(document: Document) -> bytes:
    """The page as UTF-8 bytes.

    Write them in binary mode. The page allows only a script with a known hash, which other line ends would change.
    """
    assets = files("torchhydro.report.pages") / "assets"
    script = "\n".join((assets / name).read_text(encoding="utf-8") for name in _SCRIPTS)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; img-src data: blob:; script-src 'sha256-{digest}'"
    numbers = {id(chart): at for at, chart in enumerate(document.charts)}
    sections = [section for section in document.sections if section.blocks]
    links = "".join(f'<a href="#s{at}">{escape(section.title)}</a>' for at, section in enumerate(sections))
    banner = f'<p class="banner" role="alert">{escape(document.banner)}</p>' if document.banner else ""
    caveat = f'<p class="caveat">{escape(document.caveat)}</p>' if document.caveat else ""
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{escape(document.kind)}: {escape(document.title)}</title>
<style>{(assets / "page.css").read_text(encoding="utf-8")}</style>
</head>
<body>
<header>
<p class="kind">{escape(document.kind)}</p>
<h1>{escape(document.title)}</h1>
<p class="subtitle">{escape(document.subtitle)}</p>
{banner}
<div class="cards">{"".join(map(_card, document.cards))}</div>
{caveat}
<noscript><p class="banner">The charts need JavaScript: open this file in a web browser.</p></noscript>
</header>
<nav><div>{links}</div><div>{"".join(_choice(*view) for view in document.views.items())}</div></nav>
<main>
{"".join(_section(at, section, numbers, document.views) for at, section in enumerate(sections))}
</main>
<footer>Made with torchhydro. This page is one file and needs no network.</footer>
<script type="application/json" id="charts">{_chart_data(document)}</script>
<script>{script}</script>
</body>
</html>
""".encode(errors="replace")


def _card(card: Card) -> str:
    label, detail = (_DATE.sub(r"<time>\g<0></time>", escape(words)) for words in (card.label, card.detail))
    parts = f"<h2>{label}</h2><strong>{escape(card.value)}</strong><p>{detail}</p>"
    size = " long" if len(card.value) > 20 else ""
    return f'<div class="card {card.tone}{size}">{parts}</div>'


def _choice(name: str, options: list[str]) -> str:
    """A menu of `options` for the river or the lead; nothing if there is only one."""
    if len(options) < 2:
        return ""
    entries = "".join(f"<option>{escape(option)}</option>" for option in options)
    return f'<label>{escape(name)} <select name="{escape(name)}" autocomplete="off">{entries}</select></label>'


def _section(at: int, section: Section, numbers: dict[int, int], views: dict[str, list[str]]) -> str:
    """The markup of section number `at`. `numbers` gives each chart's position in the page's data, by its `id`."""
    parts = []
    for is_chart, blocks in groupby(section.blocks, key=lambda block: isinstance(block, Chart)):
        markup = "\n".join(_in_view(block, _block(block, numbers), views) for block in blocks)
        parts.append(f'<div class="charts">{markup}</div>' if is_chart else markup)
    return f'<section id="s{at}"><h2>{escape(section.title)}</h2>\n{"".join(parts)}</section>\n'


def _in_view(block: Block, markup: str, views: dict[str, list[str]]) -> str:
    """Wrap a table that belongs to one river or lead, so that the menus can show and hide it.

    Tables of the first river and lead start visible, so they can be read without JavaScript.
    """
    if not isinstance(block, Table) or not block.view:
        return markup
    hidden = any(views[name][0] != value for name, value in block.view.items())
    return f'<div data-view="{escape(json.dumps(block.view))}"{" hidden" if hidden else ""}>{markup}</div>'


def _block(block: Block, numbers: dict[int, int]) -> str:
    if isinstance(block, str):
        return f"<p>{escape(block)}</p>"
    if isinstance(block, Chart):
        return (
            f'<figure data-chart="{numbers[id(block)]}" class="{"wide" if block.wide else ""}" hidden>'
            f"<h3>{escape(block.title)}</h3><figcaption>{escape(block.caption)}</figcaption></figure>"
        )
    body = f"<pre>{escape(block.text)}</pre>" if isinstance(block, Code) else _table(block)
    if block.folded:
        return f"<details><summary>{escape(block.title)}</summary>{body}</details>"
    return f"<h3>{escape(block.title)}</h3>{body}" if block.title else body


def _table(table: Table) -> str:
    def row(tag: str, cells: Any) -> str:
        opening = [f'<{tag} class="words">' if at < table.words else f"<{tag}>" for at in range(len(cells))]
        return (
            f"<tr>{''.join(f'{start}{escape(cell)}</{tag}>' for start, cell in zip(opening, cells, strict=True))}</tr>"
        )

    head = f"<thead>{row('th', table.header)}</thead>" if table.header else ""
    body = "\n".join(row("td", cells) for cells in table.rows)
    note = f'<p class="note">{escape(table.note)}</p>' if table.note else ""
    return f'<div class="scroll"><table>{head}<tbody>{body}</tbody></table></div>{note}'


def _chart_data(document: Document) -> str:
    """All the charts as the JSON that the page's script draws from."""
    # Marks name their arrays by number, so the times that several lines share are stored once.
    arrays: dict[str, int] = {}

    def plain(node: Any) -> dict[str, Any]:
        fields = dict(vars(node))
        if isinstance(node, Mark):
            for key in ("x", "y") if node.top is None else ("x", "y", "top"):
                fields[key] = arrays.setdefault(_array(fields[key]), len(arrays))
        return fields

    tree = {"charts": document.charts, "views": document.views, "banner": document.banner}
    text = json.dumps(tree, default=plain, separators=(",", ":"), allow_nan=False)
    return f'{text[:-1]},"arrays":[{",".join(arrays)}]}}'.replace("<", "\\u003c")


def _array(values: Any) -> str:
    """`values` as a compact JSON list: times as seconds since 1970, and numbers rounded to what a chart can show."""
    values = np.asarray(values)
    if values.dtype.kind == "M":
        return json.dumps(values.astype("datetime64[s]").astype(np.int64).tolist(), separators=(",", ":"))
    values = values.astype(float)
    known = values[np.isfinite(values)]
    # A stage far above its datum needs more digits to show the same detail.
    offset = np.abs(known).max() / np.ptp(known) if len(known) and np.ptp(known) else 100
    style = f".{5 + max(round(math.log10(offset)), 0)}g"
    return f"[{','.join(format(value, style) if math.isfinite(value) else 'null' for value in values.tolist())}]"


def notebook_html(text: str, figure: Any) -> str:
    """HTML that shows a result in a notebook: its terminal `text`, and then `figure` unless that is None."""
    parts = [f'<pre style="white-space: pre-wrap">{escape(text)}</pre>']
    if figure is not None:
        parts.append(f'<img alt="Chart" src="data:image/png;base64,{base64.b64encode(figure._repr_png_()).decode()}">')
    return "\n".join(parts)
