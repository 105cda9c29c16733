"""The array that is coded, and the errors of a decoding on the entries that hold data."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from .. import _backend
from .._data.extremes import Extremes
from .._numerics import scaling
from .._numerics.threads import spans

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
        self.energy = sum(map(_backend.sum_of_squares, self._valid_parts(self.values)))
        self.peak = max(map(_peak, self._valid_parts(self.values)))

    def _valid_parts(self, array: np.ndarray, *, as_error: bool = False) -> Iterator[np.ndarray]:
        """The entries of `array` that hold data, or their errors, a few at a time."""
        for span in _spans(array):
            part = array[span]
            if as_error:
                part = part.astype(self.values.dtype, copy=False)
                if self.unit is not None:
                    part = part / np.broadcast_to(self.unit, array.shape)[span]
                part = self.values[span] - scaling.rescale(part, -self.exponent)
            yield part if self.valid is None else part[self.valid[span]]

    def scaled(self, value: float) -> float:
        """From the units of the user's array to those of `values`."""
        return float(scaling.rescale(value, -self.exponent))

    def _errors(self, decoded: np.ndarray, *, also_saved: bool) -> Iterator[Iterator[np.ndarray]]:
        """Those of the decoded values, and then those of the saved ones if they differ."""
        yield self._valid_parts(decoded, as_error=True)
        if also_saved and self._as_saved is not None:
            yield self._valid_parts(self._as_saved(decoded), as_error=True)

    def squared_error(self, decoded: np.ndarray, *, also_saved: bool = True) -> float:
        versions = self._errors(decoded, also_saved=also_saved)
        return max(sum(map(_backend.sum_of_squares, parts)) for parts in versions)

    def is_within(self, bound: float | np.ndarray, decoded: np.ndarray) -> bool:
        """Whether no entry is off by more than `bound`, which is in the user's units."""
        bounds = np.broadcast_to(bound, decoded.shape)
        for span in _spans(decoded):
            part, where = decoded[span], True if self.valid is None else self.valid[span]
            for version in [part] if self._as_saved is None else [part, self._as_saved(part)]:
                with np.errstate(over="ignore"):
                    error = np.subtract(version, self.array[span], dtype=self.values.dtype)
                if not np.all(np.abs(error) <= bounds[span], where=where):
                    return False
        return True

    def rel_error(self, decoded: np.ndarray) -> float:
        """In the user's units, whatever `unit` is."""
        norms = [
            (scaling.length(np.subtract(x, y, dtype=self.values.dtype)), scaling.length(x))
            for x, y in zip(self._valid_parts(self.array), self._valid_parts(decoded), strict=True)
            if x.size
        ]
        error, norm = (math.hypot(*each) for each in zip((0, 0), *norms, strict=True))
        return error / norm if norm else 0.0

    def residual(self, plain: np.ndarray) -> np.ndarray:
        """What a train's values lack, and 0 in the gaps. It overwrites `plain`, to save memory."""
        np.subtract(self.values, plain, out=plain)
        return plain if self.valid is None else np.multiply(plain, self.valid, out=plain)

    def refill(self, plain: np.ndarray) -> None:
        """Let the gaps take values that the train gives anyway, and so cost nothing."""
        assert self.valid is not None
        self.values = np.where(self.valid, self.values, plain)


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


def _peak(part: np.ndarray) -> float:
    return float(np.abs(part).max(initial=0))
