"""Stored numbers at a guaranteed error."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import waves
from common import Inputs, error, run_sections, table, timed

import tensorly_ttt as ttt


def tatcu(inputs: Inputs) -> None:
    def row(name: str, x: np.ndarray, bound: float) -> list[Any]:
        cells = [name, bound, ttt.tubal_tensor_train(x, rel_error=bound).n_params]
        variants: list[tuple[np.ndarray, dict[str, Any]]] = [
            (x, {"common_rank": True}),
            (x, {}),
            (x, {"transform": "pca"}),
            (x[..., None], {}),
        ]
        shares = []
        for tensor, options in variants:
            seconds, train = timed(functools.partial(ttt.tatcu, tensor, rel_error=bound, **options))
            cells.append(f"{train.n_params:,} ({seconds:.2f} s)")
            shares.append(error(x, train) / bound)
        return [*cells, f"{min(shares):.3f} to {max(shares):.3f}"]

    rows = [row(name, inputs.quadtree(name), 0.15) for name in ("kodim03", "kodim23", "kodim15")]
    rows.append(row("kodim23", inputs.quadtree("kodim23"), 0.05))
    rows.append(row("jasper", inputs.jasper().reshape(10, 10, 10, 10, 198), 0.05))
    rows.append(row("pines", inputs.pines().reshape(5, 29, 5, 29, 200), 0.03))
    headings = ["input", "bound", "TTT-SVD", "common rank", "default", "pca", "plain TT"]
    table("TATCU", [*headings, "error / bound"], rows)


def compress(inputs: Inputs) -> None:
    def row(name: str, x: np.ndarray, bound: float) -> list[Any]:
        seconds, result = timed(lambda: ttt.compress(x, rel_error=bound, verbose=False))
        *modes, tube = result.folding.folded_shape
        kind = "plain TT" if tube == 1 else f"{result.transform} tube of {tube}"
        figures = [
            error(x, result),
            result.n_params,
            f"{result.compression_ratio:.0f}x",
            f"{seconds:.1f}",
        ]
        return [name, bound, *figures, f"{kind}, {tuple(modes)}"]

    rows = [
        row("kodim23", inputs.photo("kodim23"), 0.05),
        row("kodim15", inputs.photo("kodim15"), 0.15),
        row("jasper", inputs.jasper(), 0.05),
        row("moffett", inputs.moffett(), 0.02),
        row("pines", inputs.pines(), 0.03),
        row("carphone", inputs.carphone(), 0.05),
        row("jasper", inputs.jasper(), 0.005),
        row("pines", inputs.pines(), 0.01),
        row("scene", inputs.scene(), 0.03),
    ]
    table("compress", ["input", "bound", "error", "numbers", "ratio", "seconds", "choice"], rows)


def delays(inputs: Inputs) -> None:
    def row(name: str, x: np.ndarray, bound: float) -> list[Any]:
        plain, tubal = (ttt.tatcu(each, rel_error=bound) for each in (x[..., None], x))
        result = ttt.compress(x, rel_error=bound, verbose=False)
        tube = result.folding.folded_shape[-1]
        kind = "plain TT" if tube == 1 else f"{result.transform} tube of {tube}"
        sizes = [each.n_params for each in (plain, tubal, result)]
        return [name, bound, *sizes, kind]

    rows = [
        row("plane wave", waves.one_source(is_near=False), 0.01),
        row("near source", waves.one_source(is_near=True), 0.01),
        row("shifts", waves.shifts(), 0.02),
        row("long shifts", waves.shifts(length=1009, size=6), 0.02),
        row("scatterers", waves.scatterers(), 0.01),
        row("planes", waves.planes(), 0.01),
        row("seismic", inputs.seismic(), 0.3),
        row("ultrasound", inputs.ultrasound(), 0.1),
    ]
    headings = ["input", "bound", "plain TT", "tatcu", "compress", "choice"]
    table("Delayed signals", headings, rows)


if __name__ == "__main__":
    run_sections(__doc__, tatcu, compress, delays)
