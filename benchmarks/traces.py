"""Missing traces: `complete` with default arguments, beside rivals tuned on the truth."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from common import Inputs, run_sections, table, timed
from trace_rivals import by_frequency, fk_pocs, fx_prediction, linear, rank_reduction
from waves import every_second, line, noisy, planes, recorded, scatterers, snr, wall

import tensorly_ttt as ttt

HEADINGS = ["input, missing", "ours", "seconds", "linear", "FK-POCS", "rank reduction", "f-x"]


def windows(data: np.ndarray) -> list[tuple[int, int]]:
    """In traces and samples. Plane waves on four axes gain nothing from windows."""
    return [data.shape[-2:], (999, 32), (24, 64), (12, 32)][: 4 if data.ndim <= 3 else 1]


def by_fk_pocs(data: np.ndarray, known: np.ndarray) -> Iterator[np.ndarray]:
    for window, last, shared in itertools.product(windows(data), (0.1, 0.01), (True, False)):
        yield by_frequency(partial(fk_pocs, last=last, shared=shared), data, known, window)


def by_rank_reduction(data: np.ndarray, known: np.ndarray) -> Iterator[np.ndarray]:
    for window, (rank, damping) in itertools.product(windows(data)[::2], [(1, 8), (3, 3), (8, 2)]):
        fill = partial(rank_reduction, rank=rank, damping=damping)
        yield by_frequency(fill, data, known, window)


def row(name: str, truth: np.ndarray, missing: float | None, noise: float = 0) -> list[Any]:
    """With `missing` None, every second trace is lost."""
    known = every_second(truth) if missing is None else recorded(truth, missing)
    data = noisy(truth, noise) * known
    seconds, out = timed(lambda: ttt.complete(data, known))

    def best(fills: Any) -> str:
        return f"{max(snr(truth, each, known) for each in fills):.1f}"

    if missing is None:
        settings = itertools.product((1, 2, 3), (6, 12))
        rivals = ["", "", best(fx_prediction(data, *each) for each in settings)]
    else:
        rivals = [best(by_fk_pocs(data, known)), best(by_rank_reduction(data, known)), ""]
    title = f"{name}, " + ("every second" if missing is None else f"{missing:.0%}")
    return [title, best([out.tensor]), f"{seconds:.0f}", best([linear(data, known)]), *rivals]


def measured(inputs: Inputs) -> None:
    rows = [row("seismic", inputs.seismic(), missing) for missing in (0.5, 0.8, None)]
    rows += [row("ultrasound", inputs.ultrasound(), missing) for missing in (0.7, None)]
    table("Measured traces: SNR in dB on the gaps", HEADINGS, rows)


def synthetic(_: Inputs) -> None:
    rows = [
        row("line", line(), 0.5),
        row("line", line(), None),
        row("wall", wall(), 0.5),
        row("scatterers with 5% noise", scatterers(slowness=3, start=60), 0.7, noise=0.05),
        row("planes", planes(), 0.8),
        row("planes with 100% noise", planes(), 0.8, noise=1),
    ]
    table("Synthetic traces: SNR in dB on the gaps, against the clean signal", HEADINGS, rows)


if __name__ == "__main__":
    run_sections(__doc__, measured, synthetic)
