"""Some BLAS and LAPACK routines for NumPy arrays, called so that they release the GIL.

NumPy has neither a complex rank-k update nor a partial eigensolver, and SciPy's Python wrappers
hold the GIL. SciPy's public Cython interface exports the same routines as C functions.
"""

from __future__ import annotations

import ctypes
import functools
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@functools.cache
def _routine(module: Any, name: str) -> Any:
    """The C function, or None if this build of SciPy does not use 32-bit integers."""
    capsule = module.__pyx_capi__[name]
    signature = _capsule_name(capsule)
    if b" int *" not in signature:
        return None
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * signature.count(b"*"))
    return prototype(_capsule_pointer(capsule, signature))


def _call(routine: Any, *arguments: bytes | int | np.ndarray) -> None:
    """Fortran takes every argument by reference."""
    routine(
        *(
            ctypes.byref(ctypes.c_int(each))
            if isinstance(each, int)
            else each.ctypes.data
            if isinstance(each, np.ndarray)
            else each
            for each in arguments
        )
    )


def complex_gram(stack: np.ndarray) -> np.ndarray | None:
    """``A @ A^H`` in half the multiplications; None if BLAS cannot read this layout."""
    herk = _routine(cython_blas, _PREFIXES[stack.dtype.char] + "herk")
    count, rows, columns = stack.shape
    lead, remainder = divmod(stack.strides[1], stack.itemsize)
    is_row_major = stack.strides[2] == stack.itemsize and columns <= lead < 2**31 and not remainder
    if herk is None or not is_row_major or not stack.flags.aligned:
        return None
    halves = np.zeros((count, rows, rows), stack.dtype)
    one, zero = np.ones(1, stack.real.dtype), np.zeros(1, stack.real.dtype)
    for matrix, half in zip(stack, halves, strict=True):
        # Fortran sees the transposes of both, and (A^T)^H A^T is the transpose of A A^H.
        _call(herk, b"U", b"C", rows, columns, one, matrix, lead, zero, half, rows)
    grams = halves + halves.conj().swapaxes(1, 2)
    grams.reshape(count, -1)[:, :: rows + 1] /= 2
    return np.asarray(grams)


def all_eigenpairs(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Ascending, in the stack's own precision: NumPy would work on singles as doubles."""
    is_complex, real = stack.dtype.kind == "c", stack.real.dtype
    evd = _routine(
        cython_lapack, _PREFIXES[stack.dtype.char] + ("heevd" if is_complex else "syevd")
    )
    if evd is None:
        return None
    size = stack.shape[1]
    values, vectors = np.empty((len(stack), size), real), np.array(stack.swapaxes(1, 2), order="C")
    work, info = 2 * size * size + 64 * size + 1, np.zeros(1, np.intc)
    spaces: list[Any] = [np.empty(work, stack.dtype), work]
    spaces += [np.empty(work, real), work] if is_complex else []
    spaces += [np.empty(5 * size + 3, np.intc), 5 * size + 3]
    for n, matrix in enumerate(vectors):
        _call(evd, b"V", b"L", size, matrix, size, values[n], *spaces, info)
        if info[0] != 0:
            return None
    return values, vectors.swapaxes(1, 2)


def leading_eigenpairs(stack: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The `count` largest eigenpairs, ascending; None where the full solver must take over."""
    is_complex, real = stack.dtype.kind == "c", stack.real.dtype
    name = _PREFIXES[stack.dtype.char] + ("heevr" if is_complex else "syevr")
    evr = _routine(cython_lapack, name)
    if evr is None:
        return None
    size = stack.shape[1]
    values, vectors = np.empty((len(stack), size), real), np.empty_like(stack, order="C")
    unused, found, info = np.zeros(1, real), np.zeros(1, np.intc), np.zeros(1, np.intc)
    work = (17 if is_complex else 26) * size  # sets LAPACK's block size; small ones are faster here
    spaces: list[Any] = [np.empty(work, stack.dtype), work]
    spaces += [np.empty(24 * size, real), 24 * size] if is_complex else []
    spaces += [np.empty(10 * size, np.intc), 10 * size]
    support = np.empty(2 * size, np.intc)
    for n, matrix in enumerate(stack):
        problem = (b"V", b"I", b"L", size, np.array(matrix.T, order="C"), size)
        wanted = (unused, unused, size - count + 1, size, unused)
        _call(evr, *problem, *wanted, found, values[n], vectors[n], size, support, *spaces, info)
        if info[0] != 0 or found[0] != count:
            return None
    return values[:, :count], vectors[:, :count].swapaxes(1, 2)
