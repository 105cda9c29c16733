"""Run independent pieces of NumPy work on threads, with one BLAS thread each.

BLAS threads help little on small or very wide matrices. Whole pieces on separate cores do.
"""

from __future__ import annotations

import functools
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from . import _backend
from ._backend import Tensor

Item = TypeVar("Item")
Result = TypeVar("Result")

_BLAS_SCALES = 768  # side of a matrix from which BLAS threads pay in a factorisation
_WORTH_THREADS = 2**14  # entries; below this, starting threads costs more than it saves
_this_thread = threading.local()


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _Team:
    """Worker threads, and the process-wide BLAS limit that goes with them.

    The first caller in sets both up, and the last one out restores the limit it found.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._undo = ExitStack()
        self._size = 1
        self._pool: ThreadPoolExecutor | None = None

    @contextmanager
    def assembled(self) -> Iterator[None]:
        with self._lock:
            if self._callers == 0:
                # We take as many threads as the user allows BLAS.
                self._size = min((lib.num_threads for lib in _blas().lib_controllers), default=1)
                self._undo.enter_context(_blas().limit(limits=1))
                self._pool = self._undo.enter_context(ThreadPoolExecutor(self._size))
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if self._callers == 0:
                    self._undo.close()

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The caller works too, so it never waits for a helper that has yet to start."""
        results: dict[int, Result] = {}
        queue = deque(enumerate(items))

        def work() -> None:
            _this_thread.is_working = True
            try:
                with _backend.using("numpy"):
                    for n, item in iter(lambda: _next_of(queue), None):
                        results[n] = function(item)
            finally:
                queue.clear()
                _this_thread.is_working = False

        with self.assembled():
            assert self._pool is not None
            helpers = [self._pool.submit(work) for _ in range(min(self._size, len(items)) - 1)]
            try:
                work()
            finally:
                for helper in helpers:
                    if not helper.cancel():
                        helper.result()
        return [results[n] for n in range(len(items))]


def _next_of(queue: deque[Item]) -> Item | None:
    try:
        return queue.popleft()
    except IndexError:
        return None


_team = _Team()


def own_threads(entries: int, longest_side: int = 0) -> AbstractContextManager[None]:
    """Keep BLAS on one thread for a whole computation on this many numbers.

    Idle BLAS threads spin for a while after each call, and would take the cores from ours.
    They are left on for square problems so large that they scale.
    """
    if _backend.wants_threads() and entries >= _WORTH_THREADS and longest_side <= _BLAS_SCALES:
        return _team.assembled()
    return nullcontext()


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], entries: int
) -> list[Result]:
    """``[function(item) for item in items]``, where the items hold `entries` numbers in all."""
    nested = getattr(_this_thread, "is_working", False)
    if len(items) < 2 or entries < _WORTH_THREADS or nested or not _backend.wants_threads():
        return [function(item) for item in items]
    return _team.map(function, items)


def spans(length: int, step: int) -> list[slice]:
    """Cut ``range(length)`` into nearly equal slices of at most `step`."""
    count = -(-length // max(step, 1))
    return [slice(length * n // count, length * (n + 1) // count) for n in range(count)]


def map_columns(
    kernel: Callable[[slice], list[Tensor]], columns: int, entries_per_column: int, like: Tensor
) -> list[Tensor]:
    """Join ``kernel(span)``, a list of tensors, along the last axis, a cached block at a time."""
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
