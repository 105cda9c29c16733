"""Cases for ``estimates.py``: surrogates of smooth, rough and noisy simulators, from few runs.

A good result has an error of at most 10% of the responses' spread.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.stats

import tensorly_ttt as ttt

Simulator = Callable[[np.ndarray], np.ndarray]
_TIME = np.linspace(0, 1, 32, endpoint=False)


def _pulse(centres: np.ndarray) -> np.ndarray:
    return np.exp(-(((_TIME - centres[:, None]) / 0.07) ** 2))


def _families(weights: np.ndarray, noise: np.random.Generator) -> dict[str, Simulator]:
    """Each takes points of the unit cube. The `weights` add up to 1."""

    def delay(x: np.ndarray) -> np.ndarray:
        return _pulse(0.3 + 0.3 * x @ weights)

    def ringing(x: np.ndarray) -> np.ndarray:
        return np.exp(-3 * x[:, :1] * _TIME) * np.cos((8 + 8 * x @ weights)[:, None] * _TIME)

    return {
        "one delay": delay,
        "two delays": lambda x: delay(x) - x[:, :1] * _pulse(0.6 + 0.2 * x @ weights[::-1]),
        "delays that multiply": lambda x: _pulse(0.2 + 0.3 * (1 + x[:, 0]) * (x @ weights)),
        "ringing": ringing,
        "offset and channels": lambda x: np.stack([1e5 + delay(x), 0.01 * ringing(x)], axis=1),
        "noise": lambda x: delay(x) + noise.normal(0, 0.01, (len(x), len(_TIME))),
        "a scalar wave": lambda x: np.cos(9 * x @ weights),
        "a scalar peak": lambda x: 1 / (1 + 20 * (x - 0.4) ** 2 @ weights),
        "a kink": lambda x: np.abs(x @ weights - 0.5)[:, None] * np.exp(-_TIME),
        "a jump": lambda x: delay(x) * (1 + (x[:, :1] + x[:, 1:2] > 1.2)),
    }


def _run(family: str, dimension: int, count: int, seed: int) -> tuple[bool, bool]:
    generator = np.random.default_rng([seed, dimension, count])
    simulate = _families(generator.dirichlet([3] * dimension), generator)[family]
    X, new = generator.random((count, dimension)), generator.random((2000, dimension))
    if seed % 2:
        X = scipy.stats.qmc.Sobol(dimension, seed=seed).random_base2(8)[:count]
    ranges = {f"x{n}": (0, 1) for n in range(dimension)}
    surrogate = ttt.TubalSurrogate(ranges, random_state=seed).fit(X, simulate(X))
    truth = simulate(new)
    shape = (len(new), -1, (1, *truth.shape[1:])[-1])
    misfit, spread = (
        np.linalg.norm((truth - other).reshape(shape), axis=(0, 2))
        for other in (surrogate.predict(new), truth.mean(axis=0))
    )
    worst = np.max(misfit / spread)
    return worst > 2 * surrogate.error_, worst <= 0.1


def cases() -> Iterator[tuple[str, Callable[[], tuple[bool, bool]]]]:
    families = _families(np.ones(1), np.random.default_rng(0))
    for family, *settings in itertools.product(families, (2, 4, 6), (40, 100, 200), range(2)):
        yield family, functools.partial(_run, family, *settings)
