"""Multiples of a coarse step that bring every entry within a bound. Most of them are zero."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .cores import as_real
from .integers import IntegerReader, IntegerWriter, narrowed
from .rates import binary_entropy
from .wire import Reader, Writer

_BITS_PER_PLANE = 8  # The stream states the mean magnitude of each plane in one byte.
_MOST_PLANES = 4096  # Each plane is one step of a Python loop, so more would be slow to decode.


@dataclass(frozen=True)
class WholeNumbers:
    """For data of whole numbers: round, stay within its range, and step over the fill value."""

    lowest: float
    highest: float
    avoided: float = math.nan

    def apply(self, values: np.ndarray) -> np.ndarray:
        whole = np.asarray(np.rint(values))
        np.clip(whole, self.lowest, self.highest, out=whole)
        whole += whole == self.avoided
        return whole


@dataclass(frozen=True)
class Corrections:
    step: float
    integers: np.ndarray  # (1, *shape), or (2, *shape) for the real and imaginary parts

    @classmethod
    def of(
        cls, residuals: Iterable[tuple[Any, np.ndarray]], shape: Sequence[int], step: float
    ) -> Corrections:
        """The nearest multiples of `step`, for an array that comes by windows. They are spoilt."""
        integers = None
        for window, residual in residuals:
            parts = as_real(np.multiply(residual, 1 / step, out=residual)[None])
            parts = narrowed(np.rint(parts, out=parts))
            if integers is None:
                integers = np.empty((len(parts), *shape), parts.dtype)
            integers = integers.astype(np.result_type(integers, parts), copy=False)
            integers[:, *window] = parts
        assert integers is not None
        return cls(step, integers)

    def at(self, where: Any) -> np.ndarray:
        parts = [self.step * part[where] for part in self.integers]
        return np.asarray(parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1])

    def write(self, header: Writer, integers: IntegerWriter) -> None:
        axis = plane_axis(self.integers)[0]
        header.real(self.step)
        header.count(axis)
        planes = np.moveaxis(self.integers, axis, 0)
        integers.add_planes(planes.reshape(len(planes), -1), header)

    @classmethod
    def read(cls, shape: Sequence[int], header: Reader, integers: IntegerReader) -> Corrections:
        step, axis = header.real(), header.count(most=len(shape) - 1)
        others = [*shape[:axis], *shape[axis + 1 :]]
        planes = integers.planes((shape[axis], math.prod(others)), header)
        return cls(step, np.moveaxis(planes.reshape(shape[axis], *others), 0, axis))


def plane_axis(integers: np.ndarray) -> tuple[int, float]:
    """The axis to cut into planes that codes the integers in the fewest bits, and those bits."""
    magnitudes = np.abs(integers)
    options = []
    for axis, size in enumerate(integers.shape):
        if size <= _MOST_PLANES:
            lines = magnitudes.reshape(math.prod(integers.shape[:axis]), size, -1)
            means = lines.sum(axis=0, dtype=float).sum(axis=1) * size / integers.size
            # The entropy of a geometric magnitude with this mean, and a sign for each nonzero.
            bits = (1 + means) * binary_entropy(means / (1 + means)) + means / (1 + means)
            options.append((float(bits.mean()) * integers.size + _BITS_PER_PLANE * size, axis))
    bits, axis = min(options)
    return axis, bits
