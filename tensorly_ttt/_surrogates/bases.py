"""For each parameter, the polynomials that are orthonormal under its distribution.

They are Legendre's for a range, and Hermite's for a normal distribution. The mean of a series is
then its first coefficient, and its variance is the sum of the squares of the others.
"""

from __future__ import annotations

import functools

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .parameters import WEIGHTS, Parameter, moments

N_TERMS = 40  # enough for a wave of eight cycles across a range


class Bases:
    """They are polynomials of *coordinates*, which have mean 0 and standard deviation 1."""

    def __init__(self, parameters: list[Parameter]) -> None:
        self._is_logarithmic = np.array([each.is_logarithmic for each in parameters])
        nodes = np.array(
            [np.log(p.quantiles) if p.is_logarithmic else p.quantiles for p in parameters]
        )
        self._centres, deviations = moments(nodes)
        is_fixed = np.ptp(nodes, axis=1) == 0
        self._scales = np.where(is_fixed, 1.0, deviations)
        nodes = (nodes - self._centres[:, None]) / self._scales[:, None]
        nodes[is_fixed] = np.linspace(-1, 1, nodes.shape[1])  # Only their constant is ever used.
        self._shifts, self._norms = _recurrence(nodes)

    def coordinates(self, points: Tensor) -> Tensor:
        """From ``(runs, parameters)`` to ``(parameters, runs)``."""
        if self._is_logarithmic.any():
            mask = _backend.host_mask(self._is_logarithmic, points)
            points = tl.where(mask, tl.log(tl.where(mask, points, 0 * points + 1)), points)
        centres, scales = (_backend.constant(x, points) for x in (self._centres, self._scales))
        return tl.transpose((points - centres) / scales)

    def values(self, coordinates: Tensor, n_terms: int) -> Tensor:
        """The first polynomials at these coordinates: ``(parameters, n_terms, runs)``."""
        shifts, norms = (_backend.constant(x, coordinates) for x in (self._shifts, self._norms))
        terms = [0 * coordinates, 0 * coordinates + 1]
        for n in range(n_terms - 1):
            following = (coordinates - shifts[n]) * terms[-1] - norms[n] * terms[-2]
            terms.append(following / norms[n + 1])
        return tl.stack(terms[1:], axis=1)

    @functools.cached_property
    def gauss_rule(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes ``(parameters, nodes)``, the `values` there, and the matrices that undo those.

        By Golub and Welsch, the nodes are the eigenvalues of the matrix of the recurrence.
        """
        terms = np.arange(N_TERMS)
        jacobi = np.zeros((len(self._scales), N_TERMS, N_TERMS))
        jacobi[:, terms, terms] = self._shifts[:, :, 0].T
        jacobi[:, terms[1:], terms[:-1]] = self._norms[1:, :, 0].T
        nodes = np.linalg.eigvalsh(jacobi)
        values = self.values(nodes, N_TERMS)
        return nodes, values, values / np.sum(values**2, axis=1, keepdims=True)


def _recurrence(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By Stieltjes's method, each ``(terms, parameters, 1)``, for this relation:

    ``norms[n + 1] * p[n + 1] = (x - shifts[n]) * p[n] - norms[n] * p[n - 1]``
    """
    shifts, norms = [], [np.ones((len(nodes), 1))]
    before, now = np.zeros_like(nodes), np.ones_like(nodes)
    for _ in range(N_TERMS):
        shifts.append((nodes * now**2) @ WEIGHTS[:, None])
        following = (nodes - shifts[-1]) * now - norms[-1] * before
        norms.append(np.sqrt(following**2 @ WEIGHTS[:, None]))
        before, now = now, following / norms[-1]
    return np.array(shifts), np.array(norms[:-1])
