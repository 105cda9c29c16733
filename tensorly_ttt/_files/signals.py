"""Keep signals from leaving a write half done. Python lets only its main thread handle them."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any


def _signals(names: str) -> list[int]:
    """Those of the signals that this system has."""
    return [getattr(signal, name) for name in names.split() if hasattr(signal, name)]


_ENDING = _signals("SIGTERM SIGHUP SIGINT SIGBREAK")  # They ask a process to end.
_DEFERRED = _ENDING + _signals("SIGQUIT SIGALRM SIGUSR1 SIGUSR2")


@contextmanager
def deferring_signals() -> Iterator[None]:
    """Signals take effect after the block. Masking would not do: any thread can receive them."""
    # The stack raises every signal that was caught, even if the handler of one of them raises.
    with (
        ExitStack() as caught,
        _handling(_DEFERRED, lambda number, _: caught.callback(signal.raise_signal, number)),
    ):
        yield


@contextmanager
def before_ending(clean_up: Callable[[], None]) -> Iterator[None]:
    """Call `clean_up` if a signal is about to end the process without unwinding it."""

    def end(number: int, _: Any) -> None:
        clean_up()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    with _handling([each for each in _ENDING if signal.getsignal(each) == signal.SIG_DFL], end):
        yield


@contextmanager
def _handling(numbers: Sequence[int], handler: Callable[[int, Any], Any]) -> Iterator[None]:
    with ExitStack() as handlers:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) is not None:  # A handler from C could not be put back.
                handlers.callback(signal.signal, number, signal.signal(number, handler))
        yield
