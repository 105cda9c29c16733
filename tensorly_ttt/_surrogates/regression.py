"""The fit of one slice to the runs: Gauss-Newton steps on all cores at once.

Each coefficient has a Gaussian prior whose variance is read off the present fit. Coefficients that
the runs do not support therefore fade, and their neighbours may appear, so the ranks and degrees
find themselves. This is automatic relevance determination. Alternating least squares, core by core,
ends at three times the error on reflections in a circuit board.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .. import _backend
from .series import Cores, Points, Series, added, mirrored, partial_products, rounded

_MOST_STEPS = 8
_PROGRESS = 0.93  # The steps end once one leaves more than this share of the score.
_STEP_LENGTHS = (1.0, 0.4, 0.1)  # A step that makes the fit worse is tried again, shorter.
# The noise over the number of runs is the least energy that the runs resolve. A rank needs this
# multiple of it to stay, and a coefficient's prior variance needs the next to be fitted.
_RANK_THRESHOLD = 2.0
_TERM_THRESHOLD = 0.3
_NEIGHBOURS_SHARE = 0.1  # of a coefficient's energy goes to the priors of the degrees beside it
_DAMPING = 3e-5  # of the Hessian's diagonal; it keeps single precision positive definite
_LEAST_FREEDOM = 0.1  # This share of the runs always counts as left over to measure the noise.
# A step costs the runs times the square of the unknowns. Without this limit, 3,000 runs of a
# circuit board take nine times as long, for a third of the error.
_MOST_UNKNOWNS = 500
_COARSENINGS = 1.5 ** np.arange(50)  # Beyond it, the thresholds rise by these factors in turn.
_SIGNIFICANCE = 6  # A new coefficient must explain this many times what chance would.
_NEW_TERMS = 4  # A first guess is made of cubics.
_RUNS_PER_TERM = 3  # With fewer, a first sum has lower degrees.
_NEW_SWEEPS = 4  # of alternating least squares; the Gauss-Newton steps do the rest
_REGULARISATION = 0.02  # of a first guess's constant terms, relative to their weight in the runs
_GROWTH = 64.0  # It is this many times as large at the highest degree.


class Samples(NamedTuple):
    """The values of one slice at the runs."""

    points: Points
    values: np.ndarray
    n_terms: np.ndarray  # the most polynomials for each core
    floor: float  # a mean squared error that is not worth beating


class Fit(NamedTuple):
    series: Series
    score: float  # the mean squared error on new runs, by generalised cross-validation
    freedom: float = 0.0  # the effective number of coefficients


class _Unknowns(NamedTuple):
    """The coefficients of a core that are fitted."""

    core: np.ndarray  # It is zero at those that were pruned.
    where: tuple[np.ndarray, ...]
    deviations: np.ndarray  # of their priors


def _energy(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)


def _unknowns(
    core: np.ndarray, weights: np.ndarray, n_terms: int, resolution: float, *, is_last: bool
) -> _Unknowns:
    """For a left-orthonormal core, whose columns count with these `weights`."""
    padded = np.zeros((len(core), core.shape[1] + 3, len(weights)), core.dtype)
    padded[:, 1:-2] = core
    energies = np.abs(padded * weights) ** 2
    variances = energies[:, 1:-1] + _NEIGHBOURS_SHARE * (energies[:, 2:] + energies[:, :-2])
    # The lowest degrees may link any strong row with any strong column.
    rows, columns = energies.sum(axis=(1, 2), keepdims=True), energies.sum(axis=(0, 1))
    variances[:, :2] += _NEIGHBOURS_SHARE * np.minimum(rows, columns)
    variances = variances[:, :n_terms]
    is_free = variances >= min(_TERM_THRESHOLD * resolution, variances.max())
    used = np.flatnonzero(is_free.any(axis=(0, 2)))[-1] + 1
    core = padded[:, 1 : used + 1] * is_free[:, :used]
    if not is_last:  # One entry of each column stays put, or scale would drift between the cores.
        largest = np.abs(core).reshape(-1, len(weights)).argmax(axis=0)
        is_free[largest // used, largest % used, np.arange(len(weights))] = False
    where = np.nonzero(is_free)
    return _Unknowns(core, where, np.sqrt(variances[where]) / weights[where[2]])


def _newton_step(jacobian: np.ndarray, descent: np.ndarray) -> tuple[np.ndarray, float]:
    """Solve ``(J^H J + 1) step = descent``, and count the degrees of freedom.

    Single precision will do for the matrix, since the gradient is exact.
    """
    gram = _backend.times_adjoint(jacobian[None])[0]  # The rows are J's columns: the conjugate.
    ridge = 1 + _DAMPING * gram.diagonal().real
    gram.flat[:: len(gram) + 1] += ridge
    root = _backend.inverse_cholesky(gram)
    step = (root @ descent.conj().astype(root.dtype)).conj() @ root
    return step, len(gram) - float(np.vecdot(root.T, root.T).real @ ridge)


def _pruned(cores: Cores, n_terms: np.ndarray, resolution: float) -> list[_Unknowns]:
    """What the runs resolve, or as much of it as a step can afford."""
    for least in resolution * _COARSENINGS:
        cores, spectra = rounded(cores, _RANK_THRESHOLD * least)
        parts = [
            _unknowns(core, weights, count, least, is_last=core is cores[-1])
            for core, weights, count in zip(cores, spectra, n_terms, strict=True)
        ]
        if sum(len(part.deviations) for part in parts) <= _MOST_UNKNOWNS:
            break
    return parts


def _stepped(cores: Cores, samples: Samples, noise: float) -> tuple[Cores, float, float]:
    """Prune, and take a step. Returns the cores, their squared misfit and degrees of freedom."""
    polynomials, values = samples.points.polynomials, samples.values
    parts, ones = _pruned(cores, samples.n_terms, noise / len(values)), np.ones(len(values))
    cores = [part.core for part in parts]
    before = partial_products(cores, polynomials, ones)
    after = partial_products(mirrored(cores[1:]), polynomials[::-1], ones)[::-1]
    residual = values - before[-1][0]

    # In units of their prior deviations and of the noise, the penalty is the unknowns' own norm.
    deviations = np.concatenate([part.deviations for part in parts])
    start = np.concatenate([part.core[part.where] for part in parts]) / deviations
    single = np.complex64 if np.iscomplexobj(residual) else np.float32
    jacobian, gradients = np.empty((len(start), len(values)), single), []
    ends = np.cumsum([len(part.deviations) for part in parts])
    for n, (part, rows) in enumerate(zip(parts, np.split(jacobian, ends), strict=False)):
        (left, degree, right), scales = part.where, part.deviations / math.sqrt(noise)
        pairs = before[n][:, None] * polynomials[n, : part.core.shape[1]]
        gradients.append((pairs @ (after[n] * residual.conj()).T)[part.where].conj() * scales)
        np.multiply(pairs.astype(single)[left, degree], after[n].astype(single)[right], out=rows)
        rows *= scales.astype(np.float32)[:, None]
    descent = np.concatenate(gradients) / math.sqrt(noise) - start
    step, freedom = _newton_step(jacobian, descent)

    cost = _energy(residual) / noise + _energy(start)
    for length in _STEP_LENGTHS:
        unknowns, moved = start + length * step, [core.copy() for core in cores]
        for core, part, entries in zip(
            moved, parts, np.split(unknowns * deviations, ends), strict=False
        ):
            core[part.where] = entries
        misfit = _energy(values - partial_products(moved, polynomials, ones)[-1][0])
        if misfit / noise + _energy(unknowns) <= cost:
            return moved, misfit, freedom
    return cores, _energy(residual), freedom


def refined(
    start: Series,
    samples: Samples,
    freedom: float = 0.0,
    *,
    most_noise: float = math.inf,
    most_steps: int = _MOST_STEPS,
) -> Fit:
    """Steps for as long as they pay.

    The noise is taken from the misfit, but at first as no more than `most_noise`. A rough start
    would otherwise prune the detail that it inherited from another slice.
    """
    count, cores, score = len(samples.values), start.cores, math.inf
    misfit = _energy(samples.values - start.at(samples.points))
    samples = samples._replace(values=samples.values / start.carrier(samples.points))

    def left_over() -> float:
        return max(count - freedom, _LEAST_FREEDOM * count)

    for step in range(most_steps):
        noise = max(min(misfit / left_over(), most_noise * 2**step), samples.floor)
        cores, misfit, freedom = _stepped(cores, samples, noise)
        previous, score = score, max(misfit, samples.floor * count / 2) * count / left_over() ** 2
        if score > _PROGRESS * previous:
            break
    return Fit(start._replace(cores=cores), score, freedom)


def _regressed(rows: np.ndarray, degrees: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The weights of the rows, by a ridge regression that is harder on higher degrees."""
    gram = rows.conj() @ rows.T
    ridge = (gram[0, 0] or 1) * _REGULARISATION * _GROWTH ** (degrees / max(degrees.max(), 1))
    return np.asarray(np.linalg.solve(gram + np.diag(ridge), rows.conj() @ target))


def sum_near(samples: Samples) -> Series:
    """A sum of functions of single parameters near the values. It has rank 2."""
    affordable = 1 + len(samples.values) // (_RUNS_PER_TERM * len(samples.n_terms))
    counts = np.minimum(samples.n_terms, np.clip(affordable, 2, _NEW_TERMS))
    rows = [x[:count] for x, count in zip(samples.points.polynomials, counts, strict=True)]
    degrees = np.concatenate(list(map(np.arange, counts)))
    weights, cores = _regressed(np.concatenate(rows), degrees, samples.values), []
    for series in np.split(weights, np.cumsum(counts)[:-1]):
        cores.append(np.zeros((2, len(series), 2), weights.dtype))
        cores[-1][:, 0], cores[-1][0, :, 1] = np.eye(2), series
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., 1:]
    return Series(cores, np.zeros(len(cores)))


def product_near(samples: Samples, like: Series) -> Series:
    """A series of rank 1 near the values, by alternating least squares.

    It has the slopes of `like`, and at least its degrees.
    """
    target = samples.values / like.carrier(samples.points)
    sizes = samples.n_terms.clip(max=_NEW_TERMS)
    if like.cores:
        sizes = np.maximum(sizes, [core.shape[1] for core in like.cores])
    factors = np.ones((len(sizes), len(target)), target.dtype)
    for _ in range(_NEW_SWEEPS):
        cores: Cores = []
        for n, size in enumerate(sizes):
            polynomials, factors[n] = samples.points.polynomials[n, :size], 1
            weights = _regressed(polynomials * factors.prod(axis=0), np.arange(size), target)
            if not (norm := math.sqrt(_energy(weights))):
                weights[0] = 1
            cores.append(weights[None, :, None] / (norm or 1))
            factors[n] = cores[-1].ravel() @ polynomials
    return like._replace(cores=cores).times(norm or math.sqrt(samples.floor))


def grown(fit: Fit, samples: Samples) -> Fit:
    """With all ranks raised by one, from a fit to the residual. Bond by bond, growth stalls."""
    series = fit.series
    if len(series.cores) > 1:
        rest = samples._replace(values=samples.values - series.at(samples.points))
        series = series._replace(cores=added([series.cores, product_near(rest, series).cores]))
    return refined(series, samples, fit.freedom)


def widened(fit: Fit, samples: Samples) -> Fit:
    """With each coefficient, of any degree, that the residual clearly calls for.

    The steps reach only the degrees beside those in use, but symmetric functions skip every other.
    """
    series, (points, values) = fit.series, samples[:2]
    cores, count = rounded(series.cores)[0], len(values)
    before = partial_products(cores, points.polynomials, series.carrier(points))
    after = partial_products(mirrored(cores[1:]), points.polynomials[::-1], np.ones(count))[::-1]
    residual = values - before[-1][0]
    for n, core in enumerate(cores):
        rows = before[n][:, None] * points.polynomials[n, : samples.n_terms[n]]
        overlaps = rows.conj() @ (after[n].conj() * residual).T
        norms = np.abs(rows) ** 2 @ np.abs(after[n].T) ** 2
        is_clear = np.abs(overlaps) ** 2 > _SIGNIFICANCE * norms * _energy(residual) / count
        # Other cores may claim the same part of the residual, so each takes only its share.
        cores[n] = overlaps * is_clear / np.where(is_clear, norms, 1) / len(cores)
        cores[n][:, : core.shape[1]] += core
    return refined(series._replace(cores=cores), samples, fit.freedom)
