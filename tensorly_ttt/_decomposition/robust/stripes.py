"""Finds stripes: fibres, along any axis, whose entries are all off by one number.

A stripe costs a train little, so both methods would keep it. But in the *profile* of the data, the
medians of its fibres along that axis, a stripe is a single spike.
"""

from __future__ import annotations

import itertools
import math

import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from .clipping import clipped_fits
from .fits import Fit, Problem, settled
from .peeling import peeled_fits
from .spreads import (
    SPREADS_PER_MEDIAN,
    medians,
    quantiles,
)

# By chance, the median of a fibre seldom strays by this many standard errors of its mean.
_STANDARD_ERRORS = 5.0
# Up to this share of the fibres stand out in clean images too, so then only obvious ones count.
_CHANCE_SHARE = 0.01
# An obvious stripe is off by this many median deviations, of itself and of an average fibre.
_OBVIOUS = 5.0
# If over this share of a line of the profile stands out, that is a feature of the data.
_MOST_STRIPED = 0.5
_CONSTANT = 2.0  # a stripe is offset by more than this many median deviations of its residual
# If that offset is this many times the profile's, the train has failed to fill the fibre. That
# happens beside a border of zeros.
_MOST_GROWTH = 2.5
_SHORTEST_STRIPE = 6  # fewer entries agree too often by chance
_MOST_MISSED = 2  # if clipping finds over this many times what peeling does, it is cutting signal
_ROUNDS = 20  # suspects need no exact fit


def suspects(problem: Problem) -> dict[int, Tensor]:
    """For each axis that has any, how far each fibre's median stands out in the profile, or 0."""
    data, known = problem.data, problem.known
    if data.ndim == 2 or problem.count_unit:  # a stripe of a matrix is just one more rank
        return {}
    found = {}
    for axis, length in enumerate(data.shape):
        shape = [size for n, size in enumerate(data.shape) if n != axis and size > 1]
        if length < _SHORTEST_STRIPE or len(shape) < 2:
            continue
        profile, deviations = _centres(data, known, axis)
        chance = _STANDARD_ERRORS * SPREADS_PER_MEDIAN / math.sqrt(length) * deviations
        if not tl.any(tl.abs(profile) > chance):
            continue
        seen = tl.reshape(tl.any(known, axis=axis), shape)
        spikes = _spikes(Problem(tl.reshape(profile, shape), seen, (), 0.0), float(tl.mean(chance)))
        offsets = tl.reshape(spikes, profile.shape)
        fibres = offsets > chance
        if int(tl.sum(fibres)) < _CHANCE_SHARE * math.prod(shape):
            fibres = fibres & (offsets > _OBVIOUS * tl.maximum(deviations, tl.mean(deviations)))
        for other, size in enumerate(fibres.shape):
            if size >= _SHORTEST_STRIPE:
                fibres = fibres & (tl.sum(fibres, axis=other, keepdims=True) < _MOST_STRIPED * size)
        if tl.any(fibres):
            found[axis] = offsets * fibres
    return found


def confirmed(fibres: dict[int, Tensor], residual: Tensor, known: Tensor) -> dict[int, Tensor]:
    """The suspects that differ by nearly a constant from a train that has not seen them."""
    found = {}
    for axis, suspected in fibres.items():
        offsets, deviations = _centres(residual, known, axis)
        least = tl.clip(_CONSTANT * deviations, math.sqrt(_backend.eps(residual)), None)
        sizes = tl.abs(offsets)
        found[axis] = suspected * ((sizes > least) & (sizes < _MOST_GROWTH * suspected))
    return found


def covered(fibres: dict[int, Tensor], known: Tensor) -> Tensor:
    """The known entries on those fibres."""
    on_any = known & ~known
    for each in fibres.values():
        on_any = on_any | (each > 0)
    return on_any & known


def _spikes(profile: Problem, chance: float) -> Tensor:
    """The size of each outlier, and 0 elsewhere. Those well below `chance` are not looked for.

    Peeling tells whether there are any, as it spares pulses. Clipping then misses fewer of them.
    """
    for fit in itertools.islice(peeled_fits(profile, "pca"), _ROUNDS):
        if fit.is_exact or fit.has_stalled or float(tl.min(fit.limits)) < chance / 2:
            break
    sizes = _outliers(profile, fit)
    n_peeled = int(tl.sum(sizes > chance))
    if n_peeled < _CHANCE_SHARE * math.prod(sizes.shape):
        return sizes
    clipped = _outliers(profile, settled(clipped_fits(profile, "pca"), _ROUNDS))
    return clipped if int(tl.sum(clipped > chance)) <= _MOST_MISSED * n_peeled else sizes


def _outliers(profile: Problem, fit: Fit) -> Tensor:
    sizes = tl.abs(profile.data - fit.dense)
    return sizes * (profile.known & (sizes > fit.limits))


def _centres(values: Tensor, known: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The median of each fibre, and the median deviation from it."""
    centres = medians(values, known, axis)
    return centres, quantiles(tl.abs(values - centres), known, axis)
