"""--exact, and a --max-error for each band."""

import numpy as np
import pytest
from reference import smooth_image

from tensorly_ttt.__main__ import main

BANDS = np.maximum(smooth_image(20, 18, 3) - 1, -0.5) * [1, 1e3, 1]


def test_each_band_has_its_bound_and_exact_values_come_back():
    x = BANDS.copy()
    x[0], x[1], x[2], x[3, 3] = 0, -0.25, 0.125, np.inf
    np.save("x.npy", x)
    options = ["--max-error", "0.1,100,0", "--exact", "-0.25,0", "--exact", "0.125"]
    assert not main(["compress", *options, "x.npy", "x.ttt"])
    assert not main(["decompress", "x.ttt", "y.npy"])
    y = np.load("y.npy")
    assert np.array_equal(y[:3], x[:3]) and np.array_equal(y[3, 3], x[3, 3])
    assert (abs(y[4:] - x[4:]) <= [0.1, 100, 0]).all() and abs(y[4:] - x[4:]).max() > 1


def test_a_wrong_number_of_bounds_is_named(capsys):
    np.save("x.npy", BANDS)
    assert main(["compress", "x.npy", "x.ttt", "--max-error", "1,2"])
    assert "or 3: one for each index of the last axis" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main(["compress", "x.npy", "x.ttt", "--max-error", "1;2"])
    assert "commas" in capsys.readouterr().err
