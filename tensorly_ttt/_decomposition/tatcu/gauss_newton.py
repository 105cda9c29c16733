"""Fit a train of given ranks to the observed entries of a tensor, by least squares.

The trains of those ranks form a surface. Each step solves the linear least-squares problem on its
tangent plane by conjugate gradients, and rounds the sum back to the ranks (Steinlechner, 2016).
Unlike filling the gaps and projecting, it does not slow down as the gaps grow.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._numerics import linalg, scaling
from ..._numerics.conjugate_gradients import conjugate_gradients
from ..._slices import trains
from ..._slices.dense import to_dense
from ..._slices.sources import Stacks
from ..._slices.trains import Block, Cores
from ..._slices.truncation import FixedRanks
from ..._slices.tt_svd import tt_svd
from ..._tensors import Sliced
from ..filling import real_like

# The tangent plane only approximates the surface, so its problem is not worth more steps.
_MOST_INNER_STEPS = 20
_INNER_TOLERANCE = 0.1  # nor is it worth solving once the gradient has fallen to this fraction
ENTRIES_PER_NUMBER = 2  # with fewer observed entries for each number stored, many trains fit them
_STEP_LENGTHS = (1.0, 0.4, 0.1)  # a step that makes the fit worse is tried again, shorter
# Left to itself, an early fit puts spikes in the gaps, where nothing contradicts them, and never
# recovers. So a regularisation term holds the gaps near a guess. Each step multiplies its weight
# by this, so that the observed entries decide in the end.
_REGULARISATION_DECAY = 0.7
# A poor fit stays regularised: the weight is at least this times the unexplained share of variance.
_LEAST_REGULARISATION = 0.1
_EXACT_IN_EPS = 8  # a misfit of this many eps is all rounding errors
# Below this many eps, a step that does not halve the misfit is taken to be held up by rounding.
_NEAR_ROUNDING_IN_EPS = 8000


class Step(NamedTuple):
    sliced: Sliced
    dense: Tensor
    misfit: float  # the relative error on the observed entries
    has_converged: bool


class _Plane:
    """The tangent plane at one block, in coordinates that are orthonormal."""

    def __init__(self, cores: Cores) -> None:
        self.left = trains.orthogonalise(cores, len(cores) - 1)
        self._right = trains.orthogonalise(self.left, 0)
        tails = [trains.wide(trains.merge(self._right[n:])) for n in range(1, len(cores))]
        self._tails = list(map(linalg.adjoint, tails))

    def coordinates(self, slices: Tensor) -> Cores:
        """The coordinates of the nearest point of the plane to a stack of dense slices."""
        changes, rest = [], slices
        for core, tail in zip(self.left, self._tails, strict=False):
            basis = trains.tall(core)
            rest = tl.reshape(rest, (*basis.shape[:2], -1))
            change, transposed = tl.matmul(rest, tail), linalg.adjoint(basis)
            change = change - tl.matmul(basis, tl.matmul(transposed, change))
            changes.append(tl.reshape(change, (*core.shape[:3], -1)))
            rest = tl.matmul(transposed, rest)
        return [*changes, tl.reshape(rest, self.left[-1].shape)]

    def train(self, changes: Cores) -> Cores:
        """The sum over `n` of the trains ``left[:n], changes[n], right[n + 1:]``."""
        if len(changes) == 1:
            return changes
        cores = [tl.concatenate([changes[0], self.left[0]], axis=3)]
        for change, left, right in list(zip(changes, self.left, self._right, strict=True))[1:-1]:
            before = trains.pad(right, 3, 0, left.shape[3])
            cores.append(tl.concatenate([before, tl.concatenate([change, left], axis=3)], axis=1))
        return [*cores, tl.concatenate([self._right[-1], changes[-1]], axis=1)]

    def moved(self, changes: Cores, length: float) -> Cores:
        """The train after a step of this length on the plane, rounded back to its ranks."""
        changes = [length * change for change in changes]
        total = trains.orthogonalise(self.train([*changes[:-1], changes[-1] + self.left[-1]]), 0)
        ranks = FixedRanks(trains.ranks(self.left)[1:-1])
        return tt_svd(Stacks.of([dict(enumerate(total))]), trains.modes(total), ranks)[0]


class _Linearised:
    """All blocks' planes, as one linear map from a vector of coordinates to dense tensors.

    Each block is scaled by the weight of its slices, so that the map preserves lengths.
    """

    def __init__(self, sliced: Sliced) -> None:
        # With the plane's own pass, this removes from both sides any rank that a neighbour lacks.
        self.planes = [_Plane(trains.orthogonalise(cores, 0)) for _, cores in sliced.blocks]
        self._ids, self._transform = [ids for ids, _ in sliced.blocks], sliced.transform
        self._scales = [self._transform.energy_weight(ids[0]) ** 0.5 for ids in self._ids]

    def changes(self, vector: Tensor) -> list[Cores]:
        """For each block, the change of each core that `vector` stands for."""
        blocks: list[Cores] = [[] for _ in self.planes]
        for changes, plane, scale in zip(blocks, self.planes, self._scales, strict=True):
            for core in plane.left:
                part, vector = vector[: linalg.size(core)], vector[linalg.size(core) :]
                changes.append(tl.reshape(real_like(part, core) / scale, core.shape))
        return blocks

    def dense(self, vector: Tensor) -> Tensor:
        cores = map(_Plane.train, self.planes, self.changes(vector))
        return to_dense(list(map(Block, self._ids, cores)), self._transform)

    def coordinates(self, tensor: Tensor) -> Tensor:
        """The vector of the nearest point to a dense tensor: the adjoint of `dense`."""
        groups = self._transform.groups
        stacks = dict(zip(groups, self._transform.forward(tensor), strict=True))
        for group in groups if tuple(self._ids) != groups else ():
            whole = stacks[group]
            stacks.update({(index,): whole[n : n + 1] for n, index in enumerate(group)})
        parts = [
            scale * tl.reshape(change, (-1,))
            for plane, ids, scale in zip(self.planes, self._ids, self._scales, strict=True)
            for change in plane.coordinates(stacks[ids])
        ]
        return tl.concatenate(_backend.promote(*parts))


def gauss_newton(
    start: Sliced, filled: Tensor, known: Tensor, tol: float, regularisation: float
) -> Iterator[Step]:
    """Yield ever better fits, until the misfit changes by less than the fraction `tol`.

    Where `known` is False, `filled` holds a guess, which at first has the weight `regularisation`.
    """
    observed = known * (tl.zeros_like(filled.real) + 1)
    energy, eps = _backend.sum_of_squares(filled * observed), _backend.eps(filled)
    seen = filled[known]
    variation = (
        max(_backend.sum_of_squares(seen - tl.mean(seen)), _EXACT_IN_EPS * eps * energy) or 1.0
    )

    def misfit_of(dense: Tensor) -> float:
        return scaling.root_ratio(_backend.sum_of_squares((dense - filled) * observed), energy)

    sliced, dense = start, to_dense(start.blocks, start.transform)
    misfit = misfit_of(dense)
    while True:
        weights = observed + regularisation * (1 - observed)
        sliced, dense = _improved(sliced, dense, filled, weights)
        before, misfit = misfit, misfit_of(dense)
        unexplained = min(misfit**2 * energy / variation, 1.0)
        is_stuck_at_rounding = before / 2 < misfit < _NEAR_ROUNDING_IN_EPS * eps
        is_exact = misfit <= _EXACT_IN_EPS * eps or is_stuck_at_rounding
        has_settled = is_exact or abs(before - misfit) <= tol * misfit
        # While the regularisation still decays, the problem itself is changing.
        least = _LEAST_REGULARISATION * unexplained
        has_decayed = regularisation <= max(tol**2, _EXACT_IN_EPS * eps, 2 * least)
        has_converged = has_settled and has_decayed
        yield Step(sliced, dense, misfit, has_converged)
        if has_converged:
            return
        regularisation = max(min(regularisation * _REGULARISATION_DECAY, unexplained), least)


def _improved(
    sliced: Sliced, dense: Tensor, filled: Tensor, weights: Tensor
) -> tuple[Sliced, Tensor]:
    """One step that lowers the weighted squared distance from `filled`, if there is one."""

    def cost(candidate: Tensor) -> float:
        return _backend.real_dot(filled - candidate, weights * (filled - candidate))

    def normal_operator(vector: Tensor) -> Tensor:
        return linear.coordinates(weights * linear.dense(vector))

    linear, before = _Linearised(sliced), cost(dense)
    slope = linear.coordinates(weights * (filled - dense))
    best = next(conjugate_gradients(normal_operator, slope, _MOST_INNER_STEPS, _INNER_TOLERANCE))
    for length in _STEP_LENGTHS:
        pairs = zip(linear.planes, linear.changes(best), strict=True)
        moved = sliced.holding([plane.moved(changes, length) for plane, changes in pairs])
        if cost(candidate := to_dense(moved.blocks, moved.transform)) < before:
            return moved, candidate
    return sliced, dense
