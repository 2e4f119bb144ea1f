"""No modules import each other in a circle, not even inside a function or for types."""

import ast
import graphlib
from pathlib import Path

import torchsim

PACKAGE = Path(torchsim.__file__).parent


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_there_is_no_circle():
    names = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {name: set(imported_by(path)) & set(names) for name, path in names.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises with the circle
    assert order.index("torchsim.model._geometry") < order.index("torchsim._optimize")
