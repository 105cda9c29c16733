"""The few array calls that TensorLy's backend API lacks.

Rules for this module:

- It is the only one that asks which backend is active or imports an array library's own calls.
- PyTorch, JAX and CuPy are imported by TensorLy when chosen, never by us.
- Results keep the precision and the device of the tensor they are made ``like``.
- Tensor data stays on its backend. ``to_host`` is for spectra, indices and files.
"""

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import scipy.fft
import tensorly as tl

from . import _lapack

Tensor: TypeAlias = Any
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

_LIBRARIES = {"numpy": "numpy", "pytorch": "torch", "jax": "jax.numpy", "cupy": "cupy"}
_BACKEND_OF_PACKAGE = {"torch": "pytorch", "jax": "jax", "jaxlib": "jax", "cupy": "cupy"}
_CACHE_ENTRIES = 2**17


def _library() -> Any:
    name = tl.get_backend()
    if name not in _LIBRARIES:
        raise TypeError(
            f"The {name!r} backend is not supported. Call tl.set_backend with one of "
            f"{', '.join(map(repr, _LIBRARIES))}."
        )
    return sys.modules.get(_LIBRARIES[name]) or importlib.import_module(_LIBRARIES[name])


def _is_torch() -> bool:
    return bool(tl.get_backend() == "pytorch")


# Conversion


def as_tensor(data: Any) -> Tensor:
    """`data` on the active backend, as float32/64 or complex64/128; copied only if needed."""
    library = _library()
    if isinstance(data, np.ndarray) or not tl.is_tensor(data):
        data = _float_array(data)
        if library is np:
            return data
        return tl.tensor(np.require(data, requirements="C").copy())
    if dtype_name(data) in ("float32", "float64", "complex64", "complex128"):
        return data
    return astype(data, "float32" if "float" in dtype_name(data) else "float64")


def _float_array(data: Any) -> np.ndarray:
    for kind in type(data).__mro__:
        owner = _BACKEND_OF_PACKAGE.get(kind.__module__.partition(".")[0])
        if owner is not None:
            raise TypeError(
                f"Got a {owner} tensor while TensorLy's backend is {tl.get_backend()!r}. "
                f"Call tl.set_backend({owner!r}) first, or convert the tensor."
            )
    refuse_masked(data)
    array = np.asarray(data)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"Expected an array of numbers, got dtype {array.dtype}.")
    if array.dtype.kind == "c":
        return array.astype(np.complex64 if array.itemsize == 8 else np.complex128, copy=False)
    single = array.dtype.kind == "f" and array.itemsize <= 4
    return array.astype(np.float32 if single else np.float64, copy=False)


def refuse_masked(data: Any) -> None:
    if np.ma.is_masked(data):
        raise ValueError(
            "The array has masked entries. Fill them with array.filled(value), "
            "or estimate them with tensorly_ttt.complete."
        )


def to_host(tensor: Tensor) -> np.ndarray:
    """Return the values of `tensor` as a NumPy array, which may share its memory."""
    if hasattr(tensor, "resolve_conj"):
        return np.asarray(tensor.detach().resolve_conj().resolve_neg().cpu().numpy())
    if type(tensor).__module__.startswith("cupy"):
        return np.asarray(tensor.get())
    return np.asarray(tensor)


def constant(values: Any, like: Tensor) -> Tensor:
    """Host `values` in the precision and on the device of `like`; complex only if they are."""
    values = np.asarray(values)
    values = values.astype(_dtype_name(is_double(like), values.dtype.kind == "c"), order="C")
    return _place(values, like)


def indices(values: Any, like: Tensor) -> Tensor:
    """Host integers as an index array for `like`."""
    return _place(np.array(values, dtype=np.int64, order="C"), like)


def _place(values: np.ndarray, like: Tensor) -> Tensor:
    if _is_torch():
        return _library().as_tensor(values, device=like.device)
    return _library().asarray(values)


def zeros(shape: Sequence[int], like: Tensor) -> Tensor:
    """Zeros with the dtype and device of `like`, outside any autograd graph."""
    if _is_torch():
        return like.new_zeros(tuple(shape))
    return _library().zeros(tuple(shape), dtype=like.dtype)


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """A tensor to be filled in place, which JAX does not allow."""
    if _is_torch():
        return like.new_empty(tuple(shape))
    return _library().empty(tuple(shape), dtype=like.dtype)


def identity(size: int, like: Tensor) -> Tensor:
    """Identity matrix with the dtype and device of `like`."""
    placement = {"device": like.device} if _is_torch() else {}
    return _library().eye(size, dtype=like.dtype, **placement)


# Data types


def dtype_name(tensor: Tensor) -> str:
    return str(tensor.dtype).removeprefix("torch.") if _is_torch() else _name_of(tensor.dtype)


@functools.cache
def _name_of(dtype: Any) -> str:
    return str(dtype)


def _dtype_name(double: bool, complex_: bool) -> str:
    return (("float32", "complex64"), ("float64", "complex128"))[double][complex_]


def is_complex(tensor: Tensor) -> bool:
    return "complex" in dtype_name(tensor)


def is_double(tensor: Tensor) -> bool:
    return dtype_name(tensor).endswith(("float64", "complex128"))


def finfo(tensor: Tensor) -> np.finfo:
    return np.finfo(np.float64 if is_double(tensor) else np.float32)


def eps(tensor: Tensor) -> float:
    return float(finfo(tensor).eps)


def astype(tensor: Tensor, name: str) -> Tensor:
    if dtype_name(tensor) == name:
        return tensor
    return tensor.to(getattr(_library(), name)) if _is_torch() else tensor.astype(name)


def as_complex(tensor: Tensor) -> Tensor:
    return astype(tensor, _dtype_name(is_double(tensor), True))


def in_precision_of(tensor: Tensor, like: Tensor) -> Tensor:
    return astype(tensor, _dtype_name(is_double(like), is_complex(tensor)))


def promote(*tensors: Tensor) -> list[Tensor]:
    """Cast to the one dtype that holds them all. PyTorch's matmul does not."""
    name = _dtype_name(any(map(is_double, tensors)), any(map(is_complex, tensors)))
    return [astype(tensor, name) for tensor in tensors]


def make_complex(real: Tensor, imag: Tensor) -> Tensor:
    if tl.get_backend() == "numpy":
        joined = np.empty(real.shape, _dtype_name(is_double(real), True))
        joined.real, joined.imag = real, imag
        return joined
    if _is_torch():
        return _library().complex(real, imag)
    if tl.get_backend() == "jax":
        return sys.modules["jax"].lax.complex(real, imag)
    return as_complex(real) + 1j * imag


# Arithmetic


def contiguous(tensor: Tensor) -> Tensor:
    """Row-major memory, which BLAS needs and a later reshape can view."""
    if tl.get_backend() == "jax":
        return tensor
    return tensor.contiguous() if _is_torch() else _library().asarray(tensor, order="C")


def matmul_into(left: Tensor, right: Tensor, out: Tensor) -> None:
    _library().matmul(left, right, out=out)


def fourier(kind: str, tensor: Tensor, length: int) -> Tensor:
    """Apply "fft", "ifft", "rfft" or "irfft" of the given length along the last axis."""
    if tl.get_backend() == "numpy":
        return getattr(scipy.fft, kind)(tensor, length)
    return getattr(_library().fft, kind)(tensor, length)


def triangular_factor(stack: Tensor) -> Tensor:
    """The R of a thin QR, without the cost of Q."""
    if _is_torch():
        return tl.qr(stack, mode="reduced" if stack.requires_grad else "r")[1]
    return tl.qr(stack, mode="r")


def singular_values(stack: Tensor) -> Tensor:
    if _is_torch():
        return _library().linalg.svdvals(stack)
    return tl.svd(stack, full_matrices=False, compute_uv=False)


def leading_eigenpairs(stack: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` largest eigenvalues of Hermitian matrices, largest first, and their vectors."""
    size, partial = stack.shape[1], None
    if tl.get_backend() == "numpy" and size >= max(96, count * (4 if is_complex(stack) else 8)):
        partial = _lapack.leading_eigenpairs(stack, count)
    values, vectors = partial or tl.eigh(stack)
    return tl.flip(values[..., -count:], axis=-1), tl.flip(vectors[..., -count:], axis=-1)


def times_adjoint(stack: Tensor) -> Tensor:
    """``A @ A^H``. NumPy itself uses a rank-k update only for real matrices."""
    if not is_complex(stack):
        return tl.matmul(stack, stack.swapaxes(1, 2))
    if tl.get_backend() == "numpy" and stack.shape[1] * stack.shape[2] >= 2**13:
        grams = _lapack.complex_gram(stack)
        if grams is not None:
            return grams
    return tl.matmul(stack, tl.conj(stack).swapaxes(1, 2))


def real_dot(first: Tensor, second: Tensor) -> float:
    """``Re sum(conj(first) * second)``, in pieces short enough to add up accurately in float32."""
    flat = tl.reshape(detach(first), (-1,))
    other = flat if second is first else tl.reshape(detach(second), (-1,))
    if tl.get_backend() in ("jax", "cupy"):
        return float(_real_dot(flat, other))
    step = 2**18 if _is_torch() else 2**13  # NumPy's are too short to wake BLAS threads
    dot = _library().vdot
    with np.errstate(all="ignore"):
        starts = range(0, flat.shape[0], step)
        return sum(float(dot(flat[n : n + step], other[n : n + step]).real) for n in starts)


def sum_of_squares(tensor: Tensor) -> float:
    return real_dot(tensor, tensor)


def add_at(tensor: Tensor, where: tuple[slice, ...], values: Tensor) -> Tensor:
    """``tensor[where] += values``, in place where the backend allows it."""
    if tl.get_backend() == "jax":
        return tensor.at[where].add(values)
    tensor[where] += values
    return tensor


def roll(tensor: Tensor, shifts: Sequence[int], axes: Sequence[int]) -> Tensor:
    return _library().roll(tensor, tuple(shifts), tuple(axes)) if axes else tensor


def floor(tensor: Tensor) -> Tensor:
    return _library().floor(tensor)


def detach(tensor: Tensor) -> Tensor:
    """The same values, as a constant for autograd."""
    if tl.get_backend() == "jax":
        return sys.modules["jax"].lax.stop_gradient(tensor)
    return tensor.detach() if _is_torch() else tensor


# Execution


def is_abstract(tensor: Tensor) -> bool:
    """Whether the values cannot be read: a JAX tracer, or PyTorch's meta device."""
    if tl.get_backend() == "jax":
        return isinstance(detach(tensor), sys.modules["jax"].core.Tracer)
    return bool(getattr(tensor, "is_meta", False))


def branch(condition: Tensor, fast: Callable[[], Result], safe: Callable[[], Result]) -> Result:
    """``fast() if condition else safe()``, also where `condition` is abstract."""
    if isinstance(condition, (bool, np.bool_)) or not is_abstract(condition):
        return fast() if condition else safe()
    if tl.get_backend() == "jax":
        return cast(Result, sys.modules["jax"].lax.cond(condition, fast, safe))
    return safe()


def compiled(*static: str) -> Callable[[Function], Function]:
    """On JAX, compile a kernel as a whole. Eager JAX compiles each call for each new shape."""

    def decorate(function: Function) -> Function:
        @functools.cache
        def jitted() -> Any:
            return sys.modules["jax"].jit(function, static_argnames=static)

        @functools.wraps(function)
        def dispatch(*args: Any, **kwargs: Any) -> Any:
            return (jitted() if tl.get_backend() == "jax" else function)(*args, **kwargs)

        return cast(Function, dispatch)

    return decorate


def cache_entries(tensor: Tensor) -> int:
    """Entries that a blocked pass should take at once; all of them where blocks do not pay."""
    if tl.get_backend() == "numpy":
        return _CACHE_ENTRIES
    if _is_torch() and tensor.device.type == "cpu" and not tensor.requires_grad:
        return 4 * _CACHE_ENTRIES
    return sys.maxsize


def wants_threads() -> bool:
    """Whether we run slices on threads. The other backends schedule their own work."""
    return bool(tl.get_backend() == "numpy")


@contextmanager
def using(name: str) -> Iterator[None]:
    """Switch this thread alone. Leaving TensorLy's own context would switch all of them."""
    previous = tl.get_backend()
    tl.set_backend(name, local_threadsafe=True)
    try:
        yield
    finally:
        tl.set_backend(previous, local_threadsafe=True)


@contextmanager
def for_planning(tensor: Tensor) -> Iterator[Tensor]:
    """Lend `tensor` to a search over many shapes, whose outcome is a choice and not a tensor.

    JAX would spend minutes compiling those shapes, so there the search reads a NumPy view.
    """
    if tl.get_backend() != "jax":
        yield tensor
        return
    with using("numpy"):
        yield to_host(tensor)


@compiled()
def _real_dot(first: Tensor, second: Tensor) -> Tensor:
    return tl.sum((tl.conj(first) * second).real)
