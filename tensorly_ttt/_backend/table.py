"""All that differs between the backends: one class for each, and the table `BACKENDS`.

Each overrides only those operations of `Backend` that its library spells differently, or has a
faster route for.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Concatenate

import numpy as np
import scipy.fft
import tensorly as tl
from tensorly.backend import BackendManager

from . import lapack, torch_precision
from .interface import Arguments, Backend, Result, Tensor, is_native

# A block of this many doubles is 2 MiB, which stays in a core's cache between two passes over it.
_CACHE_ENTRIES = 2**18
# From this size on, the C library fetches each allocation from the system, page by page.
_FRESH_BYTES = 2**25
_JACOBI_SIDE = 32  # cuSOLVER's batched eigensolver was made for matrices up to this side
# TensorLy keeps a thread's own backend here, and the process's in `BackendManager._backend`.
THIS_THREAD = BackendManager._THREAD_LOCAL_DATA  # noqa: SLF001


class NumPy(Backend):
    module = "numpy"
    wants_threads = True
    dot_length = 2**13  # longer ones wake BLAS's threads, which would compete with ours

    def is_plain(self, data: Any, device: Any) -> bool:
        return type(data) is np.ndarray

    def beside(self, values: Tensor, like: Tensor) -> Tensor:
        return np.asarray(values)

    def is_recorded(self, tensor: Tensor) -> bool:
        return False

    is_abstract = is_recorded

    def make_complex(self, real: Tensor, imag: Tensor) -> Tensor:
        joined = np.empty(real.shape, np.promote_types(real.dtype, np.complex64))
        joined.real, joined.imag = real, imag
        return joined

    def fourier(self, kind: str, tensor: Tensor, length: int) -> Tensor:
        return getattr(scipy.fft, kind)(tensor, length)

    def to_spectrum(self, kind: str, tensor: Tensor, threads: int) -> Tensor:
        # SciPy writes its result in row-major order, which saves the pass that transposes it.
        return getattr(scipy.fft, kind)(np.moveaxis(tensor, -1, 0), axis=0, workers=threads)

    def from_spectrum(self, kind: str, stack: Tensor, length: int, threads: int) -> Tensor:
        return getattr(scipy.fft, kind)(np.moveaxis(stack, 0, -1), length, workers=threads)

    def triangular_factor(self, stack: Tensor) -> Tensor:
        is_small = lapack.is_one_small_matrix(stack)
        return lapack.small_triangle(stack) if is_small else np.linalg.qr(stack, mode="r")

    def orthonormal_factor(self, stack: Tensor) -> Tensor:
        is_small = lapack.is_one_small_matrix(stack)
        return lapack.small_basis(stack) if is_small else np.linalg.qr(stack)[0]

    def reversed_columns(self, tensor: Tensor) -> Tensor:
        return tensor[..., ::-1]

    def eigenpairs(self, stack: Tensor, count: int) -> tuple[Tensor, Tensor]:
        return lapack.leading_eigenpairs(stack, count) or np.linalg.eigh(stack)

    def times_adjoint(self, stack: Tensor) -> Tensor:
        grams = lapack.complex_gram(stack)
        return super().times_adjoint(stack) if grams is None else grams

    def squared_norms(self, stack: Tensor) -> Tensor:
        flat = stack.reshape(len(stack), -1)
        return np.vecdot(flat, flat).real

    def take(self, tensor: Tensor, indices: Tensor, axis: int) -> Tensor:
        return tensor.take(indices, axis)  # indexing would put this axis first in memory

    def cache_entries(self, tensor: Tensor) -> int:
        return _CACHE_ENTRIES


class PyTorch(Backend):
    module, packages = "torch", ("torch",)
    dot_length = 2**18  # longer ones lose too many digits in float32

    def zeros(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return like.new_zeros(tuple(shape))

    def empty(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return like.new_empty(tuple(shape))

    def identity(self, size: int, like: Tensor) -> Tensor:
        return self.library.eye(size, dtype=like.dtype, device=like.device)

    def contiguous(self, tensor: Tensor) -> Tensor:
        return tensor.contiguous()

    def moveaxis(self, tensor: Tensor, source: int, destination: int) -> Tensor:
        return tensor.movedim(source, destination)  # vmap does not know its other name

    def imag(self, tensor: Tensor) -> Tensor:
        return tensor.resolve_conj().imag  # vmap cannot take that of a lazy conjugate

    def cast(self, tensor: Tensor, dtype: str) -> Tensor:
        return tensor.to(getattr(self.library, dtype))

    def make_complex(self, real: Tensor, imag: Tensor) -> Tensor:
        # The gradient may be a lazy conjugate, which vmap could not split again.
        return real + 1j * imag if self.is_traced(real) else self.library.complex(real, imag)

    def device_of(self, tensor: Tensor) -> Any:
        return tensor.device if isinstance(tensor, self.library.Tensor) else None

    def device_named(self, device: Any) -> Any:
        return self.library.device(device)

    def is_cpu(self, device: Any) -> bool:
        return device.type == "cpu"

    def has_double(self, device: Any) -> bool:
        try:
            self.library.zeros((), dtype=self.library.float64, device=device)
        except (RuntimeError, TypeError):  # as on Apple's GPUs
            return False
        return True

    def to_device(self, data: Tensor, device: Any) -> Tensor:
        if is_native(data):
            return data if device in (None, data.device) else data.to(device)
        # PyTorch refuses a negative stride. NumPy calls a reversed axis of length 1 contiguous,
        # so asking it for C order does not remove one.
        is_reversed = min(data.strides, default=0) < 0
        return self.library.as_tensor(data.copy() if is_reversed else data, device=device)

    def is_plain(self, data: Any, device: Any) -> bool:
        torch = self.library
        is_dense = type(data) is torch.Tensor and data.layout is torch.strided
        return is_dense and (device is None or data.device == device)

    def to_host(self, tensor: Tensor) -> np.ndarray:
        if self.is_abstract(tensor):
            raise ValueError(
                "This call reads the values of a tensor, which are unknown under torch.vmap and "
                "on the meta device. Call it on ordinary tensors, in a loop if there are several."
            )
        # Within ``torch.func``, each step of the conversion would wrap the values again.
        with self.library._C._DisableFuncTorch():  # noqa: SLF001
            return self._layers(tensor)[-1].cpu().numpy(force=True)

    def _layers(self, tensor: Tensor) -> list[Tensor]:
        """`tensor` and what it wraps: each transformation of ``torch.func`` adds one layer."""
        layers = [tensor]
        while self.is_traced(layers[-1]):
            layers.append(self._functorch.get_unwrapped(layers[-1]))
        return layers

    @functools.cached_property
    def _functorch(self) -> Any:
        return self.library._C._functorch  # noqa: SLF001

    def settings(self, device: Any) -> AbstractContextManager[Any]:
        return torch_precision.full_precision(self.library)

    def run(self, call: Callable[..., Result], *args: Any) -> Result:
        """Keep ``torch.compile`` out, which would redo our NumPy constants in single precision."""
        return self._run_uncompiled(call, *args) if "torch._dynamo" in sys.modules else call(*args)

    @functools.cached_property
    def _run_uncompiled(self) -> Any:
        """Made on first use, since it imports the compiler, which takes a second or more."""
        return self.library.compiler.disable(lambda call, *args: call(*args))

    def can_lend(self, tensor: Tensor) -> bool:
        torch = self.library
        return (
            type(tensor) in (torch.Tensor, torch.nn.Parameter)  # a subclass has its own rules
            and tensor.device.type == "cpu"
            and tensor.layout == torch.strided
            and tensor.dtype != torch.bfloat16  # which NumPy lacks
            and not (self.is_recorded(tensor) or torch.jit.is_tracing())
            and not torch.compiler.is_compiling()
        )

    def detach(self, tensor: Tensor) -> Tensor:
        return tensor.detach()

    def is_recorded(self, tensor: Tensor) -> bool:
        torch = self.library
        return (
            (tensor.requires_grad and torch.is_grad_enabled())
            or self.is_traced(tensor)
            or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
        )

    def is_traced(self, tensor: Tensor) -> bool:
        is_tensor = isinstance(tensor, self.library.Tensor)
        return is_tensor and self._functorch.is_functorch_wrapped_tensor(tensor)

    def is_abstract(self, tensor: Tensor) -> bool:
        if self.is_traced(tensor):
            return tensor.is_meta or any(
                map(self._functorch.is_batchedtensor, self._layers(tensor))
            )
        return getattr(tensor, "is_meta", False)

    def to_spectrum(self, kind: str, tensor: Tensor, threads: int) -> Tensor:
        torch, length = self.library, tensor.shape[-1]
        if not self._is_worth_blocks(tensor):
            return getattr(torch.fft, kind)(tensor).movedim(-1, 0).contiguous()
        shape = (length // 2 + 1 if kind == "rfft" else length, *tensor.shape[:-1])
        stack = tensor.new_empty(shape, dtype=torch.promote_types(tensor.dtype, torch.complex64))
        self._fourier_in_blocks(kind, tensor, length, out=stack.movedim(0, -1))
        return stack

    def from_spectrum(self, kind: str, stack: Tensor, length: int, threads: int) -> Tensor:
        tubes = stack.movedim(0, -1)
        if not self._is_worth_blocks(stack):
            # Its FFT takes half as long on contiguous tubes, even counting the copy.
            return self.fourier(kind, tubes.contiguous(), length)
        tensor = (stack.real if kind == "irfft" else stack).new_empty((*stack.shape[1:], length))
        self._fourier_in_blocks(kind, tubes, length, out=tensor)
        return tensor

    def _is_worth_blocks(self, tensor: Tensor) -> bool:
        entries = tensor.numel()
        is_large = entries * tensor.element_size() >= _FRESH_BYTES
        return is_large and entries > self.cache_entries(tensor)

    def _fourier_in_blocks(self, kind: str, tubes: Tensor, length: int, out: Tensor) -> None:
        """Transposing each block while it is in the cache spares a temporary of the full size."""
        step = max(_CACHE_ENTRIES // (2 * length), 1)
        blocks, rooms = tubes.reshape(-1, tubes.shape[-1]), out.view(-1, out.shape[-1])
        for block, room in zip(blocks.split(step), rooms.split(step), strict=True):
            room.copy_(self.fourier(kind, block.contiguous(), length))

    def longest_planar_tube(self, tensor: Tensor) -> int:
        # Its FFT is several times as fast as SciPy's, and its thin products of doubles are slower.
        return 16 if tensor.dtype is self.library.float32 else 8

    def triangular_factor(self, stack: Tensor) -> Tensor:
        mode = "reduced" if self.is_recorded(stack) else "r"  # autograd needs Q
        return tl.qr(stack, mode=mode)[1]

    def stack_product(self, left: Tensor, right: Tensor) -> Tensor:
        """``@`` first expands and reshapes both, which takes a fifth of a small product's time."""
        is_paired = left.ndim == right.ndim == 3 and left.shape[0] == right.shape[0]
        return left.bmm(right) if is_paired else left @ right

    def singular_values(self, stack: Tensor) -> Tensor:
        return self.library.linalg.svdvals(stack)

    def repeat(self, tensor: Tensor, count: int, axis: int) -> Tensor:
        return tensor.repeat_interleave(count, axis)

    def cache_entries(self, tensor: Tensor) -> int:
        # Autograd would keep every block. Larger blocks make up for PyTorch's dearer calls.
        can_block = tensor.device.type == "cpu" and not self.is_recorded(tensor)
        return 2 * _CACHE_ENTRIES if can_block else sys.maxsize


class Jax(Backend):
    module, packages = "jax.numpy", ("jax", "jaxlib")
    is_mutable = False
    compiles_each_shape = True

    @property
    def jax(self) -> Any:
        return sys.modules["jax"]

    def device_of(self, tensor: Tensor) -> Any:
        """None also for an array that is free to move, is on several devices, or is traced."""
        is_placed = is_native(tensor) and not self.is_traced(tensor) and tensor.committed
        return tensor.device if is_placed and isinstance(tensor.device, self.jax.Device) else None

    def device_named(self, device: Any) -> Any:
        return self.jax.devices(device)[0] if isinstance(device, str) else device

    def is_cpu(self, device: Any) -> bool:
        return device.platform == "cpu"

    def has_double(self, device: Any) -> bool:
        return self.jax.config.jax_enable_x64

    def to_device(self, data: Tensor, device: Any) -> Tensor:
        if device is None:
            return data if is_native(data) else self.library.asarray(data)
        return data if self.device_of(data) == device else self.jax.device_put(data, device)

    def unsharded(self, tensor: Tensor) -> Tensor:
        """JAX cannot reshape an axis that is split over a mesh, so each device gets the whole."""
        sharding: Any = getattr(getattr(tensor, "aval", None), "sharding", None)
        if not any(getattr(sharding, "spec", ())):
            return tensor
        whole = self.jax.sharding.PartitionSpec()
        if self.is_traced(tensor):
            return self.jax.sharding.reshard(tensor, sharding.update(spec=whole))
        return self.jax.device_put(tensor, self.jax.NamedSharding(tensor.sharding.mesh, whole))

    def settings(self, device: Any) -> AbstractContextManager[Any]:
        return self.jax.default_matmul_precision("highest")

    def can_lend(self, tensor: Tensor) -> bool:
        return not self.is_traced(tensor) and all(map(self.is_cpu, tensor.devices()))

    def detach(self, tensor: Tensor) -> Tensor:
        return self.jax.lax.stop_gradient(tensor)

    def is_traced(self, tensor: Tensor) -> bool:
        return isinstance(tensor, self.jax.core.Tracer)

    def branch(self, condition: Tensor, fast: Callable[[], Result], safe: Any) -> Result:
        choose = self.jax.lax.cond if self.is_traced(condition) else super().branch
        return choose(condition, fast, safe)

    def compile(self, kernel: Any, static: Sequence[str]) -> Any:
        return self.jax.jit(kernel, static_argnames=static)

    def eigenpairs(self, stack: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """On the CPU, jaxlib 0.10 shares a stack among its threads, and one of them waits for all.

        Under jit, two stacks can run at once, and on two cores they then wait for ever. A loop
        over the matrices needs no second thread.
        """
        if self.is_traced(stack) and len(stack) > 1 and self.jax.default_backend() == "cpu":
            return tuple(self.jax.lax.map(self.library.linalg.eigh, stack))
        return super().eigenpairs(stack, count)


class CuPy(Backend):
    module, packages = "cupy", ("cupy",)

    def to_device(self, data: Tensor, device: Any) -> Tensor:
        with self.settings(self.device_of(data) if device is None else device):
            return self.library.asarray(data)

    def to_host(self, tensor: Tensor) -> np.ndarray:
        return tensor.get()

    def settings(self, device: Any) -> AbstractContextManager[Any]:
        return nullcontext() if device is None else device

    def eigenpairs(self, stack: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """CuPy takes Jacobi rotations for a stack, and divide and conquer for a lone matrix."""
        if stack.shape[-1] <= _JACOBI_SIDE:
            return tl.eigh(stack)
        values, vectors = zip(*map(tl.eigh, stack), strict=True)
        return tl.stack(values), tl.stack(vectors)


# The keys are TensorLy's names for its backends.
BACKENDS = {"numpy": NumPy(), "pytorch": PyTorch(), "jax": Jax(), "cupy": CuPy()}


def active() -> Backend:
    """The entry for this thread's TensorLy backend.

    A call asks for it dozens of times, so it reads what ``tl.get_backend`` would, in half the time.
    """
    chosen = THIS_THREAD.__dict__.get("backend") or BackendManager._backend  # noqa: SLF001
    try:
        return BACKENDS[chosen.backend_name]
    except KeyError:
        raise TypeError(
            f"The {tl.get_backend()!r} backend is not supported. Call tl.set_backend with one of "
            f"{', '.join(map(repr, BACKENDS))}."
        ) from None


def dispatched(
    method: Callable[Concatenate[Backend, Arguments], Result],
) -> Callable[Arguments, Result]:
    """A method of `Backend` as a plain function, which calls the active backend's version."""
    name = method.__name__
    return lambda *args, **kwargs: getattr(active(), name)(*args, **kwargs)
