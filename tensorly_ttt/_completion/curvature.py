"""Fill gaps so that the result bends little along the axes that have an order.

The penalty is ``||L x W||^2``. `L` is the Laplacian over those axes. `W` whitens it along the
last axis, so that detail seen in one colour or band carries over to the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics import linalg, scaling
from .._numerics.threads import parallel_map, spans
from .._transforms import tube_gram

_ORDERED = 0.6  # neighbours must differ by less than this share of what random pairs do
_SHORTEST_ORDERED_AXIS = 5
_LONGEST_WHITENED_AXIS = 512
_WHITENING_FLOOR = 0.01
_REACH = 2  # entries, over which the penalty couples
STEPS_PER_ROUND = 20


def _along(axis: int, start: int | None, stop: int | None) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop))


def _roughness(values: Tensor, known: Tensor, axis: int, lags: range) -> float | None:
    """The mean squared difference of known entries at the first lag that has any."""
    for lag in lags:
        ahead, behind = _along(axis, lag, None), _along(axis, None, -lag)
        both = known[ahead] & known[behind]
        if tl.any(both):
            return _backend.sum_of_squares((values[ahead] - values[behind]) * both) / int(
                tl.sum(both)
            )
    return None


def ordered_axes(values: Tensor, known: Tensor) -> dict[int, float]:
    """The axes along which neighbours resemble each other, with weights up to 1."""
    roughness = {}
    for axis, size in enumerate(values.shape):
        if size >= _SHORTEST_ORDERED_AXIS:
            near = _roughness(values, known, axis, range(1, min(size // 2, 9)))
            far = _roughness(values, known, axis, range(size // 2, size))
            if near is not None and far is not None and near < _ORDERED * far:
                roughness[axis] = near + 1e-6 * far
    return {axis: math.sqrt(min(roughness.values()) / each) for axis, each in roughness.items()}


@dataclass(frozen=True)
class Smoother:
    axes: dict[int, float]
    whitening: Tensor | None = None

    def _laplacian(self, tensor: Tensor) -> Tensor:
        total = tl.zeros_like(tensor)
        for axis, weight in self.axes.items():
            ahead, behind = _along(axis, 1, None), _along(axis, None, -1)
            step = tensor[ahead] - tensor[behind]
            step *= weight
            total = _backend.add_at(total, ahead, step)
            step *= -1
            total = _backend.add_at(total, behind, step)
        return total

    def _bending(self, tensor: Tensor) -> Tensor:
        """Half the gradient of the penalty. A large tensor is taken in strips."""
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
        return descent(self._laplacian, filled, -self._laplacian(filled), gaps)

    def bent(self, filled: Tensor, gaps: Tensor) -> Iterator[Tensor]:
        """Towards the least penalty, like a thin plate."""
        return descent(self._bending, filled, -self._bending(filled), gaps)

    def relax(
        self, filled: Tensor, target: Tensor, gaps: Tensor, strength: float, steps: int
    ) -> Tensor:
        """Move the gaps towards the minimum of ``||x - target||^2 + strength * penalty``."""

        def operator(step: Tensor) -> Tensor:
            return step / strength + self._bending(step)

        slope = (target - filled) / strength - self._bending(filled)
        return next(descent(operator, filled, slope, gaps, steps))


def descent(
    operator: Callable[[Tensor], Tensor],
    start: Tensor,
    slope: Tensor,
    gaps: Tensor,
    steps: int = STEPS_PER_ROUND,
) -> Iterator[Tensor]:
    """Conjugate gradients on the entries in `gaps`, without end. It yields every so many `steps`.

    They find only a correction, for which single precision is enough, and twice as fast.
    """
    slope = slope * gaps
    scale = scaling.length(slope)
    residual = direction = _backend.as_single(slope / (scale or 1.0))
    gaps, change, size = _backend.astype(gaps, "float32"), tl.zeros_like(residual), 1.0
    del slope
    while True:
        for _ in range(steps):
            image = operator(direction)
            image *= gaps
            curvature = _backend.real_dot(direction, image)
            if size <= _backend.eps(residual) ** 2 or curvature <= 0:
                break
            change += size / curvature * direction
            image *= -size / curvature
            image += residual
            residual, size, previous = image, _backend.sum_of_squares(image), size
            direction = size / previous * direction
            direction += residual
        yield start + scale * _backend.in_precision_of(change, start)
