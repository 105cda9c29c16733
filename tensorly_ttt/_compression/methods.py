"""The methods that `compare` runs, each given its best chance.

TensorLy's TT, TR and Tucker take only ranks. The search for those runs on faster stand-ins with
the same mathematics; the error, size and time in the table are then those of TensorLy's own call.
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import tensorly as tl
import tensorly.decomposition

from .. import _backend, _linalg, _scaling
from .._backend import Tensor
from .._decomposition import tatcu, tubal_tensor_ring, tubal_tensor_train
from .._folding import Folding
from .._formats.ranks import validate_ttt_rank
from .._slices.truncation import UNLIMITED
from .._targets import ErrorTarget, TradeOff
from .fewest_numbers import compress_as
from .inputs import Input
from .rank_search import Attempt, Ranks, RankSearch
from .search import Choice, choose

_CLOSING_RANK = 2  # with 1, a ring is the train of another row
_TUCKER_SWEEPS = 10
_TYPICAL_ERROR = 0.05  # where a search for a given size starts


class Fit(NamedTuple):
    attempt: Attempt
    seconds: float
    rank: tuple[int, ...]
    note: str


class Contest:
    """One array, one target and one folding. Each public method is a row of the table."""

    def __init__(self, array: Tensor, target: TradeOff, choice: Choice) -> None:
        self._array, self._target, self._choice = array, target, choice
        self._folded = _backend.contiguous(choice.folding.fold(array))
        self._numbers_per_entry = 2 if _backend.is_complex(array) else 1

    def compress(self) -> Fit:
        started = time.perf_counter()
        return self._by_tatcu(choose(self._array, self._target, None, "auto"), started)

    def tatcu(self) -> Fit:
        return self._by_tatcu(self._choice, time.perf_counter())

    def tt_allocated(self) -> Fit:
        old = self._choice.folding
        plain = Folding(old.shape, old.split, [*old.modes, ()], old.padded, old.order)
        return self._by_tatcu(Choice(plain, "fft"), time.perf_counter())

    def ttt_svd(self) -> Fit:
        run = functools.partial(tubal_tensor_train, self._folded, transform=self._choice.transform)
        return self._by_ranks(run, run, self._tubal_profile, _train_limits(self._folded))

    def tubal_ring(self) -> Fit:
        def run(ranks: Ranks) -> Any:
            rank = [_CLOSING_RANK, *ranks, _CLOSING_RANK]
            return tubal_tensor_ring(self._folded, rank, transform=self._choice.transform)

        return self._by_ranks(run, run, *_for_ring(self._tubal_profile, self._folded))

    def t_svd(self) -> Fit:
        """A train of two cores is the T-SVD, with ``s`` absorbed. It takes the unfolded array."""
        shape = (*self._array.shape, 1, 1)[: max(self._array.ndim, 3)]
        cube = tl.reshape(self._array, (shape[0], -1, shape[-1]))
        run = functools.partial(tubal_tensor_train, cube)
        return self._by_ranks(
            run, run, [min(cube.shape[:2]) / 4], _train_limits(cube), folded=False
        )

    def tt(self) -> Fit:
        plain = self._folded[..., None]

        def run(ranks: Ranks) -> Any:
            rank = list(validate_ttt_rank(plain.shape, ranks))
            return tensorly.decomposition.tensor_train(self._folded, rank)

        stand_in = functools.partial(tubal_tensor_train, plain)
        return self._by_ranks(stand_in, run, self._plain_profile, _train_limits(plain))

    def tr(self) -> Fit:
        def stand_in(ranks: Ranks) -> Any:
            return tubal_tensor_ring(
                self._folded[..., None], [_CLOSING_RANK, *ranks, _CLOSING_RANK]
            )

        def run(ranks: Ranks) -> Any:
            return tensorly.decomposition.tensor_ring(self._folded, list(stand_in(ranks).rank))

        return self._by_ranks(
            stand_in, run, *_for_ring(self._plain_profile, self._folded[..., None])
        )

    def tucker(self) -> Fit:
        """It takes the unfolded array."""
        array = self._array if self._array.ndim > 1 else self._array[:, None]
        limits = [min(size, _linalg.size(array) // size) for size in array.shape]

        def run(ranks: Ranks) -> Any:
            return tensorly.decomposition.tucker(
                array, list(ranks), n_iter_max=_TUCKER_SWEEPS, random_state=0
            )

        bound = self._target.rel_error if isinstance(self._target, ErrorTarget) else 0.0
        profile = _tucker_profile(array, bound or _TYPICAL_ERROR)
        return self._by_ranks(
            functools.partial(_quick_tucker, array), run, profile, limits, folded=False
        )

    @functools.cached_property
    def _tubal_profile(self) -> Sequence[float]:
        return self._profile(self._folded, self._choice.transform)

    @functools.cached_property
    def _plain_profile(self) -> Sequence[float]:
        return self._profile(self._folded[..., None], "fft")

    def _profile(self, tensor: Tensor, transform: Any) -> Sequence[float]:
        """The search starts from the ranks of our own allocation, so the rivals have it too."""
        quick = functools.partial(
            tatcu, tensor, common_rank=True, transform=transform, n_iter_max=3
        )
        if isinstance(self._target, ErrorTarget):
            train = quick(rel_error=max(self._target.rel_error, 1000 * _backend.eps(tensor)))
        else:
            least = tubal_tensor_train(tensor, 1, transform=transform).n_params
            train = quick(max_params=max(self._target.n_params, least))
        return train.rank[1:-1]

    def _by_tatcu(self, choice: Choice, started: float) -> Fit:
        result = compress_as(
            Input(self._array, _backend.dtype_name(self._array)), choice, self._target
        )
        seconds, train = time.perf_counter() - started, result.decomposition
        note = f"ranks up to {train.rank}"
        if choice.folding.folded_shape[: len(train)] != self._folded.shape[: len(train)]:
            note = f"own folding {train.shape}"
        return Fit(Attempt(result.rel_error, result.n_params), seconds, train.rank, note)

    def _judged(self, result: Any, *, folded: bool) -> Attempt:
        shape = self._folded.shape if folded else self._array.shape
        dense = tl.reshape(result.to_tensor(), shape)
        dense = self._choice.folding.unfold(dense) if folded else dense
        if hasattr(result, "n_params"):
            size = result.n_params
        else:
            parts = [*result.factors, *([result.core] if hasattr(result, "core") else [])]
            size = self._numbers_per_entry * sum(map(_linalg.size, parts))
        return Attempt(_scaling.relative_distance(self._array, dense), size)

    def _by_ranks(
        self,
        stand_in: Callable[[Ranks], Any],
        run: Callable[[Ranks], Any],
        profile: Sequence[float],
        limits: Sequence[int],
        *,
        folded: bool = True,
    ) -> Fit:
        search = RankSearch(
            lambda ranks: self._judged(stand_in(ranks), folded=folded), limits, self._target
        )
        ranks = search.best(profile)
        started = time.perf_counter()
        result = run(ranks)
        seconds = time.perf_counter() - started
        rank = tuple(map(int, result.rank))
        return Fit(self._judged(result, folded=folded), seconds, rank, f"ranks {rank}")


def _train_limits(tensor: Tensor) -> Sequence[int]:
    return validate_ttt_rank(tensor.shape, UNLIMITED)[1:-1]


def _for_ring(profile: Sequence[float], tensor: Tensor) -> tuple[list[float], list[int]]:
    """The closing rank takes a factor from the first bond, and widens all the others."""
    limits = [_CLOSING_RANK * limit for limit in _train_limits(tensor)]
    factors = [1 / _CLOSING_RANK] + [math.sqrt(_CLOSING_RANK)] * len(profile)
    return [rank * factor for rank, factor in zip(profile, factors, strict=False)], limits


def _leading(array: Tensor, mode: int, rank: int) -> Tensor:
    matrix = _backend.contiguous(tl.unfold(array, mode))[None]
    rank = min(rank, *matrix.shape[1:])
    return _linalg.cut(matrix, _linalg.gram_spectrum(matrix, rank).vectors, rank)[0][0]


def _quick_tucker(array: Tensor, ranks: Ranks) -> Any:
    """Sequentially truncated HOSVD, and one sweep of orthogonal iteration."""
    factors: dict[int, Tensor] = {}

    def projected(skip: int | None) -> Tensor:
        core = array
        for mode, factor in factors.items():
            core = core if mode == skip else tl.tenalg.mode_dot(core, _linalg.adjoint(factor), mode)
        return core

    for mode in [*reversed(range(array.ndim))] * 2:
        factors[mode] = _leading(projected(mode), mode, ranks[mode])
    return _Tucker(projected(None), [factors[mode] for mode in range(array.ndim)])


class _Tucker(NamedTuple):
    core: Tensor
    factors: list[Tensor]

    def to_tensor(self) -> Tensor:
        return tl.tenalg.multi_mode_dot(self.core, self.factors)


def _tucker_profile(array: Tensor, rel_error: float) -> list[float]:
    """The rank at which each mode alone would take half of the squared error."""
    matrices = (tl.unfold(array, mode)[..., None] for mode in range(array.ndim))
    bound = max(rel_error / math.sqrt(2), 1000 * _backend.eps(array))
    return [tubal_tensor_train(matrix, rel_error=bound).rank[1] for matrix in matrices]
