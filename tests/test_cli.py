import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import error, smooth_image

from tensorly_ttt._cli import main

IMAGE = np.clip(400 * smooth_image(24, 20) - 800, 0, 255).astype(np.uint8)


@pytest.fixture(autouse=True)
def _files(_start_on_numpy):
    np.save("image.npy", IMAGE)
    np.savez("two.npz", a=IMAGE, b=IMAGE)


def run(command):
    try:
        return main(command.split())
    except SystemExit as stop:
        return stop.code


def test_compress_describe_and_restore(capsys):
    assert run("compress two.npz small.npz --key a --rel-error 0.1") == 0
    assert run("info small.npz") == 0
    assert capsys.readouterr().out.count("24 x 20 x 3 uint8") == 2
    assert run("decompress small.npz floats.npy") == 0
    assert run("decompress small.npz bytes.npy --dtype original") == 0
    floats, restored = np.load("floats.npy"), np.load("bytes.npy")
    assert error(IMAGE, floats) <= 0.1
    assert floats.min() < -1
    assert restored.dtype == np.uint8
    assert np.array_equal(restored, floats.round().clip(0, 255))
    pillow = pytest.importorskip("PIL.Image")
    assert run("decompress small.npz image.png") == 0
    assert np.array_equal(pillow.open("image.png"), restored)


def test_nothing_is_overwritten_without_force():
    Path("out.npz").write_text("mine")
    assert run("compress image.npy out.npz --ratio 5") == 1
    assert Path("out.npz").read_text() == "mine"
    assert run("compress image.npy out.npz --ratio 5 --force") == 0
    assert run("decompress out.npz image.npy") == 1
    assert np.array_equal(np.load("image.npy"), IMAGE)


def test_compare_prints_and_plots(capsys):
    pytest.importorskip("matplotlib")
    assert run("compare image.npy --n-params 300 --methods tatcu tt --plot sizes.png") == 0
    assert "TensorLy tensor_train" in capsys.readouterr().out
    assert Path("sizes.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "COMMAND"),
        ("compress absent.npy out.npz --ratio 5", "no file"),
        ("compress two.npz out.npz --ratio 5", "--key"),
        ("compress image.npy out.npz", "--rel-error"),
        ("compress image.npy out.npz --rel-error 5", "0.05"),
        ("compress image.npy absent/out.npz --ratio 5", "folder"),
        ("decompress two.npz out.npy", "not a tensorly_ttt file"),
        ("info image.npy", "not a tensorly_ttt file"),
    ],
)
def test_errors_are_one_line(capsys, command, message):
    assert run(command) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert sorted(path.name for path in Path().iterdir()) == ["image.npy", "two.npz"]


def test_runs_as_a_module():
    result = subprocess.run(
        [sys.executable, "-m", "tensorly_ttt", "info", "absent"], capture_output=True
    )
    assert (result.returncode, result.stderr.count(b"\n")) == (1, 1)
