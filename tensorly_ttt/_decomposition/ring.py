"""TR-SVD on each transformed slice (Zhao et al., 2016)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common import checks
from .._common.types import AnyTransform, RandomState, Rank, Svd
from .._numerics import scaling
from .._slices.sources import Source, Stacks, source_of
from .._slices.trains import Block, Cores
from .._slices.truncation import FixedRanks, Solver
from .._slices.tt_svd import tt_svd
from .._tensors import Sliced, TubalTRTensor, ring_of
from .._tensors.ranks import as_ranks, as_share
from .inputs import DenseData


@_backend.lending
def tubal_tensor_ring(
    tensor: Tensor,
    rank: Rank,
    mode: int = 0,
    *,
    transform: AnyTransform = "fft",
    svd: Svd = "auto",
    random_state: RandomState = None,
    verbose: bool = False,
) -> TubalTRTensor:
    r"""Decompose a tensor into a tubal tensor ring by sequential T-SVDs.

    A closing rank of 1 gives `tubal_tensor_train`, which usually stores fewer numbers for the
    same error.

    It is the tensor ring [1]_ with tubes for numbers [2]_. Each tube is the trace of a t-product:

    .. math::

       Y[i_1, \dots, i_N] = \sum_{r=1}^{R_0} G_1[r, i_1, :] * G_2[:, i_2, :] * \dots
       * G_N[:, i_N, r].

    Parameters
    ----------
    tensor : tensor of shape (I1, ..., IN, T)
        Real or complex, with the tube last.
    rank : int, sequence of int, float or "same"
        One rank for all bonds, or ``N + 1`` ranks whose first and last, the closing rank, are
        equal. Ranks that cannot be reached are clipped; ``rank[0] * rank[1]`` cannot exceed
        either side of the first unfolding, and a single rank shares that limit evenly. A float
        asks for the one rank at which the cores take about that share of the tensor's size
        ("same" is 1.0).
    mode : int
        The mode whose core is computed first; the limit above then holds for the ranks beside
        it. The cores and `rank` keep the tensor's order.
    transform, svd, random_state, verbose
        See `tubal_tensor_train`.

    Returns
    -------
    TubalTRTensor

    References
    ----------
    .. [1] Q. Zhao, G. Zhou, S. Xie, L. Zhang and A. Cichocki, "Tensor Ring Decomposition",
       arXiv:1606.05535, 2016.
    .. [2] S. Ahmadi-Asl, V. Leplat, A.-H. Phan and A. Cichocki, "A New Tensor Network: Tubal Tensor
       Train and Its Applications", arXiv:2603.10503, 2026.

    Examples
    --------
    >>> x = np.random.default_rng(0).random((6, 7, 8, 4))
    >>> ttt.tubal_tensor_ring(x, [2, 3, 4, 2]).rank
    (2, 3, 4, 2)
    """
    tensor = checks.check_tensor(tensor)
    modes = tuple(tensor.shape[:-1])
    mode = checks.check_axis("mode", mode, len(modes))
    if (share := as_share(rank)) is not None:
        rank = max(round(math.sqrt(share * math.prod(modes) / sum(modes))), 1)
    ranks = as_ranks(rank, len(modes) + 1)
    if ranks is None or len(ranks) != len(modes) + 1 or ranks[0] != ranks[-1]:
        raise ValueError(
            f"rank={rank!r} is not valid for a ring of shape {tuple(tensor.shape)}. Give a "
            f"positive integer, or {len(modes) + 1} of them with equal ends "
            f"(rank={[2] * (len(modes) + 1)})."
        )
    if mode:  # a ring has no first core, so turn it until `mode` comes first
        order = [*range(mode, len(modes)), *range(mode)]
        tensor, modes = tl.transpose(tensor, [*order, len(modes)]), tuple(modes[n] for n in order)
        ranks = [ranks[n] for n in (*order, mode)]
    side = min(modes[0], math.prod(modes[1:]))
    # The two bonds of the first core share `side`. With one rank for all, each gets its root,
    # or the closing bond would take it all and leave rank 1 to the other.
    is_one_for_all = as_ranks(rank, 1) == ranks[:1]
    closing = min(ranks[0], math.isqrt(side) if is_one_for_all else side)
    truncation = FixedRanks(
        [min(ranks[1], side // closing), *ranks[2:-1]], Solver.of(svd, random_state)
    )
    data = DenseData(tensor, transform)
    source = source_of(data.scaled, data.transform)
    rings = (
        tt_svd(source, modes, truncation)
        if len(modes) == 1
        else _ring_svd(source, modes, closing, truncation)
    )
    blocks = [
        Block(ids, scaling.spread([*cores[-mode:], *cores[:-mode]], data.exponent))
        for ids, cores in zip(data.transform.groups, rings, strict=True)
    ]
    ring = ring_of(Sliced(blocks, data.transform, common_rank=True))
    if verbose:
        print(ring)
    return ring


def _ring_svd(
    source: Source, modes: Sequence[int], closing: int, truncation: FixedRanks
) -> list[Cores]:
    """Split the first bond in two. One half travels to the far end, as part of the columns."""
    bases, remainder = truncation.singular_vectors(
        source.unfold(modes[0]), closing * truncation.inner_ranks[0]
    )
    firsts, turned = [], []
    for basis, stack in zip(bases, remainder.in_memory().stacks, strict=True):
        count, phases = basis.shape[0], _pivot_phases(basis)
        firsts.append(
            tl.reshape(basis * tl.conj(phases), (count, modes[0], closing, -1)).swapaxes(1, 2)
        )
        halves = tl.reshape(stack * phases.swapaxes(1, 2), (count, closing, -1, stack.shape[2]))
        turned.append(tl.reshape(_backend.moveaxis(halves, 1, 3), (count, halves.shape[2], -1)))
    rests = tt_svd(Stacks.holding(turned), modes[1:], truncation, first_bond=1)
    return [[first, *rest] for first, rest in zip(firsts, rests, strict=True)]


@_backend.compiled()
def _pivot_phases(basis: Tensor) -> Tensor:
    """The phase of each column's largest entry.

    In a ring the signs of the singular vectors change the error. TensorLy makes these entries
    positive, and so do we.
    """
    rows = _backend.indices(range(basis.shape[1]), basis)[:, None]
    is_pivot = rows == tl.argmax(tl.abs(basis), axis=1)[:, None, :]
    pivots = tl.sum(basis * is_pivot, axis=1)[:, None, :]
    return pivots / tl.abs(pivots)
