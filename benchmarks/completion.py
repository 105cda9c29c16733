"""Completion with default arguments, beside each of its two ingredients alone."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from common import Inputs, error, run_sections, table, timed
from tensorly.datasets import load_IL2data, load_kinetic

import tensorly_ttt as ttt

HEADINGS = ["input", "default", "low rank alone", "smoothing alone", "default's seconds"]


def observed(shape: tuple[int, ...], missing: float = 0.7) -> np.ndarray:
    return np.random.default_rng(0).random(shape) > missing


def row(
    name: str, x: np.ndarray, mask: np.ndarray, score: Callable[[np.ndarray], str]
) -> list[Any]:
    runs = [
        timed(functools.partial(ttt.complete, x, mask, smoothness=s)) for s in ("auto", 0, math.inf)
    ]
    return [name, *(score(out.tensor) for _, out in runs), f"{runs[0][0]:.0f}"]


def photos(inputs: Inputs) -> None:
    def photo_row(name: str, pattern: str, shape: tuple[int, ...], missing: float) -> list[Any]:
        x = inputs.photo(name)
        title = f"{name}, {missing:.0%} of {pattern}"
        return row(
            title, x, observed(shape, missing), lambda y: f"{ttt.metrics.psnr(x, y, 255):.2f}"
        )

    rows = [
        photo_row("kodim04", "entries", (512, 512, 3), 0.7),
        photo_row("kodim23", "entries", (512, 512, 3), 0.7),
        photo_row("kodim04", "pixels", (512, 512, 1), 0.7),
        photo_row("kodim04", "columns", (512, 1), 0.3),
    ]
    table("PSNR in dB", HEADINGS, rows)


def tensors(inputs: Inputs) -> None:
    def whole(name: str, x: np.ndarray, missing: float) -> list[Any]:
        return row(name, x, observed(x.shape, missing), lambda y: f"{error(x, y):.2g}")

    def with_real_gaps(name: str, x: np.ndarray, known: np.ndarray) -> list[Any]:
        """The truth in real gaps is unknown, so a tenth of the known entries is hidden too."""
        hidden = known & ~observed(x.shape, 0.1)
        return row(name, x, known & ~hidden, lambda y: f"{error(x[hidden], y[hidden]):.2g}")

    kinetic, il2 = load_kinetic(), load_IL2data().tensor
    rows = [
        whole("jasper, 70%", inputs.jasper(), 0.7),
        whole(
            "random train, 50%", ttt.random_ttt((12, 12, 12, 4), 3, full=True, random_state=0), 0.5
        ),
        with_real_gaps("kinetic", kinetic.tensor, ~kinetic.missing_values_position),
        with_real_gaps("IL-2", il2, ~np.isnan(il2)),
    ]
    table("Relative error", HEADINGS, rows)


if __name__ == "__main__":
    run_sections(__doc__, photos, tensors)
