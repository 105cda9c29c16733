"""Full precision for PyTorch's matrix products, whatever a user's training loop has set.

TF32 and bfloat16 products keep three digits or fewer, which would break a bound in silence.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

_AUTOCASTING = ("cpu", "cuda", "mps", "xpu")  # the kinds of device that have an autocast
_lock = threading.Lock()
_running: list[ExitStack] = []  # for each call in progress, the one way to restore the settings


def _exact_products(torch: Any) -> ExitStack:
    """Turn off reduced precision until the result is closed.

    PyTorch has two interfaces for it: one level for all products, and since 2.9 a setting for each
    library. Setting the level overwrites the settings, so they are restored after it.
    """
    undo = ExitStack()
    libraries = (torch.backends.cuda, torch.backends.mkldnn)
    settings = [each.matmul for each in libraries if hasattr(torch.backends, "fp32_precision")]
    reduced = [each for each in settings if each.fp32_precision not in ("none", "ieee")]
    level = "highest"
    with suppress(RuntimeError):  # the older interface refuses once the newer has been used
        level = torch.get_float32_matmul_precision()
    for setting in reduced if level == "highest" else settings:
        # A setting of "none" reads as the general value that it inherits.
        is_inherited = setting.fp32_precision == torch.backends.fp32_precision
        own = "none" if is_inherited else setting.fp32_precision
        undo.callback(setattr, setting, "fp32_precision", own)
        setting.fp32_precision = "ieee"
    if level != "highest":
        undo.callback(torch.set_float32_matmul_precision, level)
        torch.set_float32_matmul_precision("highest")
    return undo


def full_precision(torch: Any) -> AbstractContextManager[None]:
    """A context for one call. Most programs never reduce the precision, and so need none."""
    with _lock:
        # While another call runs, the settings that we read may be that call's, and end with it.
        is_exact = not _running and _has_defaults(torch)
    return nullcontext() if is_exact else _overriding(torch)


def _has_defaults(torch: Any) -> bool:
    try:
        # Of the two interfaces, the older refuses to answer if the newer contradicts it.
        level = torch.get_float32_matmul_precision()
    except RuntimeError:
        return False
    return level == "highest" and not any(_is_autocasting(torch, kind) for kind in _AUTOCASTING)


def _is_autocasting(torch: Any, kind: str) -> bool:
    try:
        return torch.is_autocast_enabled(kind)
    except (RuntimeError, TypeError):  # an older PyTorch does not know each kind
        return False


@contextmanager
def _overriding(torch: Any) -> Iterator[None]:
    """The products' setting is process-wide: the first call changes it, the last restores it."""
    with ExitStack() as stack:
        with _lock:
            _running.append(_running[0] if _running else _exact_products(torch))
        stack.callback(_leave)
        for kind in _AUTOCASTING:
            if _is_autocasting(torch, kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def _leave() -> None:
    with _lock:
        undo = _running.pop()
        if not _running:
            undo.close()
