"""Fit a train of given ranks to the observed entries of a tensor, by least squares.

The trains of those ranks form a surface. Each step solves the linear least-squares problem on its
tangent plane by conjugate gradients, and rounds the sum back to the ranks (Steinlechner, 2016).
Unlike filling the gaps and projecting, it does not slow down as the gaps grow.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._numerics import linalg, scaling
from ..._slices import trains
from ..._slices.dense import to_dense
from ..._slices.sources import Stacks
from ..._slices.trains import Block, Cores
from ..._slices.truncation import FixedRanks
from ..._slices.tt_svd import tt_svd
from ..._tensors import Sliced

Tangent: TypeAlias = list[Cores]  # for each block, a change of each core

_MOST_INNER_STEPS = 20
_INNER_TOLERANCE = 0.1  # of the gradient's norm; the plane itself is only an approximation
_STEP_LENGTHS = (1.0, 0.4, 0.1)
# Left to itself, an early fit puts spikes in the gaps, where nothing contradicts them, and never
# recovers. So the gaps are at first pulled towards a guess, with a weight that fades.
_FADING = 0.7
_LASTING = 0.1  # times the unexplained variance: this much stays, so none for an exact fit


class Step(NamedTuple):
    sliced: Sliced
    dense: Tensor
    misfit: float  # the relative error on the observed entries
    has_converged: bool


class _Plane:
    """The tangent plane at one block, in coordinates that are orthonormal."""

    def __init__(self, cores: Cores) -> None:
        self._left = trains.orthogonalise(cores, len(cores) - 1)
        self._right = trains.orthogonalise(self._left, 0)
        tails = [trains.wide(trains.merge(self._right[n:])) for n in range(1, len(cores))]
        self._tails = list(map(linalg.adjoint, tails))

    def coordinates(self, slices: Tensor) -> Cores:
        """Of the nearest point of the plane to a stack of dense slices."""
        changes, rest = [], slices
        for core, tail in zip(self._left, self._tails, strict=False):
            basis = trains.tall(core)
            rest = tl.reshape(rest, (*basis.shape[:2], -1))
            change, transposed = tl.matmul(rest, tail), linalg.adjoint(basis)
            change = change - tl.matmul(basis, tl.matmul(transposed, change))
            changes.append(tl.reshape(change, (*core.shape[:3], -1)))
            rest = tl.matmul(transposed, rest)
        return [*changes, tl.reshape(rest, self._left[-1].shape)]

    def train(self, changes: Cores) -> Cores:
        """The sum over `n` of the trains ``left[:n], changes[n], right[n + 1:]``."""
        if len(changes) == 1:
            return changes
        cores = [tl.concatenate([changes[0], self._left[0]], axis=3)]
        for change, left, right in list(zip(changes, self._left, self._right, strict=True))[1:-1]:
            before = trains.pad(right, 3, 0, left.shape[3])
            cores.append(tl.concatenate([before, tl.concatenate([change, left], axis=3)], axis=1))
        return [*cores, tl.concatenate([self._right[-1], changes[-1]], axis=1)]

    def moved(self, changes: Cores, length: float) -> Cores:
        changes = [length * change for change in changes]
        total = trains.orthogonalise(self.train([*changes[:-1], changes[-1] + self._left[-1]]), 0)
        ranks = FixedRanks(trains.ranks(self._left)[1:-1])
        return tt_svd(Stacks.of([dict(enumerate(total))]), trains.modes(total), ranks)[0]


class _Linearised:
    """All blocks' planes, as one linear map to dense tensors."""

    def __init__(self, sliced: Sliced) -> None:
        # Twice, so that ranks which the neighbours cannot support are gone from both sides.
        self.planes = [_Plane(trains.orthogonalise(cores, 0)) for _, cores in sliced.blocks]
        self._ids, self._transform = [ids for ids, _ in sliced.blocks], sliced.transform

    def _dense(self, tangent: Tangent) -> Tensor:
        cores = [plane.train(each) for plane, each in zip(self.planes, tangent, strict=True)]
        return to_dense(list(map(Block, self._ids, cores)), self._transform)

    def _coordinates(self, tensor: Tensor) -> Tangent:
        groups = self._transform.groups
        stacks = dict(zip(groups, self._transform.forward(tensor), strict=True))
        for group in groups if tuple(self._ids) != groups else ():
            whole = stacks[group]
            stacks.update({(index,): whole[n : n + 1] for n, index in enumerate(group)})
        return [p.coordinates(stacks[ids]) for p, ids in zip(self.planes, self._ids, strict=True)]

    def _dot(self, first: Tangent, second: Tangent) -> float:
        return sum(
            self._transform.energy_weight(ids[0]) * sum(map(_backend.real_dot, ours, theirs))
            for ids, ours, theirs in zip(self._ids, first, second, strict=True)
        )

    def solve(self, weighted_residual: Tensor, weights: Tensor) -> Tangent:
        """The tangent that comes nearest to the residual, in the weighted sum of squares."""
        residual = direction = self._coordinates(weighted_residual)
        solution = _plus(residual, -1.0, residual)
        size = self._dot(residual, residual)
        enough = size * _INNER_TOLERANCE**2
        for _ in range(_MOST_INNER_STEPS):
            image = self._coordinates(weights * self._dense(direction))
            curvature = self._dot(direction, image)
            if curvature <= 0:
                break
            solution = _plus(solution, size / curvature, direction)
            residual = _plus(residual, -size / curvature, image)
            size, previous = self._dot(residual, residual), size
            if size <= enough:
                break
            direction = _plus(residual, size / previous, direction)
        return solution


def _plus(first: Tangent, factor: float, second: Tangent) -> Tangent:
    return [
        [a + factor * b for a, b in zip(ours, theirs, strict=True)]
        for ours, theirs in zip(first, second, strict=True)
    ]


def gauss_newton(
    start: Sliced, filled: Tensor, known: Tensor, tol: float, pull: float
) -> Iterator[Step]:
    """Yield ever better fits, until the misfit changes by less than the fraction `tol`.

    Where `known` is False, `filled` holds a guess, which at first has the weight `pull`.
    """
    observed = known * (tl.zeros_like(filled.real) + 1)
    energy, exact = _backend.sum_of_squares(filled * observed), 8 * _backend.eps(filled)

    seen = filled[known]
    variation = max(_backend.sum_of_squares(seen - tl.mean(seen)), exact * energy) or 1.0

    def misfit_of(dense: Tensor) -> float:
        return scaling.root_ratio(_backend.sum_of_squares((dense - filled) * observed), energy)

    sliced, dense = start, to_dense(start.blocks, start.transform)
    misfit = misfit_of(dense)
    while True:
        weights = observed + pull * (1 - observed)
        sliced, dense = _improved(sliced, dense, filled, weights)
        before, misfit = misfit, misfit_of(dense)
        unexplained = min(misfit**2 * energy / variation, 1.0)
        is_stuck_at_rounding = before / 2 < misfit < 1000 * exact
        has_settled = (
            abs(before - misfit) <= tol * misfit or misfit <= exact or is_stuck_at_rounding
        )
        has_converged = has_settled and pull <= max(tol**2, exact, 2 * _LASTING * unexplained)
        yield Step(sliced, dense, misfit, has_converged)
        if has_converged:
            return
        pull = max(min(pull * _FADING, unexplained), _LASTING * unexplained)


def _improved(
    sliced: Sliced, dense: Tensor, filled: Tensor, weights: Tensor
) -> tuple[Sliced, Tensor]:
    def cost(candidate: Tensor) -> float:
        return _backend.real_dot(filled - candidate, weights * (filled - candidate))

    linearised, before = _Linearised(sliced), cost(dense)
    tangent = linearised.solve(weights * (filled - dense), weights)
    for length in _STEP_LENGTHS:
        pairs = zip(linearised.planes, tangent, strict=True)
        moved = sliced.holding([plane.moved(changes, length) for plane, changes in pairs])
        if cost(candidate := to_dense(moved.blocks, moved.transform)) < before:
            return moved, candidate
    return sliced, dense
