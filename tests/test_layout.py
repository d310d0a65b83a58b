"""Imports point down the layers only, and no class's name is used twice."""

import ast
from collections import Counter
from pathlib import Path

import kronprec

PACKAGE = Path(kronprec.__file__).parent
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
#: From the top down. Any other module whose name starts with an underscore lies beneath them all.
LAYERS = [
    ("__init__", "__main__", "_migration", "cli", "io", "plots"),
    ("restore",),
    ("restore.repairs",),
    ("estimation",),
    ("gallery",),
    ("inversion",),
    ("damping",),
    ("solvers",),
    ("preconditioners",),
    ("svd",),
    ("structure",),
    ("blur", "kronecker"),
]


def depth(module):
    found = [at for at, names in enumerate(LAYERS) for name in names if f"{module}.".startswith(f"{name}.")]
    assert found or module.startswith("_"), f"{module} is in no layer"
    return max(found, default=len(LAYERS))


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module == "kronprec":
            yield from (alias.name if (PACKAGE / f"{alias.name}.py").exists() else "__init__" for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("kronprec."):
            yield node.module.removeprefix("kronprec.")


def test_imports_point_down():
    pairs = [(".".join(path.with_suffix("").parts), name) for path, tree in TREES.items() for name in imports(tree)]
    assert len(pairs) > 300
    assert [(module, name) for module, name in pairs if depth(name) < depth(module)] == []


def test_each_class_has_a_name_of_its_own():
    names = Counter(node.name for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
