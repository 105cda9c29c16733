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
    """The cores are leaves, and so is a learned basis, which differs from train to train.

    The basis is a constant that takes no gradient. The exception is one that is being learned
    within the running trace: gradients must flow through it to the data.
    """
    is_list = isinstance(node, Factors)
    transform, cores, ids = Stored(node.tube_transform, list(node)) if is_list else node._held()  # noqa: SLF001
    if not isinstance(transform, Learned):
        return (cores, None), (ids, transform)
    leaf, is_constant = vars(transform).get("as_leaf", (transform.rows, False))
    is_constant |= _is_matrix(leaf) and not _is_traced(leaf)
    return (cores, leaf), (ids, (transform.length, transform.is_complex, is_constant))


def _unflatten(kind: type, static: Any, children: Any) -> Any:
    (ids, transform), (cores, leaf) = static, children
    if not isinstance(transform, Transform):
        length, is_complex, is_constant = transform
        rows = (
            sys.modules["jax"].lax.stop_gradient(leaf) if is_constant and _is_traced(leaf) else leaf
        )
        transform = Learned(length, is_complex, _orthonormal(rows) if _is_matrix(rows) else rows)
        # A tree of gradients must get its leaf back as it was.
        vars(transform)["as_leaf"] = leaf, is_constant
    stored = Stored(transform, cores, ids)
    return Factors(cores, transform) if kind is Factors else chain_of(kind, stored)


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, sys.modules["jax"].core.Tracer)


def _is_matrix(leaf: Any) -> bool:
    """JAX also fills trees with placeholders, such as axis numbers and shapes."""
    is_array = isinstance(leaf, (np.ndarray, sys.modules["jax"].Array))
    return is_array and leaf.ndim >= 2 and leaf.dtype.kind in "fc"


def _orthonormal(rows: Any) -> Any:
    """Weight decay shrinks every leaf, and all else relies on an orthonormal basis."""
    # Under `jit`, JAX would trace even a known basis, and the result would outlive the trace.
    library = sys.modules["jax"].numpy if _is_traced(rows) else np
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
