"""Registration with TensorLy. It has no plugin hook, so this uses its private API."""

from __future__ import annotations

import tensorly as tl
import tensorly.decomposition
from tensorly.tenalg.base_tenalg import TenalgBackend

from .. import _decomposition, _tenalg


def register_with_tensorly() -> None:
    """Add our names to ``tl.tenalg`` and ``tl.decomposition``, replacing nothing."""
    manager = type(tl.tenalg)
    for name in _tenalg.__all__:
        if not hasattr(tl.tenalg, name):
            function = getattr(_tenalg, name)
            TenalgBackend.register_method(name, function)
            manager._functions.append(name)
            setattr(manager, name, staticmethod(manager.dispatch_backend_method(name, function)))
    for name in _decomposition.__all__:
        if not hasattr(tensorly.decomposition, name):
            setattr(tensorly.decomposition, name, getattr(_decomposition, name))
