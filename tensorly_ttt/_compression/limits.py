"""The one of ``rel_error``, ``ratio``, ``rmse``, ``max_error`` and ``max_bytes`` that was given."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

from .. import _checks

Minimize: TypeAlias = Literal["auto", "numbers", "bytes"]

_ONLY_IN_BYTES = ("max_error", "max_bytes")


class Limit(NamedTuple):
    """An argument of `compress`. With the data, it becomes a target for a train or a coder."""

    name: str
    value: float

    @classmethod
    def of(cls, **arguments: float | None) -> Limit:
        _checks.check_one_target("rel_error=0.05 or max_error=2", **arguments)
        name, value = next(each for each in arguments.items() if each[1] is not None)
        if name == "rel_error":
            return cls(name, _checks.check_rel_error(value))
        if name == "max_bytes":
            is_whole = isinstance(value, float) and value.is_integer()  # such as 1e6
            return cls(name, _checks.check_count(name, int(value or 0) if is_whole else value))
        return cls(name, _checks.check_number(name, value, positive=name == "ratio"))

    def is_in_bytes(self, minimize: Minimize) -> bool:
        _checks.check_choice("minimize", minimize, ("auto", "numbers", "bytes"))
        if minimize == "numbers" and self.name in _ONLY_IN_BYTES:
            raise ValueError(
                f'{self.name} needs a result in bytes. Leave out minimize="numbers", or give '
                "rel_error, rmse or ratio."
            )
        return minimize == "bytes" or self.name in _ONLY_IN_BYTES
