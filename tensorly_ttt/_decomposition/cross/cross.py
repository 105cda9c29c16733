"""The public function: it checks the arguments, runs the search, and says how that ended."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, overload

import numpy as np

from ..._common import checks, progress
from ..._common.errors import AccuracyWarning, ConvergenceWarning
from ..._common.types import AnyTransform, IntRank, RandomState, is_named
from ..._tensors import TTTensor
from ..._tensors.ranks import validate_max_rank
from ..._transforms import resolve_transform
from .runs import Cache, Runs
from .sweeps import End, Search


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
    themselves, and no tube is asked for twice. See :doc:`/cross`.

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
        bound, and covers only the grid, not `TTTensor.interpolate`. If it is not reached, the best
        train comes with a `ConvergenceWarning` where more runs may help, or else with an
        `AccuracyWarning`.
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
        ``validation_error`` (the estimate) and ``converged``: whether random tubes that took no
        part in the search confirm `rel_error`, and the search's own tubes do not contradict it.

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
    rel_error, caps = checks.check_rel_error(rel_error), validate_max_rank(runs.shape, max_rank)
    checks.check_callback(callback)
    if not is_named(transform, "pca"):  # a mistake must show before any run is paid for
        resolve_transform(transform, runs.shape[-1], is_complex=False)
    if cache is not None and random_state is None:
        random_state = 0
    seed = list(checks.random_generator(random_state).bytes(8))

    def run() -> _Outcome:
        search = Search(runs, transform, rel_error, caps, np.random.default_rng(seed))
        end = None
        while end is None:
            if end := search.sweep(partial(progress.announce, bar)):
                search.finish()
            if verbose:
                print(f"sweep {search.n_sweeps}: {search.status}")
            if callback and checks.asks_to_stop(runs.as_caller(callback, *search.result())):
                end = end or End.CALLBACK
        return _Outcome(search, end, *search.result())

    with progress.patient_bar("cross", shown=not verbose) as bar:
        search, end, train, error = runs.beside_the_tubes(run)

    converged = error <= rel_error and search.is_tested and not search.is_thin
    if not converged and end is not End.CALLBACK:
        _warn_of_miss(search, end, error, max_rank)
    info = {
        "n_evaluations": runs.count,
        "n_sweeps": search.n_sweeps,
        "validation_error": error,
        "converged": converged,
    }
    return (train, info) if return_info else train


class _Outcome(NamedTuple):
    """Lending would convert the train in a plain tuple, although it is handed over already."""

    search: Search
    end: End
    train: TTTensor
    error: float


def _warn_of_miss(search: Search, end: End, error: float, max_rank: IntRank | None) -> None:
    runs, rel_error = search.runs, search.rel_error
    category: type[UserWarning] = AccuracyWarning
    message = f"The estimated relative error is {error:.3g} after {runs.count:,} runs, "
    above = f"above rel_error={rel_error:g}"
    if error <= rel_error and search.is_thin:
        message = (
            "The source is zero, or nearly so, on all or almost all of the random tubes. The "
            f"train may miss the places where it is not, and its estimated error of {error:.2g} "
            "says little. Narrow the grid to where the source is large"
        )
    elif end is End.BUDGET or error <= rel_error:
        category = ConvergenceWarning
        message += (
            f"{above if error > rel_error else 'but untested'}: max_evaluations={runs.limit} "
            "allows no more. Raise it; cache= keeps the runs"
        )
    elif runs.rounding_error > rel_error / 2:
        message += f"{above}: the train's precision prevents it. Raise rel_error, or use float64"
    elif max_rank is not None:
        message += f"{above}: max_rank={max_rank} or noise prevents it. Raise max_rank or rel_error"
    else:
        message += (
            f"{above}: it has stopped falling. The source has noise of that size, failed runs, "
            "jumps or no low rank. Mend the source, or raise rel_error"
        )
    checks.warn(f"{message}.", category)
