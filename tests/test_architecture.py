import re

from tests.granules import ROOT

PACKAGE = ROOT / "tircal_stream"


def test_imports_point_down_the_documented_layers():
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("## Layers")[1]
    rows = re.findall(r"^\| (`.*?) \|", table.split("\n## ")[0], re.MULTILINE)
    order = [name for row in rows for name in re.findall(r"`(\w+)`", row)]
    assert {path.name for path in PACKAGE.iterdir() if (path / "__init__.py").exists()} <= set(
        order
    )
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        imported = re.findall(
            r"from tircal_stream(?:\.| import )(\w+)", path.read_text(encoding="utf-8")
        )
        above = order[: order.index(own)] if own in order else [] if own.startswith("__") else order
        assert not set(imported) & set(above), path
