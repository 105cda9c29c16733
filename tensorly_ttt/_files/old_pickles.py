"""Stand-ins for the private classes that the pickles of ba2bd21 and 3f9cf9c name.

Mostly they only keep their state, which is then read into the plain state that `unpickle` takes.
So this module describes those two releases, and need not follow today's private classes.
`_hooks.old_modules` loads it when a pickle asks for such a name.
"""

from __future__ import annotations

import zlib
from abc import ABC
from typing import Any

import numpy as np

from .. import _backend
from .._hooks.pickles import State, plain_transform, unpickle
from .codec.wire import Writer
from .compression.compressed import CompressedArray


class _Record:
    """Stands in for a dataclass."""


class _Tuple(tuple[Any, ...]):
    """Stands in for a named tuple."""

    def __new__(cls, *items: Any) -> _Tuple:
        return super().__new__(cls, items)


def _become(old: Any, new: Any) -> None:
    """Turn `old` itself into `new`, since the pickle has handed it out already."""
    object.__setattr__(old, "__class__", type(new))
    vars(old).update(vars(new))


def _transform(old: Any) -> Any:
    return unpickle("TTTensor.transform", plain_transform(old))


def _public_part(state: State) -> State:
    return {key: value for key, value in state.items() if key[0] != "_"}


class _Factors(list[Any]):
    def __setstate__(self, state: State) -> None:
        transform = _transform(state.get("tube_transform") or state["_transform"])
        _become(self, unpickle("TTTensor.factors", {"cores": self, "transform": transform}))


class _Train(ABC):  # noqa: B024  (Python swaps only classes that are laid out alike)
    public_name = "TTTensor"

    def __setstate__(self, state: State) -> None:
        transform, cores, ids = _transform(state["_transform"]), state.get("_cores", ()), None
        if "_slice_trains" in state:  # ba2bd21
            ids, cores = zip(*sorted(state["_slice_trains"], key=lambda one: one[0]), strict=True)
        elif state.get("_padded") and _is_edited(**vars(state["_padded"])):
            with _backend.using(state["_padded"].backend):
                transform, cores = transform.completed(), state["_padded"].cores
        elif state.get("_own_ranks"):
            _, cores, ids = state["_own_ranks"]
        plain = {"transform": transform, "cores": list(cores), "ids": ids}
        _become(self, unpickle(self.public_name, plain | {"attributes": _public_part(state)}))


class _Ring(_Train):
    public_name = "TubalTRTensor"


def _is_edited(cores: list[Any], _as_built: list[tuple[Any, Any]], backend: str) -> bool:
    """3f9cf9c kept the padded cores that it had handed out, each with a copy."""
    return len(cores) != len(_as_built) or any(
        getattr(core, "requires_grad", False) != getattr(copy, "requires_grad", False)
        or not np.array_equal(_backend.to_host(core), _backend.to_host(copy))
        for core, (_, copy) in zip(cores, _as_built, strict=True)
    )


def _set_compressed(self: Any, state: State) -> None:
    """`CompressedArray` has not moved, so the class itself must read its old state."""
    plain = {"attributes": {"metadata": {}} | _public_part(state), "fills": state.get("_fills", ())}
    coded = state.get("_coded")
    if coded is not None and not isinstance(coded[1], _Record):  # today's state, of a subclass
        vars(self).update(state)
        return
    stream = None if coded is None else _version_2(state, coded[0], coded[1].dtype)
    vars(self).update(vars(unpickle("CompressedArray", plain | {"stream": stream})))


def _version_2(state: State, payload: bytes, dtype: np.dtype) -> bytes:
    """The file around a coded payload (see doc/stream.rst), without fills and metadata."""
    stream, folding = Writer(), state["folding"]
    stream.content += b"\x89TTT"
    stream.count(2, 1 + ("float32", "float64", "complex64", "complex128").index(dtype.name))
    stream.blob(state["source_dtype"].encode())
    stream.real(state["rel_error"])
    for sizes in (folding.shape, folding.padded, folding.split):
        stream.counts(sizes)
    stream.count(folding.order == "F", len(folding.modes))
    for mode in folding.modes:
        stream.counts(mode)
    stream.count(0)
    stream.deflated(b"")
    stream.blob(payload)
    return bytes(stream.content) + zlib.crc32(stream.content).to_bytes(4, "little")


def classes_of(module: str) -> dict[str, Any]:
    """What an old pickle may look for in a module that is gone."""
    if module == "_compression.compressed":
        CompressedArray.__setstate__ = _set_compressed  # type: ignore[attr-defined]
    classes: dict[str, dict[str, Any]] = {
        "_coding.corrections": {"Corrections": _Record, "WholeNumbers": _Record},
        "_coding.payload": {"Decoded": _Record},
        "_fills": {"Fill": _Tuple},
        "_formats.base": {"Factors": _Factors, "Stored": _Tuple},
        "_formats.factors": {"Factors": _Factors, "WatchedFactors": _Record},
        "_formats.ring": {"TubalTRTensor": _Ring},
        "_formats.train": {"TTTensor": _Train, "SlicewiseTTTensor": _Train},
    }
    return classes.get(module, {})
