"""Run independent pieces of NumPy work on threads, with one BLAS thread each.

BLAS threads help little on small or very wide matrices. Whole pieces on separate cores do.
"""

from __future__ import annotations

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, TypeVar

import tensorly as tl
from threadpoolctl import ThreadpoolController

from .. import _backend
from .._backend import Tensor

Item = TypeVar("Item")
Result = TypeVar("Result")

_BLAS_SCALES = 768  # side of a matrix from which BLAS threads pay in a factorisation
_WORTH_THREADS = 2**14  # entries; below this, starting threads costs more than it saves
_MAX_GUESSED_THREADS = 8  # a BLAS that we cannot limit may add threads of its own to each
_this_thread = threading.local()  # on the leading thread, it holds `team_size` and `pool`
_leadership = threading.Lock()  # held by the thread that has limited BLAS; see `_team`


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _allowed_threads(limits: Sequence[int]) -> int:
    """As many as BLAS may use. Threadpoolctl cannot see every BLAS, such as Apple's Accelerate."""
    if limits:
        return min(limits)
    for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        outermost = os.environ.get(name, "").partition(",")[0].strip()
        if outermost.isdecimal() and int(outermost) > 0:
            return int(outermost)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_GUESSED_THREADS)


def _start_helper() -> None:
    tl.set_backend("numpy", local_threadsafe=True)
    for library in _blas().lib_controllers:
        if library.num_threads > 1:  # some builds keep a limit for each thread
            library.set_num_threads(1)


@contextmanager
def _one_blas_thread() -> Iterator[int]:
    """Threadpoolctl's own context is far slower, since it first describes each library."""
    limits = {library: library.num_threads for library in _blas().lib_controllers}
    try:
        for library in limits:
            library.set_num_threads(1)
        yield _allowed_threads(list(limits.values()))
    finally:
        for library, count in limits.items():
            library.set_num_threads(count)


@contextmanager
def _team() -> Iterator[int]:
    """Limit BLAS to one thread, and yield how many it was allowed: that many are ours.

    The limit is process-wide, and only the thread that set it can restore it. So one thread
    leads at a time, and callers on other threads work alone.
    """
    if hasattr(_this_thread, "team_size"):
        yield _this_thread.team_size
    elif not _leadership.acquire(blocking=False):
        yield 1
    else:
        try:
            with _one_blas_thread() as size:
                _this_thread.team_size = size
                try:
                    yield size
                finally:
                    if hasattr(_this_thread, "pool"):
                        _this_thread.pool.shutdown()
        finally:
            vars(_this_thread).clear()
            _leadership.release()


def _share(size: int, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The leader works too, and all take their next item from one queue."""
    results: dict[int, Result] = {}
    queue = deque(enumerate(items))

    def work() -> None:
        try:
            while True:
                try:
                    n, item = queue.popleft()
                except IndexError:
                    return
                results[n] = function(item)
        finally:
            queue.clear()  # after an error, the others stop too

    if not hasattr(_this_thread, "pool"):  # it is kept until the team ends
        _this_thread.pool = ThreadPoolExecutor(size - 1, initializer=_start_helper)
    helpers = []
    with suppress(RuntimeError):  # once the main thread has ended, Python starts no others
        for _ in range(min(size, len(items)) - 1):
            helpers.append(_this_thread.pool.submit(work))
    _this_thread.team_size = 1  # work within the items is not shared again
    try:
        work()
    finally:
        _this_thread.team_size = size
        wait(helpers)
    for helper in helpers:
        helper.result()
    return [results[n] for n in range(len(items))]


def own_threads(entries: int, longest_side: float = 0) -> AbstractContextManager[Any]:
    """Keep BLAS on one thread for a whole computation on this many numbers.

    Idle BLAS threads spin for a while after each call, and would take the cores from ours.
    They are left on for square problems so large that they scale.
    """
    if entries >= _WORTH_THREADS and longest_side <= _BLAS_SCALES and _backend.wants_threads():
        return _team()
    return nullcontext()


def team_size() -> int:
    """How many threads a library may use for us: more than one only within `own_threads`."""
    return _this_thread.__dict__.get("team_size", 1)


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], entries: int
) -> list[Result]:
    """``[function(item) for item in items]``, where the items hold `entries` numbers in all."""
    if len(items) > 1 and entries >= _WORTH_THREADS and _backend.wants_threads():
        with _team() as size:
            if size > 1:
                return _share(size, function, items)
    return [function(item) for item in items]


def spans(length: int, step: int) -> list[slice]:
    """Cut ``range(length)`` into nearly equal slices of at most `step`."""
    count = -(-length // max(step, 1))
    return [slice(length * n // count, length * (n + 1) // count) for n in range(count)]


def map_columns(
    kernel: Callable[[slice], list[Tensor]], columns: int, entries_per_column: int, like: Tensor
) -> list[Tensor]:
    """Call `kernel` on spans of ``range(columns)`` that fit the cache, and join its results.

    It returns a list of tensors, whose last axis runs over the columns of its span.
    """
    blocks = spans(columns, _backend.cache_entries(like) // entries_per_column)
    first = kernel(blocks[0])
    if len(blocks) == 1:
        return [_backend.contiguous(part) for part in first]
    joined = [_backend.empty((*part.shape[:-1], columns), part) for part in first]

    def fill(span: slice) -> None:
        for whole, part in zip(joined, first if span is blocks[0] else kernel(span), strict=True):
            whole[..., span] = part

    parallel_map(fill, blocks, columns * entries_per_column)
    return joined
