"""The one of ``rel_error``, ``ratio``, ``rmse``, ``max_error`` and ``max_bytes`` that was given."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from ... import _backend
from ..._common import checks
from ..._data.fills import compact

Minimize: TypeAlias = Literal["auto", "numbers", "bytes"]

_ONLY_IN_BYTES = ("max_error", "max_bytes")


class Limit(NamedTuple):
    """An argument of `compress`. With the data, it becomes a target for a train or a coder."""

    name: str
    value: Any  # a number, or for "max_error" also a host array of them

    @classmethod
    def of(cls, **arguments: Any) -> Limit:
        checks.check_one_target("rel_error=0.05 or max_error=2", **arguments)
        name, value = next(each for each in arguments.items() if each[1] is not None)
        if name == "rel_error":
            return cls(name, checks.check_rel_error(value))
        if name == "max_bytes":
            is_whole = isinstance(value, float) and value.is_integer()  # such as 1e6
            return cls(name, checks.check_count(name, int(value or 0) if is_whole else value))
        is_array = isinstance(value, (list, tuple)) or len(getattr(value, "shape", ())) > 0
        if name == "max_error" and is_array:
            return cls(name, _checked_bounds(value))
        return cls(name, checks.check_number(name, value, positive=name == "ratio"))

    def bounds(self, shape: tuple[int, ...]) -> np.ndarray:
        """``max_error`` with the axes of `shape`, of length 1 where it does not vary."""
        given = np.shape(self.value)
        sizes = (1,) * (len(shape) - len(given)) + given
        if len(given) > len(shape) or any(
            m not in (1, n) for m, n in zip(sizes, shape, strict=True)
        ):
            raise ValueError(
                f"max_error has shape {given}, which does not broadcast to the array's {shape}. "
                f"Give one bound, or {shape[-1]}: one for each index of the last axis."
            )
        return compact(np.reshape(self.value, sizes))

    def is_in_bytes(self, minimize: Minimize) -> bool:
        checks.check_choice("minimize", minimize, ("auto", "numbers", "bytes"))
        if minimize == "numbers" and self.name in _ONLY_IN_BYTES:
            raise ValueError(
                f'{self.name} needs a result in bytes. Leave out minimize="numbers", or give '
                "rel_error, rmse or ratio."
            )
        return minimize == "bytes" or self.name in _ONLY_IN_BYTES


def _checked_bounds(value: Any) -> np.ndarray:
    bounds = np.asarray(_backend.to_host(value) if _backend.is_native(value) else value)
    if bounds.dtype.kind not in "iuf" or not (np.isfinite(bounds) & (bounds >= 0)).all():
        raise ValueError(
            "max_error must hold finite numbers of at least 0, also where the array has no data."
        )
    return bounds.astype(float)
