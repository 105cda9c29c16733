"""Pickles that name no private module or class, so that those are free to change.

Every object is pickled as a call of `unpickle`, with its public name and a dict of plain values.
Users keep those dicts in their files: keys may be added, but none may change its meaning.
A class with private state has the methods ``_plain_state`` and ``_from_plain_state``.
(Giving the classes a public ``__module__`` would hide their source from `inspect` and doctest.)
"""

from __future__ import annotations

import copyreg
import dataclasses
import pkgutil
from collections.abc import Iterable
from typing import Any

from .._common.errors import PACKAGE
from .._tensors import Stored, TTTensor, TubalCores, TubalTRTensor, chain_of, stored_of
from .._tensors.factors import Factors
from .._tensors.train import SlicewiseTTTensor
from .._transforms import Cosine, Fourier, Learned, Scaled, Transform, Unitary

State = dict[str, Any]

_TRANSFORMS: dict[str, Any] = {
    kind.name: kind for kind in (Fourier, Cosine, Unitary, Scaled, Learned)
}
# What a pickle may ask for. These two load on first use, and `register` adds the others.
_NAMES = {"CompressedArray", "io.ZarrCodec"}


def unpickle(name: str, state: State) -> Any:
    """Rebuild an object for `pickle`. There is no need to call it yourself.

    It is the only name of this package that a pickle holds. So it is the one to allow, as in
    ``torch.serialization.add_safe_globals([ttt.unpickle])``.
    """
    if name == "TTTensor.transform":
        return _TRANSFORMS[state["name"]](*state["arguments"])
    if name == "TTTensor.factors":
        return Factors(state["cores"], state["transform"])
    kind = _public(name)
    if issubclass(kind, TubalCores):
        stored = Stored(state["transform"], state["cores"], state["ids"])
        found = chain_of(kind if stored.ids is None else SlicewiseTTTensor, stored)
    elif hasattr(kind, "_from_plain_state"):
        found = kind._from_plain_state(state)  # noqa: SLF001
    else:
        found = object.__new__(kind)
    vars(found).update(state["attributes"])
    return found


unpickle.__module__ = PACKAGE


def _public(name: str) -> Any:
    if name not in _NAMES:
        raise ValueError(f"This pickle holds a {name}, which needs a newer tensorly_ttt.")
    return pkgutil.resolve_name(f"{PACKAGE}:{name}")


def plain_transform(transform: Any) -> State:
    names = ("length", "is_complex", "rows")
    arguments = [vars(transform)[name] for name in names if name in vars(transform)]
    return {"name": transform.name, "arguments": arguments}


def public_state(value: Any) -> State:
    return {"attributes": {key: each for key, each in vars(value).items() if key[0] != "_"}}


def _state_of(value: Any) -> State:
    if isinstance(value, Transform):
        return plain_transform(value)
    if isinstance(value, Factors):
        return {"cores": list(value), "transform": value.tube_transform}
    if isinstance(value, TubalCores):
        transform, cores, ids = stored_of(value)
        return public_state(value) | {"transform": transform, "cores": cores, "ids": ids}
    if hasattr(value, "_plain_state"):
        return dict(value._plain_state())  # noqa: SLF001
    return {"attributes": dict(value.__getstate__())}


def register(name: str, kinds: Iterable[type]) -> None:
    """Pickle the instances of `kinds` under the public `name`."""
    _NAMES.add(name)
    for kind in kinds:
        copyreg.pickle(kind, lambda value: (unpickle, (name, _state_of(value))))


def register_all(public: dict[str, Any]) -> None:
    """Register the trains and rings, what they hold, and the dataclasses among `public`."""
    register("TTTensor", [TTTensor, SlicewiseTTTensor])
    register("TubalTRTensor", [TubalTRTensor])
    register("TTTensor.factors", [Factors])
    register("TTTensor.transform", _TRANSFORMS.values())
    for name, value in public.items():
        if isinstance(value, type) and dataclasses.is_dataclass(value):
            register(name, [value])
