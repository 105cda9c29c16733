"""Runs that cross approximation needs, beside teneva and tntorch.

The peers get time as one more mode, and are charged only for distinct runs of the simulator.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from common import error, machine, table
from simulators import LENGTH, LEVELS, borehole, cable, echoes, oscillator, reciprocal

import tensorly_ttt as ttt

SERIES = [(echoes, 8, 1e-3), (cable, 8, 1e-3), (oscillator, 6, 1e-3), (oscillator, 6, 1e-6)]
SCALARS = [(reciprocal, 10), (borehole, 8)]
Result = tuple[int, float]  # distinct runs, and the error on fresh tubes


class Problem:
    """A simulator that counts its distinct runs and its own time."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], order: int) -> None:
        self.function = function
        self.fresh = np.random.default_rng(99).integers(LEVELS, size=(2000, order))
        self.truth = function(self.fresh)
        self.shape = (LEVELS,) * order + self.truth.shape[1:]
        self.modes = list(self.shape if self.shape[-1] == LENGTH else self.shape[:-1])
        self.restart()

    def restart(self) -> None:
        self.seen: set[bytes] = set()
        self.seconds = 0.0

    def tubes(self, indices: np.ndarray) -> np.ndarray:
        started = time.process_time()
        self.seen.update(map(bytes, indices.astype(np.uint8)))
        tubes = self.function(indices)
        self.seconds += time.process_time() - started
        return tubes

    def entries(self, indices: Any) -> np.ndarray:
        indices = np.asarray(indices).round().astype(int)
        if self.shape[-1] == 1:
            return self.tubes(indices)[:, 0]
        runs, which = np.unique(indices[:, :-1], axis=0, return_inverse=True)
        return self.tubes(runs)[which, indices[:, -1]]

    def score(self, cores: list[np.ndarray]) -> Result:
        rows = np.ones((len(self.fresh), 1))
        for core, indices in zip(cores, self.fresh.T, strict=False):
            rows = np.einsum("pr,rps->ps", rows, core[:, indices])
        tubes = rows if self.shape[-1] == 1 else rows @ cores[-1][..., 0]
        return len(self.seen), error(self.truth, tubes)


def ours(problem: Problem, rel_error: float, seed: int) -> tuple[int, float, float]:
    """Runs, error, and processor seconds outside the simulator."""
    problem.restart()
    started = time.process_time()
    train = ttt.tubal_tensor_train_cross(
        problem.tubes, problem.shape, rel_error=rel_error, random_state=seed
    )
    seconds = time.process_time() - started - problem.seconds
    return len(problem.seen), error(problem.truth, train.at[tuple(problem.fresh.T)]), seconds


def by_teneva(problem: Problem, sweeps: int, rank: int = 1, growth: int = 1) -> Result:
    import teneva

    problem.restart()
    start = teneva.rand(problem.modes, rank, seed=0)
    return problem.score(
        teneva.cross(problem.entries, start, nswp=sweeps, dr_min=growth, dr_max=growth)
    )


def by_tntorch(problem: Problem, sweeps: int) -> Result:
    import tntorch
    import torch

    problem.restart()
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    np.random.seed(0)  # noqa: NPY002
    with contextlib.redirect_stdout(io.StringIO()):
        train = tntorch.cross(
            lambda indices: torch.tensor(problem.entries(indices)),
            domain=[torch.arange(float(size)) for size in problem.modes],
            function_arg="matrix",
            eps=0,
            max_iter=sweeps,
            val_size=200,
            verbose=False,
            suppress_warnings=True,
        )
    return problem.score([core.numpy() for core in train.cores])


def effort(attempt: Callable[[int], Result], goal: float, seconds: float) -> Iterator[Result]:
    """Try 1, 2, 3 and so on, until the goal is met or an attempt has taken this long."""
    for level in range(1, 30):
        started = time.process_time()
        yield (result := attempt(level))
        if result[1] <= goal or time.process_time() - started > seconds:
            return


def peers(problem: Problem, goal: float, seconds: float) -> list[list[Result]]:
    attempts: list[Callable[[int], Result]] = [
        lambda sweeps: by_tntorch(problem, sweeps),
        lambda sweeps: by_teneva(problem, sweeps),
        lambda rank: by_teneva(problem, 1, rank, growth=0),
    ]
    return [list(effort(attempt, goal, seconds)) for attempt in attempts]


def cheapest(results: list[Result], goal: float) -> str:
    if met := [runs for runs, reached in results if reached <= goal]:
        return f"{min(met):,}"
    runs, reached = min(results, key=lambda result: result[1])
    return f"{reached:.2g} after {runs:,}"


PEERS = ["tntorch", "teneva", "teneva, told the rank"]


def series(seconds: float) -> None:
    rows = []
    for function, order, goal in SERIES:
        problem = Problem(function, order)
        runs, errors, times = zip(*(ours(problem, goal, seed) for seed in range(10)), strict=True)
        row = [function.__name__, f"{goal:.0e}", f"{min(runs):,} to {max(runs):,}"]
        row += [f"{max(errors) / goal:.2f}", f"{np.median(times):.1f}", f"{max(times):.1f}"]
        rows.append(row)
    headings = ["simulator", "rel_error", "runs", "worst error / rel_error", "median s", "most s"]
    table("Time series, on ten seeds", headings, rows)
    if seconds:
        rows = [
            [f.__name__, f"{goal:.0e}"]
            + [cheapest(each, goal) for each in peers(Problem(f, order), goal, seconds)]
            for f, order, goal in SERIES
        ]
        table("The peers' runs", ["simulator", "error", *PEERS], rows)


def scalars(seconds: float) -> None:
    rows, goals = [], (1e-2, 1e-3, 1e-4, 1e-6, 1e-8)
    for function, order in SCALARS:
        problem = Problem(function, order)
        others = peers(problem, goals[-1], seconds) if seconds else []
        for goal in goals:
            runs, reached, _ = np.median([ours(problem, goal, seed) for seed in range(5)], axis=0)
            row = [function.__name__, f"{goal:.0e}", cheapest([(int(runs), reached)], goal)]
            rows.append(row + [cheapest(each, goal) for each in others])
    headings = ["function", "error", "ours", *(PEERS if seconds else [])]
    table("Evaluations for an error, with a tube of 1", headings, rows)


if __name__ == "__main__":
    sections = {"series": series, "scalars": scalars}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument(
        "--peer-seconds",
        type=float,
        default=25,
        help="a peer stops after an attempt this long; 0 leaves the peers out",
    )
    options = parser.parse_args()
    print(machine())
    for name in options.only:
        sections[name](options.peer_seconds)
