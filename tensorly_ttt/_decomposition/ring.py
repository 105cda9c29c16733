"""TR-SVD on each transformed slice (Zhao et al., 2016)."""

from __future__ import annotations

import math
from typing import Any

import tensorly as tl

from .. import _backend, _checks, _scaling
from .._backend import Tensor
from .._formats.ranks import as_ranks
from .._formats.ring import TubalTRTensor
from .._slices.rules import FixedRanks, Solver, peel, tt_svd
from .._slices.sources import Stacks
from .._slices.trains import Block
from .data import DenseData


def tubal_tensor_ring(
    tensor: Tensor,
    rank: Any,
    *,
    transform: Any = "fft",
    svd: str = "auto",
    random_state: Any = None,
    verbose: bool = False,
) -> TubalTRTensor:
    """Decompose a tensor into a tubal tensor ring by sequential T-SVDs.

    A closing rank of 1 gives `tubal_tensor_train`, which usually stores fewer numbers for the
    same error.

    Parameters
    ----------
    tensor : tensor of shape (I1, ..., IN, T)
        Real or complex, with the tube last.
    rank : int or sequence of int
        One rank for all bonds, or ``N + 1`` ranks whose first and last, the closing rank, are
        equal. Ranks that cannot be reached are clipped; ``rank[0] * rank[1]`` cannot exceed
        either side of the first unfolding.
    transform, svd, random_state, verbose
        See `tubal_tensor_train`.

    Returns
    -------
    TubalTRTensor

    Examples
    --------
    >>> ttt.tubal_tensor_ring(np.random.default_rng(0).random((6, 7, 8, 4)), [2, 3, 4, 2]).rank
    (2, 3, 4, 2)
    """
    tensor = _checks.check_tensor(tensor)
    modes = tuple(tensor.shape[:-1])
    ranks = as_ranks(rank, len(modes) + 1)
    if ranks is None or len(ranks) != len(modes) + 1 or ranks[0] != ranks[-1]:
        raise ValueError(
            f"rank={rank!r} is not valid for a ring of shape {tuple(tensor.shape)}. Give a positive "
            f"integer, or {len(modes) + 1} of them with equal ends (rank={[2] * (len(modes) + 1)})."
        )
    side = min(modes[0], math.prod(modes[1:]))
    closing = min(ranks[0], side)
    rule = FixedRanks(
        [closing * min(ranks[1], side // closing), *ranks[2:-1]], Solver.of(svd, random_state)
    )

    data = DenseData(tensor, transform)
    source = data.reduce([rule])[1]
    if len(modes) == 1:
        rings = tt_svd(source, modes, rule)
    else:
        firsts, remainder = peel(source, modes[:1], rule)
        # The first bond is split in two, and one half travels to the far end as a column index.
        turned = [
            tl.moveaxis(tl.reshape(stack, (stack.shape[0], closing, -1, stack.shape[2])), 1, 3)
            for stack in remainder.in_memory().stacks
        ]
        rests = tt_svd(
            Stacks.holding([tl.reshape(s, (*s.shape[:2], -1)) for s in turned]), modes[1:], rule, 1
        )
        rings = [
            [tl.reshape(first, (first.shape[0], modes[0], closing, -1)).swapaxes(1, 2), *rest]
            for (first,), rest in zip(firsts, rests, strict=True)
        ]
    blocks = [
        Block(ids, _scaling.spread(_backend.promote(*cores), data.exponent))
        for ids, cores in zip(data.transform.groups, rings, strict=True)
    ]
    ring = TubalTRTensor._of_blocks(blocks, data.transform)
    if verbose:
        print(ring)
    return ring
