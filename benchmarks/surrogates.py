"""`TubalSurrogate` on simulators that others wrote, beside what engineers use. It needs no data.

The runs follow a Sobol sequence. Errors are relative to the norm, at 500 fresh random points.
"""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable

import engineering
import numpy as np
import scipy.stats
import simulators
import surrogate_rivals as rivals
from common import error, machine, side_by_side, table, timed

import tensorly_ttt as ttt

SIMULATORS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int]] = {
    "through": (engineering.through, 8),
    "through, narrow": (functools.partial(engineering.through, width=0.25), 8),
    "tdr": (engineering.tdr, 8),
    "loop": (engineering.loop, 6),
    "film": (engineering.film, 8),
    "room": (engineering.room, 7),
    "echoes": (lambda points: simulators.echoes(15 * points), 8),
}
CASES = [
    ("through", 300),
    ("through", 1000),
    ("through, narrow", 100),
    ("tdr", 300),
    ("tdr", 1000),
    ("loop", 300),
    ("film", 300),
    ("room", 300),
    ("echoes", 300),
]


@functools.cache
def runs_of(name: str, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The points and responses to learn from, and the fresh ones."""
    simulate, dimension = SIMULATORS[name]
    X = scipy.stats.qmc.Sobol(dimension, seed=1).random_base2(14)[:count]
    new = np.random.default_rng(7).random((500, dimension))
    return X, simulate(X), new, simulate(new)


def fitted(X: np.ndarray, Y: np.ndarray) -> ttt.TubalSurrogate:
    return ttt.TubalSurrogate({f"x{n}": (0, 1) for n in range(X.shape[1])}).fit(X, Y)


def ours() -> None:
    rows = []
    for name, count in [*CASES, ("tdr", 3000)]:
        X, Y, new, truth = runs_of(name, count)
        seconds, surrogate = timed(functools.partial(fitted, X, Y))
        guess, std = surrogate.predict(new, return_std=True)
        true_error = np.linalg.norm(guess - truth) / np.linalg.norm(truth - truth.mean(axis=0))
        covered = np.mean(np.abs(guess - truth) <= 1.96 * std)
        many = np.tile(new, (20, 1))
        calls = (functools.partial(surrogate.predict, points) for points in (new[:1], many))
        one, all_of_them = side_by_side(*calls, rounds=3)
        honesty = [true_error / surrogate.error_, covered]
        rows.append([name, count, error(truth, guess), *honesty, seconds, 1e3 * one, all_of_them])
    headings = ["simulator", "runs", "error", "truth / error_", "within 1.96 std"]
    table("Ours", [*headings, "fit, s", "one prediction, ms", "10,000, s"], rows)


def others() -> None:
    methods = [rivals.gaussian_process, rivals.network]
    methods += list(map(rivals.aligned, methods))
    rows = []
    for name, count in CASES:
        X, Y, new, truth = runs_of(name, count)
        rows.append([name, count, *(error(truth, method(X, Y)(new)) for method in methods)])
    headings = ["POD + GP", "network", "aligned GP", "aligned network"]
    table("The rivals' errors", ["simulator", "runs", *headings], rows)


def study() -> None:
    """Noise in the runs, calibration to noisy traces, and the statistics against sampling."""
    generator = np.random.default_rng(0)
    X, Y, new, truth = runs_of("tdr", 300)
    noise, surrogate = 0.01 * np.sqrt(np.mean(Y**2)), fitted(X, Y)
    noisy = fitted(X, Y + generator.normal(0, noise, Y.shape))
    loss = error(truth, noisy.predict(new)) / error(truth, surrogate.predict(new))
    rows = [["tdr: error with 1% noise in the runs, over that without", loss]]

    matched, within = 0, []
    for point, clean in zip(new[:60], truth, strict=False):
        trace = clean + generator.normal(0, 2 * noise, clean.shape)
        found = surrogate.calibrate(trace)
        x, std = (np.array(list(each.values())) for each in (found.x, found.std))
        matched += error(trace, surrogate.predict([x])) < 1.1 * error(
            trace, surrogate.predict([point])
        )
        within.append(np.abs(x - point) <= 1.96 * std)
    rows.append(["tdr: of 60 traces with 2% noise, matched as well as by the truth", matched])
    rows.append(["tdr: share of the true parameters within 1.96 std", np.mean(within)])

    simulate, dimension = SIMULATORS["echoes"]
    surrogate = fitted(*runs_of("echoes", 300)[:2])
    seconds, indices = timed(surrogate.sobol)
    variance = simulate(scipy.stats.qmc.Sobol(dimension, seed=2).random_base2(18)).var(axis=0)
    sampled = scipy.stats.sobol_indices(
        func=lambda x: simulate(x.T).T, n=2**17, dists=[scipy.stats.uniform()] * dimension, rng=0
    )
    varies = variance > 0.01 * variance.max()
    # Most of this gap is the noise of SciPy's sampling: it shrinks with more samples.
    gap = np.sqrt(np.mean((indices.total_order - sampled.total_order.T)[:, varies] ** 2))
    rows.append(["echoes: error of the variance", error(variance, surrogate.var())])
    rows.append(["echoes: typical gap to SciPy's total indices, where it varies", gap])
    table("A study from 300 runs", ["measure", "value"], [*rows, ["seconds for sobol", seconds]])


if __name__ == "__main__":
    sections = {each.__name__: each for each in (ours, others, study)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    print(machine())
    for chosen in parser.parse_args().only:
        sections[chosen]()
