"""Bytes of the whole file at a guaranteed error, and the time to get there, beside other codecs."""

from __future__ import annotations

import functools
import math
import tracemalloc
from typing import Any

import codecs_beside as rivals
import imagecodecs
import numpy as np
import waves
from common import Inputs, error, run_sections, side_by_side, table
from matplotlib.figure import Figure

import tensorly_ttt as ttt

in_bytes = functools.partial(ttt.compress, minimize="bytes", verbose=False)

CASES = [
    ("moffett", "rel_error", 0.02),
    ("moffett", "rel_error", 0.005),
    ("jasper", "rel_error", 0.05),
    ("jasper", "rel_error", 0.01),
    ("pines", "rel_error", 0.03),
    ("pines", "rel_error", 0.01),
    ("era5", "rmse", 0.115),
    ("carphone", "rel_error", 0.05),
    ("kodim23", "rel_error", 0.05),
    ("jasper", "max_error", 100),
    ("pines", "max_error", 100),
    ("era5", "max_error", 0.25),
]


def array_of(inputs: Inputs, name: str) -> np.ndarray:
    return inputs.photo(name) if name.startswith("kodim") else getattr(inputs, name)()


def for_rivals(x: np.ndarray, kind: str, bound: float) -> tuple[np.ndarray, float]:
    """An RMSE as a relative error. The rivals get the mean removed for free."""
    return (x - x.mean(), bound / x.std()) if kind == "rmse" else (x, bound)


def verified(x: np.ndarray, kind: str, bound: float) -> ttt.CompressedArray:
    compressed = ttt.load(in_bytes(x, **{kind: bound}).to_bytes())
    y = compressed.to_tensor()
    reached = {
        "rel_error": error(x, y),
        "rmse": math.sqrt(np.mean((x - y) ** 2)),
        "max_error": np.abs(x - y).max(),
    }
    assert reached[kind] <= bound
    return compressed


def choice(compressed: ttt.CompressedArray) -> str:
    *modes, tube = compressed.folding.folded_shape
    if tube == 1:
        return f"plain TT, {tuple(modes)}"
    if compressed.transform == "fft":
        return f"Fourier tube of {tube}"
    kept = sum(rank[0] for rank in compressed.decomposition.slice_ranks)
    return f"{kept} of {tube} slices"


def sizes(inputs: Inputs) -> None:
    def row(name: str, kind: str, bound: float) -> list[Any]:
        x = array_of(inputs, name)
        ours, (z, relative) = verified(x, kind, bound), for_rivals(x, kind, bound)
        if kind == "max_error":
            others = ["", rivals.sperr_pointwise(x, bound), rivals.sz3_pointwise(x, bound)]
        else:
            others = [rivals.pca_jpeg2000(z, relative)]
            others += [codec(z, relative).size for codec in (rivals.sperr, rivals.sz3)]
        return [name, f"{kind} {bound}", ours.nbytes, *others, choice(ours)]

    headings = ["input", "bound", "ours", "PCA + JPEG 2000", "SPERR", "SZ3", "our choice"]
    table("Bytes", headings, [row(*case) for case in CASES])


def hevc(inputs: Inputs) -> None:
    """Loose bounds only: at tight ones, the 12 bits of x265 are too few for a first component."""

    def row(name: str, bound: float) -> list[Any]:
        x = array_of(inputs, name)
        is_clip = name == "carphone"
        ours = verified(x, "rel_error", bound).nbytes
        theirs = (rivals.x265 if is_clip else rivals.pca_hevc)(x, bound)
        rival = "x265" if is_clip else "PCA + HEVC intra"
        return [name, bound, ours, rival, theirs, f"{theirs / ours:.2f}"]

    cases = [("moffett", 0.05), ("moffett", 0.02), ("jasper", 0.05), ("samson", 0.05)]
    cases += [("samson", 0.02), ("pines", 0.03), ("carphone", 0.05)]
    headings = ["input", "rel_error", "ours", "rival", "its bytes", "over ours"]
    table("Beside HEVC", headings, [row(*case) for case in cases])


def causes(inputs: Inputs) -> None:
    """The train without the coder, the coder without the train, and both."""

    def row(name: str, kind: str, bound: float) -> list[Any]:
        x, target = array_of(inputs, name), {kind: bound}
        floats = ttt.compress(x.astype(np.float32), verbose=False, **target)
        one_core = ttt.Folding(x.shape, modes=[range(x.ndim), ()])
        both, coder = (in_bytes(x, folding=each, **target) for each in ("auto", one_core))
        worst = np.abs(both.to_tensor() - x).max() / math.sqrt(np.mean((both.to_tensor() - x) ** 2))
        return [name, f"{kind} {bound}", floats.nbytes, coder.nbytes, both.nbytes, f"{worst:.0f}x"]

    headings = ["input", "bound", "train alone", "coder alone", "both", "worst entry / RMSE"]
    table("Where the gain comes from", headings, [row(*CASES[n]) for n in (0, 2, 4, 6, 7, 8)])


def speed(inputs: Inputs) -> None:
    def row(name: str, kind: str, bound: float) -> list[Any]:
        x = array_of(inputs, name)
        stream, planes = in_bytes(x, **{kind: bound}).to_bytes(), rivals.arrangements(x)[1]
        rmse = bound * (math.sqrt(np.mean(x**2)) if kind == "rel_error" else 1)
        sperr = functools.partial(rivals.sperr_stream, planes, rmse)
        if kind == "max_error":
            sperr = functools.partial(imagecodecs.sperr_encode, planes, bound, "pwe")
        seconds = side_by_side(
            lambda: in_bytes(x, **{kind: bound}),
            lambda: ttt.load(stream).to_tensor(),
            sperr,
            rounds=3,
        )
        tracemalloc.start()
        in_bytes(x, **{kind: bound})
        memory = tracemalloc.get_traced_memory()[1] / x.nbytes
        tracemalloc.stop()
        return [name, f"{kind} {bound}", *(f"{each:.2f}" for each in seconds), f"{memory:.1f}x"]

    headings = ["input", "bound", "encode", "load and decode", "SPERR's encoder", "extra memory"]
    table("Seconds", headings, [row(*case) for case in [*CASES, ("scene", "rel_error", 0.03)]])


def tubes(inputs: Inputs) -> None:
    def row(name: str, x: np.ndarray, bound: float) -> list[Any]:
        named = [in_bytes(x, rel_error=bound, transform=each).nbytes for each in ("pca", "fft")]
        return [name, bound, *named, verified(x, "rel_error", bound).nbytes]

    rows = [
        row("shifts", waves.shifts(), 0.02),
        row("scatterers", waves.scatterers(), 0.01),
        row("random TTT", ttt.random_ttt((16, 16, 16, 32), 2, random_state=0).to_tensor(), 0.02),
        row("planes", waves.planes(), 0.01),
        row("seismic", inputs.seismic(), 0.1),
        row("seismic", inputs.seismic(), 0.2),
        row("ultrasound", inputs.ultrasound(), 0.1),
        row("jasper", inputs.jasper(), 0.02),
    ]
    table("Bytes by the tube", ["input", "rel_error", '"pca"', '"fft"', "automatic"], rows)


def gaps(inputs: Inputs) -> None:
    x = inputs.jasper()
    row, column = np.ogrid[-50:50, -50:50]
    inside = np.where((abs(row) + abs(column) < 62)[..., None], x, np.nan)
    rows = [
        [b, *(in_bytes(each, rel_error=b).nbytes for each in (x, inside))] for b in (0.05, 0.01)
    ]
    table("Jasper, with its corners as no data", ["bound", "whole", "70% of the pixels"], rows)


def figure(inputs: Inputs) -> None:
    """The README's plot, written to the current folder."""
    x, bounds = inputs.jasper(), [0.005, 0.01, 0.02, 0.035, 0.05]
    sizes = {
        "tensorly_ttt": [verified(x, "rel_error", bound).nbytes for bound in bounds],
        "PCA + JPEG 2000": [rivals.pca_jpeg2000(x, bound) for bound in bounds],
        "SPERR": [rivals.sperr(x, bound).size for bound in bounds],
        "SZ3": [rivals.sz3(x, bound).size for bound in bounds],
    }
    ax = Figure(figsize=(7, 3.8), layout="constrained").subplots()
    for (name, curve), marker in zip(sizes.items(), "os^v", strict=True):
        ax.plot(100 * np.array(bounds), np.array(curve) / 1000, marker=marker, label=name)
    ax.set(xlabel="relative error, %", ylabel="file size, kB", yscale="log")
    ax.set_title(f"Jasper Ridge, 100 x 100 x 198: {2 * x.size / 1000:,.0f} kB as 16-bit integers")
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.grid(alpha=0.3)
    ax.legend(ncols=2)
    ax.figure.savefig("bytes.png", dpi=110)


if __name__ == "__main__":
    run_sections(__doc__, sizes, hevc, causes, speed, tubes, gaps, figure)
