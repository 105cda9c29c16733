"""The checks inside TATCU that ordinary data seldom needs."""

import numpy as np
import pytest
from reference import decaying, error, gaussian, host

import tensorly_ttt as ttt
from tensorly_ttt._common.targets import ErrorTarget
from tensorly_ttt._decomposition.inputs import data_of
from tensorly_ttt._decomposition.tatcu.gauss_newton import gauss_newton
from tensorly_ttt._decomposition.tatcu.run import Run, Settings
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
    for _ in range(20):  # a new fit each time, so that the gaps are never regularised
        sliced, dense, *_ = next(gauss_newton(sliced, x, known, tol=0, regularisation=0))
        misfits.append(error(x, known * dense))
    assert (np.diff(misfits) <= 1e-12).all()
    assert misfits[-1] < 0.9 * misfits[0]


def test_resting_the_slices_that_have_stopped_moving_costs_next_to_no_numbers():
    x = decaying((6, 7, 8, 24), decades=3)
    train = ttt.tatcu(x, rel_error=0.1)
    assert error(x, train) <= 0.1
    assert train.n_params <= 1.005 * ttt.tatcu(x, rel_error=0.1, tol=0).n_params


@pytest.mark.parametrize("scale", [1e-40, 1.0, 1e40])
def test_sweeps_in_single_precision_keep_the_bound_the_dtype_and_any_scale(scale):
    x = decaying((4, 5, 6, 5), decades=3)
    train, reached = Run(
        data_of(scale * x, "fft"), ErrorTarget(0.1), Settings(may_be_rough=True)
    ).solve()
    assert host(train.to_tensor()).dtype == np.float64
    assert reached == pytest.approx(error(scale * x, train))
    assert reached <= 0.1
    assert train.n_params <= 1.02 * ttt.tatcu(x, rel_error=0.1).n_params


def test_slices_that_rest_at_different_times_make_accurate_tubal_cores():
    train = ttt.tatcu(1e12 * decaying((4, 5, 6, 7), decades=3), rel_error=0.2)
    assert error(train.to_tensor(), ttt.ttt_to_tensor(train.factors)) < 1e-13
