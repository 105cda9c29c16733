"""Progress bars."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from tqdm.auto import tqdm

Tick: TypeAlias = Callable[[str], None]  # A long job calls it now and then, with its stage.

QUIET_SECONDS = 3  # a shorter call ends before anybody wonders whether it hangs


def patient_bar(description: str, *, shown: bool = True) -> Any:
    """A bar that appears only in a terminal, once the work has taken a while, and then leaves."""
    return tqdm(
        desc=description,
        disable=None if shown else True,
        delay=QUIET_SECONDS,
        leave=False,
        bar_format="{desc}: step {n}, {elapsed}{postfix}",
    )


def announce(bar: Any, stage: str) -> None:
    bar.set_postfix_str(stage, refresh=False)
    bar.update()
