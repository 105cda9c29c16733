"""How reliable the search for bytes is: over a sweep of bounds, and against its own candidates."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from common import Inputs, run_sections, table, timed

import tensorly_ttt as ttt

in_bytes = functools.partial(ttt.compress, minimize="bytes", verbose=False)

BOUNDS = np.geomspace(0.05, 0.4, 20)
CANDIDATES = [
    [(0, 1, 2), ()],
    [(0, 1), (2,)],
    [(0, 2), (1,)],
    [(1, 2), (0,)],
    [(0,), (1,), (2,), ()],
]


def sweeps(inputs: Inputs) -> None:
    rows = []
    for name in ("jasper", "moffett", "rain", "carphone"):
        x = getattr(inputs, name)()
        sizes = np.array([in_bytes(x, rel_error=bound).nbytes for bound in BOUNDS])
        growth = (sizes / np.minimum.accumulate(sizes)).max() - 1
        rows.append([name, sizes[0], sizes[-1], f"{growth:.1%}"])
    headings = ["input", "tightest", "loosest", "most above a tighter bound"]
    table("Bytes over a sweep of bounds", headings, rows)


def foldings(inputs: Inputs) -> None:
    rows = []
    cases: list[tuple[str, np.ndarray, dict[str, Any]]] = [
        ("jasper", inputs.jasper(), {"rel_error": 0.05}),
        ("pines", inputs.pines(), {"rel_error": 0.03}),
        ("rain", inputs.rain(), {"rmse": 0.8}),
        ("sea temperature", inputs.sea_temperature()[0], {"rmse": 0.2}),
        ("era5", inputs.era5(), {"rmse": 0.3}),
        ("kodim23", inputs.photo("kodim23"), {"rel_error": 0.05}),
        ("carphone", inputs.carphone(), {"rel_error": 0.08}),
    ]
    for name, x, target in cases:
        seconds, chosen = timed(functools.partial(in_bytes, x, **target))
        given = [ttt.Folding(x.shape, modes=modes) for modes in CANDIDATES]
        best = min(in_bytes(x, folding=folding, **target).nbytes for folding in given)
        rows.append([name, chosen.nbytes, best, seconds])
    table("The automatic folding", ["input", "bytes", "best candidate", "seconds"], rows)


if __name__ == "__main__":
    run_sections(__doc__, sweeps, foldings)
