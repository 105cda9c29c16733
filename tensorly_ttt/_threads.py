"""Run independent pieces of NumPy work on threads, with one BLAS thread each.

BLAS threads help little on small or very wide matrices. Whole pieces on separate cores do.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import tensorly as tl
from threadpoolctl import ThreadpoolController

from . import _backend
from ._backend import Tensor

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_THREADS = 2**16  # entries; below this, starting threads costs more than it saves
_this_thread = threading.local()


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _SharedLimit:
    """The BLAS limit is process-wide: the first caller in sets it, the last one out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._allowed = 1
        self._undo = ExitStack()

    @contextmanager
    def hold(self) -> Iterator[int]:
        """Limit BLAS to one thread, and yield how many it was allowed before."""
        with self._lock:
            if self._callers == 0:
                self._allowed = min((lib.num_threads for lib in _blas().lib_controllers), default=1)
                self._undo.enter_context(_blas().limit(limits=1))
            self._callers += 1
        try:
            yield self._allowed
        finally:
            with self._lock:
                self._callers -= 1
                if self._callers == 0:
                    self._undo.close()


_limit = _SharedLimit()


def _start_worker() -> None:
    _this_thread.is_worker = True
    tl.set_backend("numpy", local_threadsafe=True)


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], entries: int
) -> list[Result]:
    """``[function(item) for item in items]``, where the items hold `entries` numbers in all."""
    nested = getattr(_this_thread, "is_worker", False)
    if len(items) < 2 or entries < _WORTH_THREADS or nested or not _backend.wants_threads():
        return [function(item) for item in items]
    with _limit.hold() as allowed:
        if allowed == 1:
            return [function(item) for item in items]
        with ThreadPoolExecutor(min(allowed, len(items)), initializer=_start_worker) as pool:
            return list(pool.map(function, items))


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
    joined = [_backend.zeros((*part.shape[:-1], columns), part) for part in first]

    def fill(span: slice) -> None:
        for whole, part in zip(joined, first if span is blocks[0] else kernel(span), strict=True):
            whole[..., span] = part

    parallel_map(fill, blocks, columns * entries_per_column)
    return joined
