"""What surrounds every public call on PyTorch, JAX and CuPy.

`guarded` runs it on the device of its operands, in full precision. `lending` does the same, but
first tries the NumPy kernels: they are faster on a CPU, and JAX would compile every new shape.
All that a call pays for this is in `_run`; on NumPy it pays one look-up in the table.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

import numpy as np
import tensorly as tl

from .convert import owner_of, to_host
from .devices import Place, at, has_double, place_in_force, using
from .interface import Arguments, Backend, Result, Tensor, is_native
from .table import BACKENDS, active

may_lend = ContextVar("may_lend", default=True)  # tests turn it off, to keep the native path tested
_NUMPY = BACKENDS["numpy"]
_SCALARS = (str, int, float, type(None))


def mapped(convert: Callable[[Tensor], Tensor], value: Any) -> Any:
    """`value` with `convert` applied to each array in it. Our classes have `_with_tensors`."""
    if isinstance(value, np.ndarray) or owner_of(value) is not None:
        return convert(value)
    if hasattr(value, "_with_tensors"):
        return value._with_tensors(convert)  # noqa: SLF001
    if type(value) in (list, tuple) and not (value and np.isscalar(value[0])):
        return type(value)([mapped(convert, each) for each in value])
    return value


def _tensors_in(values: Iterable[Any]) -> list[Tensor]:
    """Those among `values` and inside them, other than host arrays."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        if not isinstance(tensor, np.ndarray):
            found.append(tensor)
        return tensor

    for value in values:
        if owner_of(value) is not None:
            found.append(value)
        elif not isinstance(value, _SCALARS):
            mapped(note, value)
    return found


def _can_lend(backend: Backend, tensors: list[Tensor]) -> bool:
    # Host data would be put on the default device, so a new tensor stands in for it.
    tensors = tensors or [backend.to_device(np.zeros(1, np.float32), None)]
    return all(is_native(each) and backend.can_lend(each) for each in tensors)


def _on_numpy(function: Callable[..., Any], args: Any, kwargs: Any, device: Any) -> Any:
    """Call `function` on NumPy views of the tensors, and turn its arrays back into tensors."""
    name, backend, borrowed = tl.get_backend(), active(), []

    def lend(tensor: Tensor) -> np.ndarray:
        borrowed.append(tensor if isinstance(tensor, np.ndarray) else to_host(tensor))
        return borrowed[-1]

    def give_back(array: np.ndarray) -> Tensor:
        """A view of an input is copied, so that writing to the result leaves the input alone."""
        is_own = array.flags.writeable and not any(np.may_share_memory(array, b) for b in borrowed)
        return backend.to_device(np.array(array, order="C", copy=None if is_own else True), device)

    def on_own_backend(callback: Callable[..., Any], *values: Any) -> Any:
        with using(name), at(None):
            return callback(*mapped(lambda array: give_back(array.copy()), values))

    args, kwargs = mapped(lend, args), {key: mapped(lend, each) for key, each in kwargs.items()}
    if callable(kwargs.get("callback")):
        kwargs["callback"] = functools.partial(on_own_backend, kwargs["callback"])
    with at(Place(_NUMPY, None, has_double(device))), using("numpy"):
        result = function(*args, **kwargs)
    return mapped(give_back, result)


def _device_among(backend: Backend, tensors: list[Tensor]) -> Any:
    """The first accelerator wins, then the first CPU."""
    chosen = None
    for tensor in tensors:
        device = backend.device_of(tensor)
        if chosen is None:
            chosen = device
        elif device is not None and device != chosen:
            chosen = min(chosen, device, key=backend.is_cpu)
    return chosen


def _run(function: Callable[..., Result], args: Any, kwargs: Any, lends: bool) -> Result:
    backend, outer = active(), place_in_force()
    tensors = _tensors_in((*args, *kwargs.values()))
    device = _device_among(backend, tensors)
    if device is None and outer is not None:
        device = outer.device
    if lends and outer is None and may_lend.get() and _can_lend(backend, tensors):
        return _on_numpy(function, args, kwargs, device)
    with backend.settings(device), at(Place(backend, device)):
        return function(*args, **kwargs)


def _surrounded(
    function: Callable[Arguments, Result], *, lends: bool
) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if (backend := active()) is _NUMPY:
            return function(*args, **kwargs)
        return backend.run(_run, function, args, kwargs, lends)

    return call


def guarded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    return _surrounded(function, lends=False)


def lending(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    return _surrounded(function, lends=True)
