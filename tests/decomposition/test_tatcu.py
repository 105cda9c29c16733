import numpy as np
import pytest
from reference import (
    TRANSFORMS,
    assert_close,
    contract,
    decaying,
    error,
    gaussian,
    host,
    smooth_image,
    transform_argument,
)

import tensorly_ttt as ttt
from tensorly_ttt import tatcu
from tensorly_ttt._tensors import stored_of

IMAGE = ttt.Folding.quadtree((64, 64, 3)).fold(smooth_image(64, 64) + 0.02 * gaussian((64, 64, 3)))


def check_guarantee(seed):
    rng = np.random.default_rng(seed)
    shape = (*rng.integers(1, 8, rng.integers(1, 5)).tolist(), int(rng.integers(1, 8)))
    dtype = str(rng.choice(["f4", "f8", "c8", "c16"]))
    bound = rng.choice([0.9, 0.5, 0.1, 1e-2, 1e-4] + [1e-7, 1e-10] * (dtype in ("f8", "c16")))
    x = decaying(shape, dtype, seed, decades=int(rng.choice([0, 3, 14])))
    train = tatcu(
        x,
        rel_error=bound,
        transform=transform_argument(str(rng.choice([*TRANSFORMS, "pca"])), shape[-1]),
        common_rank=rng.random() < 0.3,
        allocation="energy" if rng.random() < 0.2 else "optimal",
    )
    assert error(x, train) <= bound
    assert np.finfo(host(train.to_tensor()).dtype) == np.finfo(dtype)
    assert_close(
        ttt.ttt_to_tensor(train.factors), host(train.to_tensor()), 100 * np.finfo(dtype).eps
    )


@pytest.mark.parametrize("seed", range(150))
def test_guarantee(seed):
    check_guarantee(seed)


@pytest.mark.parametrize("seed", range(200, 206))
def test_guarantee_on_each_backend(backend, seed):
    check_guarantee(seed)


def test_per_slice_result_has_the_papers_cores_and_stores_no_padding(backend):
    x = decaying((4, 5, 6, 6)) + 3
    train = tatcu(x, rel_error=0.02)
    assert len(set(train.slice_ranks)) > 1
    assert train.rank == tuple(np.max(train.slice_ranks, axis=0))
    assert_close(contract(train.factors), host(train.to_tensor()))
    held = [host(core) for cores in stored_of(train).cores for core in cores]
    assert train.n_params == sum(core.nbytes for core in held) // 8


def test_learned_basis_counts_only_where_it_is_used():
    x = gaussian((5, 6, 2)) @ gaussian((2, 40))
    train = tatcu(x, rel_error=1e-8, transform="pca")
    assert train.n_params == 2 * (5 * 5 + 5 * 6) + 2 * 40
    assert train.slice_ranks[2:] == ((0, 0, 0),) * 38


def test_many_dropped_slices_of_a_long_tube():
    x = np.fft.irfft(decaying((3, 4, 101), complex) * (np.arange(101) % 7 > 0), 200)
    train = tatcu(x, rel_error=1e-9)
    assert train.slice_ranks[7] == (0, 0, 0)
    assert error(x, train) <= 1e-9
    assert_close(ttt.ttt_to_tensor(train.factors), x, 1e-9)


@pytest.mark.parametrize("common_rank", [False, True])
def test_known_ranks_come_back_through_noise(common_rank):
    clean = ttt.random_ttt((7, 8, 6, 7, 5), [2, 4, 3], full=True, random_state=0)
    x = clean + 1e-4 * gaussian(clean.shape)
    train = tatcu(x, rel_error=1.1 * error(x, clean), common_rank=common_rank)
    assert train.slice_ranks == ((1, 2, 4, 3, 1),) * 3


def test_fixed_rank_improves_on_svd_and_never_gets_worse(backend):
    x, errors = gaussian((4, 5, 6, 5)), []
    train = tatcu(x, 2, callback=lambda t, reported: errors.append((error(x, t), reported)))
    measured, reported = np.transpose(errors)
    assert_close(reported, measured, 1e-9)
    assert (np.diff(measured) <= 1e-14).all()
    assert error(x, train) == pytest.approx(measured[-1])
    assert measured[-1] < 0.995 * error(x, ttt.tubal_tensor_train(x, 2))


@pytest.mark.parametrize("bound", [0.1, 0.05, 0.03, 0.02, 0.015])
def test_each_freedom_stores_fewer_numbers_and_the_budget_is_spent(bound):
    svd = ttt.tubal_tensor_train(IMAGE, rel_error=bound)
    common, free = (tatcu(IMAGE, rel_error=bound, common_rank=flag) for flag in (True, False))
    assert free.n_params < common.n_params <= svd.n_params
    assert 0.9 * bound < error(IMAGE, free) <= bound


def test_a_plan_that_overshoots_does_not_leave_the_start_as_the_answer():
    data = pytest.importorskip("skimage.data")
    x = ttt.Folding.quadtree((256, 256, 3)).fold(data.astronaut()[::2, ::2].astype(float))
    for bound in np.linspace(0.12, 0.3, 10):
        assert 0.98 * bound < error(x, tatcu(x, rel_error=bound)) <= bound


def test_energy_allocation_bounds_each_slice_and_pads():
    free, padded = (
        tatcu(IMAGE, rel_error=0.2, allocation="energy", common_rank=c) for c in (False, True)
    )
    for ours, theirs in zip(np.fft.rfft(free.to_tensor()).T, np.fft.rfft(IMAGE).T, strict=True):
        assert error(theirs, ours) <= 0.2
    assert padded.slice_ranks == (free.rank,) * 2
    assert_close(padded, free.to_tensor())


@pytest.mark.parametrize(
    "options", [{}, {"common_rank": True}, {"transform": "pca"}, {"allocation": "energy"}]
)
def test_budget_is_kept_and_buys_a_falling_error(options):
    budgets = [200, 600, 2000]
    trains = [tatcu(IMAGE, max_params=budget, **options) for budget in budgets]
    for train, budget in zip(trains, budgets, strict=True):
        assert 0.6 * budget < train.n_params <= budget
    assert (np.diff([error(IMAGE, train) for train in trains]) < 0).all()


def test_size_and_error_targets_agree(backend):
    x = decaying((4, 5, 6, 5), decades=2)
    by_error = tatcu(x, rel_error=0.3)
    assert error(x, tatcu(x, max_params=by_error.n_params)) < 1.1 * error(x, by_error)


@pytest.mark.parametrize(
    ("options", "least"), [({}, 24), ({"common_rank": True}, 72), ({"transform": "pca"}, 27)]
)
def test_too_small_a_budget_states_the_minimum(options, least):
    with pytest.raises(ValueError, match=f"minimum .* is {least}"):
        tatcu(IMAGE, max_params=least - 1, **options)
    for x in (IMAGE, 0 * IMAGE, IMAGE * [1, -1, 0]):
        assert tatcu(x, max_params=least, **options).n_params == least


@pytest.mark.parametrize("target", [{"rank": 3}, {"rel_error": 0.02}, {"max_params": 700}])
@pytest.mark.parametrize("transform", ["fft", "pca"])
@pytest.mark.parametrize("start_rank", [None, 1, 9])
def test_any_given_start_keeps_the_promises(target, transform, start_rank):
    if start_rank is None:
        start = tatcu(IMAGE, rel_error=0.3, transform=transform)
    else:
        start = ttt.tubal_tensor_train(gaussian(IMAGE.shape), start_rank, transform=transform)
    before = start.to_tensor()
    train = tatcu(IMAGE, init=start, transform=transform, **target)
    assert np.array_equal(before, start.to_tensor())
    assert train.n_params <= target.get("max_params", np.inf)
    assert error(IMAGE, train) <= target.get("rel_error", 0.1)
    if "rank" in target:
        assert max(train.rank) == 3
        svd = ttt.tubal_tensor_train(IMAGE, 3, transform=train.transform)
        assert error(IMAGE, train) <= error(IMAGE, svd)


def test_a_good_start_is_used():
    x = gaussian((5, 5, 5, 5, 3))
    converged = tatcu(x, 2, n_iter_max=60, tol=0)
    resumed, fresh = (tatcu(x, 2, n_iter_max=1, init=init) for init in (converged, "svd"))
    assert error(x, resumed) <= error(x, converged) + 1e-14 < error(x, fresh)


@pytest.mark.parametrize("target", [{"rel_error": 0.02}, {"max_params": 500}])
def test_callback_stops_the_run_and_the_limit_still_holds(target):
    calls = []
    train = tatcu(IMAGE, callback=lambda *seen: calls.append(seen) or True, **target)
    assert len(calls) == 1
    assert error(IMAGE, train) <= target.get("rel_error", 1)
    assert train.n_params <= target.get("max_params", np.inf)


def test_runs_repeat_and_only_verbose_prints(capsys):
    first = tatcu(IMAGE, rel_error=0.02)
    assert capsys.readouterr() == ("", "")
    assert np.array_equal(first.to_tensor(), tatcu(IMAGE, rel_error=0.02, verbose=True).to_tensor())
    assert "TATCU" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"allocation": "even"}, "allocation"),
        ({"init": "random"}, "init must be"),
        ({"init": ttt.random_ttt((2, 2, 3), 1)}, "init must be"),
        ({"init": ttt.random_ttt(IMAGE.shape, 1, transform="dct")}, "transform"),
        ({"init": ttt.random_ttt(IMAGE.shape, 1, dtype=complex)}, "complex"),
        ({"n_iter_max": 0}, "n_iter_max"),
        ({"tol": -1}, "tol"),
        ({"max_rank": 0}, "max_rank"),
        ({"transform": np.tri(3)}, "not orthogonal"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tatcu(IMAGE, rel_error=0.1, **options)
