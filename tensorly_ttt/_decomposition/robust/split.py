"""The public call of robust PCA: a tensor as a train plus sparse outliers."""

from __future__ import annotations

import math
from typing import NamedTuple

import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._common import checks
from ..._common.errors import AccuracyWarning, ConvergenceWarning
from ..._common.types import AnyTransform, AutoTransform, Rank
from ..._numerics import scaling
from ..._tensors import TTTensor, sliced_of, train_of
from ..._tensors.ranks import validate_ttt_rank
from ..filling import observed_entries, real_like
from ..ttt_svd import tubal_tensor_train
from . import plain, stripes
from .fits import Fit, Problem, settled
from .selection import best_method
from .spreads import (
    count_unit,
    quantiles,
)

# A quarter of the sizes above a median lie within this factor of it, unless it is in a tail.
_TAIL = 10.0
# False stripes are worth a new fit only if their misfit exceeds this share of the noise's norm.
_NOTICEABLE = 0.5
# Outliers below this share of the data's norm get no warning: the tails of dense noise alone come
# close to it.
_HARMLESS = 0.1


class _Split(NamedTuple):
    fit: Fit
    transform: AnyTransform
    is_spike: Tensor
    is_stripe: Tensor
    noise: float  # the norm of what is in neither part


@_backend.lending
def tubal_robust_pca(
    tensor: Tensor,
    rank: Rank | None = None,
    *,
    mask: Tensor | None = None,
    transform: AutoTransform = "auto",
    n_iter_max: int = 200,
) -> tuple[TTTensor, Tensor]:
    """Split a tensor into a tubal tensor train and sparse outliers, with nothing to tune.

    Outliers may have any size, and should be scattered or be stripes. It is a heuristic, with no
    guarantee; :doc:`/outliers` says where it works. An `AccuracyWarning` says that the outliers
    may be signal.

    Parameters
    ----------
    tensor : tensor of shape (I1, ..., IN, T)
        Real or complex, with the tube last. NaN marks a missing entry, and inf is an outlier.
    rank : int, sequence of int, float or "same", optional
        See `validate_ttt_rank`. By default each slice keeps the ranks that stand out from noise.
    mask : tensor, optional
        1 where an entry is observed and 0 where it is missing. It may broadcast.
    transform : "auto", "fft", "dct", "pca" or matrix
        "auto" tries the three names for a few rounds, and goes on with the best.
    n_iter_max : int
        The most rounds. A warning says if the fit was still improving then.

    Returns
    -------
    low_rank : TTTensor
        It also estimates the missing entries.
    sparse : tensor
        ``tensor - low_rank`` at the outliers, and 0 elsewhere. Small, dense noise is in neither.

    Examples
    --------
    >>> x = ttt.random_ttt((12, 12, 12, 4), 2, full=True, random_state=0)
    >>> spikes = 50.0 * (np.random.default_rng(0).random(x.shape) < 0.1)
    >>> low_rank, sparse = ttt.tubal_robust_pca(x + spikes)
    >>> low_rank.rank
    (1, 2, 2, 1)
    >>> np.allclose(low_rank.to_tensor(), x), np.allclose(sparse, spikes)
    (True, True)
    """
    tensor, observed = observed_entries(tensor, mask)
    n_iter_max = checks.check_count("n_iter_max", n_iter_max)
    if isinstance(transform, str):
        checks.check_choice("transform", transform, ("auto", "fft", "dct", "pca"))
    if tensor.ndim == 2 and rank is not None:
        raise ValueError(
            "A matrix is a train of one core, which has no rank. Leave rank out, or pass "
            "matrix[..., None] to fit a matrix of that rank."
        )
    ranks = () if rank is None else validate_ttt_rank(tuple(tensor.shape), rank)[1:-1]
    data, known, exponent = _scaled(tensor, observed)
    problem = Problem(data, known, ranks, count_unit(data, known))
    split = _split(problem, stripes.suspects(problem), transform, n_iter_max)
    train, is_outlier = _checked(problem, split, transform, n_iter_max)
    if ranks:
        train = tubal_tensor_train(train.to_tensor(), ranks, transform=train.transform)
    train = train_of(sliced_of(train).rescaled(exponent))
    difference = tensor - real_like(train.to_tensor(), tensor)
    return train, tl.where(observed & (~known | is_outlier), difference, tl.zeros_like(difference))


def _split(
    problem: Problem, suspects: dict[int, Tensor], transform: AutoTransform, n_iter_max: int
) -> _Split:
    """Fit the data without the fibres that may be stripes, and again if they prove to be signal."""
    data, known = problem.data, problem.known
    fitted = known & ~stripes.covered(suspects, known)
    method, chosen = best_method(problem._replace(known=fitted), transform)
    fit = settled(method(problem._replace(known=fitted), chosen), n_iter_max)
    residual = (data - fit.dense) * known
    confirmed = stripes.confirmed(suspects, residual, known)
    is_stripe = stripes.covered(confirmed, known)
    is_spike = (tl.abs(residual) > fit.limits) & ~is_stripe
    noise = math.sqrt(_backend.sum_of_squares(residual * (fitted & ~is_spike)))
    lost = math.sqrt(_backend.sum_of_squares(residual * (~fitted & ~is_stripe)))
    if lost > _NOTICEABLE * noise:
        return _split(problem, confirmed, transform, n_iter_max)
    return _Split(fit, chosen, is_spike, is_stripe, noise)


def _checked(
    problem: Problem, split: _Split, transform: AutoTransform, n_iter_max: int
) -> tuple[TTTensor, Tensor]:
    """The train and the mask of the outliers, unless a plain train is exact and simpler."""
    fit, is_outlier = split.fit, split.is_spike | split.is_stripe
    data = tl.where(problem.known & ~split.is_stripe, problem.data, fit.dense)
    spikes = (data - fit.dense) * split.is_spike
    is_flawless = fit.is_exact and not tl.any(is_outlier)
    exact = None
    if not (is_flawless or tl.any(split.is_stripe)):
        exact = plain.exact_train(problem, transform)
    if exact is not None and plain.is_simpler(data, spikes, 0.0, exact.transform):
        return exact, ~problem.known

    if not (fit.is_exact or fit.has_stalled):
        message = f"The fit had not settled after {n_iter_max} rounds. Raise n_iter_max."
        checks.warn(message, ConvergenceWarning)
    share = math.sqrt(_backend.sum_of_squares(spikes) / (_backend.sum_of_squares(data) or 1))
    is_noise = split.noise**2 > _backend.sum_of_squares(fit.dense * problem.known)
    if share > _HARMLESS and is_noise and not problem.count_unit:  # small counts are mostly noise
        checks.warn(
            "The train explains less of the data than is left as dense noise, so the outliers may "
            "be no more than the tails of that. Check that time or bands are the last axis.",
            AccuracyWarning,
        )
    elif share > _HARMLESS and (
        plain.come_in_runs(spikes) or plain.is_simpler(data, spikes, split.noise, split.transform)
    ):
        checks.warn(
            f"The outliers hold {share:.0%} of the data's norm, and may be signal: they come in "
            "runs, or a plain train takes fewer numbers. Look at them before you subtract them.",
            AccuracyWarning,
        )
    return fit.train, is_outlier


def _scaled(tensor: Tensor, observed: Tensor) -> tuple[Tensor, Tensor, int]:
    """The data over ``2**exponent`` with a typical size of 1, the mask to fit, and the exponent.

    Entries so large that their squares could overflow are left out at once.
    """
    reach = _backend.eps(tensor) ** -2  # the typical entry may be the rounding error of a signal
    top = float(_backend.finfo(tensor).max)
    sizes = tl.reshape(tl.abs(tensor), (1, -1))
    typical = float(quantiles(sizes, (sizes > 0) & (sizes <= top), 1)[0, 0])
    while True:  # the tails of a pulse span hundreds of decades, so climb out of them
        above = (sizes > typical) & (sizes <= min(typical * reach, top))
        higher = float(quantiles(sizes, above, 1, 4)[0, 0])
        if higher <= _TAIL * typical:
            break
        typical = higher
    known = observed & (tl.abs(tensor) <= min(typical * reach, top))
    exponent = scaling.exponent_of(typical, tensor)
    data = tl.where(known, tensor, tl.zeros_like(tensor))
    return scaling.rescale(data, -exponent), known, exponent
