"""The last section of every report, which says how to repeat the result."""

from pathlib import Path
from typing import Any

from torchhydro.report.document import Block, Code, Section, Table
from torchhydro.report.files import read_config, read_json
from torchhydro.report.text.wording import duration


def provenance(folder: Path, command: str, saved: dict[str, Any], more: dict[str, str] | None = None) -> Section:
    """The section with the data, seed, versions, command and config.

    Args:
        folder: The result folder.
        command: The command that made it, such as "train".
        saved: The content of its main JSON file. Any `data_hash`, `step` and `versions` in it are shown.
        more: Further rows for the table, by label.
    """
    config = read_config(folder)
    data = config.get("data") or {}
    example = data.get("example", "shenandoah")
    from_memory = example not in saved["rivers"] if "periods" in saved else example is None
    path = data.get("path") or ("a table given in Python" if from_memory else f"the bundled example {example}")
    versions = read_json(folder, "versions.json") if (folder / "versions.json").exists() else saved.get("versions", {})
    facts = {
        "data": ", ".join(path) if isinstance(path, list) else path,
        "SHA-256 of its values": saved.get("data_hash"),
        "step": saved.get("step") and duration(1, saved["step"]),
        **(more or {}),
        "seed": str(config.get("seed", 0)),
        "versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }
    blocks: list[Block] = [
        Table("", [], [[name, value] for name, value in facts.items() if value], words=2),
        Code("With the same data and the config below", f"torchhydro {command} config.yaml out=again"),
        Code("config.yaml", (folder / "config.yaml").read_text(encoding="utf-8"), folded=True),
    ]
    return Section("Repeat this", blocks)
