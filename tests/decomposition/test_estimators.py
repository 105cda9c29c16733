"""The decompositions in the hands of scikit-learn."""

import pickle

import numpy as np
import pytest
from reference import assert_close, gaussian, transform_argument

import tensorly_ttt as ttt

base = pytest.importorskip("sklearn.base")
pipeline = pytest.importorskip("sklearn.pipeline")


@pytest.mark.parametrize("name", ["dct", "orthogonal"])
@pytest.mark.parametrize("kind", [ttt.TubalTensorTrain, ttt.TATCU, ttt.TubalTensorRing])
def test_a_pipeline_that_transforms_is_told_of_tubal_pca(kind, name):
    x, transform = gaussian((4, 4, 4, 3)), transform_argument(name, 3)
    estimator = base.clone(kind(2, transform=transform))
    with pytest.raises(TypeError, match=r"no transform method.*TubalPCA"):
        pipeline.make_pipeline(estimator).fit(x).transform(x)
    # The argument still reads, serves and is saved as the one that was given.
    assert np.all(estimator.transform == transform)
    assert type(estimator.get_params()["transform"]) is type(transform)
    assert type(pickle.loads(pickle.dumps(estimator.transform))) is type(transform)
    again = kind(2, transform=estimator.transform).fit_transform(x)
    assert_close(again, estimator.decomposition_.to_tensor())


def test_a_clone_fills_the_users_cache_and_calls_the_users_callback():
    class Counter:
        calls = 0

        def count(self, *_):
            self.calls += 1

    def source(index):
        return np.cos(index.sum(axis=1)[:, None] + np.arange(3))

    cache, counter = {}, Counter()
    given = ttt.TubalTensorTrainCross([4, 4, 4, 3], cache=cache, callback=counter.count)
    twin = base.clone(given).fit(source)
    assert cache
    assert counter.calls
    assert twin.shape is not given.shape
