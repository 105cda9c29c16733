"""The list of cores that a train hands out."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.types import FixedTransform
from .._transforms import Transform


class _Default(str):
    """Equal to its text, yet told apart from a caller's by identity."""


OWN_OR_FFT: Any = _Default("fft")  # the transform that the cores bring, or else the DFT


class Factors(list[Tensor]):
    """A list of cores that remembers their transform, as do its slices, copies and sums."""

    def __init__(self, cores: Iterable[Tensor], transform: Transform) -> None:
        super().__init__(cores)
        self.tube_transform = transform

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return Factors(found, self.tube_transform) if isinstance(index, slice) else found

    def _with_tensors(self, convert: Callable[[Tensor], Tensor]) -> Factors:
        return Factors(map(convert, self), self.tube_transform.with_tensors(convert))

    def copy(self) -> Factors:
        return Factors(self, self.tube_transform)

    def __add__(self, cores: Any) -> Factors:
        return Factors(list(self) + list(cores), self.tube_transform)

    def __radd__(self, cores: Any) -> Factors:
        return Factors(list(cores) + list(self), self.tube_transform)

    def __mul__(self, count: Any) -> Factors:
        return Factors(list(self) * count, self.tube_transform)

    __rmul__ = __mul__


def as_factors(cores: Sequence[Tensor], transform: Transform) -> list[Tensor]:
    return list(cores) if transform.name == "fft" else Factors(cores, transform)


def carried_transform(factors: object, argument: FixedTransform) -> FixedTransform | Transform:
    """The cores' own transform, unless the caller names another one."""
    if isinstance(factors, Factors) and isinstance(argument, str):
        carried = factors.tube_transform
        return carried if argument is OWN_OR_FFT or argument == carried.name else argument
    return argument


class WatchedFactors:
    """Cores that were built for a caller, who may edit them in place at any later time.

    A copy tells whether that has happened.
    """

    def __init__(self, cores: list[Tensor], transform: Transform) -> None:
        self.cores = as_factors(list(map(_backend.snapshot, cores)), transform)
        self.backend = tl.get_backend()
        self._as_built = list(zip(self.cores, cores, strict=True))

    @property
    def are_edited(self) -> bool:
        return len(self.cores) != len(self._as_built) or any(
            core is not given or _backend.has_changed(core, built)
            for core, (given, built) in zip(self.cores, self._as_built, strict=True)
        )
