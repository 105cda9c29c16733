"""TubalPCA against plain SVDs, and in scikit-learn."""

import pickle

import numpy as np
import pytest
import scipy.fft
import tensorly as tl
from reference import TRANSFORMS, assert_close, gaussian, host, transform_argument

import tensorly_ttt as ttt


@pytest.mark.backends("numpy", "pytorch", "cupy")
@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("name", [*TRANSFORMS, "pca"])
@pytest.mark.parametrize("shape", [(9, 2, 2, 4), (3, 7, 5), (8, 3)])
def test_features_hold_the_variance_that_they_claim(backend, shape, name, dtype):
    x, transform = gaussian(shape, dtype) + 3, transform_argument(name, shape[-1])
    tolerance, energy = 1e-4 if dtype == "f4" else 1e-10, x.var(0).sum() * len(x)
    is_complex = dtype == "c16" or name == "unitary"
    most = min(len(x), x[0].size // shape[-1]) * shape[-1] * (1 + is_complex)
    pca = ttt.TubalPCA(most, transform)
    features, shares = host(pca.fit_transform(x)), host(pca.explained_variance_ratio_)
    assert (features.shape, features.dtype) == ((len(x), most), x.real.dtype)
    assert_close(pca.inverse_transform(features), x, tolerance)
    assert_close(shares, (features**2).sum(0) / energy, tolerance)
    assert (np.diff(shares) <= 0).all()
    rows = host(pca.components_).reshape(most, -1)
    assert_close((rows @ rows.conj().T).real, np.eye(most), tolerance)
    assert_close(ttt.TubalPCA(2, transform).fit(x).transform(x[1:]), features[1:, :2], tolerance)


def test_the_strongest_directions_over_all_slices(backend):
    x = gaussian((6, 3, 2)) * [1, 3]
    slices = np.moveaxis(scipy.fft.dct(x - x.mean(0), norm="ortho"), -1, 0)
    expected = np.sort(np.linalg.svd(slices)[1].ravel())[::-1][:4]
    features = ttt.TubalPCA(4, "dct").fit_transform(tl.tensor(x))
    assert tl.is_tensor(features)
    assert_close(np.linalg.norm(host(features), axis=0), expected)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200, 0])
def test_a_wave_of_one_phase_takes_one_feature(scale):
    x = scale * gaussian((9, 1, 1)) * gaussian((4, 1)) * np.cos(np.pi * np.arange(8) / 4 + 1)
    pca = ttt.TubalPCA(1)
    assert_close(pca.inverse_transform(pca.fit_transform(x)), x)


def test_the_scale_of_a_matrix_does_not_matter():
    x, matrix = gaussian((9, 3, 4)), transform_argument("orthogonal", 4)
    expected = ttt.TubalPCA(3, matrix).fit_transform(x)
    assert_close(ttt.TubalPCA(3, 5 * matrix).fit_transform(x), expected)


def test_a_pickle_names_nothing_private():
    x = gaussian((9, 3, 4))
    pca = ttt.TubalPCA(3, "pca").fit(x)
    assert b"tensorly_ttt._" not in pickle.dumps(pca)
    assert_close(pickle.loads(pickle.dumps(pca)).transform(x), pca.transform(x))


def test_in_a_grid_search():
    pytest.importorskip("sklearn")
    from sklearn import base, model_selection, neighbors, pipeline

    labels = np.arange(40) % 2
    x = gaussian((40, 3, 8)) + 3 * labels[:, None, None] * np.cos(np.pi * np.arange(8) / 2)
    steps = pipeline.make_pipeline(ttt.TubalPCA(2), neighbors.KNeighborsClassifier())
    grid = {"tubalpca__n_components": [1, 3], "tubalpca__tube_transform": ["fft", "dct"]}
    search = model_selection.GridSearchCV(steps, grid, cv=2, error_score="raise").fit(x, labels)
    assert search.score(x, labels) == 1
    assert search.best_estimator_[:1].transform(x).shape == (40, 1)
    assert not hasattr(base.clone(search.best_estimator_[0]), "components_")


@pytest.mark.filterwarnings("ignore:Estimator TubalPCA does not inherit", "ignore:Skipping check")
def test_the_checks_of_scikit_learn():
    pytest.importorskip("sklearn", "1.6")
    from sklearn.utils.estimator_checks import check_estimator

    results = check_estimator(ttt.TubalPCA(2), on_fail=None)
    failed = [each["check_name"] for each in results if each["status"] == "failed"]
    assert failed == ["check_complex_data"]  # which demands that complex samples be refused


@pytest.mark.parametrize(
    "check",
    [
        "dataframe_column_names_consistency",
        "get_feature_names_out_error",
        "transformer_get_feature_names_out_pandas",
        "set_output_transform",
        "set_output_transform_pandas",
        "set_output_transform_polars",
        "global_output_transform_pandas",
    ],
)
def test_its_checks_of_tables(check):
    pytest.importorskip("sklearn", "1.6")
    pytest.importorskip("polars" if "polars" in check else "pandas")
    from sklearn.utils import estimator_checks

    getattr(estimator_checks, f"check_{check}")("TubalPCA", ttt.TubalPCA(2))


def test_tables_in_and_out(backend):
    pd, base = pytest.importorskip("pandas"), pytest.importorskip("sklearn.base")
    x = gaussian((5, 3))
    table = pd.DataFrame(x, index=list("vwxyz"), columns=list("abc"), dtype="Float64")
    pca = base.clone(ttt.TubalPCA(2).set_output(transform="pandas"))
    features = pca.fit_transform(table)
    assert (list(features.index), list(features)) == (list("vwxyz"), ["tubalpca0", "tubalpca1"])
    assert_close(features.to_numpy(), host(ttt.TubalPCA(2).fit_transform(x)))
    with pytest.raises(ValueError, match="same order"):
        pca.transform(table[list("bac")])
    assert not hasattr(pca.fit(x), "feature_names_in_")


def test_the_mean_of_many_samples_in_single_precision():
    x = (290 + gaussian((300_001, 1, 2))).astype("f4")
    pca = ttt.TubalPCA(2).fit(x)
    np.testing.assert_allclose(pca.mean_, x.mean(0, dtype=float), atol=2e-4, rtol=0)
    assert_close(pca.explained_variance_ratio_, [0.5, 0.5], 0.01)


def test_bad_arguments():
    x = gaussian((5, 3, 4))
    pca = ttt.TubalPCA(2).fit(x)
    for call, message in [
        (lambda: ttt.TubalPCA(2).transform(x), "not fitted"),
        (lambda: ttt.TubalPCA(0.9).fit(x), "integer"),
        (lambda: ttt.TubalPCA(13).fit(x), "have 12 components"),
        (lambda: ttt.TubalPCA(2).fit(x * np.nan), "NaN"),
        (lambda: pca.transform(x * np.nan), "NaN"),
        (lambda: pca.transform(x[0]), r"\(samples, 3, 4\)"),
        (lambda: pca.transform(x[:, :2]), "expecting 3 features"),
        (lambda: pca.set_output(transform="numpy"), "pandas"),
        (lambda: pca.transform(x * 1j), "complex"),
        (lambda: pca.inverse_transform(np.ones((5, 3))), r"\(samples, 2\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
