"""A result records what was asked of it."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from reference import smooth_image
from stream_cases import DATA

import tensorly_ttt as ttt

X = smooth_image(12, 10, 3)
MASKED = np.where(X.min() < X, X, np.nan)


def copies(compressed):
    return compressed, ttt.load(compressed.to_bytes()), pickle.loads(pickle.dumps(compressed))


@pytest.mark.parametrize(
    ("array", "target", "minimize"),
    [
        (X, {"rel_error": 0.1}, "numbers"),
        (X, {"ratio": 2.5}, "numbers"),
        (MASKED, {"rmse": 0.3}, "numbers"),
        (X, {"rmse": 0.3}, "bytes"),
        (MASKED, {"max_error": 0.25}, "bytes"),
        (X, {"max_bytes": 200}, "bytes"),
    ],
)
def test_the_target_survives_files_and_pickles(array, target, minimize):
    compressed = ttt.compress(array, **target, minimize=minimize, verbose=False)
    assert [repr(each.target) for each in copies(compressed)] == [repr(target)] * 3
    assert compressed.nbytes <= target.get("max_bytes", np.inf)


def test_older_files_have_no_target():
    assert [each.target for each in copies(ttt.load(DATA / "v2" / "cube.ttt"))] == [None] * 3


def test_of_too_many_bounds_the_loosest_is_recorded():
    def recorded(bounds):
        content = ttt.compress(np.zeros(bounds.shape), max_error=bounds, verbose=False).to_bytes()
        return ttt.load(content).target["max_error"]

    bounds = 1 + np.random.default_rng(0).random((40, 40))
    assert recorded(bounds) == bounds.max()
    assert np.array_equal(recorded(bounds.round()), bounds.round())
    per_band = np.broadcast_to(bounds.ravel()[:300], (30, 30, 300))
    assert np.array_equal(recorded(per_band), per_band[:1, :1])


def test_an_array_of_bounds_survives_files_and_pickles():
    bounds = np.array([0.1, 0, 2])
    compressed = ttt.compress(X, max_error=bounds, verbose=False)
    bounds[0] = 9  # The record is no view of the caller's array.
    assert [each.target["max_error"].tolist() for each in copies(compressed)] == [[0.1, 0, 2]] * 3


@pytest.mark.parametrize("minimize", ["numbers", "bytes"])
def test_a_target_that_is_none_of_ours_is_refused(minimize):
    compressed = ttt.compress(X, rel_error=0.1, minimize=minimize, verbose=False)
    with pytest.raises(ValueError, match="target must be"):
        replace(compressed, target={"psnr": 30}).to_bytes()
