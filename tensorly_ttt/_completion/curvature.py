"""Fill gaps so that the result bends little along the axes that have an order.

The penalty is ``||L x W||^2``. `L` is the Laplacian over those axes. `W` whitens it along the
last axis, so that detail seen in one colour or band carries over to the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.ndimage
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._decomposition.filling import taken
from .._numerics import linalg, scaling
from .._numerics.conjugate_gradients import conjugate_gradients
from .._numerics.threads import parallel_map, spans
from .._transforms import tube_gram

# An axis has an order if neighbours differ by less than this share of what distant entries do.
_ORDERED = 0.6
_SHORTEST_ORDERED_AXIS = 5  # shorter ones, such as colours, have no distant entries to compare with
_FARTHEST_NEIGHBOUR = 8  # where no adjacent entries are both known, look up to this far
_LONGEST_WHITENED_AXIS = 512  # whitening costs this many multiplications for each entry
_WHITENING_FLOOR = 0.01  # no direction is weighted more than about 100 times the strongest one
_REACH = 2  # the penalty couples entries that are up to this far apart
_STEPS_PER_ROUND = 20  # steps of conjugate gradients between two looks at the progress


def _along(axis: int, start: int | None, stop: int | None) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop))


def _roughness(values: Tensor, known: Tensor, axis: int, lags: range) -> float | None:
    """The mean squared difference of known entries at the first lag that has any."""
    for lag in lags:
        ahead, behind = _along(axis, lag, None), _along(axis, None, -lag)
        both = known[ahead] & known[behind]
        if count := int(tl.sum(both)):
            return _backend.sum_of_squares((values[ahead] - values[behind]) * both) / count
    return None


def ordered_axes(values: Tensor, known: Tensor) -> dict[int, float]:
    """The axes along which neighbours resemble each other, with weights up to 1."""
    roughness = {}
    for axis, size in enumerate(values.shape):
        if size >= _SHORTEST_ORDERED_AXIS:
            near = _roughness(
                values, known, axis, range(1, min(size // 2, _FARTHEST_NEIGHBOUR + 1))
            )
            far = _roughness(values, known, axis, range(size // 2, size))
            if near is not None and far is not None and near < _ORDERED * far:
                roughness[axis] = near + 1e-6 * far  # never 0, since it divides below
    return {axis: math.sqrt(min(roughness.values()) / each) for axis, each in roughness.items()}


@dataclass(frozen=True)
class Smoother:
    """The penalty along `axes`, each with its weight, and the ways to lower it."""

    axes: dict[int, float]
    whitening: Tensor | None = None

    def _laplacian(self, tensor: Tensor) -> Tensor:
        total, length = _backend.zeros(tensor.shape, tensor), tensor.shape[-1]
        for axis, weight in self.axes.items():
            # One long line is twice as quick as many short tubes. Its seams are then cut.
            is_last = axis == tensor.ndim - 1
            shape, along = ((-1,), 0) if is_last else (tensor.shape, axis)
            ahead, behind = _along(along, 1, None), _along(along, None, -1)
            source, total = tl.reshape(tensor, shape), tl.reshape(total, shape)
            step = source[ahead] - source[behind]
            if is_last:
                step = tl.index_update(step, slice(length - 1, None, length), 0)
            if weight != 1:
                step *= weight
            total = _backend.subtract_at(_backend.add_at(total, ahead, step), behind, step)
        return tl.reshape(total, tensor.shape)

    def _bending(self, tensor: Tensor) -> Tensor:
        """Half the gradient of the penalty. A large tensor is taken in strips."""
        # A strip is a few blocks of the cache, and long enough that its overlap costs little.
        rows = max(8 * _backend.cache_entries(tensor) // linalg.size(tensor[0]), 8 * _REACH)

        def strip(span: slice) -> Tensor:
            first = max(span.start - _REACH, 0)
            bent = self._bending_at_once(tensor[first : span.stop + _REACH])
            return bent[span.start - first : span.stop - first]

        strips = parallel_map(strip, spans(len(tensor), rows), linalg.size(tensor))
        return strips[0] if len(strips) == 1 else tl.concatenate(strips)

    def _bending_at_once(self, tensor: Tensor) -> Tensor:
        curvature = self._laplacian(tensor)
        if self.whitening is not None:
            tubes = tl.reshape(curvature, (1, -1, tensor.shape[-1]))
            whitening = _backend.in_precision_of(self.whitening, tensor)
            curvature = tl.reshape(linalg.product(tubes, whitening), tensor.shape)
        return self._laplacian(curvature)

    def adapted_to(self, tensor: Tensor) -> Smoother:
        """With the whitening that the curvature of `tensor` calls for."""
        length = tensor.shape[-1]
        if tensor.ndim < 3 or length > _LONGEST_WHITENED_AXIS:
            return self
        gram = tl.conj(tube_gram(self._laplacian(tensor)))[None]
        squares, vectors, _ = linalg.spectrum_of_gram(gram, length)
        if not squares[0, 0] > 0:
            return self
        weights = 1 / (squares / squares[0, 0] + _WHITENING_FLOOR)
        return Smoother(self.axes, tl.matmul(vectors * weights, linalg.adjoint(vectors)))

    def stretched(self, filled: Tensor, gaps: Tensor) -> Iterator[Tensor]:
        """Towards the least slope, like a membrane."""
        return self._lowered(Smoother._laplacian, filled, -self._laplacian(filled), gaps)

    def bent(self, filled: Tensor, gaps: Tensor) -> Iterator[Tensor]:
        """Towards the least penalty, like a thin plate."""
        return self._lowered(Smoother._bending, filled, -self._bending(filled), gaps)

    def relax(
        self, filled: Tensor, target: Tensor, gaps: Tensor, strength: float, steps: int
    ) -> Tensor:
        """Move the gaps towards the minimum of ``||x - target||^2 + strength * penalty``."""

        def operator(smoother: Smoother, step: Tensor) -> Tensor:
            image = smoother._bending(step)
            image += step / strength
            return image

        slope = (target - filled) / strength - self._bending(filled)
        return next(self._lowered(operator, filled, slope, gaps, steps))

    def _lowered(
        self,
        operator: Callable[[Smoother, Tensor], Tensor],
        filled: Tensor,
        slope: Tensor,
        gaps: Tensor,
        steps: int = _STEPS_PER_ROUND,
    ) -> Iterator[Tensor]:
        """`filled` plus each change of `descent`, found on the slices that hold or touch a gap.

        A change is 0 outside the gaps, so its Laplacian is 0 in all other slices.
        """
        kept, near = _slices_near(_backend.to_host(gaps)), self
        for axis, positions in kept.items():
            slope, gaps = taken(slope, positions, axis), taken(gaps, positions, axis)
        if self.whitening is not None and (bands := kept.get(filled.ndim - 1)) is not None:
            near = Smoother(self.axes, taken(taken(self.whitening, bands, 1), bands, 2))

        def moved(change: Tensor) -> Tensor:
            # A slice that was left out copies the next one that was kept, which has no gap.
            for axis, positions in kept.items():
                sources = np.searchsorted(positions[:-1], np.arange(filled.shape[axis]))
                change = taken(change, sources, axis)
            return filled + change

        return map(moved, descent(partial(operator, near), slope, gaps, steps))


def _slices_near(gaps: np.ndarray) -> dict[int, np.ndarray]:
    """For each axis that has others too, the slices that hold a gap or are next to one."""
    kept = {}
    for axis in range(gaps.ndim):
        is_near = scipy.ndimage.binary_dilation(gaps.reshape(len(gaps), -1).any(axis=1))
        if is_near.any() and not is_near.all():
            kept[axis] = np.flatnonzero(is_near)
        gaps = np.asarray(gaps.any(axis=0))
    return kept


def descent(
    operator: Callable[[Tensor], Tensor], slope: Tensor, gaps: Tensor, steps: int
) -> Iterator[Tensor]:
    """Yield ever better solutions of ``operator(change) = slope`` that are 0 outside `gaps`.

    The change is only a correction, so single precision is enough for it, and twice as fast.
    """
    slope, dtype = slope * gaps, _backend.dtype_name(slope)
    scale, gaps = scaling.length(slope), _backend.astype(gaps, "float32")

    def within_gaps(direction: Tensor) -> Tensor:
        image = operator(direction)
        image *= gaps
        return image

    slope = _backend.as_single(slope / (scale or 1.0))
    changes = conjugate_gradients(within_gaps, slope, steps, _backend.eps(slope))
    return (scale * _backend.astype(change, dtype) for change in changes)
