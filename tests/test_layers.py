"""Imports point downward only, in the order of doc/architecture.rst."""

import ast
import importlib.util
from pathlib import Path

import pytest

import tensorly_ttt as ttt

LAYERS = [
    ["_backend", "_errors", "_types", "__version__"],
    ["_checks", "_targets", "_progress"],
    ["_numerics", "_data"],
    ["_transforms"],
    ["_slices"],
    ["_tensors", "_tenalg", "_folding"],
    ["_decomposition", "_codec"],
    ["_compression"],
    ["_completion", "_compare", "metrics", "_pickles"],
    ["io"],
    ["_cli", "_plugin", "_old_pickles"],
]
LEVELS = {name: n for n, names in enumerate(LAYERS) for name in names}


def imported_names(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{each.name}" for each in node.names)


def upward_imports(source, parts):
    """The package itself and its public names stand above every layer."""
    package = ".".join(["tensorly_ttt", *parts[:-1]])
    paths = [[*name.split("."), ""] for name in imported_names(source, package)]
    targets = {path[1] for path in paths if path[0] == "tensorly_ttt"} - {parts[0]}
    return {name for name in targets if LEVELS.get(name, len(LAYERS)) >= LEVELS[parts[0]]}


def test_imports_point_downward():
    root = Path(ttt.__file__).parent
    for path in set(root.rglob("*.py")) - set(root.glob("__*.py")):
        parts = path.relative_to(root).with_suffix("").parts
        assert not upward_imports(path.read_text(), parts), path


@pytest.mark.parametrize(
    "line",
    [
        "from .. import io",
        "from ..io._saved import load",
        "from .. import load",
        "from tensorly_ttt.io import load",
        "from tensorly_ttt import io",
        "import tensorly_ttt.io",
        "import tensorly_ttt",
        "def late():\n    from tensorly_ttt._tensors import TTTensor",
    ],
)
def test_every_spelling_of_an_upward_import_is_noticed(line):
    assert upward_imports(line, ("_slices", "trains"))
