"""The operations that a backend offers, each as a library with NumPy's interface would do it."""

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
import tensorly as tl

Tensor: TypeAlias = Any  # of whichever library is active, so no one class describes it
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_HOST_TYPES = (np.ndarray, np.generic)


def is_native(data: Any) -> bool:
    """Whether it is a tensor of the active backend, and not one of NumPy's host arrays."""
    return not isinstance(data, _HOST_TYPES) and tl.is_tensor(data)


class Backend:
    module: str  # the one with `zeros`, `matmul`, `linalg` and `fft`
    packages: tuple[str, ...] = ()  # the top-level packages that define its tensor classes
    is_mutable = True
    wants_threads = False  # True if we must share out the slices, since the library does not
    compiles_each_shape = False
    dot_length: int | None = None  # the longest vectors for `vdot`; None to multiply and sum

    @functools.cached_property
    def library(self) -> Any:
        return importlib.import_module(self.module)

    # Making tensors. Each result has the dtype and the device of `like`.

    def zeros(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return self.library.zeros(tuple(shape), dtype=like.dtype)

    def empty(self, shape: Sequence[int], like: Tensor) -> Tensor:
        """A tensor to be filled in place, so only for a backend that `is_mutable`."""
        return self.library.empty(tuple(shape), dtype=like.dtype)

    def identity(self, size: int, like: Tensor) -> Tensor:
        return self.library.eye(size, dtype=like.dtype)

    def contiguous(self, tensor: Tensor) -> Tensor:
        """`tensor` in row-major memory, which BLAS needs and a later reshape can view."""
        return self.library.asarray(tensor, order="C") if self.is_mutable else tensor

    def moveaxis(self, tensor: Tensor, source: int, destination: int) -> Tensor:
        return self.library.moveaxis(tensor, source, destination)

    def imag(self, tensor: Tensor) -> Tensor:
        return tensor.imag

    def cast(self, tensor: Tensor, dtype: str) -> Tensor:
        return tensor.astype(dtype)

    def make_complex(self, real: Tensor, imag: Tensor) -> Tensor:
        return real + 1j * imag

    # Devices. None stands for the library's default one.

    def device_of(self, tensor: Tensor) -> Any:
        return tensor.device if is_native(tensor) else None

    def device_named(self, device: Any) -> Any:
        """The device for what a user gave: one of the library's own, or a name such as "cpu"."""
        if isinstance(device, str) and (device, self.module) != ("cpu", "numpy"):
            raise ValueError(
                f"{self.module} has no device {device!r}. Call tl.set_backend for a library that "
                "has it, and pass one of its tensors or devices."
            )
        return device

    def is_cpu(self, device: Any) -> bool:
        return False

    def has_double(self, device: Any) -> bool:
        return True

    def to_device(self, data: Tensor, device: Any) -> Tensor:
        """A host array or a native tensor on `device`, without a copy where none is needed."""
        return self.library.asarray(data)

    def beside(self, values: Tensor, like: Tensor) -> Tensor:
        return self.to_device(values, self.device_of(like))

    def to_host(self, tensor: Tensor) -> np.ndarray:
        return np.asarray(tensor)

    def is_plain(self, data: Any, device: Any) -> bool:
        """A quick test for a dense tensor of the library's own class on `device`. It may miss."""
        return False

    def unsharded(self, tensor: Tensor) -> Tensor:
        """`tensor`, with no axis split over several devices."""
        return tensor

    # Public calls; see `calls`.

    def settings(self, device: Any) -> AbstractContextManager[Any]:
        """A context in which new tensors may go to `device`, and products have full precision."""
        return nullcontext()

    def run(self, call: Callable[..., Result], *args: Any) -> Result:
        return call(*args)

    def can_lend(self, tensor: Tensor) -> bool:
        """Whether NumPy can work on the memory of this native tensor, with nothing lost."""
        return False

    # Gradients and compilation.

    def detach(self, tensor: Tensor) -> Tensor:
        """The same values, as a constant for autograd."""
        return tensor

    def is_recorded(self, tensor: Tensor) -> bool:
        """Whether autograd, jit or vmap follows what is done with `tensor`."""
        return self.is_traced(tensor)

    def is_traced(self, tensor: Tensor) -> bool:
        """Whether `tensor` belongs to a running transformation, and must not be kept beyond it."""
        return False

    def is_abstract(self, tensor: Tensor) -> bool:
        """Whether the values cannot be read, as under jit or vmap, or on the meta device.

        Within ``jax.jit`` a constant can be read, but nothing that is computed from it. So ask
        this of the result of an operation, such as `detach`, before computing on the host.
        """
        return self.is_traced(tensor) and self.is_traced(self.detach(tensor))

    def branch(self, condition: Tensor, fast: Callable[[], Result], safe: Any) -> Result:
        """``fast() if condition else safe()``, also where `condition` is abstract."""
        return fast() if not self.is_abstract(condition) and condition else safe()

    def compile(self, kernel: Any, static: Sequence[str]) -> Any:
        return kernel

    # Kernels. A stack has the shape (k, m, n).

    def fourier(self, kind: str, tensor: Tensor, length: int) -> Tensor:
        """Apply "fft", "ifft", "rfft" or "irfft" of the given length along the last axis."""
        return getattr(self.library.fft, kind)(tensor, length)

    def to_spectrum(self, kind: str, tensor: Tensor, threads: int) -> Tensor:
        """The "fft" or "rfft" of the tubes, as a contiguous stack of slices."""
        return self.contiguous(self.moveaxis(getattr(self.library.fft, kind)(tensor), -1, 0))

    def from_spectrum(self, kind: str, stack: Tensor, length: int, threads: int) -> Tensor:
        """Undo `to_spectrum`, by "ifft" or "irfft". Only NumPy must be told how many `threads`."""
        return self.fourier(kind, self.moveaxis(stack, 0, -1), length)

    def longest_planar_tube(self, tensor: Tensor) -> int:
        """Up to this length, a t-product is quicker by real matrix products than by the FFT."""
        return 24

    def triangular_factor(self, stack: Tensor) -> Tensor:
        """The R of a thin QR, without the cost of Q."""
        return tl.qr(stack, mode="r")

    def orthonormal_factor(self, stack: Tensor) -> Tensor:
        """The Q of a thin QR."""
        return tl.qr(stack)[0]

    def reversed_columns(self, tensor: Tensor) -> Tensor:
        return tl.flip(tensor, axis=-1)

    def singular_values(self, stack: Tensor) -> Tensor:
        return tl.svd(stack, full_matrices=False, compute_uv=False)

    def eigenpairs(self, stack: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Of Hermitian matrices: all eigenvalues, ascending, and `count` or more last vectors."""
        return tl.eigh(stack)

    def stack_product(self, left: Tensor, right: Tensor) -> Tensor:
        return left @ right

    def times_adjoint(self, stack: Tensor) -> Tensor:
        """``A @ A^H``. A real array is its own ``conj()``, so NumPy sees the symmetry."""
        return stack @ stack.conj().swapaxes(1, 2)

    def cholesky(self, stack: Tensor) -> Tensor:
        """Lower triangles. Every library answers as JAX does if there are none: with NaN."""
        linalg = self.library.linalg
        try:
            return linalg.cholesky(stack)
        except getattr(linalg, "LinAlgError", np.linalg.LinAlgError):
            return stack * np.nan

    def inverse(self, stack: Tensor) -> Tensor:
        return self.library.linalg.inv(stack)

    def take(self, tensor: Tensor, indices: Tensor, axis: int) -> Tensor:
        return tensor[(slice(None),) * axis + (indices,)]

    def repeat(self, tensor: Tensor, count: int, axis: int) -> Tensor:
        """Each entry `count` times in a row."""
        return tensor.repeat(count, axis)

    def squared_norms(self, stack: Tensor) -> Tensor:
        """The sum of squares of each matrix."""
        flat = tl.reshape(stack, (stack.shape[0], -1))
        return tl.sum((tl.conj(flat) * flat).real, axis=1)

    def cache_entries(self, tensor: Tensor) -> int:
        """Entries that a blocked pass should take at once; all of them where blocks do not pay."""
        return sys.maxsize
