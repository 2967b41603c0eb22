"""A package's `__init__.py` lists all that the other packages take from it."""

import ast
from pathlib import Path

import jaxipw

ROOT = Path(jaxipw.__file__).parent
PARTS = [f"analysis.{name}" for name in ("fitting", "diagnostics", "variance", "tables", "report")]
PACKAGES = [*PARTS, *(path.parent.name for path in ROOT.glob("*/__init__.py"))]
PACKAGES.remove("_util")  # whose modules are imported by name


def package_of(module):
    return next((name for name in PACKAGES if f"{module}.".startswith(f"{name}.")), None)


def imported_by(node):
    """Each module of ours, with each name that is taken from it."""
    pairs = []
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "an import is relative"
        pairs = [(node.module, each.name) for each in node.names]
    elif isinstance(node, ast.Import):
        pairs = [(each.name, "") for each in node.names]
    return [(x.removeprefix("jaxipw."), name) for x, name in pairs if x.startswith("jaxipw.")]


def test_no_import_reaches_into_another_package():
    reaching = []
    for path in ROOT.rglob("*.py"):
        own = package_of(".".join(path.relative_to(ROOT).parts))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for source, name in imported_by(node):
                is_private = source != package_of(source) or name.startswith("_")
                if package_of(source) not in (None, own) and is_private:
                    reaching.append(f"{path.name}: {source} {name}")
    assert reaching == []
