"""Imports point downward only, in the order of doc/architecture.rst."""

import ast
import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import tensorly_ttt as ttt

ROOT = Path(ttt.__file__).parent
PAGE = Path(__file__).parents[1] / "doc" / "architecture.rst"
LAYERS = [
    ["_backend", "__version__"],
    ["_common"],
    ["_numerics", "_data"],
    ["_transforms"],
    ["_slices"],
    ["_tensors", "_tenalg"],
    ["_decomposition"],
    ["_folding", "metrics"],
    ["_completion", "_compare", "_surrogates"],
    ["_hooks"],
    ["_files"],
    ["io"],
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
    for path in set(ROOT.rglob("*.py")) - set(ROOT.glob("__*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        assert not upward_imports(path.read_text(), parts), path


@pytest.mark.skipif(not PAGE.exists(), reason="the sdist has the tests, but not the manual")
def test_the_manual_shows_the_same_layers():
    table = PAGE.read_text(encoding="utf-8").split("\n\n=")[1].split("\n\n")[0]
    rows = [row.split("  ")[0] for row in table.splitlines() if row.startswith("``")]
    shown = [re.findall(r"``(\w+)``", row) for row in reversed(rows)]
    assert shown == [[name for name in names if name != "__version__"] for names in LAYERS]


def test_no_module_is_loose():
    assert {path.stem for path in ROOT.glob("*.py")} == {"__init__", "__main__"}


LIBRARY_ALONE = """
import pickle, sys
import numpy as np
import tensorly_ttt as ttt

x = ttt.random_ttt((6, 6, 6, 2), 2, full=True, random_state=0)
results = [
    ttt.tubal_tensor_train(x, 2),
    ttt.tatcu(x, rel_error=0.1),
    ttt.tubal_tensor_ring(x, 2),
    ttt.tubal_robust_pca(x),
    ttt.tubal_tensor_train_cross(x, random_state=0),
    ttt.complete(x, np.random.default_rng(0).random(x.shape) < 0.8),
    ttt.compare(x, rel_error=0.1),
    ttt.TubalSurrogate().fit(x[0, :, :, 0].reshape(-1, 1), x[0, :, :, 0].ravel()),
    ttt.metrics.psnr(x, x + 1, 1),
]
pickle.loads(pickle.dumps(results))
assert set(ttt.__all__) <= set(dir(ttt))
print(*(name for name in sys.modules if "._files" in name or "constriction" in name))
ttt.compress
print("constriction" in sys.modules)
"""


def test_the_library_loads_nothing_of_the_file_tools():
    environment = os.environ | {"PYTHONPATH": str(ROOT.parent)}
    command = [sys.executable, "-c", LIBRARY_ALONE]
    assert subprocess.check_output(command, env=environment, text=True).split() == ["True"]


@pytest.mark.parametrize(
    "line",
    [
        "from .. import io",
        "from .._files.saved import load",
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
