"""What the command line tells a user who checks a result."""

import json

import numpy as np
import pytest

import tensorly_ttt as ttt
from tensorly_ttt.__main__ import main

RNG = np.random.default_rng(0)
BASE, STEPS = RNG.integers(9, 99, (9, 8, 2)), np.resize([-3, 0, 1, 0], (9, 8, 2))


@pytest.mark.parametrize(
    ("reference", "steps", "bias"),
    [
        (BASE / 2, STEPS, -0.5),
        (BASE.astype("u1"), STEPS.astype("u1"), -0.5),
        (BASE + 2**60, STEPS, -0.5),
        (BASE.ravel() / 2, STEPS.ravel(), -0.5),
        (np.where(np.arange(2), BASE, np.inf), STEPS[..., ::-1], -1),
        (BASE + 1j, 1j * STEPS, 0.5),
    ],
)
def test_metrics_has_the_largest_error_and_the_bias(capsys, reference, steps, bias):
    np.save("x.npy", reference), np.save("y.npy", reference + steps)
    assert main(["metrics", "x.npy", "y.npy", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["max_error"], report["bias"]) == (3, bias)
    assert main(["metrics", "x.npy", "y.npy"]) == 0
    assert f"MAX_ERROR 3\nBIAS  {bias}\n" in capsys.readouterr().out


def test_loosening_is_advised_only_where_it_can_help(capsys):
    pillow = pytest.importorskip("PIL.Image")
    noise = RNG.integers(256, size=(64, 64), dtype="u1")
    pillow.fromarray(noise).save("noise.jpg", quality=5)
    pillow.fromarray(noise[:1, :1] * np.ones((2, 2), "u1")).save("tiny.pgm")
    for command, advice in {
        "noise.jpg a.ttt --max-error 0": "Loosen the bound",
        "noise.jpg b.ttt --max-bytes 3500": "Lower --max-bytes",
        "tiny.pgm c.ttt --max-error 0": "alone take",
    }.items():
        assert main(["compress", *command.split()]) == 0
        err = capsys.readouterr().err
        assert advice in err
        assert ("Loosen" in err) == ("Loosen" in advice)
    assert ttt.load("c.ttt").rel_error == 0
