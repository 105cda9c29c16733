"""Conjugate gradients, for a positive definite linear map that is given as a function."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import tensorly as tl

from .._backend import Tensor, real_dot, sum_of_squares


def conjugate_gradients(
    operator: Callable[[Tensor], Tensor], right_side: Tensor, steps: int, tol: float
) -> Iterator[Tensor]:
    """Solve ``operator(x) = right_side``, and yield `x` after every so many `steps`, without end.

    `x` stops changing once the residual is down to the fraction `tol` of `right_side`.
    Large tensors are updated in place, so `operator` must return a new tensor, and the caller
    must use each `x` before it asks for the next.
    """
    residual = direction = right_side
    solution, size = tl.zeros_like(residual), sum_of_squares(residual)
    enough = size * tol**2
    del right_side  # so that its memory is free after the first step
    while True:
        for _ in range(steps):
            if size <= enough:
                break
            image = operator(direction)
            if (bend := real_dot(direction, image)) <= 0:  # only rounding errors are left
                break
            solution += size / bend * direction
            image *= -size / bend
            image += residual
            residual, size, previous = image, sum_of_squares(image), size
            direction = size / previous * direction
            direction += residual
        yield solution
