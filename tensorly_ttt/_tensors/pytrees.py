"""Make the formats JAX pytrees, as soon as JAX is imported and without importing it."""

from __future__ import annotations

import functools
import importlib.util
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .._transforms import Learned, Transform
from .base import Stored, chain_of, stored_of
from .factors import Factors
from .ring import TubalTRTensor
from .train import SlicewiseTTTensor, TTTensor


def _split(transform: Transform) -> tuple[Any, Any]:
    """A learned basis is data, and so a leaf. Any other transform is static."""
    if isinstance(transform, Learned):
        return transform.rows, (transform.length, transform.is_complex)
    return None, transform


def _joined(rows: Any, static: Any) -> Transform:
    return static if isinstance(static, Transform) else Learned(static[0], static[1], rows)


def _flatten(node: Any) -> tuple[Any, Any]:
    stored = (
        Stored(node.tube_transform, list(node)) if isinstance(node, Factors) else stored_of(node)
    )
    rows, static = _split(stored.transform)
    return (stored.cores, rows), (stored.ids, static)


def _unflatten(kind: type, static: Any, children: Any) -> Any:
    (ids, transform), (cores, rows) = static, children
    stored = Stored(_joined(rows, transform), cores, ids)
    return Factors(cores, stored.transform) if kind is Factors else chain_of(kind, stored)


def _register(jax: ModuleType) -> None:
    for kind in (Factors, TTTensor, TubalTRTensor, SlicewiseTTTensor):
        with suppress(ValueError):  # it is registered already if this module was reloaded
            jax.tree_util.register_pytree_node(kind, _flatten, functools.partial(_unflatten, kind))


class _AfterJaxImport:
    """An import hook that lets JAX load as usual, registers the formats, and removes itself."""

    _searching = False

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "jax" or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is None or spec.loader is None:
            return spec
        load = spec.loader.exec_module

        def load_and_register(module: ModuleType) -> None:
            load(module)
            if module.__name__ == "jax" and self in sys.meta_path:
                sys.meta_path.remove(self)
                _register(module)

        spec.loader.exec_module = load_and_register  # type: ignore[method-assign]
        return spec


@functools.cache
def register_with_jax() -> None:
    if sys.modules.get("jax") is None:
        sys.meta_path.insert(0, _AfterJaxImport())
    else:
        _register(sys.modules["jax"])
