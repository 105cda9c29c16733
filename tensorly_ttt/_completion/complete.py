"""Completion: the paper's iteration, and a default that tunes itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import tensorly as tl
from tqdm.auto import tqdm

from .. import _backend, _checks, _linalg, _scaling
from .._backend import Tensor
from .._compression.layouts import Layout
from .._folding import Folding, check_folding
from .._formats.ranks import as_ranks, validate_ttt_rank
from .._threads import own_threads
from .iteration import Iterate, Model, advance
from .masks import hold_back, known_entries
from .selection import Holdout, Trial, race
from .smoothing import Smoother, ordered_axes

_SMOOTHNESSES = (0.005, 0.05)
_CONTENDER = (
    1.3  # smoothing joins the low-rank model if alone it is within this of its squared error
)
_POLISHING_STEPS = 10
_QUIET_SECONDS = 5


@dataclass(frozen=True, eq=False)
class Completion:
    """What `complete` returns.

    Attributes
    ----------
    tensor : tensor
        The input with its gaps filled. Observed entries are unchanged.
    converged : bool
        Whether the iteration stopped by itself.
    n_iter : int
        The iterations taken, those that chose the model included.
    rank : tuple of int or None
        The largest ranks of any slice; None if no low-rank model was used.
    folding : Folding or None
    transform : str, matrix or None
    smoothness : float
        0 is low rank alone, and infinity is smoothing alone.
    validation_error : float or None
        The relative error on held-back entries, if any were held back. It estimates the error in
        the gaps, a little too kindly since the model was chosen on it.
    """

    tensor: Tensor = field(repr=False)
    converged: bool
    n_iter: int
    rank: tuple[int, ...] | None
    folding: Folding | None = field(repr=False)
    transform: Any
    smoothness: float
    validation_error: float | None


def complete(
    tensor: Tensor,
    mask: Tensor | None = None,
    rank: Any = None,
    *,
    model: str = "ttt",
    folding: Any = "auto",
    transform: Any = "auto",
    smoothness: float | str = "auto",
    n_iter_max: int = 500,
    tol: float = 1e-4,
    callback: Callable[[Tensor, float], Any] | None = None,
    random_state: Any = None,
    verbose: bool = False,
) -> Completion:
    """Estimate the missing entries of a tensor.

    The iteration projects to low rank and restores the observed entries. With a `rank`,
    ``smoothness=0`` and ``transform="fft"`` it is exactly the paper's, started from zeros.
    Whatever is left on "auto" is chosen on observed entries that are held back.

    Parameters
    ----------
    tensor : tensor
        With colours, bands or frames last. NaN, and the masked entries of a NumPy masked array,
        always count as missing.
    mask : tensor, optional
        True or 1 where an entry is observed. It may broadcast, as for whole missing pixels.
    rank : int, sequence of int, float or "same", optional
        The ranks of the folded tensor; see `validate_ttt_rank`. By default they grow.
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

    Examples
    --------
    >>> x = ttt.random_ttt((12, 12, 12, 4), 3, full=True, random_state=0)
    >>> mask = np.random.default_rng(0).random(x.shape) < 0.5
    >>> out = ttt.complete(np.where(mask, x, np.nan))
    >>> out.rank, np.allclose(out.tensor, x)
    ((1, 3, 3, 1), True)
    """
    original, known = known_entries(tensor, mask)
    values, exponent = _scaling.normalise(original)
    _checks.check_callback(callback)
    weight = _checked_smoothness(smoothness)
    axes = {} if weight == 0 else ordered_axes(values, known)
    if weight and not axes:  # the user insists
        axes = dict.fromkeys(range(max(values.ndim - 1, 2)), 1.0)
    models = _models(values, known, rank, model, folding, transform)

    def show(filled: Tensor) -> Tensor:
        return tl.where(known, original, _scaling.rescale(filled, exponent))

    run = _Run(
        values,
        known,
        Smoother(axes),
        _checks.check_count("n_iter_max", n_iter_max),
        _checks.check_number("tol", tol),
        _checks.random_generator(0 if random_state is None else random_state),
    )
    quiet: dict[str, Any] = {} if verbose else {"disable": None, "delay": _QUIET_SECONDS}
    with tqdm(desc="completion", **quiet) as bar, own_threads(_linalg.size(values)):

        def report(filled: Tensor, error: float) -> bool:
            bar.set_postfix(error=f"{error:.4g}", refresh=False)
            bar.update()
            return callback is not None and _checks.asks_to_stop(callback(show(filled), error))

        result = run.solve(models, weight, report)
    if not (result.converged or run.stopped):
        _checks.warn(
            f"Completion did not converge in n_iter_max={n_iter_max} iterations. Raise it, or tol."
        )
    return replace(result, tensor=show(result.tensor))


def _checked_smoothness(smoothness: Any) -> float | None:
    if isinstance(smoothness, str):
        _checks.check_choice("smoothness, if not a number,", smoothness, ("auto",))
        return None
    return math.inf if smoothness == math.inf else _checks.check_number("smoothness", smoothness)


def _models(
    values: Tensor, known: Tensor, rank: Any, kind: Any, folding: Any, transform: Any
) -> list[Model]:
    shape, last = tuple(values.shape), values.ndim - 1
    given = check_folding(folding, shape)
    base = given or Folding.with_tube(shape, last if last > 1 else None)
    options: list[tuple[Folding, tuple[int, ...]]] = [(base, ())]
    if _checks.check_choice("model", kind, ("ttt", "tsvd")) == "tsvd":
        modes = [base.modes[0], sum(base.modes[1:-1], ()), base.modes[-1]]
        options = [(Folding(shape, base.split, modes, base.padded, base.order), ())]
    elif given is None and rank is None:
        spatial = tuple(axis for axis in ordered_axes(values, known) if axis < max(last, 2))
        if len(spatial) > 1:
            options.append((Layout((last,) * (last > 1), "tube").folding(shape), spatial))
    elif given is None and len(as_ranks(rank, 0) or []) > len(base.modes):
        quadtree = Folding.quadtree(shape)
        if len(quadtree.modes) - len(rank) in (0, 2):
            options = [(quadtree, ())]
    length = options[0][0].folded_shape[-1]
    transforms = [transform]
    if isinstance(transform, str) and transform == "auto":
        transforms = ["fft", "pca"] if 1 < length <= 2048 else ["fft"]
    if rank is not None:
        rank = validate_ttt_rank(options[0][0].folded_shape, rank)
    return [Model(each, name, rank, 0.0, axes) for each, axes in options for name in transforms]


class _Run:
    def __init__(
        self,
        values: Tensor,
        known: Tensor,
        smoother: Smoother,
        n_iter_max: int,
        tol: float,
        generator: Any,
    ) -> None:
        self._values, self._known, self._smoother = values, known, smoother
        self._n_iter_max, self._tol, self._generator = n_iter_max, tol, generator
        self._n_iter, self.stopped = 0, False

    def solve(
        self,
        models: Sequence[Model],
        smoothness: float | None,
        report: Callable[[Tensor, float], bool],
    ) -> Completion:
        self._tell = report
        if tl.all(self._known):
            return Completion(self._values, True, 0, None, None, None, 0.0, None)
        if smoothness == math.inf:
            return self._interpolated(self._means_in(~self._known), None)
        if len(models) == 1 and models[0].rank is not None and smoothness == 0:
            return self._polished(models[0], Iterate(self._values, self._values, 0.0), True, None)

        holdout = Holdout(
            self._values, self._known, hold_back(self._known, self._values, self._generator)
        )
        start, finalists = self._means_in(holdout.gaps), []
        if not smoothness:
            finalists.append(self._race(models, start, holdout.mean_square, holdout))
        if self._smoother.axes and not self.stopped:
            smooth, self._smoother = self._smoother.interpolate(start, holdout.gaps)
            error = holdout.error(smooth)
            models = [finalists[0].model] if finalists else models
            if not finalists or error < _CONTENDER * finalists[0].best_error:
                weights = [smoothness] if smoothness else _SMOOTHNESSES
                smoothed = [
                    replace(each, smoothness=weight) for each in models for weight in weights
                ]
                finalists.append(self._race(smoothed, smooth, 2 * error, holdout))
            if (
                not smoothness
                and models[0].rank is None
                and error < min(t.best_error for t in finalists)
            ):
                return self._interpolated(smooth, _scaling.root_ratio(error, holdout.mean_square))
        best = min(finalists, key=lambda trial: trial.best_error)
        error = _scaling.root_ratio(best.best_error, holdout.mean_square)
        return self._polished(best.model, best.best, best.is_finished, error)

    def _report(self, filled: Tensor, error: float) -> bool:
        self._n_iter += 1
        self.stopped = self._tell(filled, error)
        return self.stopped

    def _means_in(self, gaps: Tensor) -> Tensor:
        """The gaps filled with the mean of their band, or of all if none of it is known."""
        length = self._values.shape[-1]
        weights = tl.reshape(~gaps * (tl.zeros_like(self._values.real) + 1), (-1, length))
        sums, counts = (
            tl.sum(tl.reshape(self._values, (-1, length)) * weights, axis=0),
            tl.sum(weights, axis=0),
        )
        means = (sums + tl.sum(sums) / tl.sum(counts)) / (counts + 1)
        return tl.where(gaps, means, self._values)

    def _race(
        self, models: Sequence[Model], start: Tensor, noise_floor: float, holdout: Holdout
    ) -> Trial:
        trials = [
            Trial(m, Iterate(start, start, noise_floor), holdout, self._generator) for m in models
        ]

        def report(filled: Tensor, error: float) -> bool:
            return self._report(filled, _scaling.root_ratio(error, holdout.mean_square))

        return race(trials, self._smoother, self._n_iter_max, report)

    def _interpolated(self, start: Tensor, error: float | None) -> Completion:
        filled, _ = self._smoother.interpolate(
            tl.where(self._known, self._values, start), ~self._known
        )
        return Completion(filled, True, self._n_iter, None, None, None, math.inf, error)

    def _polished(
        self, model: Model, start: Iterate, converged: bool, error: float | None
    ) -> Completion:
        """Iterate with all the known entries: to convergence at a given rank, else a few times."""
        filled = tl.where(self._known, self._values, start.filled)
        now, energy = (
            replace(start, filled=filled, previous=filled, residual=math.inf),
            _backend.sum_of_squares(self._values),
        )
        is_fixed = model.rank is not None
        for count in range(
            1, 1 + (self._n_iter_max if is_fixed else min(_POLISHING_STEPS, self._n_iter_max))
        ):
            if self.stopped:
                break
            before = _scaling.root_ratio(now.residual, energy)
            now = advance(model, now, ~self._known, self._smoother, self._generator)
            misfit = _scaling.root_ratio(now.residual, energy)
            # Each shift gives another estimate, and their mean is better than any one.
            filled = filled + (now.filled - filled) / count if model.shifted_axes else now.filled
            self._report(filled, misfit)
            if is_fixed:
                converged = abs(
                    before - misfit
                ) <= self._tol * misfit or misfit <= 30 * _backend.eps(filled)
                if converged:
                    break
        return Completion(
            filled,
            converged and not self.stopped,
            self._n_iter,
            now.rank,
            model.folding,
            model.transform,
            model.smoothness,
            error,
        )
