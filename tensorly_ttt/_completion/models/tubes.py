"""A learned basis for the tubes, fitted to the observed entries alone.

Each tube is ``z @ basis`` plus noise, whose level differs from band to band. Its coefficients `z`
are near a learned linear function of its neighbours'. That is factor analysis, and it is fitted by
EM: a small ridge regression for each tube, then one for each band. In the terms of this package,
the result is a train with a "pca" tube and a few slices.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._common.targets import ErrorTarget
from ..._decomposition.filling import smoothly_filled, taken
from ..._folding import Folding
from ..._numerics import linalg
from ..._numerics.linalg import adjoint
from ..._numerics.threads import parallel_map, spans
from ..._slices.sources import Stacks, single_slices
from ..._slices.trains import Block
from ..._slices.truncation import UNLIMITED, truncation_for
from ..._slices.tt_svd import tt_svd
from ..._tensors import Sliced, TTTensor, train_of
from ..._transforms import Learned, tube_gram
from ..problem import LONGEST_TUBE, Fit, Problem

_SHORTEST = 6  # a shorter tube leaves no room for a basis that is smaller than itself
_ENTRIES_PER_ROW = 4  # the basis gets one row for every so many observed entries of a tube
_FEWEST_ROWS = 20  # with the help of their neighbours, even sparse tubes can support this many
_MOST_ROWS = 48  # the time grows with the square of the rows
_PROGRESS = 0.994  # a step is idle if it leaves the squared error above this share of the best
_PATIENCE = 2  # EM ends after this many idle steps in a row; with 1, sparse cubes lose over 1%
# The refit gets one step for every so many of the trial. More would overfit where EM is quick.
_STEPS_PER_REFIT_STEP = 6
_PATTERNS_AT_ONCE = 1024  # each pattern of gaps has a matrix of its own, so they go in batches
_COMMON = 32  # fewer tubes with the same gaps are not worth a batch, and count as different
_PASSES = 3  # over the grid in each step, since what a tube knows travels one place in each pass
_FIRST_UNCERTAINTY = 0.3  # the first guess is rough: its error has this share of each variance
# A band that is seldom seen gives a poor estimate of its noise, so each band's estimate includes
# the mean noise, with the weight of this many entries.
_SHRINKAGE = 4


def suits(problem: Problem) -> bool:
    *grid, length = problem.values.shape
    has_tubes = _SHORTEST <= length <= LONGEST_TUBE and math.prod(grid) >= 2 * length
    return has_tubes and problem.mean_square > 0


def fit(problem: Problem, in_holes: np.ndarray) -> Fit:
    """`in_holes` marks tubes whose first guess is too poor to learn the first basis from."""
    *grid, length = problem.values.shape
    rows = problem.n_known // math.prod(grid) // _ENTRIES_PER_ROW
    rows = min(max(rows, _FEWEST_ROWS), _MOST_ROWS, length // 2)
    if len(problem.ordered_axes) == problem.values.ndim:
        guess = smoothly_filled(problem.values, _backend.to_host(problem.known))
    else:
        guess = problem.with_means()
    tubes = examples = tl.reshape(guess, (-1, length))
    if in_holes.any() and np.count_nonzero(~in_holes) >= length:
        examples = tubes[_backend.indices(np.flatnonzero(~in_holes), tubes)]
    axes = tuple(axis for axis in problem.ordered_axes if axis < len(grid))
    model = TubeModel.start(guess, examples, axes, rows)
    del guess, tubes, examples
    return _converged(problem, model)


def _converged(problem: Problem, model: TubeModel) -> Fit:
    """EM, while the error on the held-back entries falls."""
    best, least, idle = model, math.inf, 0
    batches = batches_of(problem.known)
    for count in range(1, problem.n_iter_max + 1):
        model = model.improved(problem.values, batches)
        error = problem.error(estimate := model.dense())
        idle = 0 if error < _PROGRESS * least else idle + 1
        if error < least:
            best, least = model, error
        overfits = _PROGRESS * error > least
        converged = idle >= _PATIENCE or overfits or problem.is_exact(least)
        refit_steps = math.ceil(count / _STEPS_PER_REFIT_STEP)
        if problem.report(estimate, error) or converged:
            break
    again = partial(_refitted, model=best, steps=refit_steps)
    return replace(_as_fit(problem, best), converged=converged, again=again)


def _refitted(problem: Problem, model: TubeModel, steps: int) -> Fit:
    """A few more steps, which take in the entries that were held back."""
    batches = batches_of(problem.known)
    for _ in range(steps):
        model = model.improved(problem.values, batches)
        if problem.report(model.dense(), math.nan):
            break
    return _as_fit(problem, model)


def _as_fit(problem: Problem, model: TubeModel) -> Fit:
    estimate = model.dense()
    return Fit(
        model="learned basis",
        estimate=estimate,
        error=problem.error(estimate),
        converged=True,
        folding=Folding.with_tube(tuple(estimate.shape), estimate.ndim - 1),
        transform="pca",
        train=model.train,
    )


class Batch(NamedTuple):
    """Some patterns of gaps, each with as many tubes, which share the work that depends on it."""

    tubes: np.ndarray  # (patterns, tubes of each): flat positions in the grid
    known: Tensor  # (patterns, T)


def batches_of(known: Tensor) -> list[Batch]:
    """Every tube once. Around a hole or a cloud, nearly all of them have the same pattern."""
    known = tl.reshape(known, (-1, known.shape[-1]))
    bits = np.ascontiguousarray(np.packbits(_backend.to_host(known), axis=1))
    keys = bits.view(f"V{bits.shape[1]}").ravel()
    _, patterns, counts = np.unique(keys, return_inverse=True, return_counts=True)
    shared = np.where(counts >= _COMMON, counts, 1)[patterns]
    order = np.argsort(np.where(shared > 1, patterns, -1), kind="stable")
    groups = [order[shared[order] == count].reshape(-1, count) for count in np.unique(shared)]
    parts = [each[span] for each in groups for span in spans(len(each), _PATTERNS_AT_ONCE)]
    return [Batch(tubes, taken(known, tubes[:, 0], 0)) for tubes in parts]


def _product(left: Tensor, right: Tensor) -> Tensor:
    return linalg.product(left[None], right[None])[0]


def _as_numbers(mask: Tensor, like: Tensor) -> Tensor:
    return _backend.astype(mask, _backend.dtype_name(like))


def _neighbours(coefficients: Tensor, grid: tuple[int, ...], axes: tuple[int, ...]) -> Tensor:
    """For each tube: 1, and the sums of its opposite neighbours' coefficients."""
    field = tl.reshape(coefficients, (*grid, -1))

    def around(tensor: Tensor, axis: int) -> Tensor:
        """At an edge, the inner neighbour counts twice."""
        last, index = grid[axis] - 1, np.arange(grid[axis])
        before, after = abs(index - 1), last - abs(last - index - 1)
        return taken(tensor, before, axis) + taken(tensor, after, axis)

    sums = [around(field, axis) for axis in axes]
    if len(axes) > 1:
        sums.append(around(sums[0], axes[1]))  # the four corners
    features = tl.concatenate([0 * field[..., :1] + 1, *sums], axis=len(grid))
    return tl.reshape(features, (len(coefficients), -1))


def _regularised(gram: Tensor) -> Tensor:
    """With a diagonal that keeps it invertible, and is as small as the precision allows."""
    size = gram.shape[-1]
    level = tl.sum(tl.abs(tl.reshape(gram, (*gram.shape[:-2], 1, -1))), axis=gram.ndim - 1)
    floor = _backend.eps(gram) * level[..., None] + float(_backend.finfo(gram).tiny) ** 0.25
    return gram + floor * _backend.identity(size, gram)


@dataclass(frozen=True)
class TubeModel:
    """The state of EM. `k` is the number of rows of the basis."""

    grid: tuple[int, ...]  # the shape without the tube
    axes: tuple[int, ...]  # those of the grid along which tubes have neighbours
    basis: Tensor  # (k, T)
    noise: Tensor  # (T,): variances
    coefficients: Tensor  # (tubes, k)
    prediction: Tensor  # from `_neighbours` to the coefficients that they lead one to expect
    spread: Tensor  # (k, k): the covariance of the coefficients around those

    @classmethod
    def start(
        cls, filled: Tensor, examples: Tensor, axes: tuple[int, ...], count: int
    ) -> TubeModel:
        """From a rough filling, and the `count` principal components of some of its tubes."""
        gram = tl.conj(tube_gram(examples))[None] / len(examples)
        squares, vectors, rest = linalg.spectrum_of_gram(gram, count)
        least = _backend.eps(filled) * float(squares[0, 0])
        sizes = tl.sqrt(squares[0] + least)
        coefficients = _product(tl.reshape(filled, (-1, filled.shape[-1])), vectors[0] / sizes)
        level = max(float(rest[0]), float(squares[0, -1]), least) / filled.shape[-1]
        noise = _backend.zeros(filled.shape[-1:], sizes) + level
        basis, spread = adjoint(vectors[0] * sizes), _backend.identity(count, filled)
        model = cls(tuple(filled.shape[:-1]), axes, basis, noise, coefficients, None, None)
        return model.with_prior(_FIRST_UNCERTAINTY * spread)

    def with_prior(self, uncertainty: Tensor) -> TubeModel:
        """Regress the coefficients on their neighbours', of which each has this covariance."""
        features = _neighbours(self.coefficients, self.grid, self.axes)
        gram, products = (tl.matmul(adjoint(features), x) for x in (features, self.coefficients))
        # Without their uncertainty, the regression would trust its own guesses, and drift.
        count = len(uncertainty)
        for start in range(1, len(gram), count):
            block = (slice(start, start + count),) * 2
            gram = _backend.add_at(gram, block, len(features) * uncertainty)
        prediction = tl.solve(_regularised(gram), products)
        surprise = self.coefficients - tl.matmul(features, prediction)
        spread = tl.matmul(adjoint(surprise), surprise) / len(surprise) + uncertainty
        return replace(self, prediction=prediction, spread=spread)

    def _inferred(self, values: Tensor, batches: Sequence[Batch]) -> tuple[Tensor, list[Tensor]]:
        """The E step: the coefficients' means, and their covariances for each batch."""
        count, length = self.basis.shape
        weighted = adjoint(self.basis) / self.noise[:, None]
        outer = tl.reshape(self.basis.T[:, :, None] * weighted[:, None, :], (length, -1))
        confidence = _backend.inverse(_regularised(self.spread))

        def covariance_of(batch: Batch) -> Tensor:
            precision = tl.matmul(_as_numbers(batch.known, values), outer)
            return _backend.inverse(tl.reshape(precision, (-1, count, count)) + confidence)

        covariances = parallel_map(covariance_of, batches, linalg.size(values))
        back = np.argsort(np.concatenate([batch.tubes.ravel() for batch in batches]))
        own, z = _product(values, weighted), self.coefficients
        for _ in range(_PASSES if self.axes else 1):
            features = _neighbours(z, self.grid, self.axes)
            evidence = own + _product(features, tl.matmul(self.prediction, confidence))
            means = [
                tl.reshape(tl.matmul(taken(evidence, batch.tubes, 0), covariance), (-1, count))
                for batch, covariance in zip(batches, covariances, strict=True)
            ]
            z = taken(tl.concatenate(means), back, 0)
        return z, covariances

    def improved(self, values: Tensor, batches: Sequence[Batch]) -> TubeModel:
        """One step of EM. `values` must be 0 in the gaps."""
        count, length = self.basis.shape
        values = tl.reshape(values, (-1, length))
        z, covariances = self._inferred(values, batches)

        def sums_over(part: tuple[Batch, Tensor]) -> tuple[Tensor, ...]:
            """For each band, sums over the tubes that observe it; and the covariances of all."""
            (tubes, known), covariance = part
            means, copies = taken(z, tubes, 0), tubes.shape[1]
            if copies == 1:  # for a single row, broadcasting is much quicker than a product
                outer = covariance + adjoint(means) * means  # the mean of z^H z
            else:
                outer = copies * covariance + tl.matmul(adjoint(means), means)
            return (
                tl.matmul(_as_numbers(known, values).T, tl.reshape(outer, (-1, count**2))),
                copies * tl.sum(_as_numbers(known, self.noise), axis=0),
                copies * tl.sum(covariance, axis=0),
            )

        # The M step: regress each band on the coefficients, and call what is left its noise.
        parts = list(zip(batches, covariances, strict=True))
        terms = zip(*parallel_map(sums_over, parts, linalg.size(values)), strict=True)
        moments, counts, uncertainty = (sum(x[1:], x[0]) for x in terms)
        products = _product(values.T, tl.conj(z))
        squares = tl.einsum("nt,nt->t", tl.conj(values), values).real
        moments = _regularised(tl.reshape(moments, (length, count, count)))
        basis = tl.solve(moments, products[..., None])[..., 0]
        explained = tl.sum(tl.conj(products) * basis, axis=1).real
        unexplained = tl.abs(squares - explained) + _backend.eps(values) * squares
        typical = tl.sum(unexplained) / tl.sum(counts)
        noise = (unexplained + _SHRINKAGE * typical) / (counts + _SHRINKAGE)
        model = replace(self, basis=basis.T, noise=noise, coefficients=z)
        return model.with_prior(uncertainty / len(values))

    def train(self) -> TTTensor:
        """With an orthonormal basis, each of whose rows is a slice."""
        columns, triangle = tl.qr(self.basis.T)
        transform = Learned(len(columns), _backend.is_complex(columns), adjoint(columns))
        stack = tl.matmul(triangle, self.coefficients.T)[:, None]
        ids, pieces = single_slices(transform.groups, [{0: stack[..., None]}])
        exact = ErrorTarget(100 * _backend.eps(stack))  # cut nothing but rounding errors
        caps = [UNLIMITED] * (len(self.grid) - 1)
        truncation = truncation_for(exact, transform, caps, ids=ids, common_rank=False)
        cores = tt_svd(Stacks.of(pieces), self.grid, truncation)
        return train_of(Sliced(list(map(Block, ids, cores)), transform, common_rank=False))

    def dense(self) -> Tensor:
        return tl.reshape(_product(self.coefficients, self.basis), (*self.grid, -1))
