"""Fit the weights of a scan's features to the magnitudes that they are to predict."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .contexts import OCTAVE, UNIT_WEIGHT
from .entropy import LOWEST

_SAMPLE = 6000  # About this many zeros, and as many nonzeros, are plenty to fit eight weights.
_NEWTON_STEPS = 8  # The fit usually ends sooner, when no weight moves by a whole unit.
# This ridge penalty draws the weights to the usual ones. It saves 1 to 2% of a file under 1 kB.
_REGULARISATION = 8.0
# One magnitude far above its mean, such as the very first, must not steer the fit. So it counts as
# at most this many means too large, which saves 1 to 3% of the bytes.
_LARGEST_EXCESS = 8


def fit_weights(features: np.ndarray, tokens: np.ndarray, usual: Sequence[int]) -> list[int]:
    """Maximum likelihood, for geometric magnitudes whose log-mean is linear in the features."""
    chosen, shares = _sample(tokens)
    x = features[:, chosen] * (math.log(2) / OCTAVE)
    magnitudes, start = LOWEST[tokens[chosen]], np.array(usual) / UNIT_WEIGHT
    weights = start.copy()
    for _ in range(_NEWTON_STEPS):
        means = np.exp(np.clip(weights @ x, -20, 35))  # No magnitude lies beyond these.
        excess = np.minimum((magnitudes - means) / (1 + means), _LARGEST_EXCESS)
        slope = x @ (shares * excess) - _REGULARISATION * (weights - start)
        curvature = (x * (shares * means / (1 + means))) @ x.T + _REGULARISATION * np.eye(len(x))
        move = np.linalg.solve(curvature, slope)
        largest = np.abs(move).max()
        weights += move / max(1.0, 2 * largest)  # Newton's method overshoots from afar.
        if largest * UNIT_WEIGHT < 1:
            break
    return [int(weight) for weight in np.clip(np.rint(weights * UNIT_WEIGHT), -255, 255)]


def _sample(tokens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Entries, and how many each stands for. Rare nonzeros all get in, as they tell the most."""
    others = np.flatnonzero(tokens != 0)
    some = others[:: len(others) // _SAMPLE | 1]
    spread = np.arange(min(len(tokens), _SAMPLE))
    if len(tokens) > _SAMPLE:
        spread = np.random.default_rng(0).integers(len(tokens), size=_SAMPLE)
    zeros = spread[tokens[spread] == 0]
    shares = [len(others) / max(len(some), 1), (len(tokens) - len(others)) / max(len(zeros), 1)]
    return np.concatenate([some, zeros]), np.repeat(shares, [len(some), len(zeros)])
