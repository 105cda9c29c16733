"""The methods that `compare` runs, each given its best chance.

TensorLy's TT, TR and Tucker take only ranks. The search for those runs on faster stand-ins with
the same mathematics; the error, size and time in the table are then those of TensorLy's own call.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
import tensorly.decomposition
from tensorly.tucker_tensor import TuckerTensor

from .. import _backend
from .._backend import Tensor
from .._common.targets import ErrorTarget, TradeOff
from .._common.types import is_named
from .._decomposition import tatcu, tubal_tensor_ring, tubal_tensor_train
from .._folding import Folding
from .._folding.estimate import Choice
from .._folding.fitting import (
    FoldedTrain,
    Original,
    best_train,
    train_for,
)
from .._numerics import linalg, scaling
from .._numerics.threads import Result
from .._slices.truncation import UNLIMITED
from .._tensors import TubalCores, sliced_of
from .._tensors.ranks import validate_ttt_rank
from .formats import n_params_of, unfolded
from .proxy import Decompose, Proxy
from .rank_search import Attempt, Ranks, RankSearch

_CLOSING_RANK = 2  # With 1, a ring would be the train of another row.
_MANY_SLICES = 4  # Fewer idle slices than this are not worth a remark.
_TUCKER_SWEEPS = 10  # Later sweeps hardly lower the error, and would only add to Tucker's time.
_TYPICAL_ERROR = 0.05  # A search for a given size starts from the ranks for this error.
_PROFILE_SWEEPS = 3  # A search needs only rough ranks to start from, so TATCU stops early.
_FINEST = 1000  # Ranks for an error below this many rounding errors would count only noise.


class Finding(NamedTuple):
    attempt: Attempt
    seconds: float
    decomposition: Any
    folding: Folding
    note: str


class Ranked(NamedTuple):
    """A method that takes only ranks."""

    run: Decompose
    stand_in: Decompose  # It has the same mathematics, and is faster.
    profile: Sequence[float]  # The search starts from these ranks.
    limits: Sequence[int]


def timed(call: Callable[[], Result]) -> tuple[Result, float]:
    started = time.perf_counter()
    return call(), time.perf_counter() - started


@dataclasses.dataclass
class Lineup:
    """One array, one target and one folding. Each public method is a row of `METHODS`."""

    array: Tensor
    target: TradeOff
    choice: Choice

    def __post_init__(self) -> None:
        self._folded = _backend.contiguous(self.choice.folding.fold(self.array))

    def compress(self) -> Finding:
        return self._finding(lambda source: best_train(source, self.target, None, "auto"))

    def tatcu(self) -> Finding:
        return self._by_tatcu(self.choice)

    def fourier(self) -> Finding:
        """The paper's format on the array as it is, whichever tube the search has preferred."""
        finding = self._by_tatcu(Choice(Folding.with_tube(self.array.shape, -1), "fft"))
        return finding._replace(note=f"not folded, ranks up to {finding.decomposition.rank}")

    def tt_allocated(self) -> Finding:
        plain = dataclasses.replace(self.choice.folding, modes=(*self.choice.folding.modes, ()))
        return self._by_tatcu(Choice(plain, "fft"))

    def ttt_svd(self) -> Finding:
        run = functools.partial(tubal_tensor_train, transform=self.choice.transform)
        method = Ranked(run, run, self._tubal_profile, _train_limits(self._folded))
        return self._by_ranks(method, self._tubal_proxy)

    def tubal_ring(self) -> Finding:
        run = functools.partial(_ring, transform=self.choice.transform)
        method = Ranked(run, run, *_for_ring(self._tubal_profile, self._folded))
        return self._by_ranks(method, self._tubal_proxy)

    def t_svd(self) -> Finding:
        """A train of two cores is the T-SVD, with ``s`` absorbed. It takes the unfolded array."""
        shape = (*self.array.shape, 1, 1)[: max(self.array.ndim, 3)]
        cube = tl.reshape(self.array, (shape[0], -1, shape[-1]))
        start = min(cube.shape[:2]) / 4  # Any start will do, since the search bisects.
        if isinstance(self.target, ErrorTarget):
            start = tubal_tensor_train(cube, rel_error=self._bound).rank[1]
        run = tubal_tensor_train
        return self._by_ranks(Ranked(run, run, [start], _train_limits(cube)), None, cube)

    def tt(self) -> Finding:
        def run(tensor: Tensor, ranks: Ranks) -> Any:
            rank = list(validate_ttt_rank((*tensor.shape, 1), ranks))
            return tensorly.decomposition.tensor_train(tensor, rank)

        def stand_in(tensor: Tensor, ranks: Ranks) -> Any:
            return tubal_tensor_train(tensor[..., None], ranks)

        limits = _train_limits(self._folded[..., None])
        return self._by_ranks(Ranked(run, stand_in, self._plain_profile, limits), self._proxy)

    def tr(self) -> Finding:
        reachable: dict[Ranks, list[int]] = {}

        def stand_in(tensor: Tensor, ranks: Ranks) -> Any:
            ring = _ring(tensor[..., None], ranks, "fft")
            reachable[ranks] = list(ring.rank)  # TensorLy refuses any that are larger.
            return ring

        def run(tensor: Tensor, ranks: Ranks) -> Any:
            return tensorly.decomposition.tensor_ring(tensor, reachable[ranks])

        method = Ranked(run, stand_in, *_for_ring(self._plain_profile, self._folded[..., None]))
        return self._by_ranks(method, self._proxy)

    def tucker(self) -> Finding:
        """Tucker takes the unfolded array."""
        array = self.array if self.array.ndim > 1 else self.array[:, None]
        limits = [min(size, linalg.size(array) // size) for size in array.shape]

        proxy = Proxy.of(array, self.target)
        # On large data of low rank, the sweeps get as far from a sketched start, and much sooner.
        start = "truncated_svd" if proxy is None else "randomized_svd"

        def run(tensor: Tensor, ranks: Ranks) -> Any:
            return tensorly.decomposition.tucker(
                tensor, list(ranks), n_iter_max=_TUCKER_SWEEPS, svd=start, random_state=0
            )

        bound = self._bound if isinstance(self.target, ErrorTarget) else _TYPICAL_ERROR
        profile = _tucker_profile(array if proxy is None else proxy.tensor, bound)
        return self._by_ranks(Ranked(run, _quick_tucker, profile, limits), proxy, array)

    @property
    def _bound(self) -> float:
        assert isinstance(self.target, ErrorTarget)
        return max(self.target.rel_error, _FINEST * _backend.eps(self.array))

    @functools.cached_property
    def _proxy(self) -> Proxy | None:
        return Proxy.of(self._folded, self.target)

    @property
    def _tubal_proxy(self) -> Proxy | None:
        """Under any other transform, a shorter tube would have other slices."""
        is_learned = is_named(self.choice.transform, "pca")
        return self._proxy if is_learned else None

    @functools.cached_property
    def _tubal_profile(self) -> Sequence[float]:
        return self._profile(self._tubal_proxy, self.choice.transform)

    @functools.cached_property
    def _plain_profile(self) -> Sequence[float]:
        return self._profile(self._proxy, None)

    def _profile(self, proxy: Proxy | None, transform: Any) -> Sequence[float]:
        """The search starts from the ranks of our own allocation, so the others have it too."""
        tensor = self._folded if proxy is None else proxy.tensor
        if transform is None:
            tensor, transform = tensor[..., None], "fft"
        quick = functools.partial(
            tatcu, tensor, common_rank=True, transform=transform, n_iter_max=_PROFILE_SWEEPS
        )
        if isinstance(self.target, ErrorTarget):
            train = quick(rel_error=self._bound if proxy is None else proxy.bound_for(self._bound))
        else:
            least = tubal_tensor_train(tensor, 1, transform=transform).n_params
            train = quick(max_params=max(self.target.n_params, least))
        return train.rank[1:-1]

    def _by_tatcu(self, choice: Choice) -> Finding:
        return self._finding(lambda source: train_for(source, choice, self.target))

    def _finding(self, run: Callable[[Original], FoldedTrain]) -> Finding:
        source = Original(self.array)
        result, seconds = timed(lambda: run(source))
        train = result.decomposition
        note = f"ranks up to {train.rank}"
        if result.folding.folded_shape[: len(train)] != self._folded.shape[: len(train)]:
            note = f"own folding {train.shape}, {tube_in_words(result.folding, result.transform)}"
        attempt = Attempt(result.rel_error, train.n_params)
        return Finding(attempt, seconds, train, result.folding, note)

    def _by_ranks(
        self, method: Ranked, proxy: Proxy | None, reshaped: Tensor | None = None
    ) -> Finding:
        """Search the ranks on the folded array, or on `reshaped`, and run the method at those."""
        tensor, folding = self._folded, self.choice.folding
        if reshaped is not None:
            tensor, folding = reshaped, Folding.reshape(self.array.shape, reshaped.shape)

        def attempt_of(result: Any) -> Attempt:
            error = scaling.relative_distance(self.array, unfolded(result, folding))
            return Attempt(error, n_params_of(result))

        search = RankSearch(
            lambda ranks: attempt_of(method.stand_in(tensor, ranks)), method.limits, self.target
        )
        if proxy is not None:
            judge = functools.partial(proxy.attempt, method.stand_in)
            ranks = search.near(RankSearch(judge, method.limits, self.target).best(method.profile))
        elif len(method.limits) == 1 and isinstance(self.target, ErrorTarget):
            ranks = search.near(tuple(map(math.ceil, method.profile)))
        else:
            ranks = search.best(method.profile)
        # The search keeps no results, and may have run this one beside other attempts.
        result, seconds = timed(lambda: method.run(tensor, ranks))
        attempt = attempt_of(result)
        note = f"ranks {tuple(map(int, result.rank))}{_idle_slices(result, attempt.rel_error)}"
        return Finding(attempt, seconds, result, folding, note)


class Entry(NamedTuple):
    label: str  # The table and the plot show this name.
    run: Callable[[Lineup], Finding]
    meaning: str = ""  # The line below the table explains the name.
    is_ours: bool = True


METHODS = {
    "compress": Entry(
        "compress (any folding)",
        Lineup.compress,
        "compress: the best of a free search and of our other rows.",
    ),
    "tatcu": Entry(
        "TATCU",
        Lineup.tatcu,
        "TATCU: a TTT by tubal alternating two-core updates, with ranks for each slice.",
    ),
    "ttt_svd": Entry("TTT-SVD", Lineup.ttt_svd, "TTT-SVD: a TTT in one pass, with common ranks."),
    "tubal_ring": Entry("tubal ring", Lineup.tubal_ring, "Ring: a train whose ends are joined."),
    "t_svd": Entry("T-SVD", Lineup.t_svd, "T-SVD: an SVD of each Fourier slice."),
    "tt_allocated": Entry(
        "TT, our rank allocation", Lineup.tt_allocated, "Our rank allocation: TATCU without tubes."
    ),
    "tt": Entry("TensorLy tensor_train", Lineup.tt, is_ours=False),
    "tr": Entry("TensorLy tensor_ring", Lineup.tr, is_ours=False),
    "tucker": Entry("TensorLy tucker", Lineup.tucker, is_ours=False),
    "fourier": Entry(
        "Fourier TTT, last axis", Lineup.fourier, "Fourier TTT: TATCU on the array as it is."
    ),
}


def tube_in_words(folding: Folding, transform: Any) -> str:
    if folding.folded_shape[-1] == 1:
        return "no tubes"
    return f"{transform if isinstance(transform, str) else 'given'} transform"


def _ring(tensor: Tensor, ranks: Ranks, transform: Any) -> Any:
    return tubal_tensor_ring(tensor, [_CLOSING_RANK, *ranks, _CLOSING_RANK], transform=transform)


def _idle_slices(result: Any, rel_error: float) -> str:
    """A remark, if most slices have the common rank but together hold less than the error."""
    if not isinstance(result, TubalCores):
        return ""
    blocks, transform, _ = sliced_of(result)
    # All cores but the last are orthonormal, so the last holds a slice's energy.
    parts = [transform.energy_weight(ids[0]) * _backend.squared_norms(c[-1]) for ids, c in blocks]
    energies = np.sort(np.concatenate([_backend.to_host(part) for part in parts]))
    idle = int(np.count_nonzero(np.cumsum(energies) < rel_error**2 * energies.sum()))
    if idle < max(len(energies) / 2, _MANY_SLICES):
        return ""
    return f"; large, as all {len(energies)} slices have this common rank, and {idle} hold little"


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
    return linalg.cut(matrix, linalg.gram_spectrum(matrix, rank).vectors, rank)[0][0]


def _quick_tucker(array: Tensor, ranks: Ranks) -> Any:
    """Sequentially truncated HOSVD, and one sweep of orthogonal iteration."""
    factors: dict[int, Tensor] = {}

    def projected(skip: int | None) -> Tensor:
        core = array
        for mode, factor in factors.items():
            core = core if mode == skip else tl.tenalg.mode_dot(core, linalg.adjoint(factor), mode)
        return core

    for mode in [*reversed(range(array.ndim))] * 2:
        factors[mode] = _leading(projected(mode), mode, ranks[mode])
    return TuckerTensor((projected(None), [factors[mode] for mode in range(array.ndim)]))


def _tucker_profile(array: Tensor, rel_error: float) -> list[float]:
    """The rank at which each mode alone would take half of the squared error."""
    matrices = (tl.unfold(array, mode)[..., None] for mode in range(array.ndim))
    bound = max(rel_error / math.sqrt(2), _FINEST * _backend.eps(array))
    return [tubal_tensor_train(matrix, rel_error=bound).rank[1] for matrix in matrices]
