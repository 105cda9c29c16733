"""Cases on which `estimates.py` checks what cross approximation says of its own error.

The true error is taken on the whole grid, or on 20,000 random tubes of a larger one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import tensorly_ttt as ttt

SEEDS = 16  # for each family
WHOLE_GRID, FRESH_TUBES = 50_000, 20_000
GRIDS = [(12,) * 4, (24,) * 3, (8,) * 5, (6,) * 6, (10,) * 7]
Function = Callable[[np.ndarray], np.ndarray]


class Case:
    """A grid, a target and a smooth wave, drawn from a seed. Each method is a family of sources."""

    def __init__(self, seed: int) -> None:
        self.seed, self.rng = seed, np.random.default_rng(seed)
        self.modes: tuple[int, ...] = GRIDS[seed % len(GRIDS)]
        self.length = int(self.rng.choice([1, 8, 16]))
        self.rel_error = float(self.rng.choice([1e-2, 1e-3, 1e-4, 1e-6]))
        self.budget: int | None = None
        self.weights = self.rng.uniform(0.5, 1.5, 100)
        self.delay = self.rng.uniform(0.1, 0.6)

    def position(self, indices: np.ndarray) -> np.ndarray:
        return indices / (np.array(self.modes) - 1)

    def mean(self, indices: np.ndarray) -> np.ndarray:
        weights = self.weights[: len(self.modes)]
        return (self.position(indices) @ weights / weights.sum())[:, None]

    def wave(self, indices: np.ndarray) -> np.ndarray:
        mean, time = self.mean(indices), np.arange(self.length) / self.length
        return np.cos(2 * np.pi * (time - self.delay * mean)) / (1 + 3 * mean)

    def scatter(self, indices: np.ndarray) -> np.ndarray:
        """Numbers from 0 to 1 that look random, but are the same for each run of a grid point."""
        phases = self.mean(indices) * 1e4 + np.arange(self.length)
        return np.sin(phases) * 43758.5453 % 1

    def smooth(self) -> Function:
        return self.wave

    def pulse(self) -> Function:
        time = np.arange(self.length) / self.length
        return lambda i: np.exp(-(((time - self.delay * self.mean(i)) / 0.15) ** 2))

    def peak(self) -> Function:
        centre, width = self.rng.random(len(self.modes)), self.rng.uniform(0.1, 0.5)
        self.rel_error = max(self.rel_error, 1e-3)
        return lambda i: (
            self.wave(i) / (width**2 + ((self.position(i) - centre) ** 2).sum(1, keepdims=True))
        )

    def kink(self) -> Function:
        self.rel_error, self.budget, level = 1e-2, 10_000, self.rng.uniform(0.3, 0.7)
        return lambda i: self.wave(i) * (0.2 + np.abs(self.mean(i) - level))

    def jump(self) -> Function:
        self.budget, level = 10_000, self.rng.uniform(0.4, 0.85)
        return lambda i: self.wave(i) * (1 + (self.position(i).mean(1, keepdims=True) > level))

    def corner(self) -> Function:
        corner, side = self.rng.integers(2, size=len(self.modes)), self.rng.uniform(0.2, 0.5)
        return lambda i: (
            self.wave(i) * (1 + (np.abs(self.position(i) - corner) < side).all(1, keepdims=True))
        )

    def island(self) -> Function:
        """A box inside the grid, over 0.1 to 5% of it, where the source differs."""
        side = (10 ** self.rng.uniform(-3, -1.3)) ** (1 / len(self.modes))
        centre = self.rng.uniform(side / 2, 1 - side / 2, len(self.modes))
        return lambda i: (
            self.wave(i)
            * (1 + (np.abs(self.position(i) - centre) < side / 2).all(1, keepdims=True))
        )

    def failed_runs(self) -> Function:
        share = 10 ** self.rng.uniform(-3, -1.3)
        return lambda i: self.wave(i) * (self.scatter(i)[:, :1] > share)

    def noise(self) -> Function:
        level = 10 ** self.rng.uniform(-7, -1)
        return lambda i: self.wave(i) + level * (self.scatter(i) - 0.5)

    def small_budget(self) -> Function:
        self.budget = int(10 ** self.rng.uniform(2.2, 3.5))
        return self.wave

    def float32(self) -> Function:
        self.rel_error = float(self.rng.choice([1e-3, 1e-5, 1e-6, 1e-8]))
        scale = 10 ** self.rng.uniform(-25, 25)
        return lambda i: (scale * self.wave(i)).astype(np.float32)

    def many_modes(self) -> Function:
        self.modes, self.rel_error = (5,) * int(self.rng.integers(15, 70)), 1e-3
        dtype = np.float32 if self.seed % 2 else np.float64
        return lambda i: self.wave(i).astype(dtype)

    def exact_train(self) -> Function:
        self.rel_error, scale = 1e-9, 10 ** self.rng.uniform(-100, 100)
        rank = int(self.rng.integers(1, 6))
        train = ttt.random_ttt((*self.modes, self.length), rank, random_state=self.seed)
        return lambda i: scale * train.at[tuple(i.T)]


FAMILIES = [
    Case.smooth,
    Case.pulse,
    Case.peak,
    Case.kink,
    Case.jump,
    Case.corner,
    Case.island,
    Case.failed_runs,
    Case.noise,
    Case.small_budget,
    Case.float32,
    Case.many_modes,
    Case.exact_train,
]


def measure(family: Callable[[Case], Function], seed: int) -> tuple[float, float, float]:
    """The true error, its estimate, and the error that was asked for."""
    case = Case(seed)
    source = family(case)
    train, info = ttt.tubal_tensor_train_cross(
        source,
        (*case.modes, case.length),
        rel_error=case.rel_error,
        max_evaluations=case.budget,
        random_state=seed,
        return_info=True,
    )
    if math.prod(case.modes) <= WHOLE_GRID:
        indices = np.indices(case.modes).reshape(len(case.modes), -1).T
        tubes = np.asarray(train).reshape(len(indices), -1)
    else:
        indices = case.rng.integers(case.modes, size=(FRESH_TUBES, len(case.modes)))
        tubes = train.at[tuple(indices.T)]
    truth = source(indices).astype(float)
    error = float(np.linalg.norm(tubes - truth) / np.linalg.norm(truth))
    return error, info["validation_error"], case.rel_error


def verdict(family: Callable[[Case], Function], seed: int) -> tuple[bool, bool]:
    error, estimate, rel_error = measure(family, seed)
    is_miss = not error <= 2 * estimate  # NaN is a miss too
    return is_miss, error <= rel_error and not is_miss


def cases() -> Iterator[tuple[str, Callable[[], tuple[bool, bool]]]]:
    """A family's name, and a function that returns whether the result is a miss, and is good."""
    for number, family in enumerate(FAMILIES):
        for seed in range(number * SEEDS, (number + 1) * SEEDS):
            yield family.__name__.replace("_", " "), partial(verdict, family, seed)
