"""The array that is coded, and the errors of a decoding on the entries that hold data."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from .. import _backend
from .._numerics import scaling
from .._numerics.threads import spans

_AT_ONCE = 2**17  # Errors are measured on this many entries at a time, to stay in the cache.


class Original:
    """`values` are the array's over ``2**exponent``, in double precision, and so are all errors.

    Where `valid` is False they are mere filling, which the encoder may replace. `as_saved` turns
    decoded values into those of the file that the user will get, whose error counts as well.
    """

    def __init__(
        self,
        array: np.ndarray,
        valid: np.ndarray | None = None,
        as_saved: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.array, self.dtype, self._as_saved = array, array.dtype, as_saved
        self.valid = None if valid is None else np.broadcast_to(valid, array.shape)
        wide = array.astype(np.result_type(array, float), copy=False)
        self.values, self.exponent = scaling.normalise(wide)
        self.count = array.size if self.valid is None else int(np.count_nonzero(self.valid))
        self.energy = sum(map(_backend.sum_of_squares, self._valid_parts(self.values)))
        self.peak = _largest(self._valid_parts(self.values))

    def _valid_parts(self, array: np.ndarray, *, as_error: bool = False) -> Iterator[np.ndarray]:
        """The entries of `array` that hold data, or their errors, a few at a time."""
        for span in spans(len(array), _AT_ONCE // array[0].size):
            part = array[span]
            if as_error:
                part = part.astype(self.values.dtype, copy=False)
                part = self.values[span] - scaling.rescale(part, -self.exponent)
            yield part if self.valid is None else part[self.valid[span]]

    def scaled(self, value: float) -> float:
        """From the units of the user's array to those of `values`."""
        return float(scaling.rescale(value, -self.exponent))

    def whole_range(self) -> tuple[float, float] | None:
        """The least and the greatest value, if all are whole numbers."""
        lowest, highest = math.inf, -math.inf
        for part in self._valid_parts(self.array):
            if self.dtype.kind == "c" or (part != np.rint(part)).any():
                return None
            lowest = min(lowest, float(part.min(initial=np.inf)))
            highest = max(highest, float(part.max(initial=-np.inf)))
        return lowest, highest

    def _errors(self, decoded: np.ndarray, *, also_saved: bool) -> Iterator[Iterator[np.ndarray]]:
        """Those of the decoded values, and then those of the saved ones if they differ."""
        yield self._valid_parts(decoded, as_error=True)
        if also_saved and self._as_saved is not None:
            yield self._valid_parts(self._as_saved(decoded), as_error=True)

    def squared_error(self, decoded: np.ndarray, *, also_saved: bool = True) -> float:
        versions = self._errors(decoded, also_saved=also_saved)
        return max(sum(map(_backend.sum_of_squares, parts)) for parts in versions)

    def largest_error(self, decoded: np.ndarray) -> float:
        return max(map(_largest, self._errors(decoded, also_saved=True)))

    def residual(self, plain: np.ndarray) -> np.ndarray:
        """What a train's values lack, and 0 in the gaps. It overwrites `plain`, to save memory."""
        np.subtract(self.values, plain, out=plain)
        return plain if self.valid is None else np.multiply(plain, self.valid, out=plain)

    def refill(self, plain: np.ndarray) -> None:
        """Let the gaps take values that the train gives anyway, and so cost nothing."""
        assert self.valid is not None
        self.values = np.where(self.valid, self.values, plain)


def _largest(parts: Iterator[np.ndarray]) -> float:
    return max(float(np.abs(part).max(initial=0)) for part in parts)
