"""Some BLAS and LAPACK routines for NumPy arrays, called so that they release the GIL.

NumPy has neither a complex rank-k update nor a partial eigensolver, and SciPy's Python wrappers
hold the GIL. SciPy's public Cython interface exports the same routines as C functions.

What that gains, for TTT-SVD of the speed benchmark's inputs on two cores (best of several runs):

- With NumPy's ``eigh``, Indian Pines takes 1.5 times as long, and with SciPy's partial one 1.3 to
  1.6 times. The eigenproblems alone take NumPy 1.3 to 2.9 times as long, on it, video and photo.
- With ``matmul`` for the complex Gram matrix, the video and the photo take 1.06 to 1.17 times as
  long. With SciPy's ``herk`` they take 1.0 to 1.15 times as long, and Indian Pines 1.06 to 1.35.
- For all the eigenvectors of a matrix of singles with side 600, NumPy takes twice as long.
"""

from __future__ import annotations

import ctypes
import functools
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack, get_lapack_funcs

Pairs = tuple[np.ndarray, np.ndarray]  # eigenvalues and their vectors

_LEAST_GRAM_ENTRIES = 2**13  # for a smaller matrix, the call costs more than it saves
_LEAST_SIDE = 48  # of an eigenproblem, for the same reason
# Up to this many entries, NumPy's own steps around a QR take about as long as the QR.
_SMALL_MATRIX = 2**13
_FEW_VECTORS = 1 / 4  # up to this share of them, finding each by itself beats finding them all
_MANY_VECTORS = 1 / 2  # above this share, NumPy's solver is as quick, except in single precision
# LAPACK works on as many columns at once as its workspace holds. On matrices of our sizes, this
# many are faster than its default of 32.
_BLOCK_SIZE = 8
_TOLERANCE = 32  # in units of eps: what inverse iteration may be off by before it is rejected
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
    routine(*map(_reference, arguments))


def _reference(argument: bytes | int | np.ndarray) -> Any:
    """Fortran takes every argument by its address."""
    if isinstance(argument, int):
        return ctypes.byref(ctypes.c_int(argument))
    return argument.ctypes.data if isinstance(argument, np.ndarray) else argument


def complex_gram(stack: np.ndarray) -> np.ndarray | None:
    """``A @ A^H`` in half the multiplications; None if it is small, or BLAS cannot read it."""
    count, rows, columns = stack.shape
    if stack.dtype.kind != "c" or rows * columns < _LEAST_GRAM_ENTRIES:
        return None
    herk = _routine(cython_blas, _PREFIXES[stack.dtype.char] + "herk")
    lead, remainder = divmod(stack.strides[1], stack.itemsize)
    is_row_major = stack.strides[2] == stack.itemsize and columns <= lead < 2**31 and not remainder
    if herk is None or not is_row_major or not stack.flags.aligned:
        return None
    halves = np.zeros((count, rows, rows), stack.dtype)
    one, zero = np.ones(1, stack.real.dtype), np.zeros(1, stack.real.dtype)
    for matrix, half in zip(stack, halves, strict=True):
        # Fortran sees the transposes of both, and (A^T)^H A^T is the transpose of A A^H.
        _call(herk, b"U", b"C", rows, columns, one, matrix, lead, zero, half, rows)
    # BLAS filled one triangle. Adding its mirror image counts the diagonal twice.
    grams = halves + halves.conj().swapaxes(1, 2)
    grams.reshape(count, -1)[:, :: rows + 1] /= 2
    return grams


def inverse_cholesky(matrix: np.ndarray) -> np.ndarray:
    """The inverse of ``L`` in ``matrix = L @ L^H``, in the matrix's own precision."""
    prefix, size, info = _PREFIXES[matrix.dtype.char], len(matrix), np.zeros(1, np.intc)
    factor, invert = (_routine(cython_lapack, prefix + name) for name in ("potrf", "trtri"))
    if factor is None:
        return np.linalg.inv(np.linalg.cholesky(matrix))
    lower = np.ascontiguousarray(np.tril(matrix))  # Fortran sees an upper triangle.
    _call(factor, b"U", size, lower, size, info)
    _call(invert, b"U", b"N", size, lower, size, info)
    return lower


def is_one_small_matrix(stack: np.ndarray) -> bool:
    """Whether it is a stack of one small matrix of doubles, which is not wide."""
    is_tall = stack.ndim == 3 and len(stack) == 1 and stack.shape[1] >= stack.shape[2]
    return is_tall and 0 < stack.size <= _SMALL_MATRIX and stack.dtype.char in "dD"


def small_triangle(stack: np.ndarray) -> np.ndarray:
    """The R of a thin QR."""
    side = stack.shape[2]
    return np.where(_upper(side), _wrapped("geqrf", stack.dtype)(stack[0])[0][:side], 0)


def small_basis(stack: np.ndarray) -> np.ndarray:
    """The Q of a thin QR."""
    factor, expand = _wrapped("geqrf", stack.dtype), _wrapped("orgqr", stack.dtype)
    return np.ascontiguousarray(expand(*factor(stack[0])[:2], overwrite_a=True)[0])[None]


def _small_eigenpairs(stack: np.ndarray) -> Pairs | None:
    solve = _wrapped("heevd" if stack.dtype.kind == "c" else "syevd", stack.dtype)
    values, vectors, info = solve(stack[0], lower=True)
    return None if info else (values[None], vectors[None])


@functools.cache
def _wrapped(name: str, dtype: np.dtype) -> Any:
    """SciPy's own wrapper, which is quicker to call than `_routine`, but holds the GIL."""
    return get_lapack_funcs(name, dtype=dtype)


@functools.cache
def _upper(side: int) -> np.ndarray:
    return np.triu(np.ones((1, side, side), bool))


def leading_eigenpairs(stack: np.ndarray, count: int) -> Pairs | None:
    """All eigenvalues, ascending, and the last `count` vectors; None if NumPy should take over.

    It reduces to a real tridiagonal matrix, solves that, and maps only the wanted vectors back.
    LAPACK's own driver for this bisects, which takes as long again. NumPy's finds all vectors,
    and works on singles as doubles.
    """
    if stack.shape[1] < _LEAST_SIDE:
        return _small_eigenpairs(stack) if is_one_small_matrix(stack) else None
    size, real, info = stack.shape[1], stack.real.dtype, np.zeros(1, np.intc)
    reduce, map_back = _tridiagonal_routines(stack.dtype)
    numpy_is_as_quick = real == np.float64 and count > _MANY_VECTORS * size
    if reduce is None or numpy_is_as_quick:
        return None
    solve = _tridiagonal_pairs if count <= _FEW_VECTORS * size else _divided_pairs
    values = np.empty((len(stack), size), real)
    vectors = np.empty((len(stack), count, size), stack.dtype)
    (diagonal, beside), reflectors = np.empty((2, size), real), np.empty(size, stack.dtype)
    work = _workspace(size, stack.dtype)
    for n, matrix in enumerate(stack):
        reduced = np.array(matrix.T, order="C")  # a copy in Fortran's order, to be overwritten
        outputs = diagonal, beside, reflectors
        _call(reduce, b"L", size, reduced, size, *outputs, work, _BLOCK_SIZE * size, info)
        if (pairs := solve(diagonal, beside, count)) is None:
            return None
        values[n], vectors[n] = pairs
        found = (b"L", b"L", b"N", size, count, reduced, size, reflectors, vectors[n], size)
        # With a workspace of only `count` it is not blocked, which is faster for a few vectors.
        _call(map_back, *found, work, len(work) if count > 2 * _BLOCK_SIZE else count, info)
    return values, vectors.swapaxes(1, 2)


def eigenpairs_above(matrix: np.ndarray, floor: float) -> Pairs:
    """The eigenpairs of a Hermitian matrix whose values exceed `floor`, in ascending order.

    As in `leading_eigenpairs`, only the wanted vectors are mapped back. They may be many, so the
    tridiagonal problem is solved whole, by divide and conquer.
    """
    size, real, info = len(matrix), matrix.real.dtype, np.zeros(1, np.intc)
    reduce, map_back = _tridiagonal_routines(matrix.dtype)
    pairs = None
    if reduce is not None:
        (diagonal, beside), reflectors = np.empty((2, size), real), np.empty(size, matrix.dtype)
        reduced, work = np.array(matrix.T, order="C"), _workspace(size, matrix.dtype)
        outputs = diagonal, beside, reflectors
        _call(reduce, b"L", size, reduced, size, *outputs, work, _BLOCK_SIZE * size, info)
        pairs = _divided_pairs(diagonal, beside, size)
    if pairs is None:
        values, vectors = np.linalg.eigh(matrix)
        return values[values > floor], vectors[:, values > floor]
    values, rows = pairs
    rows = rows[values > floor].astype(matrix.dtype, copy=False)
    found = (b"L", b"L", b"N", size, len(rows), reduced, size, reflectors, rows, size)
    _call(map_back, *found, work, len(work), info)
    return values[values > floor], rows.T


def _tridiagonal_routines(dtype: np.dtype) -> list[Any]:
    """The reduction of a Hermitian matrix to a real tridiagonal one, and the map back."""
    names = ("hetrd", "unmtr") if dtype.kind == "c" else ("sytrd", "ormtr")
    return [_routine(cython_lapack, _PREFIXES[dtype.char] + name) for name in names]


def _workspace(size: int, dtype: np.dtype) -> np.ndarray:
    """The most that the blocked map back can use: 32 columns, and a 65 x 64 triangular factor."""
    return np.empty(32 * size + 65 * 64, dtype)


def _divided_pairs(diagonal: np.ndarray, beside: np.ndarray, count: int) -> Pairs | None:
    """By divide and conquer, which finds all vectors. They are returned as rows."""
    size, dtype, info = len(diagonal), diagonal.dtype, np.zeros(1, np.intc)
    values, vectors = diagonal.copy(), np.empty((size, size), dtype)
    work, integers = np.empty(size * (size + 4) + 1, dtype), np.empty(5 * size + 3, np.intc)
    stedc = _routine(cython_lapack, _PREFIXES[dtype.char] + "stedc")
    spaces = work, len(work), integers, len(integers)
    _call(stedc, b"I", size, values, beside.copy(), vectors, size, *spaces, info)
    return None if info[0] else (values, vectors[-count:])


def _tridiagonal_pairs(diagonal: np.ndarray, beside: np.ndarray, count: int) -> Pairs | None:
    """By inverse iteration, with vectors as rows. It may fail where eigenvalues coincide."""
    size, dtype, info = len(diagonal), diagonal.dtype, np.zeros(1, np.intc)
    sterf, stein = (_routine(cython_lapack, _PREFIXES[dtype.char] + n) for n in ("sterf", "stein"))
    spectrum, vectors = diagonal.copy(), np.empty((count, size), dtype)
    _call(sterf, size, spectrum, beside.copy(), info)
    if info[0]:
        return None
    values, one_block = spectrum[-count:], (np.ones(size, np.intc), np.full(size, size, np.intc))
    spaces = np.empty(5 * size, dtype), np.empty(size, np.intc), np.empty(count, np.intc)
    _call(stein, size, diagonal, beside, count, values, *one_block, vectors, size, *spaces, info)
    with np.errstate(all="ignore"):
        residual = vectors * (diagonal - values[:, None])
        residual[:, 1:] += vectors[:, :-1] * beside[:-1]
        residual[:, :-1] += vectors[:, 1:] * beside[:-1]
        tolerance = _TOLERANCE * np.finfo(dtype).eps
        is_orthonormal = np.abs(vectors @ vectors.T - np.eye(count)).max() <= tolerance
        is_solved = np.abs(residual).max() <= tolerance * abs(values[-1])
    return (spectrum, vectors) if is_orthonormal and is_solved and not info[0] else None
