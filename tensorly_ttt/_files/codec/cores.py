"""A quantised core, as the stream has it, and the way back to its values.

A core is a stack of *slices*, one for each rank of its bond towards the first core. Complex
slices are two real ones in turn.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from . import sparsify
from .integers import IntegerReader, IntegerWriter
from .sparsify import Map, Maps
from .wire import Reader, Writer

BIAS_UNIT = 128  # A bias is stored in 128ths of a step, which mostly fits one byte.


class Part(NamedTuple):
    """The slices of a core that share their maps."""

    members: np.ndarray  # True for each slice of the core that is in it
    maps: Maps
    integers: np.ndarray  # (members, ...)
    bias: int  # a 1 stands for ``1 + bias / BIAS_UNIT``, since its bin is not centred on it

    def values(self) -> np.ndarray:
        """In units of the step."""
        values = np.multiply(np.abs(self.integers) == 1, self.bias / BIAS_UNIT, order="C")
        values += 1
        values *= self.integers
        return sparsify.inverse(values, self.maps, overwrite=True)


def halved(maps: Maps) -> list[bool]:
    """For each axis of a stack of slices, whether it holds wavelet coefficients."""
    return [False, *(kind == Map.WAVELET for kind in maps)]


def as_real(slices: np.ndarray) -> np.ndarray:
    if not np.iscomplexobj(slices):
        return slices
    return np.stack([slices.real, slices.imag], axis=1).reshape(-1, *slices.shape[1:])


def rows_of(parts: Sequence[Part], *, is_complex: bool) -> np.ndarray:
    """The core as a matrix with one row for each rank."""
    if len(parts) == 1:
        slices = parts[0].values()
    else:
        slices = np.empty((len(parts[0].members), *parts[0].integers.shape[1:]))
        for part in parts:
            slices[part.members] = part.values()
    rows = slices.reshape(len(slices), -1)
    return rows[::2] + 1j * rows[1::2] if is_complex else rows


def orthonormalised(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt on the rows of a matrix or of a stack, and the triangle that was divided out.

    LAPACK builds differ in the signs that they give, so the diagonal is made positive.
    """
    if rows.ndim == 2:  # SciPy is quicker on one large matrix, and NumPy on many small ones.
        basis, triangle = scipy.linalg.qr(rows.T, mode="economic", check_finite=False)
    else:
        basis, triangle = np.linalg.qr(rows.swapaxes(1, 2))
    phases = np.sign(triangle.diagonal(axis1=-2, axis2=-1))
    return (basis * phases[..., None, :]).swapaxes(-2, -1), triangle


def write_core(parts: Sequence[Part], header: Writer, integers: IntegerWriter) -> None:
    header.count(len(parts))
    left = np.ones(len(parts[0].members), bool)
    for part in parts:
        if part is not parts[-1]:
            header.flags(part.members[left])
        left &= ~part.members
        header.count(*part.maps)
        header.signed(part.bias)
        integers.add_slices(part.integers, halved(part.maps))


def read_core(shape: Sequence[int], header: Reader, integers: IntegerReader) -> list[Part]:
    count, parts = header.count(1, shape[0]), []
    left = np.ones(shape[0], bool)
    for number in range(1, count + 1):
        members = left.copy()
        if number < count:
            members[left] = header.flags(int(left.sum()))
        if not members.any():
            raise ValueError("a part of a core is empty")
        left &= ~members
        maps = tuple(Map(header.count(most=max(Map))) for _ in shape[1:])
        bias = header.signed(BIAS_UNIT)
        found = integers.slices((int(members.sum()), *shape[1:]), halved(maps))
        parts.append(Part(members, maps, found, bias))
    return parts
