"""From the argument ``transform=`` to a `Transform`."""

from __future__ import annotations

import functools
import math
from typing import Any, cast

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.types import AnyTransform, is_named
from .._numerics import scaling
from .base import Transform
from .matrices import ROUNDING, Invertible, Learned, Scaled, Unitary, tube_gram
from .waves import Cosine, Fourier

_DOUBLE = float(np.finfo(float).eps)
# Data is scaled so that its squares fit the dtype with room to spare. In single precision, that
# room takes a factor of the transform up to this, and down to its reciprocal.
_LARGEST_SCALE = 1e5
# A round trip through a matrix is off by up to its condition number times eps. Beyond this, not
# even two digits would be left.
_HOPELESS = 0.01


def resolve_transform(
    transform: AnyTransform | Transform, length: int, *, is_complex: bool
) -> Transform:
    """Turn ``transform=``, other than "pca", into a `Transform` that error bounds hold for."""
    if isinstance(transform, Transform):
        return transform.for_complex() if is_complex else transform
    if not isinstance(transform, str):
        rows, precision = _checked_matrix(transform, length)
        resolved = _keeping_angles(rows, precision, is_complex=is_complex)
        if resolved is None:
            raise ValueError(
                "The transform is not orthogonal (or unitary), nor such a matrix times a factor "
                f"from {1 / _LARGEST_SCALE:g} to {_LARGEST_SCALE:g}, so no error bound would hold. "
                "Orthogonalise it, for example with numpy.linalg.qr. Only the algebra (t_product, "
                "t_svd and so on) takes any invertible matrix."
            )
        return resolved
    if transform in ("fft", "dct"):
        return _named(transform, length, is_complex)
    if transform == "pca":
        raise ValueError(
            'transform="pca" is learned from data by a decomposition. Here, pass the matrix '
            'that it learned (result.transform), "fft" or "dct".'
        )
    raise ValueError(
        f'transform must be "fft", "dct", "pca" or an orthogonal {length} x {length} matrix; '
        f"got {transform!r}."
    )


@functools.lru_cache
def _named(name: str, length: int, is_complex: bool) -> Transform:
    return (Fourier if name == "fft" else Cosine)(length, is_complex)


def algebra_transform(transform: AnyTransform | Transform, length: int, like: Tensor) -> Transform:
    """As `resolve_transform`, but for any invertible matrix, which autograd or jit may follow."""
    is_complex, matrix = _backend.is_complex(like), cast(Tensor, transform)
    if isinstance(transform, (str, Transform)):
        return resolve_transform(transform, length, is_complex=is_complex)
    if _backend.is_native(matrix) and _backend.is_recorded(matrix):
        if _backend.is_abstract(matrix):  # under jit, only the shape is known
            _checked_matrix(np.zeros(matrix.shape), length)
            condition = math.nan
        else:
            condition = _checked_condition(*_checked_matrix(_backend.detach(matrix), length), like)
        rows = _backend.moved_to(matrix, like)
        inverse = tl.solve(rows, _backend.identity(length, rows))
    else:
        given, precision = _checked_matrix(matrix, length)
        if resolved := _keeping_angles(given, precision, is_complex=is_complex):
            return resolved
        condition = _checked_condition(given, precision, like)
        rows, inverse = (_backend.constant(each, like) for each in (given, np.linalg.inv(given)))
    return Invertible(length, is_complex or _backend.is_complex(rows), rows, inverse, condition)


def fit_transform(transform: AnyTransform | Transform, tensor: Tensor) -> tuple[Transform, Tensor]:
    """Resolve ``transform=`` for this data. A complex matrix makes the data complex."""
    if is_named(transform, "pca"):
        return Learned.from_gram(tube_gram(tensor)), tensor
    length, is_complex = tensor.shape[-1], _backend.is_complex(tensor)
    resolved = resolve_transform(transform, length, is_complex=is_complex)
    return resolved, resolved.typed(tensor)


def named_if_fourier(transform: Any) -> Any:
    """The name "fft" for the DFT matrix, for code that chooses by name. All else stays as it is."""
    shape: tuple[int, ...] = () if isinstance(transform, str) else np.shape(transform)
    is_square = len(shape) == 2 and shape[0] == shape[1] > 0
    return "fft" if is_square and _is_fourier(*_checked_matrix(transform, shape[0])) else transform


def _checked_matrix(matrix: Any, length: int) -> tuple[np.ndarray, float]:
    """A copy in double precision, and the eps of the precision that it came in."""
    rows = np.array(_backend.to_host(_backend.unwrapped(matrix)))
    if rows.shape != (length, length) or rows.dtype.kind not in "biufc":
        raise ValueError(
            f'transform must be "fft", "dct", "pca" or a {length} x {length} matrix of numbers, '
            f"as the tube has length {length}; got shape {rows.shape} and dtype {rows.dtype}."
        )
    precision = float(np.finfo(rows.dtype if rows.dtype.kind in "fc" else float).eps)
    if not np.isfinite(rows).all():
        raise ValueError("The transform holds NaN or inf. Pass a matrix of finite numbers.")
    return rows.astype(complex if rows.dtype.kind == "c" else float, copy=False), max(
        precision, _DOUBLE
    )


def _is_fourier(rows: np.ndarray, precision: float) -> bool:
    length = len(rows)
    # The usual formulas for this matrix take angles up to 2 pi T, whose rounding grows with T.
    tolerance = ROUNDING * max(precision * math.sqrt(length), _DOUBLE * length)
    if abs(rows[0, 0] - 1) > tolerance or (length == 1 and np.isrealobj(rows)):
        return False  # the real [[1]] is also the identity, and stays a matrix like any other
    return bool(np.abs(rows - np.fft.fft(np.eye(length))).max() <= min(tolerance, _HOPELESS))


def _keeping_angles(rows: np.ndarray, precision: float, *, is_complex: bool) -> Transform | None:
    """The transform of a multiple of a unitary matrix; None for any other matrix."""
    length = len(rows)
    if _is_fourier(rows, precision):
        return Fourier(length, is_complex)
    tolerance = ROUNDING * math.sqrt(length) * precision
    square = float(np.vdot(rows, rows).real) / length
    if not _LARGEST_SCALE**-2 / 2 < square < 2 * _LARGEST_SCALE**2:
        return None
    kind, square = (Unitary, 1.0) if abs(square - 1) <= tolerance else (Scaled, square)
    excess = rows @ rows.conj().T / square - np.eye(length)
    if np.abs(excess).max() > tolerance:
        return None
    if precision > _DOUBLE:  # one Newton step makes it orthogonal to double precision
        rows = rows - excess @ rows / 2
    return kind(length, is_complex or np.iscomplexobj(rows), rows)


def _checked_condition(rows: np.ndarray, precision: float, like: Tensor) -> float:
    condition = float(np.linalg.cond(rows))
    limit = _HOPELESS / max(precision, _backend.eps(like))
    if not condition <= limit:
        raise ValueError(
            f"The transform is singular, or nearly so: its condition number is {condition:.2g}, "
            f"and this precision allows {limit:.2g}. Use a matrix with independent rows of like "
            "size, or float64 for both the matrix and the data if one of them has less."
        )
    if not scaling.is_safe(float(np.vdot(rows, rows).real), like):
        raise ValueError(
            f"The transform has entries of size {np.abs(rows).max():.2g}, whose products would "
            "leave the range of the dtype. Scale it nearer to 1."
        )
    return condition
