"""The command line: a thin layer over the public functions."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .arguments import PROGRAM, parser


def _print_line(kind: str, message: Any) -> None:
    text = getattr(message, "strerror", None) if getattr(message, "filename", "") is None else None
    print(f"{PROGRAM}: {kind}: {' '.join(str(text or message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)  # ours are part of the output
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
        return 130
    return 0
