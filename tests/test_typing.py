"""What an editor and a type checker make of the public functions."""

import subprocess
import sys
from pathlib import Path

import pytest

import tensorly_ttt as ttt

PROGRAM = """
from pathlib import Path
from typing import assert_type
import numpy as np
import tensorly_ttt as ttt

x = np.ones((3, 3, 3))
ttt.tatcu(x, [1, 2, 1], transform=np.eye(3), random_state=np.random.default_rng(0))
ttt.tubal_tensor_train(x, "same", transform="pca", svd="randomized_svd", random_state=0)
assert_type(ttt.tatcu(x, 2), ttt.TTTensor)
assert_type(ttt.tatcu(x, rel_error=0.1, return_errors=True)[1], list[float])
assert_type(ttt.TATCU(2).fit(x).decomposition_, ttt.TTTensor)
assert_type(ttt.TubalTensorRing(2).fit_transform(x), ttt.TubalTRTensor)
assert_type(ttt.random_ttt((3, 3, 3), 2), ttt.TTTensor)
assert_type(ttt.load("a.ttt"), ttt.TTTensor | ttt.TubalTRTensor | ttt.CompressedArray)
ttt.tatcu(x, 2, transform="ftt")  # refused
ttt.t_product(x, x, transform="pca")  # refused
ttt.TATCU(rank="two")  # refused
ttt.compress(x, ratio=2, folding="quadtree")  # refused
ttt.complete(x, random_state="seed")  # refused
ttt.compare(x, rel_error=0.1, methods=["cp"])  # refused
ttt.compress(ttt.io.read("cube.tif"), rel_error=0.1)
ttt.compress(ttt.compress([[1, 2], [3, 4]], ratio=2), ratio=2)
ttt.compare((x, x), rel_error=0.1)
ttt.complete(np.ma.masked_invalid(x))
ttt.compress("cube.tif", rel_error=0.1)  # refused
ttt.compress(Path("cube.tif"), rel_error=0.1)  # refused
ttt.compare("cube.tif", rel_error=0.1)  # refused
ttt.complete("cube.tif")  # refused
"""


def test_mypy_refuses_exactly_the_wrong_calls():
    pytest.importorskip("mypy")
    Path("program.py").write_text(PROGRAM)
    Path("mypy.ini").write_text(
        f"[mypy]\nmypy_path = {Path(ttt.__file__).parents[1]}\n"
        "follow_imports = silent\nignore_missing_imports = true\n"
    )
    report = subprocess.run([sys.executable, "-m", "mypy", "program.py"], capture_output=True)
    lines = report.stdout.decode().splitlines()
    found = {int(line.split(":")[1]) for line in lines if ": error:" in line}
    assert found == {n for n, line in enumerate(PROGRAM.splitlines(), 1) if "refused" in line}


@pytest.mark.parametrize("path", ["cube.tif", Path("cube.tif")], ids=repr)
def test_a_path_is_refused_at_run_time_too(path):
    for function in (ttt.compress, ttt.compare):
        with pytest.raises(TypeError):
            function(path, rel_error=0.1)
    with pytest.raises(TypeError):
        ttt.complete(path)
