"""The four experiments of arXiv 2603.10503, always with the error reached and the size."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from common import Inputs, error, run_sections, table, timed

import tensorly_ttt as ttt
from tensorly_ttt import Folding, metrics

# The paper's mean squared error and SSIM, of TT and of TTT, at the bound 0.15.
PAPER_PHOTOS = {
    "kodim02": ((141.48, 0.6692), (66.56, 0.7784)),
    "kodim03": ((251.0, 0.6649), (114.09, 0.7806)),
    "kodim04": ((239.25, 0.5940), (93.46, 0.7117)),
    "kodim15": ((380.32, 0.6178), (159.13, 0.7673)),
    "kodim20": ((436.51, 0.6777), (300.99, 0.7171)),
    "kodim23": ((251.40, 0.7042), (127.27, 0.8096)),
    "airplane": ((874.30, 0.6081), (351.47, 0.6921)),
    "barbara": ((299.44, 0.5746), (121.21, 0.7367)),
}
QUADTREE = Folding.quadtree((512, 512, 3))


def cell(row: ttt.ComparisonRow) -> str:
    return f"{row.n_params:,} ({row.rel_error:.3f})"


def as_published(tensor: np.ndarray, **target: Any) -> ttt.TTTensor:
    return ttt.tatcu(tensor, allocation="energy", common_rank=True, **target)


def ssim(x: np.ndarray, y: np.ndarray) -> float:
    return float(metrics.ssim(x, y, 255, gaussian=True))


def scores(x: np.ndarray, mse: float, similarity: float) -> str:
    """PSNR / SSIM (relative error), from the two figures that the paper gives."""
    psnr, reached = 10 * np.log10(255**2 / mse), np.sqrt(mse / np.mean(x**2))
    return f"{psnr:.2f} / {similarity:.2f} ({reached:.3f})"


def images(inputs: Inputs) -> None:
    quality, sizes = [], []
    for name, reported in PAPER_PHOTOS.items():
        x = inputs.photo(name)
        train = as_published(QUADTREE.fold(x), rel_error=0.15)
        y = QUADTREE.unfold(train.to_tensor())
        ours = np.mean((x - y) ** 2), ssim(x, y)
        quality.append([name, *(scores(x, *pair) for pair in (*reported, ours)), train.n_params])
        methods = ["tatcu", "ttt_svd", "tt_allocated", "tt", "tr"]
        result = ttt.compare(
            x, rel_error=0.15, methods=methods, folding=QUADTREE, transform="fft", verbose=False
        )
        sizes.append([name, *map(cell, result.rows)])
    headings = ["photo", "paper: TT", "paper: TTT", "its algorithm here", "numbers"]
    table("Photos at the bound 0.15: PSNR / SSIM (error reached)", headings, quality)
    headings = ["photo", "TATCU", "TTT-SVD", "TT, our ranks", "TensorLy TT", "TensorLy TR"]
    table("Photos at 0.15: numbers (error reached)", headings, sizes)


def video(inputs: Inputs) -> None:
    x = inputs.carphone()
    folding = Folding.reshape(x.shape, (4, 4, 9, 4, 4, 11, 4, 6, 5), order="F")
    tubal = folding.fold(x)
    seconds, published = timed(lambda: as_published(tubal, rel_error=0.1))
    runs = [("the paper's TATCU", error(tubal, published), published.n_params, seconds)]
    methods = ["tatcu", "ttt_svd", "tt_allocated", "tt", "t_svd", "compress"]
    result = ttt.compare(
        x, rel_error=0.1, methods=methods, folding=folding, transform="fft", verbose=False
    )
    runs += [(f"``{row.method}``", row.rel_error, row.n_params, row.seconds) for row in result.rows]
    rows = [[name, f"{e:.4f}", n, f"{x.size / n:.1f}", f"{t:.2f}"] for name, e, n, t in runs]
    table("Carphone at 0.1", ["method", "error", "numbers", "ratio", "seconds"], rows)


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
            f"{ssim(x, out.tensor):.3f}",
            f"{error(x, out.tensor):.4f}",
            out.n_iter,
            "yes" if out.converged else "no",
        ]
        for name, out in runs.items()
    ]
    headings = ["method", "PSNR", "SSIM", "error", "iterations", "converged"]
    table("kodim04, 70% missing", headings, rows)


def hyperspectral(inputs: Inputs) -> None:
    x = inputs.moffett()
    folding = Folding.reshape(x.shape, (2, 2, 2, 3, 5, 5, 5, 5, 5, 5), order="F")
    tubal = folding.fold(x)
    plain = tubal[..., None]  # with a tube of length 1, a TTT is a TT

    def row(name: str, method: Callable[..., Any], data: np.ndarray, **target: Any) -> list[Any]:
        seconds, result = timed(lambda: method(data, **target))
        y = result.to_tensor()
        if data is not x:
            y = folding.unfold(y.reshape(tubal.shape))
        report = metrics.hsi_report(x, y, window=32).values()
        cells = [f"{value:.{n}f}" for value, n in zip(report, (2, 4, 2, 2, 3), strict=True)]
        return [name, f"{error(x, y):.4f}", result.n_params, *cells, f"{seconds:.2f}"]

    headings = ["method", "error", "numbers", "PSNR", "RMSE", "ERGAS", "SAM", "UIQI", "seconds"]
    rows = [
        row("TT-SVD", ttt.tubal_tensor_train, plain, rel_error=0.02),
        row("TTT-SVD", ttt.tubal_tensor_train, tubal, rel_error=0.02),
        row("the paper's TATCU", as_published, tubal, rel_error=0.02),
        row("TATCU", ttt.tatcu, tubal, rel_error=0.02),
        row("TT, our ranks", ttt.tatcu, plain, rel_error=0.02),
        row("``compress``", ttt.compress, x, rel_error=0.02, verbose=False),
    ]
    table("Moffett at the bound 0.02", headings, rows)
    size = rows[0][headings.index("numbers")]
    rows = [
        row("TATCU, common rank", ttt.tatcu, tubal, max_params=size, common_rank=True),
        row("TATCU", ttt.tatcu, tubal, max_params=size),
        row("TT, our ranks", ttt.tatcu, plain, max_params=size),
    ]
    table("Moffett at the size of TT-SVD", headings, rows)


if __name__ == "__main__":
    run_sections(__doc__, images, video, completion, hyperspectral)
