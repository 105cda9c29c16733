"""The arrays that `compare` takes when it is given no file."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from tensorly.datasets import load_indian_pines


class Example(NamedTuple):
    title: str  # It says whether the array is measured or synthetic.
    make: Callable[[], np.ndarray]
    remark: str  # It points to the other example, since neither tells the whole story.


def _pines() -> np.ndarray:
    return np.asarray(load_indian_pines().tensor, np.uint16)


def _waves(side: int = 10, length: int = 64, noise: float = 0.01) -> np.ndarray:
    """Two bursts at a cube of sensors. Their delays add up over its axes, and wrap around."""
    rng, time = np.random.default_rng(0), np.arange(length)
    records = np.zeros((side, side, side, length))
    for burst in rng.standard_normal((2, length)) * np.exp(-time / 6):
        a, b, c = np.ix_(*rng.integers(length, size=(3, side)))
        records += burst[(time - (a + b + c)[..., None]) % length]
    return records + noise * records.std() * rng.standard_normal(records.shape)


DEFAULT = "pines"
EXAMPLES = {
    "pines": Example(
        "Indian Pines (measured)",
        _pines,
        "This is a measured hyperspectral cube. For delayed signals, try --example waves.",
    ),
    "waves": Example(
        "Delayed waves (synthetic)",
        _waves,
        "These waves are synthetic, and the TTT's best case: their delays add up over the axes, as "
        "a plane wave's do.\nOnly then does a delay cost no rank: near a point source, a plain TT "
        "can be smaller.\nFor measured data, try --example pines.",
    ),
}
