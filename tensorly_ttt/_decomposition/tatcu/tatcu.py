"""TATCU: the tubal train with the fewest numbers for an error, by alternating two-core updates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, overload

import tensorly as tl
from tqdm.auto import tqdm

from ... import _backend
from ..._backend import Tensor
from ..._common import checks
from ..._common.targets import ErrorTarget, RankTarget, SizeTarget, Target
from ..._common.types import Allocation, AnyTransform, IntRank, RandomState, Rank, is_named
from ..._numerics import chunked
from ..._tensors import TTTensor, transform_of
from ..._tensors.ranks import validate_max_rank, validate_ttt_rank
from ..._transforms import Transform
from ..filling import observed_entries
from ..inputs import data_of
from ..ttt_svd import rank_example
from .masked import MaskedRun
from .run import Run, Settings


@overload
def tatcu(
    tensor: Tensor,
    rank: Rank | None = None,
    *,
    rel_error: float | None = None,
    max_params: int | None = None,
    max_rank: IntRank | None = None,
    mask: Tensor | None = None,
    common_rank: bool = False,
    allocation: Allocation = "optimal",
    transform: AnyTransform = "fft",
    init: Literal["svd"] | TTTensor = "svd",
    n_iter_max: int = 30,
    tol: float = 1e-4,
    callback: Callable[[TTTensor, float], object] | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
    return_errors: Literal[False] = False,
) -> TTTensor: ...


@overload
def tatcu(
    tensor: Tensor,
    rank: Rank | None = None,
    *,
    rel_error: float | None = None,
    max_params: int | None = None,
    max_rank: IntRank | None = None,
    mask: Tensor | None = None,
    common_rank: bool = False,
    allocation: Allocation = "optimal",
    transform: AnyTransform = "fft",
    init: Literal["svd"] | TTTensor = "svd",
    n_iter_max: int = 30,
    tol: float = 1e-4,
    callback: Callable[[TTTensor, float], object] | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
    return_errors: Literal[True],
) -> tuple[TTTensor, list[float]]: ...


@_backend.lending
def tatcu(
    tensor: Tensor,
    rank: Rank | None = None,
    *,
    rel_error: float | None = None,
    max_params: int | None = None,
    max_rank: IntRank | None = None,
    mask: Tensor | None = None,
    common_rank: bool = False,
    allocation: Allocation = "optimal",
    transform: AnyTransform = "fft",
    init: Literal["svd"] | TTTensor = "svd",
    n_iter_max: int = 30,
    tol: float = 1e-4,
    callback: Callable[[TTTensor, float], object] | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
    return_errors: bool = False,
) -> TTTensor | tuple[TTTensor, list[float]]:
    r"""Decompose a tensor into a tubal tensor train by alternating two-core updates.

    It takes several times as long as `tubal_tensor_train`, and often stores several times fewer
    numbers for the same error. Give exactly one of `rank`, `rel_error` and `max_params`.

    Sweeps over pairs of neighbouring cores [1]_ alternate with a choice of ranks that minimises

    .. math::

       \|X - Y\|_F^2 + \lambda \cdot (\text{numbers stored}),

    at the price :math:`\lambda` that just meets `rel_error` or `max_params`. The result is a local
    optimum. :doc:`/algorithms` shows the paper's version, Algorithm 4, as plain code, and
    :doc:`/mathematics` explains the choice of ranks.

    Parameters
    ----------
    tensor : tensor or Dask array of shape (I1, ..., IN, T)
        Real or complex, with the tube last.
    rank : int, sequence of int, float or "same", optional
        Minimise the error at these ranks, shared by all slices; see `validate_ttt_rank`. The
        result is never worse than that of `tubal_tensor_train`.
    rel_error : float, optional
        Minimise the size under this guarantee on ``||X - Y||_F / ||X||_F``, which is verified
        against the input. If `max_rank` or the precision prevents it, a warning says so.
    max_params : int, optional
        Minimise the error with at most this `~TTTensor.n_params`.
    max_rank : int or sequence of int, optional
        A cap on the ranks.
    mask : tensor, optional
        True or 1 where an entry is observed; it may broadcast. The train then fits those entries
        alone, and `rel_error` refers to them. To choose the ranks too, use `complete`.
    common_rank : bool
        Give all slices the same ranks, as in the paper's format. By default each has its own,
        and a slice that does not pay for itself is dropped.
    allocation : "optimal" or "energy"
        "optimal" weighs all slices and bonds against each other. "energy" gives each slice the
        same relative error; with ``common_rank=True`` it then pads them, which is the paper's
        algorithm. It can store more numbers than the input has.
    transform : "fft", "dct", "pca" or matrix
        See `tubal_tensor_train`.
    init : "svd" or TTTensor
        Start from TTT-SVD, or from a train of this shape and transform. With "pca", the basis
        of that train is kept.
    n_iter_max : int
        The most sweeps. Each runs once along the train.
    tol : float
        Stop after three sweeps that improve the size, or the error, by less than this fraction.
    callback : callable, optional
        Called after each sweep as ``callback(decomposition, rel_error)``, with the best train so
        far. Returning True stops the run.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        Accepted as in TensorLy. The method is deterministic.
    verbose : bool
        Show a progress bar.
    return_errors : bool
        Also return the list of errors, as in TensorLy.

    Returns
    -------
    TTTensor
    errors : list of float
        Only with `return_errors`: the relative error after each sweep, as `callback` gets it.
        The last is that of the result.

    References
    ----------
    .. [1] S. Ahmadi-Asl, V. Leplat, A.-H. Phan and A. Cichocki, "A New Tensor Network: Tubal Tensor
       Train and Its Applications", arXiv:2603.10503, 2026.

    Examples
    --------
    >>> x = ttt.random_ttt((6, 7, 8, 4), 3, full=True, random_state=0)
    >>> t = ttt.tatcu(x, rel_error=0.3)
    >>> bool(np.linalg.norm(x - t.to_tensor()) <= 0.3 * np.linalg.norm(x))
    True
    """
    known = None
    if mask is not None:
        if _backend.is_chunked(_backend.unwrapped(tensor)):
            raise TypeError("mask needs the tensor in memory. Pass a part: tensor[...].compute().")
        tensor, known = observed_entries(tensor, mask)
    tensor = chunked.check_input(tensor)
    shape = tuple(tensor.shape)
    checks.check_concrete(chunked.scalar_like(tensor), "tatcu")
    checks.check_one_target(
        rank_example(shape), rank=rank, rel_error=rel_error, max_params=max_params
    )
    checks.random_generator(random_state)
    checks.check_callback(callback)
    by_energy = checks.check_choice("allocation", allocation, ("optimal", "energy")) == "energy"
    caps = validate_max_rank(shape, max_rank)
    target: Target
    if rank is not None:
        target = RankTarget(list(map(min, validate_ttt_rank(shape, rank)[1:-1], caps)))
    elif rel_error is not None:
        target = ErrorTarget(checks.check_rel_error(rel_error))
    else:
        target = SizeTarget(checks.check_count("max_params", max_params))
    settings = Settings(
        max_rank=max_rank,
        common_rank=bool(common_rank) or rank is not None,
        by_energy=by_energy and rank is None,
        n_iter_max=checks.check_count("n_iter_max", n_iter_max),
        tol=checks.check_number("tol", tol),
    )
    start = init if isinstance(init, TTTensor) and init.shape == shape else None
    if start is None and not is_named(init, "svd"):
        checks.check_not_tensorly(init)
        raise ValueError(f'init must be "svd" or a TTTensor of shape {shape}; got {init!r}.')
    used: AnyTransform | Transform = transform
    if is_named(transform, "pca") and start is not None and transform_of(start).name == "pca":
        used = transform_of(start.to(chunked.scalar_like(tensor))).completed()
    errors: list[float] = []

    def record(train: TTTensor, error: float) -> object:
        errors.append(float(error))
        return None if callback is None else callback(train, error)

    report = record if return_errors else callback
    with tqdm(total=n_iter_max, desc="TATCU", unit="sweep", disable=not verbose) as bar:
        if known is not None and not tl.all(known):
            train = MaskedRun(tensor, known, target, settings, used).solve(start, report, bar)
        else:
            data = data_of(tensor if _backend.is_chunked(tensor) else _backend.detach(tensor), used)
            train, reached = Run(data, target, settings, callback=report, bar=bar).solve(start)
            if return_errors:  # a search may end on another train than the one that it returns
                errors[-1:] = [float(data.error_of(train) if reached is None else reached)]
    return (train, errors) if return_errors else train
