"""Linear systems under the t-product."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.types import FixedTransform
from .._numerics import linalg, scaling
from .._numerics.threads import own_threads, parallel_map, spans, team_size
from .._transforms import Fourier, Transform
from .products import check_square, normalise_each, prepare

# `t_solve` also solves for this many random right-hand sides. A slice that is nearly singular
# magnifies them hugely, so the solutions reveal it for a small part of the cost of an SVD.
_PROBES = 8
_PROBE_SEED = 0x7E57AB1E  # any that a user is unlikely to have drawn the tensor itself from
# The probes' squared components along any one direction add up to less than this with a chance of
# under 1e-13. For the columns of the identity, that sum is 1.
_LEAST_OVERLAP = 1e-3


class Solved(NamedTuple):
    """What a solver finds for a stack of slices."""

    solutions: Tensor
    growth: Tensor  # each slice's squared norm of the solution for the probes or the identity


class _HalfSpectrum(Fourier):
    """Long real tubes as one complex stack, since it would not pay to sort out the real slices."""

    def forward(self, tensor: Tensor) -> list[Tensor]:
        return [_backend.to_spectrum("rfft", tensor, team_size())]

    def inverse(self, stacks: Sequence[Tensor]) -> Tensor:
        return _backend.from_spectrum("irfft", stacks[0], self.length, team_size())


def _tolerance(stack: Tensor) -> float:
    """A singular value below this share of the largest is lost in rounding errors."""
    return max(stack.shape[-2:]) * _backend.eps(stack)


def _check_full_rank(stacks: Sequence[Tensor]) -> None:
    """One test for all backends: their own solvers raise different errors, or return NaN."""
    if _backend.is_abstract(stacks[0]):
        return
    values = np.concatenate(
        [_backend.to_host(_backend.singular_values(_backend.detach(stack))) for stack in stacks]
    )
    if (values[..., -1] <= _tolerance(stacks[0]) * values[..., 0].max(axis=0)).any():
        raise np.linalg.LinAlgError(
            "The tensor is singular to working precision: a transformed slice has deficient rank. "
            "Add a multiple of t_identity, or truncate it with t_svd."
        ) from None


def _energies(stack: Tensor) -> Tensor:
    """The squared norm of each matrix. Where it overflows, inf is as good."""
    with np.errstate(all="ignore"):
        squares = _backend.squared_norms(_backend.detach(stack).reshape(-1, *stack.shape[-2:]))
    return squares.reshape(stack.shape[:-2])


def _is_far_from_singular(stacks: Sequence[Tensor], growths: Sequence[Tensor]) -> bool:
    """Whether a bound on the condition number shows that `_check_full_rank` would pass.

    A slice's norm bounds its largest singular value from above, and its growth the smallest from
    below. A solver that gave NaN or inf fails the comparison.
    """
    if _backend.is_abstract(growths[0]):
        return False
    energy, growth = (
        np.concatenate(list(map(_backend.to_host, each)), dtype=float).max(axis=0)
        for each in (map(_energies, stacks), growths)
    )
    with np.errstate(all="ignore"):
        return bool((growth * (_tolerance(stacks[0]) ** 2 * energy) < _LEAST_OVERLAP).all())


def _solve(matrices: Tensor, sides: Tensor) -> Tensor:
    rows, columns = matrices.shape[-2:]
    if rows == columns:
        return tl.solve(matrices, sides)
    if rows > columns:
        basis, triangle = tl.qr(matrices)
        return tl.solve(triangle, tl.matmul(linalg.adjoint(basis), sides))
    basis, triangle = tl.qr(linalg.adjoint(matrices))
    return tl.matmul(basis, tl.solve(linalg.adjoint(triangle), sides))


def _solve_with_probes(matrices: Tensor, sides: Tensor) -> Solved:
    batch = np.broadcast_shapes(matrices.shape[:-2], sides.shape[:-2])
    spread = _backend.zeros((*batch, 1, 1), matrices)  # CuPy's solve does not broadcast
    matrices, sides = (x if x.shape[:-2] == batch else x + spread for x in (matrices, sides))
    probes = _backend.constant(_probes(matrices.shape[-2]), matrices) + spread
    both = _solve(matrices, tl.concatenate([sides, probes], axis=-1))
    return Solved(both[..., :-_PROBES], _energies(both[..., -_PROBES:]))


@functools.lru_cache(1)
def _probes(rows: int) -> np.ndarray:
    return np.random.default_rng(_PROBE_SEED).standard_normal((rows, _PROBES))


def _invert(matrices: Tensor) -> Solved:
    inverses = _backend.inverse(matrices)
    return Solved(inverses, _energies(inverses))


def _on_threads(solver: Callable[..., Solved], *stacks: Tensor) -> Solved:
    """Give each of our threads an equal share of the slices."""
    count = stacks[0].shape[0]
    if team_size() == 1 or count == 1:
        return solver(*stacks)
    parts = parallel_map(
        lambda share: solver(*(stack[share] for stack in stacks)),
        spans(count, -(-count // team_size())),
        sum(map(linalg.size, stacks)),
    )
    return Solved(*map(tl.concatenate, zip(*parts, strict=True)))


def _slice_by_slice(
    solver: Callable[..., Solved], transform: Transform, tensor: Tensor, *sides: Tensor
) -> Tensor:
    """Apply `solver` to the slices of `tensor` and of the `sides`, unless one is singular."""
    is_real_fft = isinstance(transform, Fourier) and not transform.is_complex
    if is_real_fft and transform.length > _backend.longest_planar_tube(tensor):
        transform = _HalfSpectrum(transform.length, is_complex=False)
    with own_threads(linalg.size(tensor), tensor.shape[-2]):
        tensor, exponent = normalise_each(tensor)
        stacks = transform.forward(tensor)
        groups = zip(stacks, *map(transform.forward, sides), strict=True)
        try:
            solved = [_on_threads(solver, *group) for group in groups]
        except (np.linalg.LinAlgError, RuntimeError):  # NumPy's and PyTorch's for a zero pivot
            _check_full_rank(stacks)
            raise
        if not _is_far_from_singular(stacks, [each.growth for each in solved]):
            _check_full_rank(stacks)
        return scaling.rescale(transform.inverse([each.solutions for each in solved]), -exponent)


@_backend.guarded
def t_solve(a: Tensor, b: Tensor, *, transform: FixedTransform = "fft") -> Tensor:
    """Solve ``a * x = b``: least squares if `a` is tall, least norm if it is wide.

    Parameters
    ----------
    a : tensor of shape (..., I, J, T)
        Every transformed slice must have full rank.
    b : tensor of shape (..., I, K, T)
        The right-hand sides. Leading axes broadcast.
    transform : "fft", "dct" or matrix
        See `t_product`. Unless it is a multiple of a unitary matrix, the squares or the norm
        that are least are those of the transformed slices.

    Returns
    -------
    tensor of shape (..., J, K, T)

    Raises
    ------
    numpy.linalg.LinAlgError
        If `a` is singular, on every backend. Under ``jax.jit`` and ``vmap`` this cannot be checked.
    """
    (a, b), resolved = prepare((a, b), transform)
    if a.shape[-3] != b.shape[-3]:
        raise ValueError(
            f"Cannot solve with shapes {tuple(a.shape)} and {tuple(b.shape)}: "
            "they must be (..., I, J, T) and (..., I, K, T)."
        )
    return _slice_by_slice(_solve_with_probes, resolved, a, b)


@_backend.guarded
def t_inverse(tensor: Tensor, *, transform: FixedTransform = "fft") -> Tensor:
    """Return the inverse under the t-product. To apply it, `t_solve` is more accurate.

    `tensor` has shape ``(..., I, I, T)``.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the tensor is singular, as in `t_solve`.
    """
    (tensor,), resolved = prepare([tensor], transform)
    check_square(tensor, "t_inverse", " For least squares, use t_solve.")
    return _slice_by_slice(_invert, resolved, tensor)
