"""The small calls on a train that programs loop over, beside teneva's. It needs no data files."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import teneva
import waves
from common import machine, table, timed

import tensorly_ttt as ttt

Call = Callable[[], Any]

CASES = [(8, 16, 5), (10, 16, 20), (30, 8, 10), (10, 16, 60)]  # modes, their size, and the rank
_HIGHEST_FACTOR_RANK = 10  # ranks multiply in a product, so larger ones only measure the memory
_BATCH_SECONDS = 0.005  # a quicker call is repeated for about this long, and the mean counts
_ROUNDS = 15


def best_times(*calls: Call) -> list[float]:
    """In seconds. The calls take turns, so that a busy moment hits them all."""
    repeats = [math.ceil(_BATCH_SECONDS / min(timed(c)[0], timed(c)[0])) for c in calls]

    def mean_time(call: Call, count: int) -> float:
        def batch() -> None:
            for _ in range(count):
                call()

        return timed(batch)[0] / count

    return np.min([list(map(mean_time, calls, repeats)) for _ in range(_ROUNDS)], axis=0).tolist()


def races(modes: int, size: int, rank: int) -> dict[str, tuple[Call, Call]]:
    """Our call and teneva's for each job, on two random plain trains."""
    a, b = (teneva.rand([size] * modes, rank, seed=seed) for seed in range(2))
    t, u = (ttt.TTTensor.from_tt(each, add_tube=True) for each in (a, b))
    many = np.random.default_rng(0).integers(size, size=(1000, modes))
    one, key, keys = many[0], (*many[0].tolist(), 0), (*many.T, 0)
    pairs: dict[str, tuple[Call, Call]] = {
        "t.at[i], one entry": (lambda: t.at[key], lambda: teneva.get(a, one)),
        "1,000 entries": (lambda: t.at[keys], lambda: teneva.get_many(a, many)),
        "2 * t": (lambda: 2 * t, lambda: teneva.mul(2, a)),
        "t + u": (lambda: t + u, lambda: teneva.add(a, b)),
        "t.sum()": (t.sum, lambda: teneva.sum(a)),
        "(t + t).round(1e-6)": (
            lambda: (t + t).round(1e-6),
            lambda: teneva.truncate(teneva.add(a, a), 1e-6),
        ),
    }
    if rank <= _HIGHEST_FACTOR_RANK:
        pairs["entrywise product"] = (lambda: ttt.convolve(t, u), lambda: teneva.mul(a, b))
    for name, (ours, theirs) in pairs.items():
        found, expected = ours(), theirs()
        if isinstance(found, ttt.TTTensor):
            found, expected = found.at[keys], teneva.get_many(expected, many)
        assert np.linalg.norm(found - expected) <= 1e-6 * np.linalg.norm(expected), name
    return pairs


def beside_teneva() -> None:
    cells: dict[str, dict[tuple[int, ...], str]] = {}
    for case in CASES:
        for name, calls in races(*case).items():
            ours, theirs = best_times(*calls)
            cells.setdefault(name, {})[case] = f"{theirs / ours:.2f}x ({1000 * ours:.3g})"
    rows = [[name, *(row.get(case, "-") for case in CASES)] for name, row in cells.items()]
    title = "teneva's time over ours (ours in ms), by modes, size and rank"
    table(title, ["call", *map(str, CASES)], rows)


def own_ranks() -> None:
    t = ttt.tubal_tensor_train_cross(
        waves.echoes, (16,) * 8 + (128,), rel_error=1e-3, random_state=0
    )
    calls: dict[str, Call] = {
        "one tube": lambda: t.at[(3,) * 8],
        "interpolate at one point": lambda: t.interpolate(np.full((1, 8), 3.5)),
        "norm": t.norm,
    }
    fresh = best_times(*calls.values())
    _ = t.factors  # from now on, each use must look for an edit of these
    rows = zip(calls, fresh, best_times(*calls.values()), strict=True)
    table(
        f"The cross of waves.echoes at 1e-3, in ms: {t}",
        ["call", "as returned", "once its cores were read"],
        [[name, *(1000 * each for each in seconds)] for name, *seconds in rows],
    )


if __name__ == "__main__":
    print(machine())
    beside_teneva()
    own_ranks()
