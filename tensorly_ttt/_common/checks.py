"""Checks of arguments that several public functions share."""

from __future__ import annotations

import importlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .errors import PACKAGE, AccuracyWarning
from .types import Generator, RandomState

_NEAR_PRECISION = 1000  # times eps: what the rounding errors of a long computation can add up to
_UNKNOWN_MEMORY = 2**40  # bytes; where the system does not tell, only the absurd is refused


def is_integer(value: Any) -> bool:
    if type(value) is int:  # asking the abstract class takes ten times as long
        return True
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if not is_integer(value) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def _as_float(value: Any) -> float:
    """A real number or a scalar tensor as a float; NaN for anything else."""
    if getattr(value, "shape", None) == () and not _backend.is_abstract(value):
        value = value.item()
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return float(value) if is_real else math.nan


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    number = _as_float(value)
    if not 0 <= number < math.inf or (positive and number == 0):
        least = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be a finite number {least}, got {value!r}.")
    return number


def check_differentiable_number(
    name: str, value: Any, like: Tensor, *, positive: bool = False
) -> float | Tensor:
    """As `check_number`, but a scalar tensor stays one, so that a gradient can reach it."""
    if not _backend.is_native(value) or value.ndim:
        return check_number(name, value, positive=positive)
    if not _backend.is_abstract(value):
        check_number(name, value, positive=positive)
    return _backend.moved_to(value, like)


def check_nodata(value: Any, name: str = "nodata") -> float:
    number = _as_float(value)
    if math.isnan(number) and not isinstance(value, (float, np.floating)):
        raise ValueError(f"{name} must be a real number, such as -9999; got {value!r}.")
    return number


def check_choice(name: str, value: Any, choices: Collection[str]) -> Any:
    """Return `value`, which the caller may then take to be of its `Literal` type."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_axis(name: str, axis: Any, ndim: int) -> int:
    if not is_integer(axis) or not -ndim <= axis < ndim:
        raise ValueError(f"{name} must be an integer from {-ndim} to {ndim - 1}, got {axis!r}.")
    return int(axis) % ndim


def check_axes(axis: Any, ndim: int) -> list[int]:
    """The axes of a reduction, given as to NumPy: one, several, or None for all."""
    if axis is None:
        return list(range(ndim))
    given = axis if isinstance(axis, (tuple, list, range)) else [axis]
    axes = [check_axis("axis", each, ndim) for each in given]
    if len(set(axes)) < len(given):
        raise ValueError(f"axis={axis!r} names an axis twice. Give each one once.")
    return axes


def check_rel_error(value: Any) -> float:
    if not 0 <= (number := _as_float(value)) < 1:
        raise ValueError(
            f"rel_error must be a plain number from 0 to below 1 (5% is rel_error=0.05), "
            f"got {value!r}."
        )
    return number


def check_one_target(example: str, **targets: Any) -> None:
    """Require that exactly one of `targets` is not None."""
    given = [name for name, value in targets.items() if value is not None]
    if len(given) != 1:
        raise ValueError(
            f"Give exactly one of {', '.join(targets)}; got {' and '.join(given) or 'none'}. "
            f"For example: {example}."
        )


def check_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None, got {callback!r}.")


def asks_to_stop(answer: Any) -> bool:
    """As in TensorLy, only True stops a run; a callback may return anything else by accident."""
    return answer is True or answer is np.True_


def check_shape(shape: Sequence[int], min_ndim: int = 2) -> tuple[int, ...]:
    if not isinstance(shape, Collection) or not all(map(is_integer, shape)):
        raise ValueError(f"A shape is a sequence of integers, such as (4, 5, 3); got {shape!r}.")
    shape = tuple(map(int, shape))
    if len(shape) < min_ndim:
        raise ValueError(
            f"Expected at least {min_ndim} axes, got a {len(shape)}-D array of shape {shape}. "
            "Reshape it; array[..., None] adds a tube of length 1."
        )
    if min(shape, default=1) < 1:
        raise ValueError(f"The array is empty: its shape is {shape}. Every axis needs an entry.")
    return shape


def check_tensor(data: Any, min_ndim: int = 2) -> Tensor:
    """Return `data` as a floating tensor of the active backend, with enough axes and entries."""
    tensor = _backend.as_tensor(data)
    if tensor.ndim < min_ndim or 0 in tensor.shape:
        check_shape(tuple(tensor.shape), min_ndim)
    return tensor


def check_context(context: dict[str, Any]) -> Tensor:
    """A small tensor in this context. Most of TensorLy's backends would ignore a misspelt name."""
    if unknown := sorted(context.keys() - {"dtype", "device", "requires_grad"}):
        raise TypeError(
            f"Got an unexpected keyword argument {unknown[0]!r}. Besides the arguments in the "
            "signature, there are only dtype, device and requires_grad."
        )
    return _backend.as_tensor(tl.tensor(np.zeros(1), **context))


def check_not_tensorly(*trains: Any) -> None:
    """TensorLy's train is also called TTTensor, so "takes a TTTensor" would only puzzle."""
    for train in trains:
        if type(train).__module__.startswith("tensorly."):
            raise TypeError(
                f"Got TensorLy's own {type(train).__name__}, not a tubal one. Convert a TT with "
                "tensorly_ttt.TTTensor.from_tt, or pass x.to_tensor() to tubal_tensor_train."
            )


def check_mask(mask: Any, tensor: Tensor) -> Tensor:
    """`mask` as booleans on the device of `tensor`, in a shape that broadcasts to it."""
    mask = _backend.moved_to(_backend.in_memory(mask), tensor)
    shape, given = tuple(tensor.shape), tuple(mask.shape)
    if len(given) > len(shape) or any(
        m not in (1, n) for m, n in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"A mask of shape {given} does not broadcast to shape {shape}. For whole missing "
            "pixels, pass mask[..., None]."
        )
    if not tl.all((mask == 0) | (mask == 1)):
        raise ValueError("The mask must be boolean or hold only 0 (missing) and 1 (observed).")
    return mask == 1


def dense_for_numpy(decode: Callable[[], Tensor], dtype: Any, *, copy: bool | None) -> np.ndarray:
    """The body of an ``__array__`` method, for objects that must build their array first."""
    if copy is False:
        raise ValueError("The dense array must be built, so it is a copy. Leave out copy=False.")
    return np.asarray(_backend.to_host(decode()), dtype)


def check_concrete(tensor: Tensor, what: str) -> None:
    if _backend.is_abstract(_backend.detach(tensor)):
        raise ValueError(
            f"{what} picks ranks, and so array shapes, from the values of the data. They are "
            "unknown under jax.jit, vmap and on the meta device. Call it outside of them, or use "
            "tubal_tensor_train or t_svd with a fixed rank."
        )


def check_finite(largest_magnitude: float) -> None:
    if not math.isfinite(largest_magnitude):
        raise ValueError(
            "The array holds NaN or inf. Replace those entries, or mark them with NaN: compress "
            "leaves NaN out (on Dask, io.ZarrCodec does), and tensorly_ttt.complete estimates it."
        )


def check_all_finite(tensor: Tensor) -> None:
    """Under jit or vmap the values are unknown, so nothing is refused there."""
    largest = tl.max(tl.abs(_backend.detach(tensor)))
    if not _backend.is_abstract(largest):
        check_finite(float(largest))


def check_fits_in_memory(shape: Sequence[int], like: Tensor, remedy: str) -> None:
    """Refuse at once what could only end in a swap storm or a killed process."""
    entries = math.prod(shape)
    needed = entries * np.dtype(_backend.dtype_name(like)).itemsize
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        installed = _UNKNOWN_MEMORY
    if needed > installed and not getattr(like, "is_meta", False):
        raise MemoryError(
            f"A dense array of shape {tuple(shape)} has {entries:,} entries and needs "
            f"{needed // 2**30:,} GiB, more than this machine's memory. {remedy}"
        )


def random_generator(random_state: RandomState) -> Generator:
    if isinstance(random_state, (np.random.Generator, np.random.RandomState)):
        return random_state
    seed = None if random_state is None else check_count("random_state", random_state, 0)
    return np.random.default_rng(seed)


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the {extra!r} extra. "
            f'In the tensorly_ttt source folder, run: pip install ".[{extra}]"'
        ) from error


def warn(message: str, category: type[UserWarning] = UserWarning) -> None:
    """Issue a warning that points at the caller's own line."""
    level, frame = 1, sys._getframe()  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{PACKAGE}."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def is_near_precision(rel_error: float, like: Tensor) -> bool:
    """Whether rounding errors could break the bound, so that the error must be measured."""
    return rel_error < _NEAR_PRECISION * _backend.eps(like)


def warn_if_missed(reached: float, bound: float, max_rank: Any) -> None:
    if reached > bound:
        cause = (
            "the floating-point precision prevents it. Loosen rel_error, or use float64"
            if max_rank is None
            else f"max_rank={max_rank} or the precision prevents it. Raise max_rank or rel_error"
        )
        warn(
            f"The relative error reached is {reached:.4g}, above rel_error={bound:g}: {cause}.",
            AccuracyWarning,
        )
