"""What surrounds every public call on PyTorch, JAX and CuPy.

`guarded` runs it on the device of its operands, in full precision. `lending` does the same, but
first tries the NumPy kernels: they are faster on a CPU, and JAX would compile every new shape.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np
import tensorly as tl

from .active import Tensor, is_torch, library, using
from .convert import owner_of
from .devices import (
    Place,
    current_place,
    device_of,
    has_double,
    is_native,
    place_in_force,
    to_device,
)
from .precision import full_precision

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

may_lend = ContextVar("may_lend", default=True)  # tests turn it off, to keep the native path tested


def mapped(convert: Callable[[Tensor], Tensor], value: Any) -> Any:
    """`value` with `convert` applied to each array in it. Our classes have `_with_tensors`."""
    if hasattr(value, "_with_tensors"):
        return value._with_tensors(convert)  # noqa: SLF001
    if type(value) in (list, tuple) and not (value and np.isscalar(value[0])):
        return type(value)(mapped(convert, each) for each in value)
    is_array = isinstance(value, np.ndarray) or owner_of(value) is not None
    return convert(value) if is_array else value


def _tensors_in(values: list[Any]) -> list[Tensor]:
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    mapped(note, values)
    return [each for each in found if not isinstance(each, np.ndarray)]


def _device_among(tensors: list[Tensor]) -> Any:
    """That of the first tensor on an accelerator, or else of the first that has one."""
    devices = [each for each in map(device_of, tensors) if each is not None]
    kinds = [getattr(each, "type", getattr(each, "platform", None)) for each in devices]
    accelerators = [each for each, kind in zip(devices, kinds, strict=True) if kind != "cpu"]
    return next(iter(accelerators + devices), None)


@contextmanager
def _at(place: Place | None) -> Iterator[None]:
    token = current_place.set(place)
    try:
        yield
    finally:
        current_place.reset(token)


def _can_lend(tensor: Tensor) -> bool:
    """Whether it is on the CPU and concrete, and nothing records what is done with it."""
    if not is_native(tensor):
        return False
    if not is_torch():
        is_traced = isinstance(tensor, sys.modules["jax"].core.Tracer)
        return not is_traced and all(each.platform == "cpu" for each in tensor.devices())
    torch = library()
    return bool(
        type(tensor) in (torch.Tensor, torch.nn.Parameter)
        and tensor.device.type == "cpu"
        and not (tensor.requires_grad and torch.is_grad_enabled())
        and tensor.dtype != torch.bfloat16  # which NumPy lacks
        and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)  # noqa: SLF001
        and torch.autograd.forward_ad.unpack_dual(tensor).tangent is None
    )


def _should_lend(tensors: list[Tensor]) -> bool:
    if tl.get_backend() not in ("pytorch", "jax") or not may_lend.get():
        return False
    if is_torch() and (library().jit.is_tracing() or library().compiler.is_compiling()):
        return False
    # Host data would be put on the default device, so a new tensor stands in for it.
    return all(map(_can_lend, tensors or [to_device(np.zeros(1, np.float32), None)]))


def _on_numpy(function: Callable[..., Any], args: Any, kwargs: Any, device: Any) -> Any:
    backend, borrowed = tl.get_backend(), []

    def lend(tensor: Tensor) -> np.ndarray:
        if hasattr(tensor, "resolve_conj"):
            tensor = tensor.detach().resolve_conj().resolve_neg().numpy()
        borrowed.append(array := np.asanyarray(tensor))
        return array

    def give_back(array: np.ndarray) -> Tensor:
        is_own = array.flags.writeable and not any(np.may_share_memory(array, b) for b in borrowed)
        return to_device(np.array(array, order="C", copy=None if is_own else True), device)

    def on_own_backend(callback: Callable[..., Any], *values: Any) -> Any:
        with using(backend), _at(None):
            return callback(*mapped(lambda array: give_back(array.copy()), values))

    args, kwargs = mapped(lend, args), {name: mapped(lend, each) for name, each in kwargs.items()}
    if callable(kwargs.get("callback")):
        kwargs["callback"] = functools.partial(on_own_backend, kwargs["callback"])
    with _at(Place("numpy", None, has_double(device))), using("numpy"):
        result = function(*args, **kwargs)
    return mapped(give_back, result)


def _surrounded(
    function: Callable[Arguments, Result], *, lends: bool
) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if tl.get_backend() == "numpy":
            return function(*args, **kwargs)
        tensors = _tensors_in([*args, *kwargs.values()])
        device, outer = _device_among(tensors), place_in_force()
        if device is None and outer is not None:
            device = outer.device
        if lends and outer is None and _should_lend(tensors):
            result: Result = _on_numpy(function, args, kwargs, device)
            return result
        with ExitStack() as stack:
            stack.enter_context(full_precision())
            stack.enter_context(_at(Place(tl.get_backend(), device)))
            if device is not None and tl.get_backend() == "cupy":
                stack.enter_context(device)
            return function(*args, **kwargs)

    return call


def guarded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    return _surrounded(function, lends=False)


def lending(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    return _surrounded(function, lends=True)
