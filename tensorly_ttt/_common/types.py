"""Types of the arguments that several public functions share."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np


class Array(Protocol):
    """An array of any library. Unlike `Any`, it lets a type checker refuse a misspelt name."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def ndim(self) -> int: ...


class Convertible(Protocol):
    """What NumPy can make an array of, such as an `io.Dataset` or a `CompressedArray`."""

    def __array__(self) -> Any: ...


class Buffered(Protocol):
    """The same through NumPy's older protocol, which a Pillow image has."""

    @property
    def __array_interface__(self) -> Any: ...


# A user's data. A str is a sequence of sequences without end, so nesting is spelt as list or tuple.
Data: TypeAlias = Array | Convertible | Buffered | Sequence[complex] | list[Any] | tuple[Any, ...]
Matrix: TypeAlias = Array | Sequence[Sequence[complex]]
FixedTransform: TypeAlias = Literal["fft", "dct"] | Matrix
TransformName: TypeAlias = Literal["fft", "dct", "pca"]
AnyTransform: TypeAlias = TransformName | Matrix
AutoTransform: TypeAlias = Literal["auto", "fft", "dct", "pca"] | Matrix

Axes: TypeAlias = int | Sequence[int] | None
IntRank: TypeAlias = int | Sequence[int] | Array
Rank: TypeAlias = IntRank | float | Literal["same"]

Svd: TypeAlias = Literal["auto", "truncated_svd", "randomized_svd"]
Allocation: TypeAlias = Literal["optimal", "energy"]
Generator: TypeAlias = np.random.Generator | np.random.RandomState
RandomState: TypeAlias = int | np.integer | Generator | None
PathLike: TypeAlias = str | os.PathLike[str]


def is_named(argument: object, *names: str) -> bool:
    """As ``argument in names``, for an argument that may be an array, where ``==`` gives many."""
    return isinstance(argument, str) and argument in names
