"""The checks inside TATCU that ordinary data seldom needs."""

import numpy as np
import pytest
from reference import decaying, error, gaussian

import tensorly_ttt as ttt
from tensorly_ttt._decomposition.inputs import data_of
from tensorly_ttt._decomposition.tatcu.gauss_newton import gauss_newton
from tensorly_ttt._decomposition.tatcu.run import Run, Settings
from tensorly_ttt._targets import ErrorTarget
from tensorly_ttt._tensors import sliced_of


def test_a_measured_error_above_the_bound_is_swept_for_again():
    """The measure sees twice the error that the sweeps do, so their first train must miss."""
    x = decaying((4, 5, 6, 5), decades=3)
    run = Run(data_of(x, "fft"), ErrorTarget(0.1), Settings(), lambda train: 2 * error(x, train))
    train, reached = run.solve()
    assert reached == 2 * error(x, train) <= 0.1


@pytest.mark.parametrize("seed", range(3))
def test_no_step_makes_the_fit_to_the_observed_entries_worse(seed):
    """Noise with few entries observed, on which a full step often overshoots."""
    known = np.random.default_rng(seed).random((6, 6, 6, 3)) < 0.25
    x = gaussian(known.shape) * known
    start = ttt.tubal_tensor_train(x, 2)
    sliced, misfits = sliced_of(start), [error(x, known * start.to_tensor())]
    for _ in range(20):  # a new fit each time, so that the gaps are never pulled anywhere
        sliced, dense, *_ = next(gauss_newton(sliced, x, known, tol=0, pull=0))
        misfits.append(error(x, known * dense))
    assert (np.diff(misfits) <= 1e-12).all()
    assert misfits[-1] < 0.9 * misfits[0]
