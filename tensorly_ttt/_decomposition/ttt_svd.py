"""TTT-SVD: one truncated T-SVD for each bond, from left to right."""

from __future__ import annotations

import math

from .. import _backend
from .._backend import Tensor
from .._common import checks
from .._common.targets import ErrorTarget, RankTarget, Target
from .._common.types import AnyTransform, IntRank, RandomState, Rank, Svd
from .._numerics import chunked
from .._numerics.threads import own_threads
from .._slices.trains import Block
from .._slices.truncation import UNLIMITED, ErrorBudget, Solver, truncation_for
from .._slices.tt_svd import tt_svd
from .._tensors import Sliced, TTTensor, train_of
from .._tensors.ranks import validate_max_rank, validate_ttt_rank
from .inputs import data_of


@_backend.lending
def tubal_tensor_train(
    tensor: Tensor,
    rank: Rank | None = None,
    *,
    rel_error: float | None = None,
    max_rank: IntRank | None = None,
    transform: AnyTransform = "fft",
    svd: Svd = "auto",
    random_state: RandomState = None,
    verbose: bool = False,
) -> TTTensor:
    r"""Decompose a tensor into a tubal tensor train by TTT-SVD.

    This is the fast, one-pass method. For the fewest stored numbers at a given error use
    `tatcu`, and for an array that is not yet folded use `compress`.

    It takes one truncated T-SVD for each bond [1]_, which is TT-SVD [2]_ in every slice. If bond
    :math:`n` discards a part of norm :math:`\delta_n`, and :math:`Y^\star` is the best train of the
    same ranks, then with exact SVDs the result :math:`Y` has

    .. math::

       \|X - Y\|_F^2 \le \sum_{n=1}^{N-1} \delta_n^2 \le (N - 1) \, \|X - Y^\star\|_F^2.

    :doc:`/algorithms` shows it as plain code, as Algorithm 3, and :doc:`/mathematics` derives this.

    Parameters
    ----------
    tensor : tensor or Dask array of shape (I1, ..., IN, T)
        Real or complex, with the tube last. Integers and booleans become float64.
    rank : int, sequence of int, float or "same", optional
        See `validate_ttt_rank`. Give exactly one of `rank` and `rel_error`.
    rel_error : float, optional
        A guarantee on ``||X - Y||_F / ||X||_F``. If `max_rank` or the precision prevents it, a
        warning states the error reached.
    max_rank : int or sequence of int, optional
        A cap on the ranks.
    transform : "fft", "dct", "pca" or matrix
        The transform of the tube. "pca" is learned from the data; for the others see `t_product`.
    svd : "auto", "truncated_svd" or "randomized_svd"
        "auto" is exact to working precision, by the fastest safe route. "truncated_svd" is a plain
        LAPACK SVD. "randomized_svd" is near-optimal. It sketches the unfoldings that are much
        longer on both sides than the rank, and is "auto" for the others.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        Seeds "randomized_svd".
    verbose : bool
        Print the result's ranks and size.

    Returns
    -------
    TTTensor
        With one rank for all slices, and the dtype and device of `tensor`.

    References
    ----------
    .. [1] S. Ahmadi-Asl, V. Leplat, A.-H. Phan and A. Cichocki, "A New Tensor Network: Tubal Tensor
       Train and Its Applications", arXiv:2603.10503, 2026.
    .. [2] I. V. Oseledets, "Tensor-train decomposition", SIAM Journal on Scientific Computing
       33(5), 2295-2317, 2011.

    Examples
    --------
    >>> x = ttt.random_ttt((6, 7, 8, 4), 3, full=True, random_state=0)
    >>> ttt.tubal_tensor_train(x, rel_error=1e-8).rank
    (1, 3, 3, 1)
    """
    tensor = chunked.check_input(tensor)
    shape, like = tuple(tensor.shape), chunked.scalar_like(tensor)
    if (rank is None) == (rel_error is None):
        checks.check_one_target(rank_example(shape), rank=rank, rel_error=rel_error)
    solver, caps = Solver.of(svd, random_state), validate_max_rank(shape, max_rank)
    target: Target
    if rank is not None:
        target = RankTarget(validate_ttt_rank(shape, rank)[1:-1])
    else:
        checks.check_concrete(like, "rel_error")
        rel_error = checks.check_rel_error(rel_error)
        target = ErrorTarget(rel_error).with_margin(like)

    # Dask has threads of its own.
    side = math.inf if _backend.is_chunked(tensor) else _longest_short_side(shape, target)
    with own_threads(math.prod(shape), side):
        data = data_of(tensor, transform)
        truncation = truncation_for(target, data.transform, caps, solver)
        # On Dask, the first cores are found chunk by chunk, until the rest fits in memory.
        leading, source, truncation = data.reduce([truncation])
        done = len(leading[0])
        trailing = tt_svd(source, shape[done:-1], truncation, done)
        cores = [first + rest for first, rest in zip(leading, trailing, strict=True)]
        blocks = list(map(Block, data.transform.groups, cores))
        train = train_of(Sliced(blocks, data.transform, common_rank=True).rescaled(data.exponent))
    # The bound holds by construction, unless a cap or rounding got in the way. Then measure it.
    overspent = isinstance(truncation, ErrorBudget) and truncation.overspent
    if rel_error is not None and (overspent or checks.is_near_precision(rel_error, like)):
        checks.warn_if_missed(data.error_of(train), rel_error, max_rank)
    if verbose:
        print(train)
    return train


def _longest_short_side(shape: tuple[int, ...], target: Target) -> int:
    """The size of the largest Gram matrix that TT-SVD may meet."""
    if isinstance(target, RankTarget):
        ranks = (1, *target.inner_ranks)
    else:
        ranks = validate_ttt_rank(shape, UNLIMITED)
    bonds = range(len(shape) - 2)
    return max((min(ranks[n] * shape[n], math.prod(shape[n + 1 : -1])) for n in bonds), default=0)


def rank_example(shape: tuple[int, ...]) -> str:
    return f"rank={list(validate_ttt_rank(shape, 2))} or rel_error=0.1 for shape {shape}"
