"""Imports point down the layers only, and no class's name is used twice."""

import ast
from collections import Counter
from pathlib import Path

import kronprec

PACKAGE = Path(kronprec.__file__).parent
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
#: From the top down. A module is in its package's layer, unless it is named itself.
LAYERS = [
    ("__init__", "__main__", "_migration", "cli"),
    ("imaging.command",),
    ("imaging",),
    ("plots", "gallery"),
    ("inversion",),
    ("solvers",),
    ("preconditioners",),
    ("svd",),
    ("structure",),
    ("operators",),
    ("solvers.cg", "solvers.gmres"),
    ("_util",),
]


def depth(module):
    found = {name: at for at, names in enumerate(LAYERS) for name in names if f"{module}.".startswith(f"{name}.")}
    assert found, f"{module} is in no layer"
    return found[max(found, key=len)]


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module == "kronprec":
            yield from (
                alias.name if alias.name in ("gallery", "plots", "_migration") else "__init__" for alias in node.names
            )
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("kronprec."):
            yield node.module.removeprefix("kronprec.")


def test_imports_point_down():
    pairs = [(".".join(path.with_suffix("").parts), name) for path, tree in TREES.items() for name in imports(tree)]
    assert len(pairs) > 300
    assert [(module, name) for module, name in pairs if depth(name) < depth(module)] == []


def test_no_solver_imports_the_choice_of_a_preconditioner():
    solvers = [tree for path, tree in TREES.items() if path.parts[0] == "solvers"]
    choosing = {"preconditioners.select", "preconditioners.cost_model", "preconditioners.adaptive"}
    assert len(solvers) > 10
    assert [name for tree in solvers for name in imports(tree) if name in choosing] == []


def test_each_class_has_a_name_of_its_own():
    names = Counter(node.name for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def is_packed(node):
    """Tell whether it is an assignment expression, or a parallel assignment other than a swap or a rotation."""
    if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple):
        assigned = {ast.unparse(target) for target in node.targets[0].elts}
        return not assigned & {ast.unparse(value) for value in node.value.elts}
    return isinstance(node, ast.NamedExpr)


def test_one_statement_does_one_thing():
    assert [f"{path}:{node.lineno}" for path, tree in TREES.items() for node in ast.walk(tree) if is_packed(node)] == []
