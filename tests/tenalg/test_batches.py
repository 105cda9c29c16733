"""Leading axes are a batch: each member gets what it would get alone."""

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, decaying, error, gaussian, host, transform_argument

import tensorly_ttt as ttt


def approximation(x, transform="fft", **options):
    u, s, v = ttt.t_svd(x, transform=transform, **options)
    return ttt.t_product(u, s, ttt.t_transpose(v, transform=transform), transform=transform)


CALLS = {
    "t_svd": approximation,
    "truncated": lambda x, **given: approximation(x, rank=2, **given),
    "t_qr": lambda x, **given: ttt.t_qr(x, **given)[1],
    "t_inverse": ttt.t_inverse,
    "t_solve": lambda x, **given: ttt.t_solve(x, gaussian((3, 1, 4)), **given),
    "t_transpose": ttt.t_transpose,
    "t_svt": lambda x, **given: ttt.t_svt(x, 1.5, **given),
    "t_trace": lambda x, **_: ttt.t_trace(x),
    "t_nuclear_norm": ttt.t_nuclear_norm,
}


@pytest.mark.backends("numpy", "pytorch", "cupy")
@pytest.mark.parametrize("name", ["fft", "complex invertible"])
@pytest.mark.parametrize("call", CALLS)
def test_members_of_any_size_do_not_disturb_each_other(backend, call, name):
    x, transform = gaussian((2, 2, 3, 3, 4)), transform_argument(name, 4)
    x *= np.reshape([1, 1e-200, 1e200, 3], (2, 2, 1, 1, 1))
    together = host(CALLS[call](tl.tensor(x), transform=transform))
    for index in np.ndindex(2, 2):
        assert_close(together[index], host(CALLS[call](x[index], transform=transform)), 1e-10)


@pytest.mark.parametrize("name", ["fft", "scaled"])
@pytest.mark.parametrize("bound", [0.1, 1e-9])
def test_a_bound_holds_for_each_member_at_the_least_rank(bound, name):
    x = np.stack([1e6 * decaying((20, 25, 4), decades=60), decaying((20, 25, 4), decades=20)])
    given = {"transform": transform_argument(name, 4), "rel_error": bound}
    x = np.concatenate([x, 0 * x[:1]])
    assert max(map(error, x, approximation(x, **given))) <= bound
    assert ttt.t_svd(x, **given)[0].shape[-2] == max(ttt.t_svd(m, **given)[0].shape[1] for m in x)


def test_a_bound_below_the_precision_warns():
    with pytest.warns(ttt.AccuracyWarning, match="precision"):
        ttt.t_svd(gaussian((2, 4, 4, 3), "f4"), rel_error=1e-9)


def test_randomized_svd_is_near_optimal():
    x = np.stack([decaying((90, 120, 3), terms=40, seed=seed) for seed in range(2)])
    sketched = approximation(x, rank=6, svd="randomized_svd", random_state=0)
    for member, estimate in zip(x, sketched, strict=True):
        assert error(member, estimate) <= 1.01 * error(member, approximation(member, rank=6))


def test_ranks_norms_and_thresholds_of_each_member(backend):
    full = gaussian((3, 3, 4), "f4")
    x = np.stack([1e-20 * full, full[:, :1] * np.ones((3, 1), "f4"), 0 * full])
    assert ttt.tubal_rank(x).tolist() == [3, 1, 0]
    assert type(ttt.tubal_rank(full)) is int
    shrunk, norms = host(ttt.t_svt(x, [0, 2, 1])), host(ttt.t_nuclear_norm(x))
    assert shrunk.dtype == norms.dtype == "f4"
    tl.set_backend("numpy")
    for n, threshold in enumerate([0, 2, 1]):
        assert_close(shrunk[n], ttt.t_svt(x[n], threshold), 1e-5)
        assert_close(norms[n], ttt.t_nuclear_norm(x[n]), 1e-5)


def test_outer_products_broadcast_their_declared_axes():
    a, b, c = gaussian((2, 1, 3, 5)), gaussian((1, 4, 2, 2, 5), seed=1), gaussian((2, 4, 5))
    spectra = np.einsum("abit,abjkt,abt->abijkt", *map(np.fft.fft, (a, b, c)))
    assert_close(ttt.t_outer(a, b, c, batch_ndim=2), np.fft.ifft(spectra).real)
