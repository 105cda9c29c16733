"""Loads the pickles of ba2bd21 and 3f9cf9c, which name private modules and classes.

Each such name is put back where a pickle looks for it, mostly as a stand-in that only keeps its
state. The stand-ins are then read into the plain state that `unpickle` takes. So this module
describes those two releases, and need not follow today's private classes.
"""

from __future__ import annotations

import importlib
import sys
import zlib
from abc import ABC
from types import ModuleType
from typing import Any

import numpy as np

from . import _backend
from ._codec.wire import Writer
from ._pickles import State, plain_transform, unpickle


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


def _old_names(ttt: Any) -> dict[str, dict[str, type]]:
    """By module. ``io._zarr.ZarrCodec`` is one more, which is only imported on use."""

    def public(*names: str) -> dict[str, type]:
        return {name: getattr(ttt, name) for name in names}

    transforms = {"Fourier": "fft", "Cosine": "dct", "Unitary": "matrix", "Learned": "pca"}
    return {
        "_coding": {},
        "_coding.corrections": {"Corrections": _Record, "WholeNumbers": _Record},
        "_coding.payload": {"Decoded": _Record},
        "_completion.complete": public("Completion"),
        "_completion.stages": public("Completion"),
        "_compression.compare": public("Comparison", "ComparisonRow"),
        "_compression.compressed": public("CompressedArray") | {"_Payload": _Tuple},
        "_dataset": {"Dataset": ttt.io.Dataset},
        "_decomposition.estimators": public("TATCU", "TubalTensorRing", "TubalTensorTrain"),
        "_fills": {"Fill": _Tuple},
        "_folding": public("Folding"),
        "_formats": {},
        "_formats.base": {"Factors": _Factors, "Stored": _Tuple},
        "_formats.factors": {"Factors": _Factors, "WatchedFactors": _Record},
        "_formats.ring": {"TubalTRTensor": _Ring},
        "_formats.train": {"TTTensor": _Train, "SlicewiseTTTensor": _Train},
        "_slices.trains": {"Block": _Tuple},
        "_transforms": {
            kind: type(kind, (_Record,), {"name": name}) for kind, name in transforms.items()
        },
    }


def register() -> None:
    """A name that is still in use stays. If its class gets other fields, rename the class."""
    ttt = sys.modules[__package__]
    ttt.CompressedArray.__setstate__ = _set_compressed
    for name, classes in _old_names(ttt).items():
        path = f"{__package__}.{name}"
        try:
            module = importlib.import_module(path)
        except ModuleNotFoundError:
            module = sys.modules[path] = ModuleType(path)
        vars(module).update(classes | vars(module))
