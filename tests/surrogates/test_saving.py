"""A surrogate in files and pickles."""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from reference import error
from studies import RANGES, pulse, uniform

import tensorly_ttt as ttt

DATA = Path(__file__).parents[1] / "data" / "v4"


def saved_and_loaded(s):
    ttt.save("study.npz", s)
    return ttt.load("study.npz")


@pytest.mark.parametrize("copy", [saved_and_loaded, lambda s: pickle.loads(pickle.dumps(s))])
@pytest.mark.parametrize("tube", ["fft", "pca", np.eye(24)], ids=["fft", "pca", "matrix"])
def test_files_and_pickles_keep_all(copy, tube):
    own = scipy.stats.rv_histogram(([1, 1.2], [0, 0.5, 1]), density=False)()
    parameters = {"near": (0, 1), "far": scipy.stats.beta(1, b=1.1), "gain": own}
    s = ttt.TubalSurrogate(parameters, tube_transform=tube, random_state=3)
    loaded = copy(s.fit(uniform(30), pulse(uniform(30))))
    for use in (
        lambda s: s.predict(uniform(3), return_std=True),
        lambda s: s.sobol().total_order,
        lambda s: s.train_.to_tensor(),
        lambda s: [s.error_, s.converged_, s.random_state, s.parameters["far"].mean()],
        lambda s: np.c_[s.X_, s.Y_],
    ):
        assert np.array_equal(use(loaded), use(s))
    assert loaded.parameters["gain"].ppf(0.3) == pytest.approx(own.ppf(0.3), rel=1e-4)
    assert b"tensorly_ttt._" not in pickle.dumps(loaded)


def test_a_file_of_version_4_keeps_opening():
    s = ttt.load(DATA / "pulse.npz")
    assert error(pulse(uniform(9, seed=5)), s.predict(uniform(9, seed=5))) < 0.01
    assert s.parameters == RANGES


def test_a_file_that_holds_a_pickle_is_refused():
    with zipfile.ZipFile(DATA / "pulse.npz") as good, zipfile.ZipFile("bad.npz", "w") as bad:
        for name in good.namelist():
            if name != "X.npy":
                bad.writestr(name, good.read(name))
        with bad.open("X.npy", "w") as member:
            np.save(member, np.array([{}]))
    with pytest.raises(ValueError, match="damaged"):
        ttt.load("bad.npz")


def test_a_file_keeps_the_names_of_a_dataframes_columns():
    frame = pytest.importorskip("pandas").DataFrame(uniform(30), columns=["a", "b", "c"])
    s = ttt.TubalSurrogate().fit(frame, frame.a + 2 * frame.b)
    loaded = saved_and_loaded(s)
    assert list(loaded.feature_names_in_) == ["a", "b", "c"]
    assert np.array_equal(loaded.predict(frame[["c", "b", "a"]]), s.predict(frame))
