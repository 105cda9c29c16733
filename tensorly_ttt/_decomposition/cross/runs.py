"""The runs of a simulator: each is asked for once, checked, counted and kept.

Tubes stay where the source put them. Only the copies for a cache go to the host.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, MutableMapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._common import checks
from ..._tensors import TubalCores

Cache: TypeAlias = MutableMapping[str, Any]
Row: TypeAlias = tuple[int, ...]
Result = TypeVar("Result")

_NAMED = 3  # an error message lists this many rows of indices
# Both add up over the cores like a random walk. The first is in units of the result's eps.
_ERROR_PER_CORE = 0.5  # to store a core and to multiply by it
_ERROR_OF_ROUNDING = 1e-15  # the QR and the SVD that cut a core's rank, in double precision


class _NewKindOfTubesError(Exception):
    """The tubes have turned out to be complex, or tensors of the backend."""


class Runs:
    """Called with rows of indices ``(runs, N)``, it returns their tubes in the widest precision."""

    def __init__(
        self, source: Any, shape: Sequence[int] | None, limit: int | None, cache: Cache | None
    ) -> None:
        if cache is not None and not isinstance(cache, MutableMapping):
            raise TypeError(f"cache must be a dict, or shelve.open(path); got {cache!r}.")
        self._function, self.shape = _function_and_shape(source, shape)
        self.limit = math.inf if limit is None else checks.check_count("max_evaluations", limit)
        self.count = 0  # of the runs that were asked for; those found in the cache are free
        self.eps = float(np.finfo(np.float32).eps)  # that of the finest tubes so far
        self._cache = cache
        self._batches: list[Tensor] = []
        self._places: dict[Row, tuple[int, int]] = {}  # a tube's batch, and its position there
        self._used: dict[Row, None] = {}  # by the running search, in order
        self._backend_name = tl.get_backend()
        self._is_complex = False
        self._first_tensor: Tensor | None = None  # the first batch that was not a host array

    def beside_the_tubes(self, search: Callable[[], Result]) -> Result:
        """Run `search` on the device of the tubes, or on NumPy if they are in the host's memory.

        Only a run shows where they are and whether they are complex. Then the search starts
        again, and finds the runs so far kept.
        """
        while True:
            self._used.clear()
            with contextlib.suppress(_NewKindOfTubesError):
                if self._first_tensor is not None:
                    return _backend.lending(lambda _: search())(self._first_tensor)
                with _backend.using("numpy"):
                    return search()

    @property
    def left_over(self) -> float:
        """The budget, less all tubes so far. Cached ones count, so that a replay takes one path."""
        never_binds = self.limit >= math.prod(self.shape[:-1])
        return math.inf if never_binds else self.limit - len(self._used)

    @property
    def used(self) -> np.ndarray:
        """The indices of all tubes that the search has seen."""
        return np.array(list(self._used), np.int64)

    @property
    def n_used(self) -> int:
        return len(self._used)

    def count_new(self, indices: np.ndarray) -> int:
        return len(set(_rows(indices)).difference(self._used))

    def can_afford(self, indices: np.ndarray, *, reserve: int = 0) -> bool:
        """Whether the budget pays for these tubes and then for `reserve` more."""
        available = max(self.limit - self.count - reserve, 0)
        return len(indices) <= available or len(self._missing(_rows(indices))) <= available

    def pay_instalment(self, indices: np.ndarray, *, reserve: int) -> None:
        """Cache a part of a batch that no call could afford whole, so that later calls get on."""
        missing = self._missing(_rows(indices))
        available = int(self.limit) - self.count - reserve
        if self._cache is not None and available > 0 and len(missing) > self.limit - reserve:
            self._run(missing[:available])

    def __call__(self, indices: np.ndarray) -> Tensor:
        rows = _rows(indices)
        if missing := self._missing(rows):
            self._run(missing)
        self._used.update(dict.fromkeys(rows))
        batches, positions = np.array([self._places[row] for row in rows]).T
        tubes = in_groups(batches, lambda n, which: _taken(self._batches[n], positions[which]))
        self.eps = min(self.eps, _backend.eps(tubes))
        if _backend.is_complex(tubes) and not self._is_complex:
            self._is_complex = True
            raise _NewKindOfTubesError
        tubes = _backend.as_widest(tubes)
        return _backend.as_complex(tubes) if self._is_complex else tubes

    @property
    def rounding_error(self) -> float:
        """The relative error of holding a train in the precision in which it is handed over."""
        eps = self.as_caller(lambda: _backend.eps(_backend.as_tensor(self._like)))
        return max(_ERROR_PER_CORE * eps, _ERROR_OF_ROUNDING) * math.sqrt(len(self.shape))

    def hand_over(self, train: Any) -> Any:
        """The train on the caller's backend, with the device and the precision of the runs."""
        return self.as_caller(train.to, self._like)

    @property
    def _like(self) -> Tensor:
        if self._first_tensor is not None:
            return self._first_tensor
        return np.zeros(1, np.float64 if self.eps < np.finfo(np.float32).eps else np.float32)

    def as_caller(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The user's code runs on the user's backend, and chooses its own devices."""
        with _backend.using(self._backend_name), _backend.at(None):
            return function(*arguments)

    def _name(self, row: Row) -> str:
        """Its key in the cache. On a grid of another shape, the same indices are another point."""
        return f"{self.shape} {row}"

    def _missing(self, rows: list[Row]) -> list[Row]:
        """Those that need a run, once each. The others are fetched from the cache."""
        missing = [row for row in dict.fromkeys(rows) if row not in self._places]
        if (cache := self._cache) is not None and (
            cached := [row for row in missing if self._name(row) in cache]
        ):
            self._hold(cached, np.array([cache[self._name(row)] for row in cached]))
        return [row for row in missing if row not in self._places]

    def _run(self, rows: list[Row]) -> None:
        indices = np.array(rows, np.int64)
        self.count += len(rows)
        answer = self.as_caller(self._function, indices.copy())
        tubes, is_finite = self.as_caller(_checked_tubes, answer, indices, self.shape[-1])
        try:
            self._write(rows, tubes, is_finite)
        except KeyboardInterrupt:  # it came while the batch was half written
            self._write(rows, tubes, is_finite)
            raise
        if not is_finite.all():
            raise ValueError(
                f"The source gave NaN, inf or masked values at {_named(indices[~is_finite])}. "
                "Make it finite on the whole grid, or narrow the grid."
            )
        self._hold(rows, tubes)
        if self._first_tensor is None and not isinstance(tubes, np.ndarray):
            self._first_tensor = tubes
            raise _NewKindOfTubesError

    def _hold(self, rows: list[Row], tubes: Tensor) -> None:
        self._places.update({row: (len(self._batches), n) for n, row in enumerate(rows)})
        self._batches.append(tubes)

    def _write(self, rows: list[Row], tubes: Tensor, is_finite: np.ndarray) -> None:
        if self._cache is None:
            return
        written = _backend.to_host(tubes)
        self._cache.update({self._name(rows[n]): written[n] for n in np.flatnonzero(is_finite)})
        if hasattr(self._cache, "sync"):  # a shelf may hold back what it has been given
            self._cache.sync()


def in_groups(
    labels: np.ndarray, work: Callable[[int, np.ndarray], Tensor], axis: int = 0
) -> Tensor:
    """Call ``work(label, positions)`` once for each label, and join the results in order."""
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    parts = [work(int(labels[positions[0]]), positions) for positions in groups]
    joined = tl.concatenate(_backend.promote(*parts), axis=axis)
    order = _backend.indices(np.argsort(np.concatenate(groups)), joined)
    return joined[(*[slice(None)] * axis, order)]


def _taken(batch: Tensor, positions: np.ndarray) -> Tensor:
    """These tubes, where the search runs. The batch may be a cached one, or be lent to NumPy."""
    if _backend.is_native(batch):
        return _backend.as_tensor(batch[_backend.indices(positions, batch)])
    return _backend.as_tensor(_backend.to_host(batch)[positions])


def _rows(indices: np.ndarray) -> list[Row]:
    return list(map(tuple, indices.tolist()))


def _named(indices: np.ndarray) -> str:
    rows = ", ".join(str(tuple(row)) for row in indices[:_NAMED].tolist())
    more = f" and {len(indices) - _NAMED} more" if len(indices) > _NAMED else ""
    return f"the indices {rows}{more}"


def _checked_tubes(answer: Any, indices: np.ndarray, length: int) -> tuple[Tensor, np.ndarray]:
    """A copy, since a simulator may reuse its buffer; and which of the tubes are finite."""
    expected = (
        f"For {_named(indices)}, the source must return numbers of shape {(len(indices), length)}: "
        "one tube for each row, whose length is the last entry of shape."
    )
    try:
        tubes = _in_one_piece(answer)
    except ValueError as error:
        raise ValueError(f"{expected} Its tubes differ in length.") from error
    shape, is_tensor = tuple(tubes.shape), _backend.is_native(tubes)
    fits = shape == (len(indices), length) or (length == 1 and shape == (len(indices),))
    if not fits or not (is_tensor or tubes.dtype.kind in "biufc"):
        raise ValueError(f"{expected} Got shape {shape} and dtype {tubes.dtype}.")
    with _backend.using(tl.get_backend() if is_tensor else "numpy"):
        tubes, is_finite = _copied(tubes, length)
    return tubes, _backend.to_host(is_finite)


@_backend.lending
def _copied(tubes: Tensor, length: int) -> tuple[Tensor, Tensor]:
    tubes = tl.reshape(_backend.as_tensor(tubes), (-1, length))
    with np.errstate(invalid="ignore"):  # a complex inf; the caller names it
        return tubes * 1, ~tl.any(~(tl.abs(tubes) < math.inf), axis=1)


def _in_one_piece(answer: Any) -> Tensor:
    """A tensor of the backend if the answer is made of such, and otherwise a host array."""
    if isinstance(answer, (list, tuple)):
        if all(map(_backend.is_native, answer)) and len({each.shape for each in answer}) == 1:
            answer = tl.stack(list(answer))
        else:
            answer = _backend.mapped(_backend.to_host, answer)
    answer = _backend.in_memory(answer)
    if _backend.is_native(answer):
        return _backend.detach(answer)
    if np.ma.is_masked(answer):
        return np.where(answer.mask, np.nan, answer.data)
    return _backend.to_host(answer)


def _function_and_shape(source: Any, shape: Any) -> tuple[Callable[..., Any], tuple[int, ...]]:
    if callable(source):
        if shape is None:
            raise ValueError(
                "A function needs shape=(I1, ..., IN, T): the number of values of each parameter, "
                "and then the length of the tube that a run returns."
            )
        return source, checks.check_shape(shape)
    array = _backend.unwrapped(source)
    if not hasattr(array, "shape"):
        array = _backend.to_host(array)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"source must be a function, an array or a train; got {source!r}.")
    own = checks.check_shape(tuple(array.shape))
    if shape is not None and checks.check_shape(shape) != own:
        raise ValueError(f"The source has shape {own}, not {tuple(shape)}. Leave out shape.")
    return lambda indices: _read(array, tuple(indices.T)), own


def _read(array: Any, where: tuple[np.ndarray, ...]) -> Any:
    """Only these tubes are read, whatever holds them."""
    if isinstance(array, np.ndarray):
        return array[where]
    if _backend.is_native(array):
        return _backend.lending(lambda x: x[tuple(_backend.indices(n, x) for n in where)])(array)
    if isinstance(array, TubalCores):
        return array.at[where]
    if hasattr(array, "vindex"):  # Zarr and Dask
        return array.vindex[(*(each[:, None] for each in where), np.arange(array.shape[-1])[None])]
    reader = getattr(array, "at", array)
    return [reader[tuple(row)] for row in np.transpose(where).tolist()]
