"""Cross approximation on whole tubes, with pivots that all slices share.

A *pivot* of a bond is a choice of indices for all the modes on one side of it. The *fibres* of a
mode are the tubes at all its indices, between the pivots on its left and those on its right.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, overload

import numpy as np
import tensorly as tl

from ... import _backend, _checks, _progress
from ..._backend import Tensor
from ..._numerics.threads import own_threads
from ..._slices import trains
from ..._slices.trains import Block
from ..._targets import ErrorTarget
from ..._tensors import Sliced, TTTensor, arithmetic, train_of
from ..._tensors.ranks import validate_max_rank
from ..._transforms import resolve_transform
from ..._types import AnyTransform, IntRank, RandomState, is_named
from .pivots import choose_rows, column_bases, interpolation, is_nonzero
from .runs import Cache, Runs
from .validation import BATCH, Estimate, Validation, advance, partial_products

_CUT = 0.3  # of rel_error: what the fibres may lose, since interpolation magnifies it
# Ranks grow through pivots beyond the rank. A lone slice needs one; slices that share pivots need
# more, since no choice suits them all. Each stall adds some.
_SPARE, _MOST_SPARE = 3, 8
_STALL = 0.85  # a sweep has stalled if it leaves more than this share of the error
# Noise looks like a rank that is never reached, so the search ends after some stalls in a row. It
# waits twice as long while the error is so large that the train is of no use.
_PATIENCE, _USELESS = 4, 0.5


@overload
def tubal_tensor_train_cross(
    source: Any,
    shape: Sequence[int] | None = None,
    *,
    rel_error: float = 1e-4,
    max_rank: IntRank | None = None,
    max_evaluations: int | None = None,
    transform: AnyTransform = "fft",
    cache: Cache | None = None,
    callback: Callable[[TTTensor, float], object] | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
    return_info: Literal[False] = False,
) -> TTTensor: ...


@overload
def tubal_tensor_train_cross(
    source: Any,
    shape: Sequence[int] | None = None,
    *,
    rel_error: float = 1e-4,
    max_rank: IntRank | None = None,
    max_evaluations: int | None = None,
    transform: AnyTransform = "fft",
    cache: Cache | None = None,
    callback: Callable[[TTTensor, float], object] | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
    return_info: bool,
) -> Any: ...


def tubal_tensor_train_cross(
    source: Any,
    shape: Sequence[int] | None = None,
    *,
    rel_error: float = 1e-4,
    max_rank: IntRank | None = None,
    max_evaluations: int | None = None,
    transform: AnyTransform = "fft",
    cache: Cache | None = None,
    callback: Callable[[TTTensor, float], object] | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
    return_info: bool = False,
) -> TTTensor | tuple[TTTensor, dict[str, Any]]:
    """Build a train from a few tubes of a tensor, such as the runs of a simulator.

    It is TT-cross [1]_ in every slice, with the same tubes serving all. The ranks grow by
    themselves, and no tube is asked for twice. See :doc:`/surrogates`.

    Parameters
    ----------
    source : function, array or TTTensor
        A function takes a NumPy array of indices ``(runs, N)``, and returns tubes ``(runs, T)``,
        real or complex; ``(runs,)`` will do if ``T = 1``. An array may be a memory map, or on
        Zarr, HDF5 or Dask.
    shape : sequence of int, optional
        ``(I1, ..., IN, T)``, with the tube last. A function needs it.
    rel_error : float
        The relative error to aim at. It is measured on random tubes, so it is an estimate, not a
        bound. If it is not reached, the best train comes with a warning.
    max_rank : int or sequence of int, optional
        A cap on the ranks.
    max_evaluations : int, optional
        The most tubes that this call asks `source` for, validation included.
    transform : "fft", "dct", "pca" or matrix
        As for `tubal_tensor_train`. "pca" is learned from the random tubes.
    cache : dict or shelve.Shelf, optional
        Receives each batch once it is finished, so that a second call resumes the first. Use one
        cache for one source.
    callback : function, optional
        Called after each sweep with the best train and its estimated error. Return True to stop.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        Seeds the choice of tubes. With a `cache` the default is 0, so that a second call asks for
        the same tubes.
    verbose : bool
        Print a line for each sweep. Otherwise a long call shows a progress bar in a terminal.
    return_info : bool
        Also return a dict of ``n_evaluations`` (the tubes asked of `source`), ``n_sweeps``,
        ``validation_error`` (the estimate) and ``converged``.

    Returns
    -------
    TTTensor
        With ranks for each slice, and the precision and device of the tubes.

    References
    ----------
    .. [1] I. Oseledets and E. Tyrtyshnikov, "TT-cross approximation for multidimensional arrays",
       Linear Algebra and its Applications 432(1), 70-88, 2010.

    Examples
    --------
    >>> def delayed(indices):
    ...     time = np.arange(32) - indices.sum(axis=1)[:, None]
    ...     return np.cos(2 * np.pi * time / 32)
    >>> shape = (10,) * 6 + (32,)
    >>> ttt.tubal_tensor_train_cross(delayed, shape, random_state=0).rank
    (1, 1, 1, 1, 1, 1, 1)
    """
    runs = Runs(source, shape, max_evaluations, cache)
    rel_error, caps = _checks.check_rel_error(rel_error), validate_max_rank(runs.shape, max_rank)
    _checks.check_callback(callback)
    if not is_named(transform, "pca"):  # a mistake must show before any run is paid for
        resolve_transform(transform, runs.shape[-1], is_complex=False)
    if cache is not None and random_state is None:
        random_state = 0
    seed = list(_checks.random_generator(random_state).bytes(8))

    def search() -> _Outcome:
        cross = _Cross(runs, transform, rel_error, caps, np.random.default_rng(seed))
        n_sweeps, cause = 0, None
        while cause is None:
            cause = cross.sweep(partial(_progress.announce, bar))
            n_sweeps += 1
            if verbose:
                print(f"sweep {n_sweeps}: {cross.status}")
            if callback and _checks.asks_to_stop(runs.as_caller(callback, *cross.result())):
                cause = cause or "callback"
        return _Outcome(*cross.result(), cause, n_sweeps, cross.sample.is_thin)

    with _progress.patient_bar("cross", shown=not verbose) as bar:
        train, error, cause, n_sweeps, is_thin = runs.beside_the_tubes(search)

    if error > rel_error and cause != "callback":
        _warn_of_miss(error, rel_error, runs, cause, max_rank)
    elif is_thin:
        _checks.warn(
            "The source is zero, or nearly so, on all or almost all of the random tubes. The "
            f"train may miss the places where it is not, and its estimated error of {error:.2g} "
            "says little. Narrow the grid to where the source is large."
        )
    info = {
        "n_evaluations": runs.count,
        "n_sweeps": n_sweeps,
        "validation_error": error,
        "converged": error <= rel_error and not is_thin,
    }
    return (train, info) if return_info else train


class _Outcome(NamedTuple):
    train: TTTensor
    error: float
    cause: str  # of the end of the search
    n_sweeps: int
    is_thin: bool


class _Cross:
    """Sweeps from left to right. After each, the modes are put in reverse order."""

    def __init__(
        self,
        runs: Runs,
        transform: AnyTransform,
        rel_error: float,
        caps: Sequence[int],
        generator: np.random.Generator,
    ) -> None:
        self.runs, self.rel_error, self.caps, self.generator = runs, rel_error, caps, generator
        modes = runs.shape[:-1]
        self.sample = Validation(runs, transform, generator)
        self.order = np.arange(len(modes))
        self.is_mirrored = False
        # The pivots on either side of each mode, and the cores, which start as a train of zeros.
        self.left = [np.zeros((int(n == 0), n), np.int64) for n in self.order]
        self.right = self.left[::-1]
        slices = self.sample.slices
        self.cores = [_backend.zeros((slices.shape[0], 1, size, 1), slices) for size in modes]
        self.best, self.error = list(self.cores), Estimate(math.inf, math.inf)
        self.spare = self.first_spare = 1 if len(self.sample.weights) == 1 else _SPARE
        self.stalls = 0
        # If the usual first sweep is too dear, one with a single pivot still gives a train.
        start = max(self.spare, 2)
        self.is_tight = runs.left_over < start * (start + self.spare) * sum(modes)
        self._pivot_on_worst_tubes(1 if self.is_tight else start)

    @property
    def status(self) -> str:
        return f"{self.runs.count:,} runs, estimated error {self.error.likely:.2g}"

    def sweep(self, tick: _progress.Tick) -> str | None:
        """Renew each core in turn. Returns the cause if the search is over."""
        before, points = self.error.likely, self.sample.indices[:, self.order]
        # The products of the cores on either side of a mode, at the random tubes.
        heads = _backend.zeros((len(self.sample.weights), len(points), 1), self.cores[0]) + 1
        tails = partial_products(trains.mirror(self.cores), points[:, ::-1])[-2::-1]
        for n, mode in enumerate(self.order):
            rows = _pairs(self.left[n], np.arange(self.runs.shape[mode])[:, None])
            indices = _pairs(rows, self.right[n])[:, self.order]
            if not self.runs.can_afford(indices):
                return "budget"
            tubes = self.runs(indices)
            with own_threads(math.prod(tubes.shape)):
                fibres = tl.reshape(
                    self.sample.slices_of(tubes), (-1, len(rows), len(self.right[n]))
                )
                # The fibres are the core between two sides that interpolate from their pivots.
                size = self.runs.shape[mode]
                self.cores[n] = trains.as_core(fibres[..., : tails[n].shape[2]], size)
                self._judge(tl.sum(advance(heads, self.cores[n], points[:, n]) * tails[n], axis=2))
                tick(self.status)
                if self.error.cautious <= self.rel_error:
                    return "reached"
                if n < len(self.order) - 1:
                    self.cores[n] = trains.as_core(self._interpolate(fibres, rows, n), size)
                    heads = advance(heads, self.cores[n], points[:, n])
        self.left, self.right = (
            [p[:, ::-1] for p in side[::-1]] for side in (self.right, self.left)
        )
        self.cores, self.caps = trains.mirror(self.cores), self.caps[::-1]
        self.order, self.is_mirrored = self.order[::-1], not self.is_mirrored
        self.is_tight = False
        return self._adapt(before)

    def _judge(self, predicted: Tensor) -> None:
        if (error := self.sample.estimate(predicted)).cautious <= self.error.cautious:
            self.error = error
            self.best = trains.mirror(self.cores) if self.is_mirrored else list(self.cores)

    def _interpolate(self, fibres: Tensor, rows: np.ndarray, bond: int) -> Tensor:
        """Choose the bond's pivots among `rows`. Returns what rebuilds all rows from those."""
        accuracy = max(_CUT * self.rel_error * self.first_spare / self.spare, 4 * self.runs.eps)
        share = accuracy**2 / len(self.order)
        bases, rank = column_bases(fibres, self.sample.weights, share, self.caps[bond])
        old = set(map(tuple, self.left[bond + 1].tolist()))
        is_paid = np.array([tuple(row) in old for row in rows.tolist()])
        count = 1 if self.is_tight else rank + self.spare
        chosen = choose_rows(bases, count, is_paid, self.generator)
        self.left[bond + 1] = rows[chosen]
        return interpolation(bases, chosen)

    def _adapt(self, before: float) -> str | None:
        """After a stall, look more widely, and where the error is largest."""
        if self.error.likely < _STALL * before:
            self.stalls = 0
            return None
        self.stalls += 1
        if self.stalls >= _PATIENCE * (2 if self.error.likely > _USELESS else 1):
            return "stall"
        self.spare = min(self.spare + max(1, 2 * self.stalls - 3), _MOST_SPARE)
        if self.stalls > 1:  # a single one is common, and more pivots are the cheaper cure
            self._pivot_on_worst_tubes(self.spare // 2)
            self.sample.draw(BATCH)  # tubes that have become pivots flatter the estimate
            self.error = self.sample.estimate(
                partial_products(self.best, self.sample.indices)[-1][..., 0]
            )
        return None

    def _pivot_on_worst_tubes(self, count: int) -> None:
        points = self.sample.indices[:, self.order]
        misfits = self.sample.misfits(partial_products(self.cores, points)[-1][..., 0])
        worst = points[np.argsort(-misfits)[:count]]
        for n, pivots in enumerate(self.right[:-1]):
            joined = np.concatenate([pivots, worst[:, n + 1 :]])
            self.right[n] = joined[np.sort(np.unique(joined, axis=0, return_index=True)[1])]

    def result(self) -> tuple[TTTensor, float]:
        """The best train, rounded with what is left of the error, and the estimate of both."""
        transform = self.sample.transform
        blocks: list[Block] = []
        is_used = np.all([is_nonzero(core) for core in self.best], axis=0)
        for n, index in enumerate(index for group in transform.groups for index in group):
            is_real = transform.numbers_per_entry(index) == 1
            cores = [core[n : n + 1] for core in self.best]
            cores = [core.real if is_real else _backend.as_complex(core) for core in cores]
            if is_used[n] or not blocks:
                blocks.append(Block((index,), cores))
        likely, cautious = self.error
        allowance = math.sqrt(max(self.rel_error**2 - likely * cautious, 0))
        # Where the target is missed, a tenth of the error adds only 0.5% to it.
        target = ErrorTarget(allowance or min(likely, 1) / 10)
        caps = self.caps[::-1] if self.is_mirrored else self.caps
        with own_threads(sum(math.prod(core.shape) for core in self.best)):
            rounded, lost = arithmetic.round_to(
                Sliced(blocks, transform, common_rank=False), target, caps
            )
        return self.runs.hand_over(train_of(rounded)), math.hypot(likely, lost, self.runs.eps)


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each row of `first`, followed by each row of `second`."""
    return np.hstack([np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1))])


def _warn_of_miss(error: float, rel_error: float, runs: Runs, cause: str, max_rank: Any) -> None:
    if cause == "budget":
        reason = f"max_evaluations={runs.limit} allows no more. Raise it; cache= keeps the runs"
    elif max_rank is not None:
        reason = f"max_rank={max_rank} or noise prevents it. Raise max_rank or rel_error"
    else:
        reason = (
            "it has stopped falling. The source has noise or rounding errors of that size, or "
            "no low rank. Raise rel_error"
        )
    _checks.warn(
        f"The estimated relative error is {error:.3g} after {runs.count:,} runs, above "
        f"rel_error={rel_error:g}: {reason}."
    )
