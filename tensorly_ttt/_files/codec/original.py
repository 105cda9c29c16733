"""The array that is coded, and the errors of a decoding on the entries that hold data."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from ... import _backend
from ..._numerics import scaling
from ..._numerics.threads import spans
from ..values.extremes import Extremes
from .payload import Window

Runs: TypeAlias = Iterable[tuple[Window, np.ndarray]]  # an array, a window at a time
Pick: TypeAlias = Callable[[np.ndarray | float], np.ndarray]

_AT_ONCE = 2**17  # Errors are measured on this many entries at a time, to stay in the cache.


class Original:
    """`values` are the array's over ``unit * 2**exponent``, in double precision, as are errors.

    Where `valid` is False they are mere filling, which the encoder may replace. `as_saved` turns
    decoded values into those of the file that the user will get, whose error counts as well.
    """

    def __init__(
        self,
        array: np.ndarray,
        filled: np.ndarray,
        valid: np.ndarray | None = None,
        as_saved: Callable[[np.ndarray], np.ndarray] | None = None,
        unit: np.ndarray | None = None,
    ) -> None:
        """`filled` is `array` over `unit`, with something smooth where it is not `valid`."""
        self.array, self.dtype, self._as_saved, self.unit = array, array.dtype, as_saved, unit
        self.valid = None if valid is None else np.broadcast_to(valid, array.shape)
        wide = filled.astype(np.result_type(array, float), copy=False)
        self.values, self.exponent = scaling.normalise(wide)
        self.count = array.size if self.valid is None else int(np.count_nonzero(self.valid))
        self.extremes = extremes_of(array, valid)
        self.energy = self.peak = 0.0
        for part, _ in self._parts(in_one_run(self.values)):
            self.energy += _backend.sum_of_squares(part)
            self.peak = max(self.peak, float(np.abs(part).max(initial=0)))

    def _parts(self, runs: Runs) -> Iterator[tuple[np.ndarray, Pick]]:
        """The entries with data, a few at a time, and what picks the same ones of another array."""
        for window, run in runs:
            for span in _spans(run):
                where = ... if self.valid is None else self.valid[window][span]
                yield run[span][where], functools.partial(self._picked, (window, span, where))

    def _picked(self, indices: Sequence[Any], array: np.ndarray | float) -> np.ndarray:
        return functools.reduce(operator.getitem, indices, np.broadcast_to(array, self.array.shape))

    def scaled(self, value: float) -> float:
        """From the units of the user's array to those of `values`."""
        return float(scaling.rescale(value, -self.exponent))

    def _versions(self, part: np.ndarray) -> list[np.ndarray]:
        """The decoded values, and then the saved ones if they may differ."""
        return [part] if self._as_saved is None else [part, self._as_saved(part)]

    def squared_error(self, decoded: Runs, *, also_saved: bool = True) -> float:
        totals = np.zeros(2)
        for part, pick in self._parts(decoded):
            for n, version in enumerate(self._versions(part) if also_saved else [part]):
                wide = version.astype(self.values.dtype, copy=False)
                wide = wide if self.unit is None else wide / pick(self.unit)
                error = pick(self.values) - scaling.rescale(wide, -self.exponent)
                totals[n] += _backend.sum_of_squares(error)
        return float(totals.max())

    def is_within(self, bound: float | np.ndarray, decoded: Runs) -> bool:
        """Whether no entry is off by more than `bound`, which is in the user's units."""
        for part, pick in self._parts(decoded):
            for version in self._versions(part):
                with np.errstate(over="ignore"):
                    error = np.subtract(version, pick(self.array), dtype=self.values.dtype)
                if not np.all(np.abs(error) <= pick(bound)):
                    return False
        return True

    def rel_error(self, decoded: Runs) -> float:
        """In the user's units, whatever `unit` is."""
        pairs = ((pick(self.array), part) for part, pick in self._parts(decoded) if part.size)
        norms = [
            (scaling.length(np.subtract(x, y, dtype=self.values.dtype)), scaling.length(x))
            for x, y in pairs
        ]
        error, norm = (math.hypot(*each) for each in zip((0, 0), *norms, strict=True))
        return error / norm if norm else 0.0

    def residuals(self, plain: Runs) -> Runs:
        """What a train's values lack, and 0 in the gaps. It overwrites `plain`, to save memory."""
        for window, run in plain:
            np.subtract(self.values[window], run, out=run)
            if self.valid is not None:
                np.multiply(run, self.valid[window], out=run)
            yield window, run

    def refill(self, plain: np.ndarray) -> None:
        """Let the gaps take values that the train gives anyway, and so cost nothing."""
        assert self.valid is not None
        self.values = np.where(self.valid, self.values, plain)


def in_one_run(array: np.ndarray) -> Runs:
    return [((slice(None),), array)]


def extremes_of(array: np.ndarray, valid: np.ndarray | None) -> Extremes | None:
    """Those of the valid entries; None if there are none, or if they are complex."""
    if array.dtype.kind == "c" or (valid is not None and not valid.any()):
        return None
    where = True if valid is None else valid
    lowest = array.min(where=where, initial=np.inf)
    return Extremes(float(lowest), float(array.max(where=where, initial=-np.inf)))


def whole_range(array: np.ndarray, valid: np.ndarray | None) -> Extremes | None:
    """The extremes, if all entries are whole numbers, and small enough to count by ones."""
    if any((array[span] != np.rint(array[span])).any() for span in _spans(array)):
        return None
    ends = extremes_of(array, valid)
    return ends if ends and max(map(abs, ends)) <= 2 / _backend.eps(array) else None


def _spans(array: np.ndarray) -> list[slice]:
    return list(spans(len(array), _AT_ONCE // array[0].size))
