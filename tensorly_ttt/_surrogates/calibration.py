"""The parameters at which the surrogate matches a measured response, by least squares."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize

from .._common import checks
from .._common.errors import AccuracyWarning
from .parameters import design, moments
from .study import Study
from .tables import numbers_of

_CANDIDATES = 1024  # points of the design that, with the runs, are searched for a start
_STARTS = 4  # the nearest of them; a delay gives the misfit many valleys
_STEP = 1e-6  # standard deviations of a parameter, for the finite differences
_SPURIOUS = 4.0  # A slope counts only if it is twice as steep as the members' disagreement on it.
_UNEXPLAINED = 2.0  # A residual that is this many times the expected errors is no noise.


@dataclass(frozen=True)
class Calibration:
    """What `TubalSurrogate.calibrate` returns.

    Attributes
    ----------
    x : dict
        The most probable value of each parameter.
    std : dict
        Its standard error, from the noise and the surrogate's own error. For a parameter that the
        response does not determine, it is near the standard deviation of its distribution.
    misfit : float
        The norm of what is left unexplained, relative to that of the measured response.
    """

    x: dict[str, float]
    std: dict[str, float]
    misfit: float


def _checked_trace(study: Study, trace: Any) -> np.ndarray:
    trace, runs = numbers_of(trace, "trace"), study.table.Y
    if trace.shape != runs.shape[1:] or (np.iscomplexobj(trace) and np.isrealobj(runs)):
        raise ValueError(
            f"trace must be one response, of shape {runs.shape[1:]} and dtype {runs.dtype}; got "
            f"{trace.shape} and {trace.dtype}."
        )
    if np.isinf(trace).any() or np.isnan(trace).all():
        raise ValueError(
            "trace must hold finite numbers. NaN marks samples that were not measured."
        )
    return trace.reshape(study.expansion.offset.shape)


def _checked_noise(study: Study, noise: Any) -> np.ndarray:
    levels, shape = numbers_of(noise, "noise"), study.response_shape
    fits = levels.ndim <= len(shape) and all(
        a in (1, b) for a, b in zip(levels.shape[::-1], shape[::-1], strict=False)
    )
    if not (fits and np.isrealobj(levels) and (np.isfinite(levels) & (levels >= 0)).all()):
        raise ValueError(
            f"noise must be a standard deviation of at least 0, or an array of them that "
            f"broadcasts to {shape}; got {noise!r}."
        )
    return np.broadcast_to(levels, shape).reshape(study.expansion.offset.shape)


class _Problem:
    """The unknowns are the parameters' standard scores, whose own norm is the prior's penalty."""

    def __init__(self, study: Study, trace: np.ndarray) -> None:
        self.expansion, self.trace, self.is_measured = study.expansion, trace, ~np.isnan(trace)
        quantiles = np.array([each.quantiles for each in study.expansion.parameters])
        self.means, deviations = moments(quantiles)
        self.deviations = deviations * (np.ptp(quantiles, axis=1) > 0)
        self._units = np.where(self.deviations, deviations, 1)
        low, high = self.scores(quantiles[:, [0, -1]].T)
        self._bounds = low - _STEP, high + _STEP

    def scores(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self.means) / self._units)

    def points(self, scores: np.ndarray) -> np.ndarray:
        return np.atleast_2d(self.means + scores * self.deviations)

    def whitened(self, differences: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """For each response, a row of real numbers whose errors have a variance of 1."""
        rows = np.ascontiguousarray((differences / noise)[:, self.is_measured])
        return np.asarray(rows.view(float) * math.sqrt(rows.itemsize / 8))

    def solved(self, start: np.ndarray, noise: np.ndarray) -> Any:
        def residuals(scores: np.ndarray) -> np.ndarray:
            misfits = self.whitened(self.expansion.at(self.points(scores)) - self.trace, noise)
            return np.hstack([misfits, np.atleast_2d(scores)])

        def jacobian(scores: np.ndarray) -> np.ndarray:
            steps = _STEP * np.eye(len(scores))
            return np.asarray(
                (residuals(scores + steps) - residuals(scores - steps)).T / (2 * _STEP)
            )

        start = np.clip(start, *self._bounds)
        return scipy.optimize.least_squares(
            lambda x: residuals(x)[0], start, jacobian, self._bounds
        )

    def standard_errors(self, solution: Any, noise: np.ndarray) -> np.ndarray:
        """The surrogate's own error is no white noise, so the members stand in for it."""
        identity = np.eye(len(solution.x))
        points = self.points(solution.x + _STEP * np.vstack([0 * solution.x, identity]))
        departures = np.array([self.whitened(x, noise) for x in self.expansion.departures(points)])
        jacobian = solution.jac[: departures.shape[2]]
        information = jacobian.T @ jacobian
        shifts = departures[:, 0] @ jacobian @ np.linalg.inv(information + identity)

        # That error has slopes of its own, which seem to tell apart what the simulator does not.
        slopes = (departures[:, 1:] - departures[:, :1]) / _STEP
        spurious = np.mean(slopes @ slopes.mT, axis=0)
        sizes, directions = np.linalg.eigh(information - _SPURIOUS * spurious)
        variances = directions**2 @ (1 / (1 + np.maximum(sizes, 0))) + np.mean(shifts**2, axis=0)
        return np.asarray(np.sqrt(np.minimum(variances, 1)) * self.deviations)

    def residual_level(self, scores: np.ndarray) -> np.ndarray:
        """For each channel, the root mean square of the residual, per degree of freedom."""
        residual = np.nan_to_num(np.abs(self.expansion.at(self.points(scores))[0] - self.trace))
        counts = self.is_measured.sum(axis=1)
        freedom = np.maximum(counts - len(scores) / len(counts), 1)
        return np.asarray(np.hypot.reduce(residual, axis=1) / np.sqrt(freedom))[:, None]


def calibrate(study: Study, trace: Any, noise: Any) -> Calibration:
    problem = _Problem(study, _checked_trace(study, trace))
    expansion, variances = study.expansion, study.variances
    spreads = np.sqrt(variances.whole.mean(axis=1, keepdims=True)) * variances.scales
    own_error = np.hypot.reduce(study.validation.deviations, axis=1, keepdims=True) / math.sqrt(
        expansion.transform.length
    )
    own_error = np.where(spreads, np.maximum(own_error, _STEP * spreads), np.inf)
    # Until the residual tells the noise, it is taken to be small beside what the parameters do.
    level = np.hypot(own_error, 0.01 * spreads if noise is None else _checked_noise(study, noise))

    candidates = np.vstack([study.table.X, design(expansion.parameters, _CANDIDATES, seed=0)])
    misfits = problem.whitened(expansion.at(candidates) - problem.trace, level)
    nearest = problem.scores(candidates[np.argsort(np.sum(misfits**2, axis=1))[:_STARTS]])
    best = min((problem.solved(start, level) for start in nearest), key=lambda each: each.cost)
    left = problem.residual_level(best.x)
    if noise is None:
        level = np.maximum(left, own_error)
        best = problem.solved(best.x, level)
    elif (left > _UNEXPLAINED * np.sqrt(np.mean(level**2, axis=1, keepdims=True))).any():
        checks.warn(
            f"The best match misses the trace by {left.max():.3g} in a typical sample, far more "
            "than noise explains, so std is too small. Check noise, the units and the ranges.",
            AccuracyWarning,
        )

    point, deviations = problem.points(best.x), problem.standard_errors(best, level)
    names = [each.name for each in expansion.parameters]
    measured = problem.trace[problem.is_measured]
    misfit = math.hypot(*np.abs(expansion.at(point)[0][problem.is_measured] - measured))
    return Calibration(
        dict(zip(names, point[0].tolist(), strict=True)),
        dict(zip(names, deviations.tolist(), strict=True)),
        misfit / (math.hypot(*np.abs(measured)) or 1.0),
    )
