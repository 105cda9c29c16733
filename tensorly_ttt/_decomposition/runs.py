"""The runs of a simulator: each is asked for once, checked, counted and kept.

They are kept on the host, since a cache must be able to write them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, MutableMapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend, _checks
from .._backend import Tensor
from .._tensors import TubalCores

Cache: TypeAlias = MutableMapping[str, Any]
Row: TypeAlias = tuple[int, ...]

_NAMED = 3  # an error message lists this many rows of indices


class Runs:
    """Called with rows of indices ``(runs, N)``, it returns their tubes in double precision."""

    def __init__(
        self, source: Any, shape: Sequence[int] | None, limit: int | None, cache: Cache | None
    ) -> None:
        if cache is not None and not isinstance(cache, MutableMapping):
            raise TypeError(f"cache must be a dict, or shelve.open(path); got {cache!r}.")
        self._function, self.shape = _function_and_shape(source, shape)
        self.limit = math.inf if limit is None else _checks.check_count("max_evaluations", limit)
        self.count = 0  # of the runs that were asked for; those found in the cache are free
        self.dtype = np.dtype(np.float32)  # widened until it holds every tube so far
        self._cache = cache
        self._tubes: dict[Row, np.ndarray] = {}
        self._backend_name = tl.get_backend()
        self._on_device: Tensor | None = (
            source[(slice(1),) * source.ndim] if _is_tensor(source) else None
        )

    @property
    def left_over(self) -> float:
        """The budget, less all tubes so far. Cached ones count, so that a replay takes one path."""
        never_binds = self.limit >= math.prod(self.shape[:-1])
        return math.inf if never_binds else self.limit - len(self._tubes)

    def can_afford(self, indices: np.ndarray) -> bool:
        if self.count + len(indices) <= self.limit:
            return True
        return self.count + len(self._missing(_rows(indices))) <= self.limit

    def __call__(self, indices: np.ndarray) -> np.ndarray:
        rows = _rows(indices)
        if missing := self._missing(rows):
            self._run(missing)
        tubes = np.array([self._tubes[row] for row in rows])
        self.dtype = np.result_type(self.dtype, tubes)
        return tubes.astype(np.result_type(self.dtype, float), copy=False)

    def hand_over(self, train: Any) -> Any:
        """A train of host arrays, on the caller's backend and in the precision of the runs."""
        with _backend.using(self._backend_name):
            like = np.zeros(1, np.finfo(self.dtype).dtype)
            return train.to(like if self._on_device is None else self._on_device)

    def as_caller(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The user's code runs on the user's backend."""
        with _backend.using(self._backend_name):
            return function(*arguments)

    def _name(self, row: Row) -> str:
        """Its key in the cache. On a grid of another shape, the same indices are another point."""
        return f"{self.shape} {row}"

    def _missing(self, rows: list[Row]) -> list[Row]:
        """Those that need a run, once each. The others are fetched from the cache."""
        missing = [row for row in dict.fromkeys(rows) if row not in self._tubes]
        if self._cache is not None:
            names = {row: self._name(row) for row in missing}
            self._tubes |= {row: self._cache[n] for row, n in names.items() if n in self._cache}
        return [row for row in missing if row not in self._tubes]

    def _run(self, rows: list[Row]) -> None:
        indices = np.array(rows, np.int64)
        self.count += len(rows)
        answer = self.as_caller(self._function, indices.copy())
        tubes = _checked_tubes(answer, indices, self.shape[-1])
        if self._on_device is None and self.as_caller(_is_tensor, answer):
            self._on_device = answer
        is_finite = np.isfinite(tubes).all(axis=1)
        finished = {rows[n]: tubes[n] for n in np.flatnonzero(is_finite)}
        try:
            self._keep(finished)
        except KeyboardInterrupt:  # it came while the batch was half written
            self._keep(finished)
            raise
        if not is_finite.all():
            raise ValueError(
                f"The source gave NaN, inf or masked values at {_named(indices[~is_finite])}. "
                "Make it finite on the whole grid, or narrow the grid."
            )

    def _keep(self, finished: dict[Row, np.ndarray]) -> None:
        self._tubes.update(finished)
        if self._cache is None:
            return
        self._cache.update({self._name(row): tube for row, tube in finished.items()})
        if hasattr(self._cache, "sync"):  # a shelf may hold back what it has been given
            self._cache.sync()


def _rows(indices: np.ndarray) -> list[Row]:
    return list(map(tuple, indices.tolist()))


def _is_tensor(value: Any) -> bool:
    return _backend.is_native(value) and not isinstance(value, np.ndarray)


def _named(indices: np.ndarray) -> str:
    rows = ", ".join(str(tuple(row)) for row in indices[:_NAMED].tolist())
    more = f" and {len(indices) - _NAMED} more" if len(indices) > _NAMED else ""
    return f"the indices {rows}{more}"


def _checked_tubes(answer: Any, indices: np.ndarray, length: int) -> np.ndarray:
    """A copy, since a simulator may write its next results into the same buffer."""
    expected = (
        f"For {_named(indices)}, the source must return numbers of shape {(len(indices), length)}: "
        "one tube for each row, whose length is the last entry of shape."
    )
    try:
        if isinstance(answer, (list, tuple)):
            answer = _backend.mapped(_backend.to_host, answer)
        answer = _backend.in_memory(answer)
        tubes = _backend.to_host(answer)
    except ValueError as error:
        raise ValueError(f"{expected} Its tubes differ in length.") from error
    fits = tubes.shape == (len(indices), length) or (length == 1 and tubes.shape == (len(indices),))
    if not fits or tubes.dtype.kind not in "biufc":
        raise ValueError(f"{expected} Got shape {tubes.shape} and dtype {tubes.dtype}.")
    if np.ma.is_masked(answer):
        tubes = np.where(answer.mask, np.nan, answer.data)
    return np.array(_backend.as_tensor(np.asarray(tubes))).reshape(-1, length)


def _function_and_shape(source: Any, shape: Any) -> tuple[Callable[..., Any], tuple[int, ...]]:
    if callable(source):
        if shape is None:
            raise ValueError(
                "A function needs shape=(I1, ..., IN, T): the number of values of each parameter, "
                "and then the length of the tube that a run returns."
            )
        return source, _checks.check_shape(shape)
    array = _backend.unwrapped(source)
    if not hasattr(array, "shape"):
        array = _backend.to_host(array)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"source must be a function, an array or a train; got {source!r}.")
    own = _checks.check_shape(tuple(array.shape))
    if shape is not None and _checks.check_shape(shape) != own:
        raise ValueError(f"The source has shape {own}, not {tuple(shape)}. Leave out shape.")
    return lambda indices: _read(array, tuple(indices.T)), own


def _read(array: Any, where: tuple[np.ndarray, ...]) -> Any:
    """Only these tubes are read, whatever holds them."""
    if isinstance(array, np.ndarray) or _backend.is_native(array):
        return array[where]
    if isinstance(array, TubalCores):
        return array.at[where]
    if hasattr(array, "vindex"):  # Zarr and Dask
        return array.vindex[(*(each[:, None] for each in where), np.arange(array.shape[-1])[None])]
    reader = getattr(array, "at", array)
    return [reader[tuple(row)] for row in np.transpose(where).tolist()]
