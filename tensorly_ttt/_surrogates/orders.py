"""Orders of the parameters in which a train has low ranks.

Each pair of parameters that do not simply multiply raises the ranks of all bonds between them. So
such pairs should be close. A first fit, in any order, tells which they are.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from .series import Points, Series

_PROBES = 4096  # evaluations of each slice, shared among the pairs
_FEWEST_PROBES = 16  # for a pair, however many pairs there are
# The couplings are multiplied by random factors with this deviation of their logarithm. Fits in
# different orders err differently, which is what their mean gains from.
_JITTER = 0.5


def couplings(fits: Sequence[Series], points: Points, generator: np.random.Generator) -> np.ndarray:
    """For each pair of cores, how far the slices are from a product in those two parameters.

    For a product, ``f(a, b) f(a', b') = f(a', b) f(a, b')``. The primed values are another run's.
    """
    n_cores, n_runs = points.coordinates.shape
    pairs = np.array(list(itertools.combinations_with_replacement(range(n_cores), 2)))
    runs = np.arange(min(max(_PROBES // len(pairs), _FEWEST_PROBES), n_runs))
    is_changed = (pairs[:, :, None] == np.arange(n_cores)).any(axis=1)
    # Partners are drawn at random. In a Sobol sequence, any regular pairing moves some parameters
    # far less than others.
    partners = generator.integers(n_runs, size=len(runs))
    sources = np.where(is_changed.T[..., None], partners, runs).reshape(n_cores, -1)
    mixed = Points(
        np.take_along_axis(points.coordinates, sources, 1),
        np.take_along_axis(points.polynomials, sources[:, None], 2),
    )
    total = np.zeros((n_cores, n_cores))
    for series in fits:
        plain, changed = series.at(points)[runs], np.zeros((*total.shape, len(runs)), complex)
        changed[*pairs.T] = series.at(mixed).reshape(len(pairs), -1)
        single = np.einsum("iir->ir", changed)
        defects = np.abs(plain * changed - single[:, None] * single) ** 2
        total += np.triu(defects.mean(axis=2), 1) / (np.mean(np.abs(plain) ** 2) or 1)
    return np.sqrt(total + total.T)


def good_order(coupling: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """From a random order, move single parameters while that shortens the coupled distances."""
    count = len(coupling)
    weights = coupling * np.exp(_JITTER * generator.standard_normal(coupling.shape))
    distances = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))

    def cost(order: list[int]) -> float:
        return float(np.sum(weights[np.ix_(order, order)] * distances))

    order, before = generator.permutation(count).tolist(), None
    while order != before:
        before = order
        for parameter in before:
            rest = [each for each in order if each != parameter]
            moves = ([*rest[:n], parameter, *rest[n:]] for n in range(count))
            order = min([order, *moves], key=cost)
    return np.array(order if order[0] < order[-1] else order[::-1])
