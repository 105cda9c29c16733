import numpy as np
import pytest
from reference import gaussian, smooth_image

import tensorly_ttt as ttt
from tensorly_ttt._common.targets import ErrorTarget
from tensorly_ttt._folding import estimate
from tensorly_ttt._folding.layouts import Layout
from tensorly_ttt._folding.samples import Sample


@pytest.mark.parametrize("scale", [1.0, 1e40])
def test_screening_in_single_precision_finds_the_best_folding(scale, monkeypatch):
    x = scale * (smooth_image(48, 48) + 0.02 * gaussian((48, 48, 3)))
    foldings = [Layout((2,), radices=each).folding(x.shape) for each in [(2,), (3,), (5,), ()]]
    choices = [estimate.Choice(each, "fft") for each in [*foldings, ttt.Folding((48, 48, 3))]]
    sample = Sample(x, ErrorTarget(0.05))
    screened = estimate.screened_costs([(sample, choice) for choice in choices])
    monkeypatch.setattr(estimate, "may_be_rough", lambda _: False)
    exact = [each.cost for each in estimate.estimates(sample, choices)]
    assert np.argmin(screened) == np.argmin(exact)
    assert min(screened) == pytest.approx(min(exact), rel=0.01)
