"""The four experiments of arXiv 2603.10503, always with the error reached and the size."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from common import Inputs, error, run_sections, table

import tensorly_ttt as ttt
from tensorly_ttt import Folding, metrics

# The paper's mean squared errors, of TT and of TTT, at the bound 0.15.
PAPER_MSE = {
    "kodim02": (141.48, 66.56),
    "kodim03": (251.0, 114.09),
    "kodim04": (239.25, 93.46),
    "kodim15": (380.32, 159.13),
    "kodim20": (436.51, 300.99),
    "kodim23": (251.40, 127.27),
    "airplane": (874.30, 351.47),
    "barbara": (299.44, 121.21),
}
QUADTREE = Folding.quadtree((512, 512, 3))


def cell(row: ttt.ComparisonRow) -> str:
    return f"{row.n_params:,} ({row.rel_error:.3f})"


def as_published(tensor: np.ndarray, **target: Any) -> ttt.TTTensor:
    return ttt.tatcu(tensor, allocation="energy", common_rank=True, **target)


def images(inputs: Inputs) -> None:
    quality, sizes = [], []
    for name, errors in PAPER_MSE.items():
        x = inputs.photo(name)
        mean_square = np.mean(x**2)
        cells = [
            f"{10 * np.log10(255**2 / e):.2f} ({np.sqrt(e / mean_square):.3f})" for e in errors
        ]
        train = as_published(QUADTREE.fold(x), rel_error=0.15)
        y = QUADTREE.unfold(train.to_tensor())
        ours = [f"{metrics.psnr(x, y, 255):.2f} ({error(x, y):.3f})", train.n_params]
        same_error = ttt.tatcu(QUADTREE.fold(x), rel_error=error(x, y))
        quality.append([name, *cells, *ours, same_error.n_params])
        methods = ["tatcu", "ttt_svd", "tt_allocated", "tt", "tr"]
        result = ttt.compare(
            x, rel_error=0.15, methods=methods, folding=QUADTREE, transform="fft", verbose=False
        )
        sizes.append([name, *map(cell, result.rows)])
    headings = [
        "photo",
        "paper: TT",
        "paper: TTT",
        "its algorithm here",
        "numbers",
        "default, same error",
    ]
    table("Photos at the bound 0.15: PSNR (error reached)", headings, quality)
    headings = ["photo", "TATCU", "TTT-SVD", "TT, our ranks", "TensorLy TT", "TensorLy TR"]
    table("Photos at 0.15: numbers (error reached)", headings, sizes)


def video(inputs: Inputs) -> None:
    x = inputs.carphone()
    folding = Folding.reshape(x.shape, (4, 4, 9, 4, 4, 11, 4, 6, 5), order="F")
    published = as_published(folding.fold(x), rel_error=0.1)
    rows = [["the paper's TATCU", error(folding.fold(x), published), published.n_params]]
    methods = ["tatcu", "ttt_svd", "tt_allocated", "tt", "t_svd", "compress"]
    result = ttt.compare(
        x, rel_error=0.1, methods=methods, folding=folding, transform="fft", verbose=False
    )
    rows += [[f"``{row.method}``", row.rel_error, row.n_params] for row in result.rows]
    table(
        "Carphone at 0.1",
        ["method", "error", "numbers", "ratio"],
        [[*row, f"{x.size / row[2]:.1f}"] for row in rows],
    )


def completion(inputs: Inputs) -> None:
    x = inputs.photo("kodim04")
    mask = np.random.default_rng(0).random(x.shape) > 0.7
    plain: dict[str, Any] = {"smoothness": 0, "transform": "fft", "n_iter_max": 200}
    ranks = [1, 4, 14, 14, 14, 14, 14, 6, 2, 1]  # the paper's, whose modes run from fine to coarse
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table says which runs converged
        runs = {
            "the paper's iteration": ttt.complete(x, mask, ranks, folding=QUADTREE, **plain),
            **{
                f"T-SVD, rank {r}": ttt.complete(x, mask, r, model="tsvd", **plain)
                for r in (10, 20)
            },
            "default": ttt.complete(x, mask),
        }
    rows = [
        [
            name,
            f"{metrics.psnr(x, out.tensor, 255):.2f}",
            error(x, out.tensor),
            out.n_iter,
            "yes" if out.converged else "no",
        ]
        for name, out in runs.items()
    ]
    table("kodim04, 70% missing", ["method", "PSNR", "error", "iterations", "converged"], rows)


def hyperspectral(inputs: Inputs) -> None:
    x = inputs.moffett()
    folding = Folding.reshape(x.shape, (5, 5, 2, 5, 5, 2, 5, 3, 10), order="F")
    tubal = folding.fold(x)

    def row(name: str, y: np.ndarray, n_params: int) -> list[Any]:
        report = metrics.hsi_report(x, y, window=32)
        return [name, error(x, y), n_params, *report.values()]

    def train_row(name: str, train: ttt.TTTensor) -> list[Any]:
        return row(name, folding.unfold(train.to_tensor().reshape(tubal.shape)), train.n_params)

    plain = ttt.tubal_tensor_train(tubal[..., None], rel_error=0.02)
    best = ttt.compress(x, rel_error=0.02, verbose=False)
    rows = [
        train_row("TT-SVD at 0.02", plain),
        train_row("TTT-SVD at 0.02", ttt.tubal_tensor_train(tubal, rel_error=0.02)),
        train_row("the paper's TATCU at 0.02", as_published(tubal, rel_error=0.02)),
        train_row("TATCU at 0.02", ttt.tatcu(tubal, rel_error=0.02)),
        row("``compress`` at 0.02", best.to_tensor(), best.n_params),
        train_row(
            "common rank, TT-SVD's size",
            ttt.tatcu(tubal, max_params=plain.n_params, common_rank=True),
        ),
        train_row("TATCU, TT-SVD's size", ttt.tatcu(tubal, max_params=plain.n_params)),
        train_row(
            "plain TT, our ranks, that size", ttt.tatcu(tubal[..., None], max_params=plain.n_params)
        ),
    ]
    table("Moffett", ["method", "error", "numbers", "PSNR", "RMSE", "ERGAS", "SAM", "UIQI"], rows)


if __name__ == "__main__":
    run_sections(__doc__, images, video, completion, hyperspectral)
