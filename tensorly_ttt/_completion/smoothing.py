"""Fill gaps so that the result bends little along the axes that have an order.

The penalty is ``||L x W||^2``. `L` is the Laplacian over those axes. `W` whitens it along the
last axis, so that detail seen in one colour or band carries over to the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import tensorly as tl

from .. import _backend, _linalg
from .._backend import Tensor
from .._transforms import tube_gram

_ORDERED = 0.6  # neighbours must differ by less than this share of what random pairs do
_SHORTEST_ORDERED_AXIS = 5
_LONGEST_WHITENED_AXIS = 512
_WHITENING_FLOOR = 0.01
_ROUNDS, _STEPS_PER_ROUND = 4, 20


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
            step = (tensor[ahead] - tensor[behind]) * weight
            total = _backend.add_at(_backend.add_at(total, ahead, step), behind, -step)
        return total

    def _bending(self, tensor: Tensor) -> Tensor:
        """Half the gradient of the penalty."""
        curvature = self._laplacian(tensor)
        if self.whitening is not None:
            tubes = tl.reshape(curvature, (1, -1, tensor.shape[-1]))
            curvature = tl.reshape(_linalg.product(tubes, self.whitening), tensor.shape)
        return self._laplacian(curvature)

    def adapted_to(self, tensor: Tensor) -> Smoother:
        length = tensor.shape[-1]
        if tensor.ndim < 3 or length > _LONGEST_WHITENED_AXIS:
            return self
        gram = tl.conj(tube_gram(self._laplacian(tensor)))[None]
        squares, vectors, _ = _linalg.spectrum_of_gram(gram, length)
        if not squares[0, 0] > 0:
            return self
        weights = 1 / (squares / squares[0, 0] + _WHITENING_FLOOR)
        return Smoother(self.axes, tl.matmul(vectors * weights, _linalg.adjoint(vectors)))

    def interpolate(self, filled: Tensor, gaps: Tensor) -> tuple[Tensor, Smoother]:
        """Minimise the penalty alone, learning `W` on the way. The start is a membrane."""
        smoother = self
        filled = _descend(self._laplacian, filled, -self._laplacian(filled), gaps, _STEPS_PER_ROUND)
        for _ in range(_ROUNDS):
            smoother = smoother.adapted_to(filled)
            filled = smoother.relax(filled, filled, gaps, math.inf, _STEPS_PER_ROUND)
        return filled, smoother

    def relax(
        self, filled: Tensor, target: Tensor, gaps: Tensor, strength: float, steps: int
    ) -> Tensor:
        """Move the gaps towards the minimum of ``||x - target||^2 + strength * penalty``."""
        if strength == math.inf:
            return _descend(self._bending, filled, -self._bending(filled), gaps, steps)
        slope = (target - filled) / strength - self._bending(filled)
        return _descend(
            lambda step: step / strength + self._bending(step), filled, slope, gaps, steps
        )


def _descend(
    operator: Callable[[Tensor], Tensor], start: Tensor, slope: Tensor, gaps: Tensor, steps: int
) -> Tensor:
    """Conjugate gradients on the entries in `gaps`."""
    residual = direction = slope * gaps
    size = _backend.sum_of_squares(residual)
    floor = size * _backend.eps(start) ** 2
    for _ in range(steps):
        image = operator(direction) * gaps
        curvature = _backend.real_dot(direction, image)
        if size <= floor or curvature <= 0:
            break
        start, residual = start + size / curvature * direction, residual - size / curvature * image
        size, previous = _backend.sum_of_squares(residual), size
        direction = residual + size / previous * direction
    return start
