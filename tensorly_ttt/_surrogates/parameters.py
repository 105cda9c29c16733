"""The parameters of a simulator: their names and their distributions."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

# A distribution is kept as its quantiles at these standard scores. They leave out 2e-8 of each
# tail, and lie close enough for sums over them to stand for integrals of polynomials.
SCORES = np.linspace(-5.5, 5.5, 881)
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
# The polynomials are in the logarithm of a positive parameter if that halves its skewness, and
# if the skewness is above this. A uniform or a normal distribution has none.
_SKEWED = 0.3


@dataclass(frozen=True, eq=False)
class Parameter:
    name: str
    quantiles: np.ndarray  # at `SCORES`

    @property
    def low(self) -> float:
        return float(self.quantiles[0])

    @property
    def high(self) -> float:
        return float(self.quantiles[-1])

    @functools.cached_property
    def is_logarithmic(self) -> bool:
        if self.low <= 0 or (skewness := _skewness(self.quantiles)) < _SKEWED:
            return False
        return abs(_skewness(np.log(self.quantiles))) < skewness / 2

    def ppf(self, shares: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(shares, ndtr(SCORES), self.quantiles))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(values, self.quantiles, ndtr(SCORES)))


def moments(quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation, of each row."""
    mean = quantiles @ WEIGHTS
    return mean, np.sqrt((quantiles - mean[..., None]) ** 2 @ WEIGHTS)


def _skewness(quantiles: np.ndarray) -> float:
    mean, deviation = moments(quantiles)
    return float(((quantiles - mean) / deviation) ** 3 @ WEIGHTS) if np.ptp(quantiles) else 0.0


def uniform(name: str, low: float, high: float) -> Parameter:
    shares = ndtr(SCORES)
    return Parameter(name, low + (high - low) * (shares - shares[0]) / np.ptp(shares))


def parse(parameters: Any) -> list[Parameter]:
    if not isinstance(parameters, Mapping) or not parameters:
        raise TypeError(
            "parameters must be a dict from names to ranges or SciPy's distributions, such as "
            f'{{"length": (16, 24), "load": scipy.stats.norm(50, 2)}}; got {parameters!r}.'
        )
    return [_parsed(name, given) for name, given in parameters.items()]


def _parsed(name: Any, given: Any) -> Parameter:
    if not isinstance(name, str):
        raise TypeError(f"The names of parameters must be text; got {name!r}.")
    if (inverse := getattr(given, "ppf", None) or getattr(given, "icdf", None)) is None:
        ends = np.asarray(given)
        is_range = ends.shape == (2,) and ends.dtype.kind in "iuf" and np.isfinite(ends).all()
        if not (is_range and ends[0] < ends[1]):
            raise ValueError(
                f"The parameter {name!r} needs a range (low, high) with low < high, or a "
                f"distribution of scipy.stats; got {given!r}. Leave out a parameter that is fixed."
            )
        return uniform(name, *ends.astype(float))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Far in a tail, SciPy may lose digits.
        quantiles = np.maximum.accumulate(np.asarray(inverse(ndtr(SCORES)), float))
    middle = np.abs(SCORES) < ndtri(0.99)  # In the tails, a bounded one may repeat its ends.
    is_valid = quantiles.shape == SCORES.shape and np.isfinite(quantiles).all()
    if not (is_valid and (np.diff(quantiles[middle]) > 0).all()):
        raise ValueError(
            f"The distribution of {name!r} must be continuous, of one variable, and have valid "
            "arguments. For a discrete parameter, give its range, or fit once for each value."
        )
    return Parameter(name, quantiles)


def design(parameters: list[Parameter], count: int, seed: int) -> np.ndarray:
    """The first points of a scrambled Sobol sequence, ``(count, parameters)``."""
    from scipy.stats import qmc  # It takes longer to import than this whole package.

    shares = qmc.Sobol(len(parameters), seed=seed).random_base2((count - 1).bit_length())[:count]
    return np.stack([each.ppf(x) for each, x in zip(parameters, shares.T, strict=True)], axis=1)
