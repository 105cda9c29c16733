"""The tubal tensor train."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.tt_tensor import TTTensor as TensorLyTT

from .. import _backend, _checks, _chunked
from .._backend import Tensor
from .._slices import trains
from .._slices.dense import to_dense, tubes_from
from .._slices.entries import Indexer, read_entries
from .._slices.trains import Block
from .._transforms import Transform, resolve_transform
from . import arithmetic
from .arithmetic import Sliced
from .base import TubalCores, as_factors
from .ranks import validate_max_rank, validate_ttt_rank


class TTTensor(TubalCores):
    """A tubal tensor train: each tube of the tensor is a t-product of slices of the cores.

    ``t[n]``, ``len(t)`` and iteration give cores, as in TensorLy; `at` gives entries. Trains
    support ``+``, ``-``, and ``*`` and ``/`` by a scalar, without being unpacked.

    Parameters
    ----------
    factors : list of tensor
        Cores of shape ``(R_{n-1}, I_n, R_n, T)``, with ``R_0 = R_N = 1``.
    transform : "fft", "dct" or matrix
        The transform that defines the t-product. The `factors` of another `TTTensor` bring
        their own; a list that you build from them does not.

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

    def _sliced(self) -> Sliced:
        return Sliced(self._blocks(), self._transform, common_rank=True)

    def to_tensor(self) -> Tensor:
        """Return the dense tensor. Raises MemoryError at once if it cannot fit."""
        return to_dense(self._blocks(), self._transform)

    def to_dask(self, chunks: Any = "auto") -> Any:
        """Return the dense tensor as a lazy Dask array; each chunk is rebuilt on its own."""
        return _chunked.lazy_array(self, self._sliced().like, chunks)

    @property
    def at(self) -> Indexer:
        """Entries by NumPy's indexing rules, without building the whole: ``t.at[3, :, 0]``."""
        return Indexer(self.shape, self._read)

    def _read(self, positions: list[np.ndarray]) -> Tensor:
        return read_entries(self._blocks(), self._transform, positions)

    def norm(self) -> Tensor:
        """Return the Frobenius norm. It stays accurate for a difference of two close trains."""
        return arithmetic.norm(self._sliced())

    def orthogonalize(self, center: int = -1) -> TTTensor:
        """Return the same tensor with every core but `center` orthonormal under the t-product.

        Cores before `center` are left-orthonormal, and those after it right-orthonormal.
        """
        center = _checks.check_axis("center", center, len(self))
        return train_of(arithmetic.orthogonalise(self._sliced(), center))

    def round(self, rel_error: float | None = None, max_rank: Any = None) -> TTTensor:
        """Return a train of lower ranks, for example after a sum.

        Parameters
        ----------
        rel_error : float, optional
            A guarantee on the error, relative to this train's norm.
        max_rank : int or sequence of int, optional
            A cap on the ranks. If it breaks `rel_error`, a warning states the error reached.
        """
        if rel_error is None and max_rank is None:
            raise ValueError("Give rel_error, max_rank or both, as in t.round(rel_error=1e-6).")
        bound = None if rel_error is None else _checks.check_rel_error(rel_error)
        sliced = self._sliced()
        _checks.check_concrete(sliced.like, "round")
        rounded, error = arithmetic.round_to(sliced, bound, validate_max_rank(self.shape, max_rank))
        if bound is not None:
            _checks.warn_if_missed(max(error, _backend.eps(sliced.like)), bound, max_rank)
        return train_of(rounded)

    def mode_dot(self, matrix: Tensor, mode: int) -> TTTensor:
        """Multiply a mode by a ``J x I`` matrix, or contract it with a vector."""
        mode = _checks.check_axis("mode", mode, len(self.shape))
        matrix = _checks.check_tensor(matrix, min_ndim=1)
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

    def to_tt(self) -> Any:
        """Return the same tensor, exactly, as TensorLy's TT, with the tube as its last mode.

        Its ranks are the sums of the slices' ranks, so it is larger unless ``T = 1``.
        """
        return TensorLyTT(arithmetic.to_tt_cores(self._sliced()))

    @staticmethod
    def from_tt(tt: Any, *, add_tube: bool = False, transform: Any = "fft") -> TTTensor:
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
        cores = [_checks.check_tensor(core, min_ndim=0) for core in tt]
        if any(core.ndim != 3 for core in cores):
            shapes = [tuple(core.shape) for core in cores]
            raise ValueError(f"The cores of a TT have 3 axes; got shapes {shapes}.")
        plain = TTTensor([core[..., None] for core in cores], transform if add_tube else "fft")
        if add_tube:
            return plain
        if len(cores) == 1:
            raise ValueError("A TT of one core has no mode besides the tube. Pass add_tube=True.")
        cores = [core[..., 0] for core in plain]
        resolved = resolve_transform(transform, cores[-1].shape[1], _backend.is_complex(cores[0]))
        return TTTensor(arithmetic.from_tt_cores(cores, resolved), resolved)

    def __add__(self, other: TTTensor) -> TTTensor:
        if not isinstance(other, TTTensor):
            return NotImplemented
        return train_of(arithmetic.add(*_operands(self, other)))

    def __sub__(self, other: TTTensor) -> TTTensor:
        return self + -other if isinstance(other, TTTensor) else NotImplemented

    def __neg__(self) -> TTTensor:
        return self * -1.0

    def __mul__(self, scalar: Any) -> TTTensor:
        if not _is_scalar(scalar):
            return NotImplemented
        sliced = self._sliced()
        if isinstance(scalar, np.ndarray) or not tl.is_tensor(scalar):
            scalar = _backend.constant(scalar, sliced.like)
        else:  # a scalar never widens the precision
            scalar = _backend.in_precision_of(_backend.as_tensor(scalar), sliced.like)
        sliced = sliced.matching(scalar)
        return train_of(sliced.holding([[c[0] * scalar, *c[1:]] for _, c in sliced.blocks]))

    __rmul__ = __mul__

    def __truediv__(self, scalar: Any) -> TTTensor:
        if not _is_scalar(scalar):
            return NotImplemented
        if not (tl.is_tensor(scalar) and _backend.is_abstract(scalar)) and scalar == 0:
            raise ZeroDivisionError("A train cannot be divided by zero.")
        return self * (1 / scalar)


class SlicewiseTTTensor(TTTensor):
    """A `TTTensor` whose slices have ranks of their own. It stores no padding."""

    _slice_trains: list[Block]

    @classmethod
    def _of_blocks(cls, blocks: Sequence[Block], transform: Transform) -> SlicewiseTTTensor:
        """From one block for each slice that is kept."""
        train = cls.__new__(cls)
        train._slice_trains, train._transform = sorted(blocks, key=lambda b: b.ids), transform
        return train

    def _blocks(self) -> list[Block]:
        return [
            Block(ids, [_backend.as_tensor(core) for core in cores])
            for ids, cores in self._slice_trains
        ]

    def _sliced(self) -> Sliced:
        return Sliced(self._blocks(), self._transform, common_rank=False)

    def _kept_ranks(self) -> dict[int, tuple[int, ...]]:
        return {ids[0]: trains.ranks(cores) for ids, cores in self._slice_trains}

    @property
    def shape(self) -> tuple[int, ...]:
        return (*trains.modes(self._slice_trains[0].cores), self.tube_length)

    @property
    def rank(self) -> tuple[int, ...]:
        return tuple(map(max, zip(*self._kept_ranks().values(), strict=True)))

    @property
    def factors(self) -> list[Tensor]:
        rank, blocks = self.rank, self._blocks()

        def padded(core: Tensor, n: int) -> Tensor:
            core = trains.pad(core, 1, 0, rank[n] - core.shape[1])
            return trains.pad(core, 3, 0, rank[n + 1] - core.shape[3])

        cores = [
            tubes_from([(ids, padded(train[n], n)) for ids, train in blocks], self._transform)
            for n in range(len(self))
        ]
        return as_factors(cores, self._transform)


def train_of(sliced: Sliced) -> TTTensor:
    kind = TTTensor if sliced.common_rank else SlicewiseTTTensor
    return kind._of_blocks(sliced.blocks, sliced.transform)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number) or (
        not isinstance(value, TubalCores) and getattr(value, "shape", None) == ()
    )


def _operands(first: TTTensor, second: TTTensor) -> tuple[Sliced, Sliced]:
    if first.shape != second.shape:
        raise ValueError(f"The trains must have one shape; got {first.shape} and {second.shape}.")
    if not first._transform.matches(second._transform):
        raise ValueError(
            f"The trains have different transforms ({first._transform.name} and "
            f"{second._transform.name}). Decompose both with the same one; a learned transform "
            "can be reused as transform=t.transform."
        )
    return first._sliced(), second._sliced()


def inner(first: TTTensor, second: TTTensor) -> Tensor:
    """Return ``sum(conj(first) * second)`` for two trains of one shape and transform.

    Examples
    --------
    >>> t = ttt.random_ttt((4,) * 40 + (3,), 2, random_state=0)
    >>> bool(np.isclose(ttt.inner(t, t), t.norm() ** 2))
    True
    """
    if not (isinstance(first, TTTensor) and isinstance(second, TTTensor)):
        raise TypeError("inner takes two TTTensor objects. For dense tensors, use tl.tenalg.inner.")
    return arithmetic.inner(*_operands(first, second))


def ttt_to_tensor(factors: Any, transform: Any = "fft") -> Tensor:
    """Return the dense tensor of a train, given as a `TTTensor` or as its cores.

    Parameters
    ----------
    factors : TTTensor or list of tensor
        Cores of shape ``(R_{n-1}, I_n, R_n, T)``.
    transform : "fft", "dct" or matrix
        As for `TTTensor`.
    """
    if isinstance(factors, TTTensor) and isinstance(transform, str) and transform == "fft":
        return factors.to_tensor()
    return TTTensor(factors, transform).to_tensor()


def random_ttt(
    shape: Sequence[int],
    rank: Any,
    *,
    full: bool = False,
    transform: Any = "fft",
    random_state: Any = None,
    **context: Any,
) -> Any:
    """Draw a train with Gaussian cores, scaled so that the tensor's entries are of order 1.

    Parameters
    ----------
    shape : sequence of int
        ``(I1, ..., IN, T)``.
    rank : int, sequence of int, float or "same"
        See `validate_ttt_rank`.
    full : bool
        Return the dense tensor instead of the `TTTensor`.
    transform : "fft", "dct" or matrix
        As for `TTTensor`.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        One seed gives the same train on every backend.
    **context
        ``dtype``, ``device`` and so on, as for ``tensorly.tensor``. The default is float64.
    """
    ranks = validate_ttt_rank(shape, rank)
    generator = _checks.random_generator(random_state)
    like = _backend.as_tensor(tl.tensor(np.zeros(1), **context))
    *modes, length = map(int, shape)
    resolved = resolve_transform(transform, length, _backend.is_complex(like))
    cores = []
    for n, size in enumerate(modes):
        core_shape = (ranks[n], size, ranks[n + 1], length)
        core = generator.standard_normal(core_shape)
        if _backend.is_complex(like):
            core = (core + 1j * generator.standard_normal(core_shape)) / np.sqrt(2)
        terms = ranks[n] / resolved.energy_weight(0) if n else 1  # summed in each t-product
        cores.append(tl.tensor(core / np.sqrt(terms), **tl.context(like)))
    train = TTTensor(cores, resolved)
    return train.to_tensor() if full else train
