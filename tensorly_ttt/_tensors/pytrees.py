"""Make trains and rings JAX pytrees, as soon as JAX is imported and without importing it."""

from __future__ import annotations

import functools
import importlib.util
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np

from .._transforms import Learned, Transform
from .base import Stored, chain_of
from .factors import Factors
from .ring import TubalTRTensor
from .train import SlicewiseTTTensor, TTTensor


def _flatten(node: Any) -> tuple[Any, Any]:
    """The cores are leaves. The transform is static, so that no optimiser can change it.

    Only a learned basis that is traced has to travel as one more leaf. It then stays one, since
    ``jit`` crashes if a tree that it has rebuilt flattens into another number of leaves.
    """
    is_list = isinstance(node, Factors)
    transform, cores, ids = Stored(node.tube_transform, list(node)) if is_list else node._held()  # noqa: SLF001
    if isinstance(transform, Learned):
        leaf = vars(transform).get("leaf", transform.rows)
        if "leaf" in vars(transform) or isinstance(leaf, sys.modules["jax"].core.Tracer):
            return (cores, leaf), (ids, (transform.length, transform.is_complex))
    return (cores, None), (ids, transform)


def _unflatten(kind: type, static: Any, children: Any) -> Any:
    (ids, transform), (cores, leaf) = static, children
    if not isinstance(transform, Transform):
        transform = Learned(transform[0], transform[1], _orthonormal(leaf))
        vars(transform)["leaf"] = leaf  # a tree of gradients must get its leaf back as it was
    stored = Stored(transform, cores, ids)
    return Factors(cores, transform) if kind is Factors else chain_of(kind, stored)


def _orthonormal(rows: Any) -> Any:
    """A basis that is a leaf may have taken a gradient step. All else relies on orthonormality."""
    jax = sys.modules["jax"]
    is_array = isinstance(rows, (np.ndarray, jax.Array))
    if not is_array or rows.ndim < 2 or rows.dtype.kind not in "fc":
        return rows  # JAX also fills trees with placeholders, such as axis numbers and shapes
    # Under `jit`, JAX would trace even a known basis, and the result would outlive the trace.
    library = jax.numpy if isinstance(rows, jax.core.Tracer) else np
    columns, triangle = library.linalg.qr(library.asarray(rows).swapaxes(-1, -2))
    signs = library.sign(library.diagonal(triangle, axis1=-2, axis2=-1).real)
    return columns.swapaxes(-1, -2) * signs[..., None]


def _register(jax: ModuleType) -> None:
    for kind in (Factors, TTTensor, TubalTRTensor, SlicewiseTTTensor):
        with suppress(ValueError):  # it is registered already if this module was reloaded
            jax.tree_util.register_pytree_node(kind, _flatten, functools.partial(_unflatten, kind))


class _AfterJaxImport:
    """An import hook that lets JAX load as usual, registers our classes, and removes itself."""

    _searching = False  # our own search for JAX comes through this hook again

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
