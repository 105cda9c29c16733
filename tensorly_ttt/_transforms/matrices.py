"""The transforms that hold a matrix, given or learned."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics import linalg
from .base import Ids, Transform

ROUNDING = 100  # times eps: how far entries of an orthogonal matrix may be off through rounding


@dataclass(frozen=True, eq=False)
class Unitary(Transform):
    """A given orthogonal or unitary matrix: ``slices = rows @ tube``."""

    rows: Tensor

    __hash__ = Transform.__hash__

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Unitary) or self.is_complex != other.is_complex:
            return False
        joined = self.joined_with(other)
        return joined is not None and joined[1] is None

    @property
    def scale(self) -> float:
        """The norm of each row."""
        return 1.0

    @property
    def groups(self) -> tuple[Ids, ...]:
        return (tuple(range(self.rows.shape[0])),)

    @property
    def argument(self) -> Any:
        return self.rows.copy()

    def joined_with(self, other: Transform) -> tuple[Transform, Sequence[int] | None] | None:
        """A learned basis keeps only the rows in use, so two parts of one may differ in any."""
        if not isinstance(other, Unitary) or self.length != other.length:
            return None
        if self.rows is other.rows:
            return self, None
        ours, theirs = (_backend.to_host(each.rows) / each.scale for each in (self, other))
        tolerance = ROUNDING * max(np.finfo(ours.dtype).eps, np.finfo(theirs.dtype).eps)
        if not math.isclose(self.scale, other.scale, rel_tol=tolerance):
            return None
        # Each of their rows must equal one of ours, or be orthogonal to all and so be appended.
        overlaps = np.abs(theirs @ ours.conj().T)
        numbers = overlaps.argmax(axis=1)
        is_new = np.abs(ours[numbers] - theirs).max(axis=1) > tolerance
        if overlaps[is_new].max(initial=0) > tolerance * math.sqrt(self.length):
            return None
        if not is_new.any():
            return self, None if numbers.tolist() == list(range(len(ours))) else numbers.tolist()
        numbers[is_new] = len(ours) + np.arange(is_new.sum())
        rows = _backend.constant(np.concatenate([ours, theirs[is_new]]), self.rows)
        return replace(self, rows=rows), numbers.tolist()

    def basis(self, ids: Sequence[int], like: Tensor) -> Tensor:
        return _backend.constant(self.rows[list(ids)].conj(), like)


class Scaled(Unitary):
    """A given multiple of an orthogonal or unitary matrix. `rows` includes the factor."""

    # Releases that know no factor would ignore it under the name "matrix". This one they refuse.
    name = "scaled matrix"

    @functools.cached_property
    def scale(self) -> float:
        return float(np.linalg.norm(self.rows)) / math.sqrt(self.length)

    def energy_weight(self, index: int) -> float:
        return self.scale**-2

    def _analysis(self, like: Tensor) -> Tensor:
        return _backend.constant(self.rows, like)

    def basis(self, ids: Sequence[int], like: Tensor) -> Tensor:
        return _backend.constant(self.rows[list(ids)].conj() / self.scale**2, like)


class Learned(Unitary):
    """Principal components of the tubes. `rows` is a backend tensor, with only those in use."""

    name = "pca"

    @classmethod
    def from_gram(cls, gram: Tensor) -> Learned:
        """`gram` is the sum of ``tube @ tube^H`` over the data."""
        length = gram.shape[-1]
        vectors = _backend.leading_eigenpairs(gram[None], length)[1][0]
        return cls(length, _backend.is_complex(gram), _backend.contiguous(linalg.adjoint(vectors)))

    @property
    def numbers_per_basis_tube(self) -> int:
        return self.length * (2 if _backend.is_complex(self.rows) else 1)

    @property
    def argument(self) -> Any:
        """The rows in use, completed to an orthogonal matrix."""
        rows = _backend.as_tensor(self.rows)
        completed = tl.qr(linalg.adjoint(rows), mode="complete")[0]
        return tl.concatenate([rows, linalg.adjoint(completed)[rows.shape[0] :]])

    def completed(self) -> Learned:
        return self if self.rows.shape[0] == self.length else replace(self, rows=self.argument)

    def spanning(self, tube: Tensor) -> Learned:
        """With one more row, if those in use cannot make up `tube`."""
        rows = _backend.as_tensor(self.rows)
        if rows.shape[0] == self.length:
            return self
        columns = _backend.promote(linalg.adjoint(_backend.detach(rows)), tube[:, None])
        basis, triangle = tl.qr(tl.concatenate(columns, axis=1))
        left_over = tl.abs(triangle[-1, -1]) / tl.norm(tube)
        noise = math.sqrt(self.length) * _backend.eps(rows)
        if not _backend.is_abstract(left_over) and left_over <= noise:
            return self
        row = _backend.in_precision_of(linalg.adjoint(basis)[-1:], rows)
        return replace(self, rows=tl.concatenate(_backend.promote(rows, row)))

    def with_tensors(self, convert: Callable[[Tensor], Tensor]) -> Learned:
        return replace(self, rows=convert(self.rows))

    def basis(self, ids: Sequence[int], like: Tensor) -> Tensor:
        rows = _backend.as_tensor(self.rows)
        return tl.conj(rows[_backend.indices(ids, rows)])

    def restricted_to(self, ids: Sequence[int]) -> Learned:
        rows = _backend.as_tensor(self.rows)
        return replace(self, rows=rows[_backend.indices(ids, rows)])


def tube_gram(tensor: Tensor) -> Tensor:
    """The sum of ``tube @ tube^H`` over all tubes."""
    return linalg.gram(linalg.transpose(tl.reshape(tensor, (1, -1, tensor.shape[-1]))))[0]


@dataclass(frozen=True, eq=False)
class Invertible(Transform):
    """Any invertible matrix, as backend tensors that autograd or jit may follow.

    The slices' errors do not add up to that of the tensor, so only the algebra takes it.
    """

    rows: Tensor
    inverse_rows: Tensor
    condition: float  # the ratio of its extreme singular values; NaN under jit

    __eq__, __hash__ = object.__eq__, object.__hash__

    def energy_weight(self, index: int) -> Any:  # a scalar tensor
        """Right on average over all tubes, and exact for a multiple of a unitary matrix."""
        return self.length / tl.sum((self.rows * tl.conj(self.rows)).real)

    def _analysis(self, like: Tensor) -> Tensor:
        return self.rows

    def basis(self, ids: Sequence[int], like: Tensor) -> Tensor:
        return linalg.transpose(self.inverse_rows)[_backend.indices(ids, self.rows)]
