"""How a file stores values: its dtype, its fill value, and any scale and offset."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ... import _backend
from ..._backend import Tensor
from .casting import limits_of, nearest, rounded

# Headers print floats with as few as six digits, so they may be off by this share.
_PRINTED_PRECISION = 1e-5
# Readers that unpack in single precision are off by a little. This share of a step allows for it.
_STEP_MARGIN = 1e-3
# Rounding takes back an error of under half a step. At exactly half, it could go either way.
_BELOW_HALF = 0.49


@dataclass(frozen=True)
class Packing:
    """``value = stored * scale + offset``. The other fields are in stored units."""

    dtype: np.dtype
    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    valid_range: tuple[float, float] = (-math.inf, math.inf)  # readers mask what lies outside
    also_missing: tuple[float, ...] = ()  # readers mask these as they do `nodata`

    @classmethod
    def of(cls, metadata: Mapping[str, Any], dtype: Any) -> Packing:
        """What `metadata` declares; `dtype` applies if it names none."""
        nodata = metadata.get("nodata")
        try:
            lowest, highest = map(float, metadata.get("valid_range", cls.valid_range))
            return cls(
                np.dtype(metadata.get("dtype", dtype)),
                nodata if nodata is None or isinstance(nodata, int) else float(nodata),
                float(metadata.get("scale_factor", 1)) or 1.0,
                float(metadata.get("add_offset", 0)),
                (lowest, highest),
                tuple(map(float, metadata.get("missing_values", ()))),
            )
        except (TypeError, ValueError) as error:
            raise ValueError(
                "In metadata, dtype must name a NumPy dtype, and nodata, scale_factor, add_offset, "
                f"valid_range and missing_values must be numbers ({error})."
            ) from None

    @property
    def is_packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def fill(self) -> float | None:
        """`nodata` as the dtype holds it; None if it cannot, since then no entry equals it."""
        return None if self.nodata is None else self._held(self.nodata)

    def _held(self, value: float) -> float | None:
        """`value` as an entry of the dtype would equal it; None if none can."""
        if self.dtype.kind == "b":
            return None
        lowest, highest = limits_of(self.dtype)
        if self.dtype.kind in "iu":
            is_whole = math.isfinite(value) and value == int(value)
            return int(value) if is_whole and lowest <= value <= np.iinfo(self.dtype).max else None
        if not math.isfinite(value):
            return value
        # Headers print the lowest float with too few digits, as in -3.40282e+38.
        if abs(abs(value) / highest - 1) < _PRINTED_PRECISION:
            return math.copysign(highest, value)
        return float(self.dtype.type(value).real) if abs(value) < highest else None

    def _missing(self) -> list[float]:
        """Every stored value that marks a gap."""
        held = [self.fill, *map(self._held, self.also_missing)]
        return [value for value in held if value is not None]

    def without_packing(self, dtype: np.dtype) -> Packing:
        """For a file of another dtype, or of a format that has no scale."""
        return Packing(dtype) if self.is_packed else replace(self, dtype=dtype)

    def gaps_in(self, stored: np.ndarray) -> np.ndarray:
        """True where `stored` is declared to be no data."""
        gaps = np.zeros(stored.shape, bool)
        for value in self._missing():
            gaps |= np.isnan(stored) if math.isnan(value) else stored == value
        if self.nodata is not None and self.fill != self.nodata and self.dtype.kind == "f":
            # `fill` has mended a value with too few digits, but the file may use it as printed.
            with np.errstate(over="ignore"):
                gaps |= stored == self.dtype.type(self.nodata)
        if any(map(math.isfinite, self.valid_range)):
            gaps |= (stored < self.valid_range[0]) | (stored > self.valid_range[1])
        return gaps

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        if not self.is_packed:
            return stored
        return stored.astype(np.result_type(stored, float)) * self.scale + self.offset

    def packed(self, values: np.ndarray) -> np.ndarray:
        """In stored units, but not yet rounded."""
        if not self.is_packed:
            return values
        return (values.astype(np.result_type(values, float)) - self.offset) / self.scale

    def stored(self, values: np.ndarray) -> np.ndarray:
        """The nearest stored values that no reader will take for gaps."""
        packed = self.packed(values)
        if any(map(math.isfinite, self.valid_range)):
            lowest, highest = self.valid_range
            packed = np.clip(packed, self._end_within(lowest, 1), self._end_within(highest, -1))
        return nearest(packed, self.dtype, self._missing())

    def _end_within(self, end: float, inwards: int) -> float:
        """An end of `valid_range`, moved so that rounding and avoiding a fill value stay inside."""
        if not math.isfinite(end):
            return end
        missing = self._missing()
        if self.dtype.kind in "iu":
            end = math.ceil(end) if inwards > 0 else math.floor(end)
            while end in missing:
                end += inwards
        elif (held := self._held(end)) is not None and held in missing:
            just_inside = np.nextafter([held], inwards * math.inf)
            end = nearest(just_inside, self.dtype, missing).item()
        return float(end)

    def as_saved(self, values: np.ndarray) -> np.ndarray:
        """What a reader of the file will get."""
        return self.unpacked(self.stored(values))

    @property
    def only_rounds(self) -> bool:
        """True for any plain array. Only a file's metadata gives a scale or a valid range."""
        has_range = any(map(math.isfinite, self.valid_range))
        return self.dtype.kind in "biuf" and not (self.is_packed or has_range)

    def tensor_as_saved(self, values: Tensor) -> Tensor:
        """`as_saved` for a real tensor. It stays on its device if `only_rounds`."""
        if self.only_rounds:
            return rounded(values, self.dtype, self._missing())
        return _backend.constant(self.as_saved(_backend.to_host(values)), values)

    def room_within(self, max_error: float) -> float:
        """An error that is still within `max_error` once the values are stored."""
        if self.dtype.kind in "iu" and self.is_packed:
            # Rounding ends on a whole number of steps, and stepping over a fill value adds one.
            # A fill value at an end of the dtype has data on one side only, so it adds nothing.
            lowest, highest = limits_of(self.dtype)
            inner = sum(lowest + 1 < value < highest - 1 for value in self._missing())
            steps = max(math.ceil(max_error / abs(self.scale) - _STEP_MARGIN) - 1 - inner, 0)
            return min(max_error, (steps + _BELOW_HALF) * abs(self.scale))
        # A file in a coarser float rounds the decoded values, which at most doubles an error.
        is_coarser = self.dtype == np.float16 or (self.is_packed and self.dtype == np.float32)
        return max_error / 2 if is_coarser else max_error
