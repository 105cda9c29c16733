"""Robust PCA: a tensor as a train plus sparse outliers.

Each round measures the residual in robust standard deviations, called *spreads* here. It moves the
fit towards the data by a step that outliers cannot steer, and keeps of the result what stands out
from noise. As the residual shrinks, the ranks grow and more outliers come to light.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
import tensorly as tl

from .. import _backend, _checks
from .._backend import Tensor
from .._numerics import scaling
from .._tensors import TTTensor, sliced_of, train_of
from .._tensors.ranks import validate_ttt_rank
from .._types import AnyTransform, AutoTransform, Rank, TransformName, is_named
from .denoising import above_noise
from .filling import observed_entries, real_like, taken
from .ttt_svd import tubal_tensor_train

_SPREADS_PER_MEDIAN = 1.4826  # of the magnitudes of normal noise
_OUTLIER = 3.5  # spreads; normal noise goes further once in 2,000 entries
_IGNORED = 7.0  # spreads; the pull of an entry fades from `_OUTLIER` to nothing here
# While the fit is poor, outliers hide in a wide residual, so every pull is clipped this tightly.
# The clip opens with this power of the fit's progress, or the largest true entries would lag.
_FIRST_CLIP, _OPENING = 0.55, 0.2
_STRIDE = 1.5  # makes up for the clipping; from 2 on, the rounds would diverge
_MARGIN = 1.4  # over the noise's variance, which is uneven, and more so as the clip opens
_SLOWEST_FALL = 0.6  # of the noise floor in a round; ranks that come too early would fit outliers
_FIXED_SLICE = 0.3  # of the floor; a slice of a fixed transform may hold a signal and yet be weak
_FEWEST, _ENOUGH = 32, 512  # entries for a median: fewer are unreliable, and more are only slow
# A fibre is a line of entries along one axis. It is short, so half of it may be outliers by chance,
# and it is judged by its lower third.
_SHORTEST_FIBRE, _FIBRE_PART = 12, 3
_MEDIAN_PER_THIRD = 1.4  # a little under the 1.57 of normal noise, so that chance widens few fibres
_HARDEST_FIBRE = 8.0  # times the usual spread; a worse fibre is a stripe or a dead pixel
_PATIENCE, _PROGRESS = 3, 0.9  # stop when this many rounds have not cut the score to this share
_MOST_USED = 0.9  # of the data's degrees of freedom; a train may have more numbers than the data
_BEATEN = 1.3  # times the best score; a transform that falls so far behind does not catch up
_TRIAL_ROUNDS, _TRIAL_ENTRIES = 10, 2**16  # enough to tell the transforms apart


class _Fit(NamedTuple):
    train: TTTensor
    residual: Tensor
    spreads: Tensor  # broadcasts against the residual
    score: float  # a typical spread, with a charge for the numbers that the train takes
    is_exact: bool
    is_held_back: bool  # the floor is still above the noise, so more ranks may come


@_backend.lending
def tubal_robust_pca(
    tensor: Tensor,
    rank: Rank | None = None,
    *,
    mask: Tensor | None = None,
    transform: AutoTransform = "auto",
    n_iter_max: int = 200,
) -> tuple[TTTensor, Tensor]:
    """Split a tensor into a tubal tensor train and sparse outliers, with nothing to tune.

    Outliers may have any size, and should be scattered. It is a heuristic, with no guarantee;
    :doc:`/outliers` says where it works.

    Parameters
    ----------
    tensor : tensor of shape (I1, ..., IN, T)
        Real or complex, with the tube last. NaN marks a missing entry, and inf is an outlier.
    rank : int, sequence of int, float or "same", optional
        See `validate_ttt_rank`. By default each slice keeps the ranks that stand out from noise.
    mask : tensor, optional
        1 where an entry is observed and 0 where it is missing. It may broadcast.
    transform : "auto", "fft", "dct", "pca" or matrix
        "auto" tries the three names for a few rounds, and goes on with the best.
    n_iter_max : int
        The most rounds. A warning says if the fit was still improving then.

    Returns
    -------
    low_rank : TTTensor
        It also estimates the missing entries.
    sparse : tensor
        ``tensor - low_rank`` at the outliers, and 0 elsewhere. Small, dense noise is in neither.

    Examples
    --------
    >>> x = ttt.random_ttt((12, 12, 12, 4), 2, full=True, random_state=0)
    >>> spikes = 50.0 * (np.random.default_rng(0).random(x.shape) < 0.1)
    >>> low_rank, sparse = ttt.tubal_robust_pca(x + spikes)
    >>> low_rank.rank
    (1, 2, 2, 1)
    >>> np.allclose(low_rank.to_tensor(), x), np.allclose(sparse, spikes)
    (True, True)
    """
    tensor, observed = observed_entries(tensor, mask)
    n_iter_max = _checks.check_count("n_iter_max", n_iter_max)
    if isinstance(transform, str):
        _checks.check_choice("transform", transform, ("auto", "fft", "dct", "pca"))
    if tensor.ndim == 2 and rank is not None:
        raise ValueError(
            "A matrix is a train of one core, which has no rank. Leave rank out, or pass "
            "matrix[..., None] to fit a matrix of that rank."
        )
    ranks = () if rank is None else validate_ttt_rank(tuple(tensor.shape), rank)[1:-1]
    data, known, exponent = _scaled(tensor, observed)
    chosen: Any = _best_transform(data, known, ranks) if is_named(transform, "auto") else transform

    history: list[float] = []
    for fit in _rounds(data, known, chosen, ranks):
        history.append(fit.score)
        if fit.is_exact or (_has_stalled(history) and not fit.is_held_back):
            break
        if len(history) == n_iter_max:
            _checks.warn(f"The fit had not settled after {n_iter_max} rounds. Raise n_iter_max.")
            break

    train = fit.train
    if ranks:
        train = tubal_tensor_train(train.to_tensor(), ranks, transform=chosen)
    train = train_of(sliced_of(train).rescaled(exponent))
    limit = tl.clip(_OUTLIER * fit.spreads, math.sqrt(_backend.eps(data)), None)
    is_outlier = observed & (~known | (tl.abs(fit.residual) > limit))
    difference = tensor - real_like(train.to_tensor(), tensor)
    return train, tl.where(is_outlier, difference, tl.zeros_like(difference))


def _scaled(tensor: Tensor, observed: Tensor) -> tuple[Tensor, Tensor, int]:
    """The data over ``2**exponent`` with a typical size of 1, the mask to fit, and the exponent.

    Entries so large that the typical one is below their rounding error are left out at once.
    """
    sizes = tl.reshape(tl.abs(tensor), (1, -1))
    usable = (sizes > 0) & (sizes < math.inf)
    typical = float(_quantiles(sizes, usable, 1)[0, 0])
    largest = min(typical / _backend.eps(tensor), float(_backend.finfo(tensor).max))
    known = observed & (tl.abs(tensor) <= largest)
    exponent = scaling.exponent_of(typical, tensor)
    data = tl.where(known, tensor, tl.zeros_like(tensor))
    return scaling.rescale(data, -exponent), known, exponent


def _best_transform(data: Tensor, known: Tensor, ranks: Sequence[int]) -> AnyTransform:
    """The one that fits a sample of the tubes best, for the numbers that it takes."""
    if data.ndim == 2:  # with no bonds, only dropping slices can lower the rank
        return "pca"
    while math.prod(data.shape) > _TRIAL_ENTRIES and max(data.shape[:-1]) > 1:
        axis = int(np.argmax(data.shape[:-1]))
        fewer = np.linspace(0, data.shape[axis] - 1, data.shape[axis] * 3 // 4).astype(int)
        data, known = taken(data, fewer, axis), taken(known, fewer, axis)

    runs = {name: _rounds(data, known, name, ranks) for name in get_args(TransformName)}
    for _ in range(_TRIAL_ROUNDS):
        scores = {name: next(run).score for name, run in runs.items()}
        best = min(scores, key=scores.__getitem__)
        runs = {name: run for name, run in runs.items() if scores[name] < _BEATEN * scores[best]}
        if len(runs) == 1:
            break
    return best


def _rounds(
    data: Tensor, known: Tensor, transform: AnyTransform, ranks: Sequence[int]
) -> Iterator[_Fit]:
    """Ever better fits, without end."""
    eps, n_entries = _backend.eps(data), math.prod(data.shape)
    finest = eps ** (3 / 4)  # a spread that the rounding errors of a fit stay below
    # The strongest principal component of unit noise has this mean square (Marchenko and Pastur).
    learned_slice = (1 + data.shape[-1] / math.sqrt(n_entries)) ** 2
    slabs = _slabs(known)
    gauge = _Gauge(known, slabs, finest)
    bands = tl.reshape(data, (-1,))[slabs[-1].entries]
    low = _quantiles(bands.real, slabs[-1].known, 1)[:, 0] + tl.zeros_like(data)
    if _backend.is_complex(data):
        low = low + 1j * _quantiles(bands.imag, slabs[-1].known, 1)[:, 0]
    residual = (data - low) * known
    sizes = _backend.as_single(tl.abs(residual))  # they only steer, and this is quicker
    spreads, first_spread = gauge(sizes)
    spread, floor, used = first_spread, 0.0, 0.0
    while True:
        # Hampel's weights: an entry pulls in full up to the clip, and then ever less.
        clip = min(_FIRST_CLIP * max(first_spread / spread, 1) ** _OPENING, _OUTLIER)
        distance = tl.clip(sizes / spreads, clip, _IGNORED)
        fading = _IGNORED - tl.clip(distance, _OUTLIER, None)
        step = fading / distance * (_STRIDE * clip / (_IGNORED - _OUTLIER)) * residual

        # The step is the noise in what is projected. The fit has absorbed some of it already.
        variance = _backend.sum_of_squares(step) / n_entries / (1 - used)
        noise = max(_MARGIN * math.sqrt(clip / _FIRST_CLIP) * variance, finest**2)
        floor = max(noise, _SLOWEST_FALL * floor)
        sliced = above_noise(
            low + step,
            transform,
            floor,
            slice_variance=floor * (learned_slice if is_named(transform, "pca") else _FIXED_SLICE),
            max_ranks=ranks,
            resolution=16 * eps,  # a little over the rounding errors of a Gram matrix
        )
        train = train_of(sliced.without_unused_rows())
        low = real_like(train.to_tensor(), data)
        used = min(train.n_params / _n_numbers(data), _MOST_USED)

        residual = (data - low) * known
        sizes = _backend.as_single(tl.abs(residual))
        spreads, spread = gauge(sizes)
        is_exact = float(tl.max(spreads)) < 2 * _HARDEST_FIBRE * finest
        yield _Fit(
            train, residual, spreads, spread / (1 - used) ** 2, is_exact, is_held_back=floor > noise
        )


def _has_stalled(history: Sequence[float]) -> bool:
    earlier, recent = history[:-_PATIENCE], history[-_PATIENCE:]
    return len(earlier) >= _TRIAL_ROUNDS and min(recent) > _PROGRESS * min(earlier)


def _n_numbers(data: Tensor) -> int:
    return math.prod(data.shape) * (2 if _backend.is_complex(data) else 1)


class _Slabs(NamedTuple):
    """A sample of the entries at each index of one axis, as rows of flat positions."""

    entries: Tensor
    known: Tensor


def _slabs(known: Tensor) -> list[_Slabs]:
    shape, generator = tuple(known.shape), np.random.default_rng(0)
    slabs = []
    for axis, size in enumerate(shape):
        others, stride = math.prod(shape) // size, math.prod(shape[axis + 1 :])
        count = min(others, max(_ENOUGH, _ENOUGH * _FEWEST // size))
        before, after = np.divmod(generator.choice(others, count, replace=False), stride)
        flat = (before * size + np.arange(size)[:, None]) * stride + after
        entries = _backend.indices(flat, known)
        slabs.append(_Slabs(entries, tl.reshape(known, (-1,))[entries]))
    return slabs


class _Gauge:
    """Gives the robust standard deviation of each entry's residual, and a typical one.

    It is that of the entry's band, widened in the slabs and fibres that are hard to fit.
    Otherwise a rare material, a strong row or a peak would be taken for outliers as a whole.
    """

    def __init__(self, known: Tensor, slabs: Sequence[_Slabs], least: float) -> None:
        self._known, self._slabs, self._least = known, slabs, least
        self._first_excess: Tensor | None = None

    def __call__(self, sizes: Tensor) -> tuple[Tensor, float]:
        spreads, typical = self._of_slabs(sizes)
        hardest = _backend.zeros((), sizes) + 1
        for axis, length in enumerate(sizes.shape):
            if length >= _SHORTEST_FIBRE:
                step = max(length // (2 * _SHORTEST_FIBRE), 1)
                some = (slice(None),) * axis + (slice(None, None, step),)
                ratios = sizes[some] / spreads[some]
                fibres = _MEDIAN_PER_THIRD * _quantiles(
                    ratios, self._known[some], axis, _FIBRE_PART
                )
                hardest = tl.maximum(hardest, tl.clip(fibres, 1, _HARDEST_FIBRE))
        return spreads * hardest * _SPREADS_PER_MEDIAN, _SPREADS_PER_MEDIAN * typical

    def _of_slabs(self, sizes: Tensor) -> tuple[Tensor, float]:
        flat, slabs = tl.reshape(sizes, (-1,)), self._slabs
        *modes, bands = (
            _quantiles(flat[each.entries], each.known, 1)[:, 0] + self._least / 2 for each in slabs
        )
        typical = float(_quantiles(bands, tl.any(slabs[-1].known, axis=1), 0)[0]) or self._least
        widest = tl.zeros_like(bands[:1])
        widening = widest + 1
        for medians, slab in zip(modes, slabs, strict=False):
            reliable = medians[:, None] * (slab.entries.shape[1] >= _FEWEST)
            widening = widening[..., None, :] * tl.clip(reliable / typical, 1, None)
            widest = tl.maximum(widest[..., None, :], reliable)
        product, widest = widening * bands, tl.maximum(widest, bands)
        # Where a strong row meets a strong column, their sizes multiply. Misfits do not: an outlier
        # there would spoil both, and then hide in their product for good. So the product may exceed
        # its widest factor only as far as it did in the data itself.
        if self._first_excess is None:
            self._first_excess = tl.clip(product / widest, 1, None)
        return tl.minimum(product, self._first_excess * widest), typical


def _quantiles(values: Tensor, known: Tensor, axis: int, part: int = 2) -> Tensor:
    """The ``1 / part`` quantile of the known entries along `axis`, which stays; else 0."""
    shape = list(values.shape)
    length, shape[axis] = shape[axis], 1
    values = tl.where(known, values, _backend.zeros((), values) + math.inf)
    rows = tl.sort(tl.reshape(tl.moveaxis(values, axis, -1), (-1, length)), axis=1)
    counts = tl.reshape(tl.sum(known, axis=axis), (-1,))
    middle = rows[_backend.indices(np.arange(rows.shape[0]), rows), counts // part]
    return tl.reshape(tl.where(counts > 0, middle, tl.zeros_like(middle)), shape)
