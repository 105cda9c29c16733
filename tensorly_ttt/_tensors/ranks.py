"""The ways to state the ranks of a train or a ring."""

from __future__ import annotations

import bisect
import math
import numbers
from collections.abc import Sequence
from typing import Any, Literal

from .._common.checks import check_choice, check_shape, is_integer
from .._common.types import IntRank, Rank, is_named
from .._slices import trains
from .._slices.truncation import UNLIMITED

_HIGHEST_LEVEL = 2**40  # more than any rank that fits in memory, and within what `bisect` indexes


def validate_ttt_rank(
    shape: Sequence[int], rank: Rank, rounding: Literal["floor", "round", "ceil"] = "floor"
) -> tuple[int, ...]:
    """Return the ``N + 1`` ranks that `tubal_tensor_train` gives a tensor of this shape.

    Parameters
    ----------
    shape : sequence of int
        ``(I1, ..., IN, T)``, with the tube last.
    rank : int, sequence of int, float or "same"
        One rank for all bonds; ``N + 1`` ranks with 1 at both ends; the ``N - 1`` inner ranks;
        or the share of the tensor's size that the cores may take ("same" is 1.0).
    rounding : "floor", "round" or "ceil"
        For a share: the largest ranks within it, the nearest in size, or the smallest that reach
        it. The decompositions use "floor".

    Returns
    -------
    tuple of int
        The ranks, clipped to those that can be reached.

    Examples
    --------
    >>> ttt.validate_ttt_rank((4, 5, 6, 3), 10)
    (1, 4, 6, 1)
    """
    shape = check_shape(shape)
    modes = shape[:-1]
    check_choice("rounding", rounding, ("floor", "round", "ceil"))
    if (share := as_share(rank)) is not None:
        return _rank_for_share(modes, share, rounding)
    return _clipped(modes, _inner_ranks("rank", rank, shape))


def validate_max_rank(shape: Sequence[int], max_rank: IntRank | None) -> list[int]:
    """The caps on the inner ranks."""
    if max_rank is None:
        return [UNLIMITED] * (len(shape) - 2)
    return _inner_ranks("max_rank", max_rank, shape)


def as_share(rank: Any) -> float | None:
    """`rank` as a share of the tensor's size, if it is "same" or a positive float; else None."""
    if is_named(rank, "same"):
        return 1.0
    is_float = isinstance(rank, numbers.Real) and not isinstance(rank, numbers.Integral)
    return float(rank) if is_float and 0 < float(rank) < math.inf else None


def as_ranks(rank: Any, count: int) -> list[int] | None:
    """`rank` as a list of positive integers, a single one being repeated; else None."""
    if hasattr(rank, "tolist"):
        rank = rank.tolist()
    if is_integer(rank):
        return [rank] * count if rank >= 1 else None
    if isinstance(rank, Sequence) and not isinstance(rank, str):
        return list(map(int, rank)) if all(is_integer(r) and r >= 1 for r in rank) else None
    return None


def _inner_ranks(name: str, rank: Any, shape: Sequence[int]) -> list[int]:
    bonds = len(shape) - 2
    ranks = as_ranks(rank, bonds)
    if ranks is not None and len(ranks) == bonds:
        return ranks
    if ranks is not None and len(ranks) == bonds + 2 and ranks[0] == ranks[-1] == 1:
        return ranks[1:-1]
    raise _bad_rank(name, rank, shape)


def _bad_rank(name: str, rank: Any, shape: Sequence[int]) -> ValueError:
    example = list(_clipped(shape[:-1], [2] * (len(shape) - 2)))
    return ValueError(
        f"{name}={rank!r} is not valid for shape {tuple(shape)}, whose last axis is the tube. Give "
        f"a positive integer ({name}=2), or {len(example)} of them with 1 at both ends "
        f"({name}={example})."
    )


def _clipped(modes: Sequence[int], inner: Sequence[int]) -> tuple[int, ...]:
    ranks = [1]
    for n, rank in enumerate(inner):
        ranks.append(min(rank, ranks[-1] * modes[n], math.prod(modes[n + 1 :])))
    return (*ranks, 1)


def _rank_for_share(modes: Sequence[int], share: float, rounding: str) -> tuple[int, ...]:
    """As in TensorLy, each rank is in proportion to the two modes beside it."""
    widths = [modes[n] + modes[n + 1] for n in range(len(modes) - 1)]

    def ranks_at(level: int) -> tuple[int, ...]:
        """The ranks at which the widest bond has the rank `level`."""
        return _clipped(modes, [max(1, level * width // max(widths)) for width in widths])

    def excess(level: int) -> float:
        return trains.n_entries(modes, ranks_at(level)) - share * math.prod(modes)

    levels = range(1, min(math.prod(modes) * max(widths, default=1), _HIGHEST_LEVEL) + 1)
    level = max(bisect.bisect_right(levels, 0.0, key=excess), 1)
    goes_up = {
        "floor": False,
        "round": excess(level + 1) < -excess(level),
        "ceil": excess(level) < 0,
    }
    return ranks_at(level + goes_up[rounding])
