"""The command line: a thin layer over the public functions."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .arguments import PROGRAM, parser

_INTERRUPTED = 130  # the status by which shells report Ctrl-C


def _print_line(kind: str, message: Any) -> None:
    if isinstance(message, OSError) and message.filename is None:
        message = message.strerror or message  # without the "[Errno 28]" before it
    print(f"{PROGRAM}: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)  # warnings are part of the output
            warnings.showwarning = lambda message, *_, **__: _print_line("warning", message)
            try:
                options = parser().parse_args(arguments)
                options.run(options)
            finally:
                sys.stdout.flush()
    except BrokenPipeError:
        # The reader has what it wanted, as with `| head`. Python would flush once more at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        _print_line("error", error)
        return 1
    except KeyboardInterrupt:
        _print_line("error", "interrupted")
        return _INTERRUPTED
    return 0
