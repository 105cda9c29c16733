"""The array that is coded, and the errors of a decoding on the entries that hold data."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from .. import _backend
from .._numerics import scaling
from .._numerics.threads import spans

_AT_ONCE = 2**17  # entries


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
        self.peak = max(
            float(np.abs(part).max(initial=0)) for part in self._valid_parts(self.values)
        )

    def _spans(self) -> list[slice]:
        return spans(len(self.values), _AT_ONCE // self.values[0].size)

    def _only_valid(self, part: np.ndarray, span: slice) -> np.ndarray:
        return part if self.valid is None else part[self.valid[span]]

    def _valid_parts(self, array: np.ndarray) -> Iterator[np.ndarray]:
        return (self._only_valid(array[span], span) for span in self._spans())

    def scaled(self, value: float) -> float:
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

    def _differences(self, decoded: np.ndarray, *, saved: bool) -> Iterator[np.ndarray]:
        if saved and self._as_saved is not None:
            decoded = self._as_saved(decoded)
        for span in self._spans():
            part = decoded[span].astype(self.values.dtype, copy=False)
            yield self._only_valid(self.values[span] - scaling.rescale(part, -self.exponent), span)

    def _versions(self) -> list[bool]:
        return [False] if self._as_saved is None else [False, True]

    def squared_errors(self, decoded: np.ndarray) -> list[float]:
        """Of the decoded values, and then of the saved ones if those differ."""
        return [
            sum(map(_backend.sum_of_squares, self._differences(decoded, saved=saved)))
            for saved in self._versions()
        ]

    def largest_error(self, decoded: np.ndarray) -> float:
        return max(
            float(np.abs(part).max(initial=0))
            for saved in self._versions()
            for part in self._differences(decoded, saved=saved)
        )

    def refill(self, plain: np.ndarray) -> None:
        """Let the gaps take values that the train gives anyway, and so cost nothing."""
        assert self.valid is not None
        self.values = np.where(self.valid, self.values, plain)
