"""Full precision for matrix products, whatever a user's training loop has set.

TF32 and bfloat16 products keep three digits or fewer, which would break a bound in silence.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import tensorly as tl

from .active import is_torch, library

_AUTOCASTING = ("cpu", "cuda", "mps", "xpu")


def _exact_products(torch: Any) -> ExitStack:
    """Turn off reduced precision under both of PyTorch's interfaces, until the result closes."""
    undo = ExitStack()
    libraries = (torch.backends.cuda, torch.backends.mkldnn)
    settings = [each.matmul for each in libraries if hasattr(torch.backends, "fp32_precision")]
    before = [each.fp32_precision for each in settings]
    for setting, value in zip(settings, before, strict=True):
        if value not in ("none", "ieee"):
            is_inherited = value == torch.backends.fp32_precision
            undo.callback(setattr, setting, "fp32_precision", "none" if is_inherited else value)
    with suppress(RuntimeError):  # the older interface refuses once the newer has been used
        if (level := torch.get_float32_matmul_precision()) != "highest":
            for setting, value in zip(settings, before, strict=True):
                undo.callback(setattr, setting, "fp32_precision", value)
            undo.callback(torch.set_float32_matmul_precision, level)
            torch.set_float32_matmul_precision("highest")
    for setting in settings:
        if setting.fp32_precision not in ("none", "ieee"):
            setting.fp32_precision = "ieee"
    return undo


class _SharedByThreads:
    """The setting is process-wide, so the first call changes it and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._calls, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._calls == 0:
                self._undo = _exact_products(sys.modules["torch"])
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            if self._calls == 0:
                self._undo.close()


_torch_products = _SharedByThreads()


@contextmanager
def full_precision() -> Iterator[None]:
    with ExitStack() as stack:
        if tl.get_backend() == "jax":
            stack.enter_context(sys.modules["jax"].default_matmul_precision("highest"))
        elif is_torch():
            stack.enter_context(_torch_products)
            for kind in _AUTOCASTING:
                with suppress(RuntimeError, TypeError):  # an older PyTorch does not know each kind
                    if library().is_autocast_enabled(kind):
                        stack.enter_context(library().autocast(kind, enabled=False))
        yield
