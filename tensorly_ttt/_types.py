"""Types of the arguments that several public functions share."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Literal, Protocol, TypeAlias

import numpy as np


class Array(Protocol):
    """An array of any library. Unlike `Any`, it lets a type checker refuse a misspelt name."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def ndim(self) -> int: ...


Matrix: TypeAlias = Array | Sequence[Sequence[complex]]
FixedTransform: TypeAlias = Literal["fft", "dct"] | Matrix
TransformName: TypeAlias = Literal["fft", "dct", "pca"]
AnyTransform: TypeAlias = TransformName | Matrix
AutoTransform: TypeAlias = Literal["auto", "fft", "dct", "pca"] | Matrix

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
