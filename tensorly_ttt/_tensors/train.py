"""The tubal tensor train."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorly as tl
from tensorly.tt_tensor import TTTensor as TensorLyTT

from .. import _backend
from .._backend import Tensor
from .._common import checks
from .._common.targets import ErrorTarget
from .._common.types import Axes, FixedTransform, IntRank
from .._numerics import chunked
from .._slices import trains
from .._slices.dense import to_dense
from .._slices.interpolation import interpolate
from .._transforms import resolve_transform
from . import arithmetic, moments
from .base import Stored, TubalCores, chain_of, sliced_of, stored_of
from .factors import Factors, WatchedFactors, as_factors
from .ranks import validate_max_rank
from .sliced import Sliced
from .weights import check_weights

if TYPE_CHECKING:
    import dask.array


class TTTensor(TubalCores):
    r"""A tubal tensor train: each tube of the tensor is a t-product of slices of the cores.

    With the cores :math:`G_n`, a tube is [1]_

    .. math::

       Y[i_1, \dots, i_N] = G_1[:, i_1, :] * G_2[:, i_2, :] * \dots * G_N[:, i_N, :].

    ``t[n]``, ``len(t)`` and iteration give cores, as in TensorLy; `at` gives entries. Trains
    support ``+`` and ``-`` with trains and scalars, and ``*`` and ``/`` by a scalar, without being
    unpacked. For tubes of length 1, ``t * u`` is the entrywise product.

    Parameters
    ----------
    factors : list of tensor
        Cores of shape ``(R_{n-1}, I_n, R_n, T)``, with ``R_0 = R_N = 1``.
    transform : "fft", "dct" or matrix
        The transform that defines the t-product. If it is left out, the `factors` of another
        `TTTensor` bring their own, as do their copies and slices. A plain list, such as
        ``list(t)``, does not, and is read as "fft".

    References
    ----------
    .. [1] S. Ahmadi-Asl, V. Leplat, A.-H. Phan and A. Cichocki, "A New Tensor Network: Tubal Tensor
       Train and Its Applications", arXiv:2603.10503, 2026.

    Examples
    --------
    >>> t = ttt.TTTensor([np.ones((1, 4, 2, 3)), np.ones((2, 5, 1, 3))])
    >>> t
    TTTensor(shape=(4, 5, 3), rank=(1, 2, 1), transform='fft', n_params=54)
    >>> t.at[0, 1].round(6)
    array([6., 6., 6.])
    """

    def _check_ends(self, first: int, last: int) -> None:
        if (first, last) != (1, 1):
            raise ValueError(
                f"A train starts and ends with rank 1; got {first} and {last}. "
                "For a ring, use TubalTRTensor."
            )

    @_backend.lending
    def to_tensor(self) -> Tensor:
        """Return the dense tensor. Raises MemoryError at once if it cannot fit."""
        blocks, transform, _ = self._sliced()
        return to_dense(blocks, transform)

    @_backend.guarded
    def to_common_rank(self) -> TTTensor:
        """Return a copy in the paper's format, in which all slices share their ranks.

        Slices of lower rank are padded with zeros, and a learned basis gets all its rows, so it
        can store many more numbers. Its cores are the ones to edit or to train.
        """
        transform, cores, ids = self._stored()
        cores = list(map(tl.copy, cores)) if ids is None else self._sliced().tubal_cores()
        return chain_of(TTTensor, Stored(transform.completed(), cores))

    def to_dask(self, chunks: Any = "auto") -> dask.array.Array:
        """Return the dense tensor as a lazy Dask array; each chunk is rebuilt on its own."""
        return chunked.lazy_array(self, self._sliced().like, chunks)

    @_backend.guarded
    def conj(self) -> TTTensor:
        """Return the complex conjugate. If the transform is a complex matrix, so is that."""
        return train_of(arithmetic.conjugate(self._sliced()))

    @_backend.guarded
    def orthogonalize(self, center: int = -1) -> TTTensor:
        """Return the same tensor with every core but `center` orthonormal under the t-product.

        Cores before `center` are left-orthonormal, and those after it right-orthonormal.
        """
        center = checks.check_axis("center", center, len(self))
        return train_of(arithmetic.orthogonalise(self._sliced(), center))

    @_backend.lending
    def round(
        self,
        rel_error: float | None = None,
        max_rank: IntRank | None = None,
        *,
        common_rank: bool | None = None,
    ) -> TTTensor:
        """Return a train of lower ranks, for example after a sum.

        Parameters
        ----------
        rel_error : float, optional
            A guarantee on the error, relative to this train's norm.
        max_rank : int or sequence of int, optional
            A cap on the ranks. If it breaks `rel_error`, a warning states the error reached.
        common_rank : bool, optional
            False gives each slice its own ranks, as `tatcu` does, and drops the weakest. True
            gives the paper's format. By default the train keeps its kind.
        """
        if rel_error is None and max_rank is None:
            raise ValueError("Give rel_error, max_rank or both, as in t.round(rel_error=1e-6).")
        bound = None if rel_error is None else checks.check_rel_error(rel_error)
        sliced = sliced_of(self.to_common_rank() if common_rank else self)
        if common_rank is not None and not common_rank:
            sliced = sliced.per_slice()
        checks.check_concrete(sliced.like, "round")
        caps = validate_max_rank(self.shape, max_rank)
        rounded, error = arithmetic.round_to(sliced, ErrorTarget(bound or 0.0), caps)
        if bound is not None:
            checks.warn_if_missed(max(error, _backend.eps(sliced.like)), bound, max_rank)
        return train_of(rounded, copy=False)

    @_backend.guarded
    def mode_dot(self, matrix: Tensor, mode: int) -> TTTensor:
        """Multiply a mode by a ``J x I`` matrix, or contract it with a vector."""
        mode = checks.check_axis("mode", mode, len(self.shape))
        matrix = checks.check_tensor(matrix, min_ndim=1)
        if mode == len(self):
            raise ValueError(
                "The last axis is the tube, which all cores share. Multiply it on t.to_tt()."
            )
        if matrix.ndim > 2 or matrix.shape[-1] != self.shape[mode]:
            raise ValueError(
                f"Mode {mode} has size {self.shape[mode]}, so the matrix needs that many columns; "
                f"got shape {tuple(matrix.shape)}."
            )
        if matrix.ndim == 2:
            return train_of(arithmetic.mode_dot(self._sliced(), matrix, mode))
        if len(self) == 1:
            raise ValueError("A train needs one mode besides the tube. Pass vector[None] instead.")
        contracted = arithmetic.mode_dot(self._sliced(), matrix[None], mode)
        return train_of(arithmetic.drop_mode(contracted, mode))

    def sum(self, axis: Axes = None, **from_numpy: Any) -> TTTensor | Tensor:
        """Return the sum over `axis`: an integer, a tuple, or None for all axes.

        The result has NumPy's shape. It is a train while two axes are left, and otherwise a
        vector or a scalar. If the tube is summed, the last mode left becomes the tube, under
        "dct" if this train has that transform and otherwise under "fft".

        Other keywords are for `numpy.sum`, which calls this method and gets a NumPy array.
        """
        if from_numpy:
            return _for_numpy(self, "sum", axis, None, from_numpy)
        return self._total(axis, None, average=False)

    def mean(self, axis: Axes = None, weights: Any = None, **from_numpy: Any) -> TTTensor | Tensor:
        """Return the mean over `axis`, in the form that `sum` gives.

        `weights` is a list with a vector for each of these axes, in their order; one axis needs
        no list. Each is divided by its sum, as by `numpy.average`. None stands for equal weights,
        and the tube's may be left out.
        """
        if from_numpy:
            return _for_numpy(self, "mean", axis, weights, from_numpy)
        return self._total(axis, weights, average=True)

    @_backend.lending
    def _total(self, axis: Axes, weights: Any, *, average: bool) -> TTTensor | Tensor:
        shape = self.shape
        axes = checks.check_axes(axis, len(shape))
        sliced = self._as_train() if len(shape) - len(axes) < 2 else self._sliced()
        weights = check_weights(weights, axes, shape, sliced.like, signed=True)
        result = moments.total(sliced, axes, weights, average=average)
        return train_of(result) if isinstance(result, Sliced) else result

    def var(self, axis: Axes = None, weights: Any = None, **from_numpy: Any) -> Tensor:
        """Return the variance of all entries, or with ``axis=(0, ..., N - 1)`` a real tube.

        `weights` is as for `mean`. A large mean does not cancel the result: its rounding errors
        are relative to the tube's largest variance. The time grows with the square of the number
        of slices.
        """
        if from_numpy:
            return _for_numpy(self, "var", axis, weights, from_numpy)
        return self._variance(axis, weights)

    def std(self, axis: Axes = None, weights: Any = None, **from_numpy: Any) -> Tensor:
        """Return the square root of `var`."""
        if from_numpy:
            return _for_numpy(self, "std", axis, weights, from_numpy)
        return self._variance(axis, weights) ** 0.5

    @_backend.lending
    def _variance(self, axis: Axes, weights: Any) -> Tensor:
        axes, sliced = checks.check_axes(axis, self.ndim), self._sliced()
        weights = check_weights(weights, axes, self.shape, sliced.like, signed=False)
        return moments.variance(sliced, axes, weights)

    @_backend.lending
    def interpolate(self, points: Tensor) -> Tensor:
        """Return the tubes ``(runs, T)`` at the fractional indices ``(runs, N)``.

        Along each mode, a cubic goes through the four nearest grid points; a shorter mode gets
        the polynomial through all of its own. Gradients reach the points and the cores.

        The train's error, such as the estimate of `tubal_tensor_train_cross`, holds only on the
        grid. If that is coarse, the error between its points can be far larger.

        An index that is NaN or outside ``0 .. I_n - 1`` is an error. Under ``jax.jit`` and
        ``jax.vmap``, where values cannot be checked, its tube is NaN.
        """
        blocks, transform, _ = self._as_train()
        return interpolate(blocks, transform, _backend.as_tensor(points))

    @_backend.guarded
    def to_tt(self) -> TensorLyTT:
        """Return the same tensor, exactly, as TensorLy's TT, with the tube as its last mode.

        Its ranks are the sums of the slices' ranks, so it is larger unless ``T = 1``.
        """
        return TensorLyTT(arithmetic.to_tt_cores(self._sliced()))

    @staticmethod
    @_backend.guarded
    def from_tt(
        tt: Iterable[Tensor], *, add_tube: bool = False, transform: FixedTransform = "fft"
    ) -> TTTensor:
        """Convert TensorLy's TT exactly.

        Parameters
        ----------
        tt : tensorly.tt_tensor.TTTensor or list of tensor
            Cores of shape ``(R_{n-1}, I_n, R_n)``.
        add_tube : bool
            By default the shape is kept, and the last mode becomes the tube. With True, a tube
            of length 1 is appended, and the number of stored entries is kept.
        transform : "fft", "dct" or matrix
            The transform of the result.
        """
        cores = [checks.check_tensor(core, min_ndim=0) for core in tt]
        if any(core.ndim != 3 for core in cores):
            shapes = [tuple(core.shape) for core in cores]
            raise ValueError(f"The cores of a TT have 3 axes; got shapes {shapes}.")
        plain = TTTensor([core[..., None] for core in cores], transform if add_tube else "fft")
        if add_tube:
            return plain
        if len(cores) == 1:
            raise ValueError("A TT of one core has no mode besides the tube. Pass add_tube=True.")
        cores = [core[..., 0] for core in plain]
        is_complex = _backend.is_complex(cores[0])
        resolved = resolve_transform(transform, cores[-1].shape[1], is_complex=is_complex)
        return TTTensor(Factors(arithmetic.from_tt_cores(cores, resolved), resolved))

    @_backend.guarded
    def __add__(self, other: Any) -> TTTensor:
        if checks.is_integer(other) and other == 0:  # ``sum([t, u])`` starts so, at no cost in rank
            return self * 1.0
        if _is_scalar(other):
            return train_of(arithmetic.shifted(self._sliced(), self._scalar(other)))
        if not isinstance(other, TTTensor):
            return NotImplemented
        check_same_shape(self, other)
        ours, theirs = self._stored(), stored_of(other)
        if ours.ids is None and theirs.ids is None and ours.transform == theirs.transform:
            # A sum only places the cores side by side, which needs no transform.
            terms = [_backend.as_tensors(each.cores) for each in (ours, theirs)]
            return chain_of(TTTensor, Stored(ours.transform, trains.add(terms, axis=0)))
        return train_of(arithmetic.add(*arithmetic.aligned(ours.sliced(), theirs.sliced())))

    __radd__ = __add__

    @_backend.guarded
    def __sub__(self, other: Any) -> TTTensor:
        if _is_scalar(other):
            return self + -self._scalar(other)
        return self + -other if isinstance(other, TTTensor) else NotImplemented

    def __rsub__(self, other: Any) -> TTTensor:
        return -self + other if _is_scalar(other) else NotImplemented

    def __neg__(self) -> TTTensor:
        return self * -1.0

    def _scalar(self, value: Any) -> Tensor:
        """In this train's precision, which a scalar never widens."""
        like = _backend.as_tensor(self._stored().first_core)
        if isinstance(value, np.ndarray) or not tl.is_tensor(value):
            return _backend.constant(value, like)
        return _backend.in_precision_of(_backend.as_tensor(value), like)

    @_backend.guarded
    def __mul__(self, scalar: Any) -> TTTensor:
        if not _is_scalar(scalar):
            return self._entrywise(scalar) if isinstance(scalar, TTTensor) else NotImplemented
        transform, cores, ids = stored = self._stored()
        scalar = self._scalar(scalar)
        if ids is None and (transform.is_complex or not _backend.is_complex(scalar)):
            first, *others = _backend.as_tensors(cores)  # scaling needs no transform either
            return chain_of(TTTensor, Stored(transform, [first * scalar, *map(tl.copy, others)]))
        return train_of(arithmetic.scaled(stored.sliced(), scalar))

    __rmul__ = __mul__

    def _entrywise(self, other: TTTensor) -> TTTensor:
        check_same_shape(self, other)
        return train_of(arithmetic.entrywise(self._sliced(), sliced_of(other)), copy=False)

    @_backend.guarded
    def __truediv__(self, scalar: Any) -> TTTensor:
        if not _is_scalar(scalar):
            return NotImplemented
        if not (tl.is_tensor(scalar) and _backend.is_abstract(scalar)) and scalar == 0:
            raise ZeroDivisionError("A train cannot be divided by zero.")
        return self * (1 / scalar)


class SlicewiseTTTensor(TTTensor):
    """A `TTTensor` whose slices have ranks of their own. It stores no padding.

    Its `factors` are padded cores, which are built when asked for. If they are edited, they
    become the train.
    """

    _own_ranks: Stored | None = None
    _padded: WatchedFactors | None = None
    _batched: Stored | None = None

    def _hold(self, stored: Stored) -> None:
        self._transform, self._padded, self._batched = stored.transform, None, None
        self._own_ranks = None if stored.ids is None else stored
        if stored.ids is None:
            super()._hold(stored)

    def _held(self) -> Stored:
        if (padded := self._padded) is not None and padded.are_edited:
            self._hold(Stored(self._transform.completed(), padded.cores))
            self._keep_list(padded.cores)
        return self._own_ranks or super()._held()

    def _as_train(self) -> Sliced:
        """The slices' own cores are never handed out, so a copy of them cannot go stale."""
        stored = self._stored()
        if stored.ids is None or self._batched is not None:
            return (self._batched or stored).sliced()
        batched = stored.sliced().batched()
        # Other tensors may belong to a trace or a mode of autograd, which ends with this call.
        if isinstance(batched.like, np.ndarray):
            ids, cores = zip(*batched.blocks, strict=True)
            self._batched = Stored(stored.transform, list(cores), ids)
        return batched

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense tensor, with the tube last."""
        if (padded := self._padded) is not None:
            # Edited or not, they have the shape. So they need not be searched for an edit.
            return (*(core.shape[1] for core in padded.cores), self.tube_length)
        return super().shape

    @_backend.guarded
    def _handed_out(self) -> list[Tensor]:
        if self._stored().ids is None:
            return self._cores
        if self._padded is None or self._padded.backend != tl.get_backend():
            cores = self._sliced().tubal_cores()
            if _backend.is_traced(cores[0]) and not _backend.is_traced(self._held().first_core):
                return as_factors(cores, self._transform)  # void after this jit, so not kept
            self._padded = WatchedFactors(cores, self._transform)
        return self._padded.cores


def train_of(sliced: Sliced, *, copy: bool = True) -> TTTensor:
    """Without `copy`, the train takes over the cores, which must be new."""
    if sliced.common_rank:
        return chain_of(TTTensor, Stored(sliced.transform, sliced.tubal_cores(copy=copy)))
    blocks, transform, _ = sliced.without_unused_rows()
    ids, cores = zip(*sorted(blocks, key=lambda block: block.ids), strict=True)
    return chain_of(SlicewiseTTTensor, Stored(transform, list(cores), ids))


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number) or (
        not isinstance(value, TubalCores) and getattr(value, "shape", None) == ()
    )


def _for_numpy(
    train: TTTensor, name: str, axis: Axes, weights: Any, options: dict[str, Any]
) -> Any:
    """``np.mean(t)`` and its like call the method of that name, and always pass ``out``."""
    if "out" not in options or weights is not None:
        takes = "only axis" if name == "sum" else "only axis and weights"
        raise TypeError(f"{name} takes {takes}; got {', '.join(options)}. Use np.{name}(t, ...).")
    if name in ("sum", "mean") and all(value is None for value in options.values()):
        with contextlib.suppress(ValueError):  # for NaN or a bad axis, NumPy has its own answer
            return _backend.to_host(getattr(train, name)(axis))[()]
    return getattr(np.asarray(train), name)(axis, **options)


def check_same_shape(first: TTTensor, second: TTTensor) -> None:
    if first.shape != second.shape:
        raise ValueError(f"The trains must have one shape; got {first.shape} and {second.shape}.")
