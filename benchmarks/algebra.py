"""The t-product algebra, beside a few lines of NumPy or PyTorch."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorly as tl
from common import Inputs, error, run_sections, side_by_side, table, timed
from threadpoolctl import ThreadpoolController

import tensorly_ttt as ttt

Call = Callable[[], Any]

SHAPES = [
    (4, 4, 4),
    (32, 32, 16),
    (256, 256, 3),
    (256, 256, 64),
    (1024, 1024, 8),
    (128, 128, 200),
    (8, 8, 4096),
]
USUAL_SHAPES = [(32, 32, 16), (64, 64, 32), (128, 128, 16), (256, 256, 64)]
HEADINGS = ["case", "ours, ms", "rival, ms", "gain"]
_LEAST_SECONDS = 0.02  # a quicker call is repeated for about this long, and the mean counts


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape)


def race(name: str, ours: Call, rival: Call, rounds: int = 3) -> list[str]:
    """A row of a table. The rival runs on one thread and on all, and its better time counts."""
    rival()
    repeats = max(int(_LEAST_SECONDS / timed(rival)[0]), 1)
    pools = ThreadpoolController()  # of BLAS, and of OpenMP, which PyTorch uses

    def repeated(call: Call, threads: int | None = None) -> Call:
        def run() -> None:
            with pools.limit(limits=threads):
                for _ in range(repeats):
                    call()

        return run

    mine, *theirs = side_by_side(repeated(ours), repeated(rival), repeated(rival, 1), rounds=rounds)
    times = [f"{1000 * seconds / repeats:.4g}" for seconds in (mine, min(theirs))]
    return [name, *times, f"{min(theirs) / mine:.2f}x"]


def label(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def product_by_hand(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    left, right = (np.fft.rfft(each).transpose(2, 0, 1) for each in (a, b))
    return np.fft.irfft((left @ right).transpose(1, 2, 0), a.shape[-1])


def product_row(shape: tuple[int, ...]) -> list[str]:
    a, b = noise(2, *shape)
    ours, rival = (functools.partial(each, a, b) for each in (ttt.t_product, product_by_hand))
    assert error(rival(), ours()) < 1e-14
    return race(label(shape), ours, rival)


def product(_: Inputs) -> None:
    table("t_product, beside irfft(rfft(a) @ rfft(b))", HEADINGS, map(product_row, SHAPES))


def torch_row(shape: tuple[int, ...]) -> list[str]:
    import torch

    def by_hand(a: Any, b: Any) -> Any:
        # On a CPU, matmul is faster on contiguous slices, even counting the copy.
        left, right = (torch.fft.rfft(each).permute(2, 0, 1).contiguous() for each in (a, b))
        return torch.fft.irfft((left @ right).permute(1, 2, 0), a.shape[-1])

    def gradients(multiply: Callable[[Any, Any], Any]) -> Any:
        return torch.autograd.grad(multiply(*leaves), leaves, weights)

    a, b, weights = torch.tensor(noise(3, *shape))
    leaves = [each.clone().requires_grad_() for each in (a, b)]
    pair = (ttt.t_product, by_hand)
    with tl.backend_context("pytorch"):
        forward = race("", *(functools.partial(each, a, b) for each in pair))
        both = race("", *(functools.partial(gradients, each) for each in pair))
    return [label(shape), forward[1], forward[3], both[1], both[3]]


def torch_table(shapes: Sequence[tuple[int, ...]]) -> None:
    headings = ["case", "forward, ms", "gain", "with backward, ms", "gain"]
    table("t_product, beside torch.fft and matmul", headings, map(torch_row, shapes))


def product_on_pytorch(_: Inputs) -> None:
    torch_table([shape for shape in SHAPES if shape not in USUAL_SHAPES])


def usual_products_on_pytorch(_: Inputs) -> None:
    torch_table(USUAL_SHAPES)


def solve_by_hand(solver: Callable[..., np.ndarray], *tensors: np.ndarray) -> np.ndarray:
    slices = solver(*(np.fft.rfft(each).transpose(2, 0, 1) for each in tensors))
    return np.fft.irfft(slices.transpose(1, 2, 0), tensors[0].shape[-1])


def solving(_: Inputs) -> None:
    def row(name: str, call: Any, solver: Any, *tensors: np.ndarray) -> list[str]:
        ours = functools.partial(call, *tensors)
        rival = functools.partial(solve_by_hand, solver, *tensors)
        assert error(rival(), ours()) < 1e-10
        return race(name, ours, rival, rounds=9)

    a, b = noise(2, 128, 128, 32)
    rows = [
        row("t_inverse", ttt.t_inverse, np.linalg.inv, a),
        row("t_solve, 128 right-hand sides", ttt.t_solve, np.linalg.solve, a, b),
        row("t_solve, one right-hand side", ttt.t_solve, np.linalg.solve, a, b[:, :1].copy()),
    ]
    table(f"{label(a.shape)}, beside rfft and numpy.linalg", HEADINGS, rows)


def threshold_by_hand(x: np.ndarray, threshold: float) -> np.ndarray:
    u, s, vh = np.linalg.svd(np.fft.rfft(x).transpose(2, 0, 1), full_matrices=False)
    shrunk = (u * np.maximum(s - threshold, 0)[:, None]) @ vh
    return np.fft.irfft(shrunk.transpose(1, 2, 0), x.shape[-1])


def thresholding(inputs: Inputs) -> None:
    def row(name: str, x: np.ndarray) -> list[str]:
        threshold = float(np.linalg.norm(x)) / 300
        ours, rival = (functools.partial(f, x, threshold) for f in (ttt.t_svt, threshold_by_hand))
        return [*race(name, ours, rival), f"{error(rival(), ours()):.0e}"]

    rows = [row("kodim23", inputs.photo("kodim23")), row("pines", inputs.pines())]
    table("t_svt, beside a batched numpy.linalg.svd", [*HEADINGS, "difference"], rows)


def others(_: Inputs) -> None:
    import mprod

    (a, b), batch = noise(2, 256, 256, 64), noise(4, 200, 200, 4)
    rows = [
        race(
            "t_product, beside mprod-package",
            lambda: ttt.t_product(a, b),
            lambda: mprod.m_prod(a, b, np.fft.rfft, np.fft.irfft),
            rounds=1,
        ),
        race(
            "t_svd of a batch, beside a loop",
            lambda: ttt.t_svd(batch, 10),
            lambda: [ttt.t_svd(member, 10) for member in batch],
        ),
    ]
    table("Others", HEADINGS, rows)


if __name__ == "__main__":
    run_sections(
        __doc__,
        product,
        product_on_pytorch,
        usual_products_on_pytorch,
        solving,
        thresholding,
        others,
    )
