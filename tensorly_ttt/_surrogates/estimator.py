"""`TubalSurrogate`: the public face of a study, as a scikit-learn regressor."""

from __future__ import annotations

import math
import sys
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common import checks, progress
from .._common.errors import AccuracyWarning
from .._common.estimators import Estimator, column_names, not_fitted
from .._common.types import AutoTransform, RandomState, is_named
from .._numerics.threads import own_threads
from .._tensors import TTTensor
from . import calibration, plots, tables
from .calibration import Calibration
from .ensemble import Ensemble
from .parameters import design
from .statistics import mean_of
from .study import Study

_USELESS = 0.5  # With this error, a quarter of the variance is unexplained.
_SAMPLES = 2**13  # for a quantile; they place one of 1% to within a tenth of that


@dataclass(frozen=True, eq=False)
class SobolIndices:
    """What `TubalSurrogate.sobol` returns. Where the response does not vary, they are 0.

    Attributes
    ----------
    first_order : tensor of shape (parameters, ...)
        The share of each sample's variance that a parameter explains alone.
    total_order : tensor of shape (parameters, ...)
        The share that involves it, its interactions included.
    names : tuple of str
    """

    first_order: Tensor
    total_order: Tensor
    names: tuple[str, ...]


@dataclass(eq=False)
class TubalSurrogate(Estimator):
    r"""Learn a simulator from a table of its runs, with nothing to tune.

    Each slice of the transformed response is a train whose cores are series of the polynomials
    :math:`p_j` that are orthonormal under the parameters' distributions:

    .. math::

       \hat y_k(x) = G_1(x_1) \cdots G_d(x_d), \qquad G_n(x) = \sum_j G_{n,j} \, p_j(x).

    It suits smooth responses to up to about 20 independent parameters, and delays above all. See
    :doc:`/surrogates`, and `tubal_surrogate` to have the runs made for you.

    Parameters
    ----------
    parameters : dict, optional
        For each name, a range ``(low, high)``, which is uniform, or a continuous distribution of
        ``scipy.stats``. By default they are the columns of ``X``, uniform over their ranges.
    tube_transform : "auto", "fft", "dct", "pca" or matrix
        The transform of the responses' last axis. "auto" takes the better of "fft" and "pca".
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        Seeds the held-out runs and the orders of the cores. None is seed 0, so that fits repeat.

    Attributes
    ----------
    error_ : float
        An estimate from held-out runs, relative to the responses' spread about their mean response,
        for the worst channel. That is :math:`\sqrt{1 - Q^2}`. It includes any noise in the runs.
    converged_ : bool
        Whether `error_` meets the ``rel_error`` of `tubal_surrogate`; after `fit`, 0.5.
    X_, Y_ : numpy.ndarray
        The runs that were used.
    failed_ : numpy.ndarray
        The parameters of the runs that were left out.

    Examples
    --------
    >>> X = np.random.default_rng(0).random((60, 2))
    >>> Y = X[:, :1] * np.cos(np.arange(16) * np.pi / 8 - X[:, 1:])
    >>> s = ttt.TubalSurrogate({"gain": (0, 1), "delay": (0, 1)}).fit(X, Y)
    >>> s.error_ < 1e-3, s(gain=0.5, delay=0)[:3].round(2)
    (True, array([0.5 , 0.46, 0.35]))
    """

    parameters: dict[str, Any] | None = None
    _: KW_ONLY
    tube_transform: AutoTransform = "auto"
    random_state: RandomState = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "regressor"
        tags.regressor_tags = sys.modules["sklearn.utils"].RegressorTags()
        tags.target_tags.required = tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any = None, *, Y: Any = None) -> Self:
        """Learn from the runs, and return the estimator. It works on the host.

        Parameters
        ----------
        X : array of shape (runs, parameters), or DataFrame
            In the order of `parameters`. A DataFrame's columns are matched by name.
        y, Y : array of shape (runs,), (runs, T) or (runs, ..., T)
            Under either name; real or complex. Axes before the last are channels, which may have
            any units. A run with NaN or inf has failed, and is left out with a warning.
        """
        table = tables.checked_table(X, y if Y is None else Y, self.parameters)
        tables.warn_of_gaps(table)
        self._hold(fitted(table, self.tube_transform, self.random_state))
        vars(self).pop("feature_names_in_", None)
        if column_names(X) is not None:
            self.feature_names_in_ = np.array(self._names, object)
        self.converged_ = self.error_ <= _USELESS
        if not self.converged_:
            checks.warn(
                f"The surrogate explains little of the runs that were held out: error_ is "
                f"{self.error_:.2g}. Add runs, narrow the ranges, or leave out idle parameters. A "
                "response with jumps or much noise does not suit it.",
                AccuracyWarning,
            )
        return self

    def _hold(self, study: Study) -> None:
        self._study, self.error_ = study, float(study.validation.errors.max())
        _, self.X_, self.Y_, self.failed_ = study.table
        self.n_features_in_ = self.X_.shape[1]

    @property
    def _fitted(self) -> Study:
        if not hasattr(self, "_study"):
            raise not_fitted(self)
        return self._study

    @property
    def _names(self) -> list[str]:
        return [each.name for each in self._fitted.table.parameters]

    @property
    def train_(self) -> TTTensor:
        """The coefficients of the polynomials, as a `TTTensor` ``(*terms, *channels, T)``."""
        if not hasattr(self, "_study"):
            raise AttributeError("train_ is there only after fit.")
        with _backend.using("numpy"):
            train = self._study.expansion.train(self._study.response_shape[:-1])
        return train.to(np.zeros(1))

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the responses ``(points, ...)`` at `X`, which is as for `fit`.

        It runs on the active backend, in the precision of `X`, and gradients reach `X`. With
        `return_std`, it also returns the standard deviations of their errors.
        """
        study = self._fitted
        has_names = self.parameters is not None or hasattr(self, "feature_names_in_")
        X = _backend.in_memory(tables.by_name(X, self._names) if has_names else X)
        if not _backend.is_native(X) and np.asarray(X).dtype == object:
            X = tables.numbers_of(X, "X")
        tolerance = 0 if self.parameters else tables.chance_gap(len(self.X_)) / 2
        return _predicted(X, study, tolerance, return_std=return_std)

    @_backend.guarded
    def __call__(self, /, **values: Any) -> Tensor:
        """Return the response at these values of the parameters. Arrays broadcast."""
        if set(values) != set(self._names):
            raise TypeError(f"Give a value for each of {self._names}; got {list(values)}.")
        columns = [_backend.as_tensor(values[name]) for name in self._names]
        zeros = sum(tl.zeros_like(column) for column in columns)
        points = tl.stack([tl.reshape(zeros + column, (-1,)) for column in columns], axis=1)
        return tl.reshape(self.predict(points), (*tl.shape(zeros), *self._study.response_shape))

    def score(self, X: Any, y: Any) -> float:
        """Return :math:`R^2` on these runs. In each channel, samples count by their variance."""
        shape = (-1, *self._fitted.expansion.offset.shape)
        guess, truth = _backend.to_host(self.predict(X)), tables.numbers_of(y, "y")
        if guess.size != truth.size or len(guess) != len(truth):
            raise ValueError(f"y must have shape {guess.shape}; got {truth.shape}.")
        left, whole = (
            np.sum(np.abs(truth - other).reshape(shape) ** 2, axis=(0, 2))
            for other in (guess.reshape(truth.shape), truth.mean(axis=0))
        )
        return float(np.mean(np.where(whole, 1 - left / np.where(whole, whole, 1), left == 0)))

    def _as_responses(self, values: np.ndarray) -> Tensor:
        """From ``(..., channels, T)`` on the host."""
        shape = (*values.shape[:-2], *self._study.response_shape)
        return _backend.as_tensor(values.reshape(shape))

    def mean(self) -> Tensor:
        """Return the mean response under the parameters' distributions, from the cores."""
        with _backend.using("numpy"):
            mean = mean_of(self._fitted.expansion)
        return self._as_responses(mean)

    def var(self) -> Tensor:
        """Return the variance of each sample of the response, from the cores."""
        return self.std() ** 2

    def std(self) -> Tensor:
        """Return the square root of `var`."""
        variances = self._fitted.variances
        return self._as_responses(np.sqrt(variances.whole) * variances.scales)

    def sobol(self) -> SobolIndices:
        """Return the first-order and total Sobol indices of each sample, from the cores."""
        variances = self._fitted.variances
        first, total = (
            self._as_responses(variances.shares(each))
            for each in (variances.first_order, variances.total_order)
        )
        return SobolIndices(first, total, tuple(self._names))

    def quantile(self, q: Any) -> Tensor:
        """Return each sample's quantiles at the probabilities `q`, from 8,192 predictions."""
        expansion, shares = self._fitted.expansion, tables.numbers_of(q, "q")
        if np.iscomplexobj(expansion.offset):
            raise ValueError("Complex responses have no quantiles. Fit their magnitudes instead.")
        if not ((shares >= 0) & (shares <= 1)).all():
            raise ValueError(f"q must lie from 0 to 1 (5% is 0.05); got {q!r}.")
        with _backend.using("numpy"):
            samples = expansion.at(design(expansion.parameters, _SAMPLES, seed=0))
        return self._as_responses(np.quantile(samples, shares, axis=0))

    def calibrate(self, trace: Any, noise: Any = None) -> Calibration:
        """Find the parameters whose response matches a measured one, and their standard errors.

        Parameters
        ----------
        trace : array
            One response. NaN marks samples that were not measured.
        noise : float or array, optional
            The standard deviation of its noise, which is taken to be white. By default it is read
            off the residual, for each channel.
        """
        with _backend.using("numpy"):
            return calibration.calibrate(self._fitted, trace, noise)

    def plot(self, axes: Any = None, *, channel: int = 0) -> Any:
        """Draw the mean with its band, the total indices, and the fit against held-out runs.

        It takes or makes three Matplotlib axes, and returns them. `channel` counts through all
        channels. Needs the "plot" extra.
        """
        channel = checks.check_axis("channel", channel, math.prod(self._fitted.response_shape[:-1]))
        with _backend.using("numpy"):
            return plots.draw(self._study, channel, axes)

    def _plain_state(self) -> dict[str, Any]:
        attributes = {name: each for name, each in vars(self).items() if name != "_study"}
        arrays = self._study.to_arrays() if hasattr(self, "_study") else None
        return {"attributes": attributes, "study": arrays}

    @classmethod
    def _from_plain_state(cls, state: dict[str, Any]) -> Self:
        found = cls()
        if state["study"] is not None:
            found._hold(Study.from_arrays(state["study"]))
        return found


def study_of(surrogate: TubalSurrogate) -> Study:
    return surrogate._fitted  # noqa: SLF001


def surrogate_of(study: Study, *, converged: bool, **arguments: Any) -> TubalSurrogate:
    surrogate = TubalSurrogate(**arguments)
    surrogate._hold(study)  # noqa: SLF001
    surrogate.converged_ = converged
    return surrogate


def fitted(table: tables.Table, tube_transform: AutoTransform, random_state: RandomState) -> Study:
    if isinstance(tube_transform, str):
        checks.check_choice("tube_transform", tube_transform, ("auto", "fft", "dct", "pca"))
    tubes: list[Any] = [tube_transform]
    if is_named(tube_transform, "auto"):
        tubes = ["fft", "pca"] if table.Y.ndim > 1 and table.Y.shape[-1] > 1 else ["fft"]
    generator = checks.random_generator(0 if random_state is None else random_state)
    with (
        _backend.using("numpy"),
        own_threads(sys.maxsize),
        progress.patient_bar("surrogate") as bar,
    ):
        ensemble = Ensemble(table, tubes, generator, lambda stage: progress.announce(bar, stage))
        return Study(table, *ensemble.merged())


@_backend.lending
def _predicted(X: Any, study: Study, tolerance: float, *, return_std: bool) -> Any:
    points, parameters = _backend.as_tensor(X), study.table.parameters
    tables.check_matrix(
        tuple(points.shape), len(parameters), is_complex=_backend.is_complex(points)
    )
    checks.check_shape(tuple(points.shape))
    if not _backend.is_abstract(points):  # Only the extremes go to the host.
        plain = _backend.detach(points)
        ends = _backend.to_host(tl.stack([-tl.max(-plain, axis=0), tl.max(plain, axis=0)]))
        if not np.isfinite(ends).all():
            raise ValueError("X holds NaN or inf. Leave out such rows.")
        if fault := tables.outside(ends, parameters, tolerance):
            checks.warn(f"{fault}. Outside it, polynomials soon go astray.", AccuracyWarning)
    shape = (len(points), *study.response_shape)
    responses = tl.reshape(study.expansion.at(points), shape)
    return (responses, tl.reshape(study.error_at(points), shape)) if return_std else responses
