"""Completion with default arguments, beside smoothing alone, and how well it knows its error."""

from __future__ import annotations

import math
import tracemalloc
import warnings
from collections.abc import Sequence
from time import process_time
from typing import Any

import numpy as np
from common import Inputs, error, run_sections, table, timed
from tensorly.datasets import load_IL2data, load_kinetic

import tensorly_ttt as ttt

HEADINGS = ["gaps", "default", "smoothing alone", "estimate / truth", "seconds"]


def observed(shape: tuple[int, ...], missing: float = 0.7) -> np.ndarray:
    return np.random.default_rng(0).random(shape) > missing


def outside_cloud(shape: Sequence[int], frames: Any, centre: tuple[int, int]) -> np.ndarray:
    """The cloud is 40 pixels wide."""
    row, column, frame = np.ogrid[: shape[0], : shape[1], : shape[2]]
    return (np.hypot(row - centre[0], column - centre[1]) > 20) | ~np.isin(frame, frames)


def row(name: str, x: np.ndarray, mask: np.ndarray, *, in_decibels: bool = False) -> list[Any]:
    def score(y: np.ndarray) -> str:
        return f"{ttt.metrics.psnr(x, y, 255):.2f}" if in_decibels else f"{error(x, y):.3g}"

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, out = timed(lambda: ttt.complete(x, mask))
    gaps = ~np.broadcast_to(mask, x.shape)
    honesty = f"{out.validation_error / error(x[gaps], out.tensor[gaps]):.2f}"
    smooth = ttt.complete(x, mask, smoothness=math.inf).tensor
    return [
        name,
        score(out.tensor),
        score(smooth),
        honesty + ", warns" * bool(caught),
        f"{seconds:.1f}",
    ]


def scattered(inputs: Inputs) -> None:
    jasper, clip = inputs.jasper(), inputs.carphone()
    rows = [row(f"jasper, {p:.0%}", jasper, observed(jasper.shape, p)) for p in (0.7, 0.9, 0.95)]
    rows.append(row("carphone, 80%", clip, observed(clip.shape, 0.8)))
    table("Scattered entries: relative error of the whole", HEADINGS, rows)


def structured(inputs: Inputs) -> None:
    jasper, clip = inputs.jasper(), inputs.carphone()
    frames = ~np.isin(np.arange(120), [10, 30, 31, 55, 80, 100])
    cloud = outside_cloud(clip.shape, range(40, 60), (70, 90))
    i, j, k = np.ogrid[:32, :40, :24]
    wave = np.sin(i / 5 + k / 4) * np.cos(j / 7 - k / 6)
    cases = {
        "jasper, 10% dead columns": (jasper, observed((1, 100, 198), 0.1)),
        "jasper, a hole in 30 bands": (
            jasper,
            outside_cloud(jasper.shape, range(40, 70), (50, 50)),
        ),
        "carphone, 10 brief clouds": (clip, outside_cloud(clip.shape, range(5, 120, 12), (70, 90))),
        "carphone, a cloud for 20 frames": (clip, cloud),
        "carphone, 6 lost frames": (clip, frames),
        "carphone, those two and 50%": (clip, frames & cloud & observed(clip.shape, 0.5)),
        "a wave, 30% and one band": (wave, observed(wave.shape, 0.3) & (k != 7)),
    }
    table("Real patterns", HEADINGS, [row(name, *case) for name, case in cases.items()])


def geophysical(inputs: Inputs) -> None:
    """Land that should stay empty, and rain that cannot be negative."""

    def cells(name: str, x: np.ndarray, mask: np.ndarray, **options: Any) -> list[Any]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            seconds, out = timed(lambda: ttt.complete(x, mask, **options))
        gaps = ~mask & ~np.isnan(x)
        smooth = ttt.complete(x, mask, smoothness=math.inf, **options).tensor
        errors = [error(x[gaps], each[gaps]) for each in (out.tensor, smooth)]
        honesty = f"{out.validation_error / errors[0]:.2f}" + ", warns" * bool(caught)
        return [name, *(f"{each:.3g}" for each in errors), honesty, f"{seconds:.1f}"]

    (sea, clear), rain = inputs.sea_temperature(), inputs.rain()
    rows = [
        cells("sea temperature, where=sea", sea, clear, where=~np.isnan(sea)),
        cells("sea temperature, land filled", sea, clear),
        *(cells(f"rain, {p:.0%}", rain, observed(rain.shape, p)) for p in (0.5, 0.8)),
    ]
    table("Land and dry cells: relative error in the gaps", HEADINGS, rows)


def photos(inputs: Inputs) -> None:
    cases = [
        ("kodim04", "70% of entries", observed((512, 512, 3))),
        ("kodim23", "70% of entries", observed((512, 512, 3))),
        ("kodim04", "70% of pixels", observed((512, 512, 1))),
        ("kodim04", "30% of columns", observed((512, 1), 0.3)),
    ]
    rows = [row(f"{n}, {gaps}", inputs.photo(n), mask, in_decibels=True) for n, gaps, mask in cases]
    table("PSNR in dB", HEADINGS, rows)


def exact(_: Inputs) -> None:
    def is_recovered(seed: int, missing: float) -> bool:
        x = ttt.random_ttt((20, 20, 20, 4), 2, full=True, random_state=seed)
        out = ttt.complete(x, observed(x.shape, missing))
        return out.rank == (1, 2, 2, 1) and error(x, out.tensor) < 1e-6

    rows = [[f"{p:.0%}", sum(is_recovered(seed, p) for seed in range(10))] for p in (0.8, 0.9)]
    table("Random trains of rank 2", ["missing", "recovered of 10"], rows)


def measured(_: Inputs) -> None:
    """The truth in real gaps is unknown, so a tenth of the known entries is hidden too."""

    def errors(x: np.ndarray, known: np.ndarray) -> list[str]:
        hidden = known & ~observed(x.shape, 0.1)
        runs = [ttt.complete(x, known & ~hidden, smoothness=s) for s in ("auto", math.inf)]
        return [f"{error(x[hidden], out.tensor[hidden]):.3f}" for out in runs]

    kinetic, il2 = load_kinetic(), load_IL2data().tensor
    rows = [
        ["kinetic", *errors(kinetic.tensor, ~kinetic.missing_values_position)],
        ["IL-2", *errors(il2, ~np.isnan(il2))],
    ]
    table("TensorLy's data sets with gaps", ["input", *HEADINGS[1:3]], rows)


def time(inputs: Inputs) -> None:
    """In seconds of the processor, so that other programs disturb it less."""

    def cost(name: str, x: np.ndarray, missing: float) -> list[Any]:
        mask, started = observed(x.shape, missing), process_time()
        out = ttt.complete(x, mask)
        return [f"{name}, {missing:.0%}", error(x, out.tensor), f"{process_time() - started:.2f}"]

    rows = [
        cost("rain", inputs.rain(), 0.5),
        cost("rain", inputs.rain(), 0.8),
        cost("ERA5", inputs.era5(), 0.7),
        cost("kodim04", inputs.photo("kodim04"), 0.7),
    ]
    table("Time on large data", ["input, missing", "error", "seconds"], rows)


def scale(inputs: Inputs) -> None:
    def cost(name: str, x: np.ndarray) -> list[Any]:
        mask = observed(x.shape, 0.9)
        tracemalloc.start()
        seconds, out = timed(lambda: ttt.complete(x, mask))
        memory = tracemalloc.get_traced_memory()[1] / x.nbytes
        tracemalloc.stop()
        return [name, x.size, error(x, out.tensor), f"{seconds:.0f}", f"{memory:.0f}x"]

    rows = [cost("pines", inputs.pines()), cost("scene", inputs.scene())]
    table("90% missing", ["input", "entries", "error", "seconds", "extra memory"], rows)


if __name__ == "__main__":
    run_sections(__doc__, scattered, structured, geophysical, photos, exact, measured, time, scale)
