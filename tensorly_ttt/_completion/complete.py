"""Completion: the paper's iteration, and a default that tunes itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import tensorly as tl
from tqdm.auto import tqdm

from .. import _backend
from .._backend import Tensor
from .._common import checks
from .._common.errors import ConvergenceWarning
from .._common.progress import QUIET_SECONDS
from .._common.types import AutoTransform, Data, RandomState, Rank, is_named
from .._data.dataset import Dataset
from .._data.fills import Fill, with_fills
from .._decomposition.filling import observed_entries
from .._folding import AutoFolding, Folding, check_folding
from .._folding.layouts import Layout
from .._numerics import linalg, scaling
from .._numerics.threads import own_threads
from .._tensors import TTTensor, sliced_of, train_of
from .._tensors.ranks import as_ranks, validate_ttt_rank
from .._transforms import named_if_fourier
from .bounds import Bounds
from .contest import Options
from .curvature import ordered_axes
from .models.projection import Model
from .models.spectra import are_traces
from .problem import LONGEST_TUBE, Problem, Progress
from .rounds import best_fit


@dataclass(frozen=True, eq=False)
class Completion:
    """What `complete` returns. To NumPy, as in ``np.asarray(result)``, it is `tensor`.

    Attributes
    ----------
    tensor : tensor
        The input with its gaps filled, and NaN in those that `where` left out. Observed entries
        are unchanged.
    converged : bool
        Whether the chosen model stopped improving before ``n_iter_max``. That does not make it
        right: see `validation_error`.
    n_iter : int
        The iterations taken, those that chose the model included.
    rank : tuple of int or None
        The largest ranks of any slice; None if no low-rank model was used.
    folding : Folding or None
    transform : str, matrix or None
    smoothness : float
        0 is low rank alone, and infinity is smoothing alone.
    validation_error : float or None
        An estimate of the relative error in the gaps that were filled, from entries that were held
        back in their pattern. None if nothing was left to choose, or, with a warning, if that
        pattern cannot be repeated. Warnings also name gaps that are too few for a firm estimate,
        and say if a constant would have done nearly as well.
    decomposition : TTTensor or None
        The fitted train of ``folding.fold(tensor)``. The gaps hold its entries, apart from any
        smoothing, wide holes, lost slices, the mean over a quadtree's shifts, and clipping to a
        value that the data does not cross.
    model : str or None
        The name of the model that filled most of the gaps; :doc:`/completion` lists them. None if
        there were no gaps.
    """

    tensor: Tensor = field(repr=False)
    converged: bool
    n_iter: int
    rank: tuple[int, ...] | None
    folding: Folding | None = field(repr=False)
    transform: Any
    smoothness: float
    validation_error: float | None
    decomposition: TTTensor | None = field(default=None, repr=False)
    model: str | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(_backend.to_host(self.tensor), dtype, copy=copy)

    def _with_tensors(self, convert: Callable[[Tensor], Tensor]) -> Completion:
        tensor, decomposition = _backend.mapped(convert, (self.tensor, self.decomposition))
        return replace(self, tensor=tensor, decomposition=decomposition)


@_backend.lending
def complete(
    tensor: Data,
    mask: Tensor | None = None,
    rank: Rank | None = None,
    *,
    where: Tensor | None = None,
    model: Literal["ttt", "tsvd"] = "ttt",
    folding: AutoFolding = "auto",
    transform: AutoTransform = "auto",
    smoothness: float | Literal["auto"] = "auto",
    n_iter_max: int = 500,
    tol: float = 1e-4,
    callback: Callable[[Tensor, float], Any] | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
) -> Completion:
    r"""Estimate the missing entries of a tensor.

    It looks for a train :math:`Y` that fits the observed entries, which :math:`P_\Omega` picks
    out, and has little curvature :math:`\Delta Y`:

    .. math::

       \min_Y \; \|P_\Omega (X - Y)\|_F^2 + \texttt{smoothness} \cdot \|\Delta Y\|_F^2 .

    Whatever is left on "auto" is chosen on observed entries that are held back in the pattern of
    the gaps; see :doc:`/completion`. There is no bound on the error, only an estimate. With a
    `rank`, ``smoothness=0`` and ``transform="fft"``, it is exactly the iteration of [1]_,
    which alternates TTT-SVD with restoring the observed entries:

    .. math::

       Y \leftarrow \text{TTT-SVD}\bigl(P_\Omega X + (1 - P_\Omega) Y\bigr).

    Parameters
    ----------
    tensor : tensor, masked array or io.Dataset
        With colours, bands or frames last. NaN, and the masked entries of a NumPy masked array,
        always count as missing.
    mask : tensor, optional
        True or 1 where an entry is observed. It may broadcast, as for whole missing pixels.
    rank : int, sequence of int, float or "same", optional
        The ranks of the folded tensor; see `validate_ttt_rank`. By default they grow.
    where : tensor, optional
        Estimate only the gaps where this is True or 1; the others are NaN in the result, and do
        not count in choosing the model or in ``validation_error``. It may broadcast, as for land
        in maps of the sea. Observed entries are used and kept wherever they are.
    model : "ttt" or "tsvd"
        "tsvd" is a truncated T-SVD; any middle axes are merged.
    folding : "auto", Folding or None
        None takes the tensor as it is. So does "auto" with a `rank`, unless the number of ranks
        fits `Folding.quadtree` instead.
    transform : "auto", "fft", "dct", "pca" or matrix
        See `tubal_tensor_train`.
    smoothness : "auto" or float
        The weight of a penalty on curvature along the axes that have an order. 0 turns it off,
        about 0.01 suits photos, and ``math.inf`` is smoothing alone.
    n_iter_max : int
        The most iterations of each stage. Reaching it gives a warning.
    tol : float
        At a given `rank`, stop when the misfit on the observed entries changes by less than
        this fraction.
    callback : callable, optional
        Called after each iteration as ``callback(estimate, rel_error)``, with the error on the
        held-back or else the observed entries. Returning True stops the run.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        Seeds the held-back entries and the shifts. None is seed 0, so that runs repeat.
    verbose : bool
        Always show progress. Without it, only long runs in a terminal do.

    Returns
    -------
    Completion

    References
    ----------
    .. [1] S. Ahmadi-Asl, V. Leplat, A.-H. Phan and A. Cichocki, "A New Tensor Network: Tubal Tensor
       Train and Its Applications", arXiv:2603.10503, 2026.

    Examples
    --------
    >>> x = ttt.random_ttt((12, 12, 12, 4), 3, full=True, random_state=0)
    >>> mask = np.random.default_rng(0).random(x.shape) < 0.5
    >>> out = ttt.complete(np.where(mask, x, np.nan))
    >>> out.rank, np.allclose(out.tensor, x)
    ((1, 3, 3, 1), True)
    """
    original, known = observed_entries(
        tensor.array if isinstance(tensor, Dataset) else tensor, mask
    )
    wanted = None if where is None else _checked_where(where, original)
    values, exponent = scaling.normalise(original)
    checks.check_callback(callback)
    weight, axes = _checked_smoothness(smoothness), ordered_axes(values, known)
    transform = named_if_fourier(transform)
    models = _models(tuple(values.shape), axes, rank, model, folding, transform)
    if weight and not axes:  # smoothing was asked for, so take the axes to have an order
        axes = dict.fromkeys(range(max(values.ndim - 1, 2)), 1.0)
    is_free = rank is None and model == "ttt" and not weight
    allows_pca = is_named(transform, "auto", "pca")
    keeps_tube = models[0].folding == Folding.with_tube(values.shape, values.ndim - 1)
    is_open = all(is_named(each, "auto") for each in (folding, transform))
    may_be_traces = is_free and is_named(folding, "auto") and is_named(transform, "auto", "fft")

    def shown(estimate: Tensor) -> Tensor:
        estimate = scaling.rescale(estimate, exponent)
        if wanted is not None:
            estimate = with_fills(estimate, [Fill(~wanted, math.nan)])
        return tl.where(known, original, estimate)

    def tell(estimate: Tensor, error: float) -> bool:
        bar.set_postfix(error=f"{error:.4g}", refresh=False)
        bar.update()
        return callback is not None and checks.asks_to_stop(callback(shown(estimate), error))

    limits = checks.check_count("n_iter_max", n_iter_max), checks.check_number("tol", tol)
    generator = checks.random_generator(0 if random_state is None else random_state)
    problem = Problem(values, known, axes, *limits, generator, progress := Progress(tell))
    options = Options(
        models,
        weight,
        learns_basis=is_free and allows_pca and keeps_tube,
        may_drop_tube=is_free and is_open,
        has_traces=may_be_traces and are_traces(problem),
    )
    quiet: dict[str, Any] = {} if verbose else {"disable": None, "delay": QUIET_SECONDS}
    with tqdm(desc="completion", **quiet) as bar, own_threads(linalg.size(values)):
        # A model that the user has spelled out returns its own values.
        bounds = Bounds.of(problem) if is_free and weight is None else Bounds()
        fit = best_fit(problem, options, wanted, bounds)
        train = None if fit.train is None else fit.train().to(values)
    if train is not None and exponent:
        train = train_of(sliced_of(train).rescaled(exponent))
    if not (fit.converged or progress.stopped):
        checks.warn(
            f"Completion did not converge in n_iter_max={n_iter_max} iterations. Raise it, or tol.",
            ConvergenceWarning,
        )
    return Completion(
        shown(fit.estimate),
        fit.converged and not progress.stopped,
        progress.n_iter,
        None if train is None else train.rank,
        fit.folding,
        fit.transform,
        fit.smoothness,
        None if math.isnan(fit.error) else problem.relative(fit.error),
        train,
        fit.model,
    )


def _checked_where(where: Any, tensor: Tensor) -> np.ndarray:
    """On the host, in the shape of `tensor`. A masked entry of `where` counts as False."""
    where = _backend.in_memory(where.array if isinstance(where, Dataset) else where)
    where = np.ma.filled(where, 0) if np.ma.isMaskedArray(where) else _backend.to_host(where)
    if where.dtype.kind not in "biuf" or not ((where == 0) | (where == 1)).all():
        raise ValueError("where must be boolean, or hold only 1 (estimate) and 0 (leave as NaN).")
    try:
        return np.broadcast_to(where == 1, tuple(tensor.shape))
    except ValueError:
        raise ValueError(
            f"where has shape {where.shape}, which does not broadcast to {tuple(tensor.shape)}. "
            "For whole pixels, pass where[..., None]."
        ) from None


def _checked_smoothness(smoothness: Any) -> float | None:
    if isinstance(smoothness, str):
        checks.check_choice("smoothness, if not a number,", smoothness, ("auto",))
        return None
    return math.inf if smoothness == math.inf else checks.check_number("smoothness", smoothness)


def _models(
    shape: tuple[int, ...],
    ordered: Iterable[int],
    rank: Any,
    kind: Any,
    folding: Any,
    transform: Any,
) -> list[Model]:
    """Each folding that the arguments allow, with each transform that they allow."""
    last = len(shape) - 1
    given = check_folding(folding, shape)
    base = given or Folding.with_tube(shape, last if last > 1 else None)
    options: list[tuple[Folding, tuple[int, ...]]] = [(base, ())]
    if checks.check_choice("model", kind, ("ttt", "tsvd")) == "tsvd":
        modes = [base.modes[0], sum(base.modes[1:-1], ()), base.modes[-1]]
        options = [(Folding(shape, base.split, modes, base.padded, base.order), ())]
    elif given is None and rank is None:  # also try tiles of the axes that have an order
        spatial = tuple(axis for axis in ordered if axis < max(last, 2))
        if len(spatial) > 1:
            options.append((Layout((last,) * (last > 1), "tube").folding(shape), spatial))
    elif given is None and len(as_ranks(rank, 0) or []) > len(base.modes):
        quadtree = Folding.quadtree(shape)
        # The ranks may be given with or without the 1 at each end.
        if len(quadtree.modes) - len(rank) in (0, 2):
            options = [(quadtree, ())]
    length = options[0][0].folded_shape[-1]
    options = [
        each for each in options if each[0].folded_shape[-1] == length or isinstance(transform, str)
    ]
    transforms = [transform]
    if is_named(transform, "auto"):
        transforms = ["fft", "pca"] if 1 < length <= LONGEST_TUBE else ["fft"]
    if rank is not None:
        rank = validate_ttt_rank(options[0][0].folded_shape, rank)
    return [
        Model(each, name, rank, shifted_axes=axes) for each, axes in options for name in transforms
    ]
