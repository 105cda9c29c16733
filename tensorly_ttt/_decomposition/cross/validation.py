"""Random tubes, on which the error of a cross approximation is estimated."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._numerics import scaling
from ..._slices.trains import Cores
from ..._transforms import fit_transform
from ..._types import AnyTransform
from .runs import Runs, in_groups

BATCH = 200  # tubes; on smooth functions they give the error to about 10%
_SHARE, _SMALLEST = 0.25, 16  # of a tight budget, the sample takes this share, but no fewer tubes
_FEWEST_TELLING = 8  # if fewer tubes than this hold the energy, the sample says little
_MOST_BATCHES = 10  # drawn in search of that many


class Estimate(NamedTuple):
    """A relative error, and the same with two standard errors of the sample added."""

    likely: float
    cautious: float


class Validation:
    """The sample, its `slices` ``(k, tubes)``, and the transform, which "pca" learns from it."""

    def __init__(self, runs: Runs, transform: AnyTransform, generator: np.random.Generator) -> None:
        modes = runs.shape[:-1]
        first_sweep = sum(modes) - len(modes) + 1  # at the least: the fibres through one point
        if runs.limit < (fewest := min(first_sweep + _SMALLEST, math.prod(modes))):
            raise ValueError(
                f"max_evaluations={runs.limit} is too few for shape {runs.shape}: to build and "
                f"check even a train of rank 1 takes {fewest} runs. Allow several times as many."
            )
        spare_runs = max(_SHARE * (runs.left_over - first_sweep), _SMALLEST)
        self._runs, self._generator = runs, generator
        self.indices = np.zeros((0, len(runs.shape) - 1), np.int64)
        self.draw(int(min(BATCH, spare_runs)))
        while self.is_thin and len(self.indices) + BATCH <= min(_MOST_BATCHES * BATCH, spare_runs):
            self.draw(BATCH)
        self.transform, _ = fit_transform(transform, scaling.normalise(self._tubes)[0])
        ids = [index for group in self.transform.groups for index in group]
        self.weights = np.array([self.transform.energy_weight(index) for index in ids])

    def draw(self, count: int) -> None:
        """Add `count` tubes if the budget allows. A grid that is no larger is taken whole."""
        modes = self._runs.shape[:-1]
        if math.prod(modes) <= len(self.indices) + count:
            indices = np.array(list(np.ndindex(*modes)), np.int64)
        else:
            fresh = self._generator.integers(modes, size=(count, len(modes)))
            indices = np.concatenate([self.indices, fresh])
        if self._runs.can_afford(indices):
            self.indices, self._tubes = indices, self._runs(indices)

    @property
    def is_whole(self) -> bool:
        return len(self.indices) == math.prod(self._runs.shape[:-1])

    @property
    def is_thin(self) -> bool:
        """Whether a few tubes hold nearly all the energy, so that their like may be missed."""
        energies = _backend.to_host(tl.sum(tl.abs(scaling.normalise(self._tubes)[0]) ** 2, axis=1))
        shares = energies / (energies.sum() or 1)
        return not self.is_whole and not 0 < np.sum(shares**2) * _FEWEST_TELLING <= 1

    def slices_of(self, tubes: Tensor) -> Tensor:
        """All groups in one stack. Real slices stay real, although their dtype may be complex."""
        return tl.concatenate(
            _backend.promote(*self.transform.forward(self.transform.typed(tubes)))
        )

    @property
    def slices(self) -> Tensor:
        return self.slices_of(self._tubes)

    def misfits(self, predicted: Tensor) -> np.ndarray:
        """Each tube's part of the squared relative error."""
        slices = self.slices
        unit, weights = float(tl.max(tl.abs(slices))), _backend.constant(self.weights, slices)
        if unit == 0:
            return _backend.to_host(tl.any(predicted != 0, axis=0)) / len(self.indices)
        with np.errstate(over="ignore"):
            squares = weights @ tl.abs((predicted - slices) / unit) ** 2
        misfits = _backend.to_host(squares / tl.sum(weights @ tl.abs(slices / unit) ** 2))
        return np.minimum(misfits, np.finfo(np.float32).max, dtype=float)

    def estimate(self, predicted: Tensor) -> Estimate:
        misfits = self.misfits(predicted)
        doubt = 0 if self.is_whole else 2 * misfits.std() * math.sqrt(len(misfits))
        return Estimate(math.sqrt(misfits.sum()), math.sqrt(misfits.sum() + doubt))


def advance(heads: Tensor, core: Tensor, indices: np.ndarray) -> Tensor:
    """Multiply each row of ``(k, tubes, r)`` by the core's matrix at that tube's index."""
    return in_groups(
        indices,
        lambda index, tubes: (
            _backend.contiguous(heads[:, _backend.indices(tubes, heads)])
            @ _backend.contiguous(core[:, :, index])
        ),
        axis=1,
    )


def partial_products(cores: Cores, points: np.ndarray) -> list[Tensor]:
    """Of no core, of the first, of the first two and so on, at these rows of indices."""
    products = [_backend.zeros((cores[0].shape[0], len(points), 1), cores[0]) + 1]
    for core, indices in zip(cores, points.T, strict=True):
        products.append(advance(products[-1], core, indices))
    return products
