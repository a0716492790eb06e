"""Imports lead down through the layers that docs/architecture.md lists, and never up."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_folder_imports_from_its_own_layer_or_one_above():
    table = (ROOT / "docs/architecture.md").read_text().split("| Folder | Job |")[1].split("\n\n")[0]
    rows = [re.findall(r"`(\w+)/`", row.split("|")[1]) for row in table.splitlines()[2:]]
    layers = {f"pipeline.{name}": depth for depth, names in enumerate(rows) for name in names}
    assert set(layers) == {f"pipeline.{path.parent.name}" for path in ROOT.glob("pipeline/*/__init__.py")}
    layers |= {"flows": -1, "engine": len(rows)}
    upward = [
        f"{path.relative_to(ROOT)} imports {other}"
        for own, depth in layers.items()
        for path in (ROOT / own.replace(".", "/")).rglob("*.py")
        for other in re.findall(r"^\s*(?:from|import) (pipeline\.\w+|flows)", path.read_text(), re.MULTILINE)
        if other != own and layers.get(other, len(rows)) <= depth
    ]
    assert upward == []
