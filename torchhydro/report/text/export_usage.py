"""How to call an exported program."""

from pathlib import Path
from typing import Any

from torchhydro.report.text.plain_text import printable

_MOST_RIVERS = 12
_KEYWORDS = {
    "day_of_year": "of the origin, 1 to 366",
    "minute_of_day": "of the origin, 0 to 1439",
    "time": "of the origin, in seconds since 1970 on the record's own clock",
}


def export_usage(path: Path, description: dict[str, Any]) -> str:
    columns, rivers, keywords = description["columns"], description["rivers"], description["keywords"]
    numbered = ", ".join(f"{at} is {name}" for at, name in enumerate(rivers[:_MOST_RIVERS]))
    if len(rivers) > _MOST_RIVERS:
        numbered += "; the rest are in inputs.json, inside the file"
    meanings = _KEYWORDS | {"river": numbered}
    fewest = description["fewest_steps"]
    lines = [
        f"forecast = torch.export.load({str(path)!r}).module()",
        f"forecast({', '.join(['values', *(f'{name}={name}' for name in keywords)])})",
        "",
        f"values: float64 (batch, {len(columns)}, {description['steps']}), the latest steps, oldest first, of",
        *(
            f"  {column['name']}, up to " + (f"lead {column['ahead']}" if column["ahead"] else "the origin")
            for column in columns
        ),
        *([f"  A shorter record will do, down to {fewest} steps."] if fewest < description["steps"] else []),
        *(f"{name}: int64 (batch,), {meanings[name]}" for name in keywords),
        f"Returns {', '.join(description['outputs'])}, each (batch, {description['horizon']}), in real units.",
        "",
        f"Saved {path}",
    ]
    return "\n".join(map(printable, lines))
