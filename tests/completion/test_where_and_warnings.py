"""Gaps that stay, values that are not crossed, and the warnings about a fill."""

import math
import re

import numpy as np
import pytest
import tensorly as tl
from reference import error, gaussian, host, smooth_image

import tensorly_ttt as ttt
from tensorly_ttt import complete
from tensorly_ttt._completion.gaps import kinds_of, wanted_of

PAPER = {"rank": 2, "smoothness": 0, "transform": "fft"}


def observed(shape, share=0.6):
    return np.random.default_rng(0).random(shape) < share


def train(dtype="f8"):
    with tl.backend_context("numpy"):
        return ttt.random_ttt((10, 9, 8, 2), 2, full=True, random_state=0, dtype=dtype)


def waves():
    i, j, k = np.ogrid[:28, :28, :3]
    return np.sin(i / 2 + k) * np.cos(j / 2.5) + 0.02 * gaussian((28, 28, 3))


def islands():
    """True in the sea. There are enough islands for the held-back entries to speak for them."""
    sea = np.ones((28, 28, 1), bool)
    for row, column in [(1, 1), (1, 12), (2, 22), (12, 5), (13, 18), (22, 10)]:
        sea[row : row + 5, column : column + 5] = False
    return sea


@pytest.mark.parametrize("options", [{}, {"rank": 2}, PAPER, {"smoothness": math.inf}])
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_only_the_wanted_gaps_are_filled(options, dtype):
    x, seen = train(dtype), []
    mask, where = observed(x.shape), np.arange(9)[:, None, None] < 4
    out = complete(x, mask, where=where, callback=lambda y, _: seen.append(y), **options)
    assert out.tensor.dtype == dtype
    for each in (out.tensor, seen[0]):
        assert np.array_equal(np.isnan(each), ~(mask | where))
        assert np.array_equal(each[mask], x[mask])
    everywhere = complete(x, mask, **options).tensor
    assert error(everywhere[:, :4], out.tensor[:, :4]) < 1e-4


@pytest.mark.lends("jax")  # which would compile each rank of each model
def test_where_and_a_bound_on_each_backend(backend):
    x = smooth_image(8, 8, 2)
    x = np.maximum(x - np.median(x), 0)
    mask, where = observed(x.shape, 0.7), np.arange(8)[:, None] < 6
    out = host(complete(tl.tensor(x), tl.tensor(mask), where=tl.tensor(where)).tensor)
    assert np.array_equal(np.isnan(out), ~(mask | where))
    assert np.nanmin(out) == 0
    assert error(x[:, :6], out[:, :6]) < 0.2


def test_every_spelling_of_the_data_and_of_where_gives_the_same():
    x = train()
    mask, where = observed(x.shape), np.broadcast_to(np.arange(2) == 0, x.shape)
    expected, masked = complete(x, mask, where=where).tensor, np.ma.array(x, mask=~mask)
    for data, spelling in [
        (masked, [1, 0]),
        (ttt.io.Dataset(masked), where * 1.0),
        (masked.filled(np.nan), np.ma.array([True, True], mask=[False, True])),
    ]:
        assert np.array_equal(complete(data, where=spelling).tensor, expected, equal_nan=True)
    nothing = complete(masked, where=False)
    assert np.array_equal(nothing.tensor, masked.filled(np.nan), equal_nan=True)
    assert (nothing.n_iter, nothing.validation_error) == (0, None)


@pytest.mark.parametrize(
    ("where", "message"),
    [(np.ones((28, 28)), r"where\[..., None\]"), (0.5, "boolean"), ("sea", "boolean")],
)
def test_a_bad_where(where, message):
    with pytest.raises(ValueError, match=message):
        complete(waves(), islands(), where=where)


def test_a_hole_that_is_wanted_in_part_is_judged_whole():
    gaps, wanted = np.zeros((2, 30, 30, 3), bool)
    gaps[2:9, 2:9] = gaps[15:25, 15:25] = wanted[20, 20, 0] = True
    (kind,) = wanted_of(kinds_of(gaps), wanted)
    assert (str(kind), kind.entries) == ("the wide holes within [15:25, 15:25, :]", 1)


def test_land_is_warned_of_and_where_mends_the_validation_error():
    # The bands predict each other, but nothing predicts the rough part of an empty tube.
    rough = waves()[..., :1] + 0.3 * gaussian((28, 28, 1))
    x, sea = rough * np.linspace(1, 2, 8) + 0.03 * gaussian((28, 28, 8), seed=1), islands()
    mask = observed(x.shape, 0.8) & sea
    with pytest.warns(
        ttt.AccuracyWarning, match=r"no data at all along axis 2.*where=.*--keep-empty"
    ):
        misled = complete(x, mask)
    out = complete(x, mask, where=sea)
    truth = error(x[sea & ~mask], out.tensor[sea & ~mask])
    assert 0.5 < out.validation_error / truth < 2 < misled.validation_error / truth


@pytest.mark.parametrize(
    ("mask", "where"),
    [
        (islands(), None),
        (islands() & observed((28, 28, 1), 0.9), None),
        (islands() & observed((28, 28, 3), 0.8), True),
    ],
    ids=["holes", "holes and dead pixels", "all is wanted"],
)
def test_empty_tubes_that_are_the_job_are_filled_without_a_warning(mask, where):
    assert error(waves(), complete(waves(), mask, where=where).tensor) < 0.2


@pytest.mark.parametrize(("sign", "offset"), [(1, 0), (-1, 273.15)])
def test_estimates_do_not_cross_a_crowded_end(sign, offset):
    x = offset + sign * np.maximum(waves(), 0)
    mask = observed(x.shape)
    out = complete(x, mask)
    assert (sign * (out.tensor - offset)).min() == 0
    assert out.validation_error == pytest.approx(error(x[~mask], out.tensor[~mask]), rel=0.3)
    assert (sign * (complete(x, mask, smoothness=math.inf).tensor - offset)).min() < -0.01


def test_an_end_that_is_not_crowded_is_crossed():
    i, j = np.ogrid[:16, :16]
    x = i + 1.1 * j + 0.01 * gaussian((16, 16))
    mask = observed(x.shape) & (x < x.max())
    assert complete(x, mask).tensor.max() > x[mask].max()


@pytest.mark.parametrize("peak", [1, 3])
def test_an_exact_train_keeps_a_bound_only_if_its_gaps_do(peak):
    factors = 1.0 + (np.random.default_rng(1).random((3, 12)) < 0.5)
    factors[:, 0] = 2 * peak, 1, 1
    x = np.einsum("i,j,k->ijk", *factors)
    mask = observed(x.shape) & (x <= 8)
    out = complete(x, mask).tensor
    assert error(x, out) < 1e-4
    assert out.min() == 1 if peak == 1 else out.max() > 8


@pytest.mark.parametrize("offset", [0, 288])
def test_a_fill_that_is_no_better_than_a_constant_is_warned_of(offset):
    noise = offset + gaussian((16, 16, 3))
    with pytest.warns(ttt.AccuracyWarning, match="hardly better than a constant") as caught:
        out = complete(noise, observed(noise.shape))
    fill, constant = re.findall(r"(?:is|give) (\d[\d.]*\d|\d)", str(caught[0].message))
    assert float(fill) == pytest.approx(out.validation_error, rel=0.01)
    assert float(constant) == pytest.approx(1 / math.hypot(1, offset), rel=0.3)
    signal = offset + waves()[:16, :16]
    assert error(signal, complete(signal, observed(signal.shape)).tensor) < 0.1
