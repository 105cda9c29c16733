"""Time and memory, each beside its baseline in the same run."""

from __future__ import annotations

import functools
import multiprocessing
import timeit
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorly as tl
from common import Inputs, error, run_sections, side_by_side, table, timed
from tensorly.decomposition import tensor_train
from threadpoolctl import threadpool_limits

import tensorly_ttt as ttt
from tensorly_ttt import tubal_tensor_train

Row = tuple[Any, ...]


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape)


def cases(inputs: Inputs) -> dict[str, tuple[np.ndarray, list[int]]]:
    video = inputs.carphone().reshape(4, 4, 9, 4, 4, 11, 4, 6, 5)
    return {
        "photo": (inputs.quadtree("kodim23"), [1, 4, 16, 40, 40, 35, 16, 9, 4, 1]),
        "video": (video, [1, 4, 14, 14, 14, 14, 14, 4, 1]),
        "pines": (inputs.pines().reshape(5, 29, 5, 29, 200), [1, 5, 10, 10, 1]),
        "noise": (noise(*[4] * 10, 8), [1, 4, *[8] * 7, 4, 1]),
    }


def slice_loop(tensor: np.ndarray, rank: list[int]) -> list[np.ndarray]:
    """The baseline: TensorLy's TT-SVD of each Fourier slice."""
    by_mode: list[list[np.ndarray]] = [[] for _ in rank[1:]]
    for one_slice in np.moveaxis(np.fft.rfft(tensor), -1, 0):
        for cores, core in zip(by_mode, tensor_train(one_slice.copy(), rank), strict=True):
            cores.append(core)
    return [np.fft.irfft(np.moveaxis(cores, 0, -1), tensor.shape[-1]) for cores in by_mode]


def ms(seconds: float) -> str:
    return f"{1000 * seconds:.1f}" if seconds < 0.01 else f"{1000 * seconds:.0f}"


def times(ratio: float) -> str:
    return f"{ratio:.1f}x"


def fixed_rank(inputs: Inputs) -> None:
    def row(name: str, x: np.ndarray, rank: list[int]) -> Row:
        def loop_on_one_thread() -> None:
            with threadpool_limits(1):
                slice_loop(x, rank)

        exact = functools.partial(tubal_tensor_train, x, rank)
        sketched = functools.partial(exact, svd="randomized_svd", random_state=0)
        train = exact()
        assert np.isclose(error(x, train), error(x, ttt.ttt_to_tensor(slice_loop(x, rank))))
        *loops, ours, randomized, back = side_by_side(
            loop_on_one_thread,
            lambda: slice_loop(x, rank),
            exact,
            sketched,
            train.to_tensor,
            rounds=7,
        )
        gains = [f"{ms(each)} ({times(min(loops) / each)})" for each in (ours, randomized)]
        excess = f"{error(x, sketched()) / error(x, train) - 1:.2%}"
        return name, error(x, train), ms(min(loops)), *gains, excess, ms(back)

    headings = [
        "case",
        "error",
        "slice loop",
        "exact",
        "randomized",
        "its extra error",
        "to_tensor",
    ]
    table("TTT-SVD, in ms", headings, [row(name, *case) for name, case in cases(inputs).items()])


def peak_bytes(call: Callable[[], Any]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def memory(_: Inputs) -> None:
    large, small = noise(*[4] * 11, 8), noise(*[4] * 9, 4, 8)
    tenfold = noise(*[4] * 9, 40, 8)
    calls = [functools.partial(tubal_tensor_train, x, 8) for x in (large, small, tenfold)]
    copy, *seconds = side_by_side(large.copy, *calls)
    peaks = [peak_bytes(call) for call in calls]
    rows = [
        ("time over that of a copy", times(seconds[0] / copy)),
        ("peak extra memory over the input", f"{peaks[0] / large.nbytes:.2f}x"),
        ("time for ten times the entries", times(seconds[2] / seconds[1])),
        ("memory for ten times the entries", times(peaks[2] / peaks[1])),
    ]
    table("Noise at rank 8", ["measure", "ours"], rows)


def plain_train(inputs: Inputs) -> None:
    import teneva

    def row(name: str) -> Row:
        x, rank = cases(inputs)[name]
        calls = (
            lambda: tensor_train(x, max(rank)),
            lambda: teneva.svd(x, e=1e-14, r=max(rank)),
            lambda: tubal_tensor_train(x[..., None], max(rank)),
        )
        errors = [error(x, each) for each in (calls[0](), teneva.full(calls[1]()), calls[2]())]
        seconds = side_by_side(*calls, rounds=3)
        cells = [f"{ms(s)} ({e:.4f})" for s, e in zip(seconds, errors, strict=True)]
        return name, *cells, times(min(seconds[:2]) / seconds[2])

    headings = ["case", "TensorLy", "teneva", "ours", "gain"]
    table("T = 1, in ms (error)", headings, map(row, ["video", "noise"]))


def small_train(_: Inputs) -> None:
    x, repeats = noise(8, 8, 8, 8), 100
    calls = lambda: tensor_train(x, 4), lambda: tubal_tensor_train(x[..., None], 4)
    assert np.isclose(error(x, calls[0]()), error(x, calls[1]()))
    loops = [functools.partial(timeit.timeit, call, number=repeats) for call in calls]
    theirs, ours = (1e6 * seconds / repeats for seconds in side_by_side(*loops, rounds=9))
    row = "8 x 8 x 8 x 8 at rank 4", theirs, ours, f"{theirs / ours:.2f}x"
    table("T = 1, in microseconds", ["case", "TensorLy", "ours", "gain"], [row])


def long_sum() -> list[np.ndarray]:
    """Four plain trains of shape (16,) * 10 and rank 40, added with falling weights."""
    rng, cores = np.random.default_rng(0), np.zeros((10, 160, 16, 160))
    for n, term in np.ndindex(10, 4):
        own = slice(40 * term, 40 * term + 40)
        cores[n, own, :, own] = rng.uniform(-1, 1, (40, 16, 40))
    weights = np.repeat([1, 1e-3, 1e-5, 1e-7], 40) * np.tile(np.eye(40)[0], 4)
    first, last = np.tensordot(weights, cores[0], 1), cores[-1] @ (weights > 0)
    return [first[None], *cores[1:-1], last[..., None]]


def rounding(_: Inputs) -> None:
    import teneva

    def teneva_on_one_thread() -> None:
        with threadpool_limits(1):
            teneva.truncate(cores, 1e-4)

    cores = long_sum()
    train = ttt.TTTensor([core[..., None] for core in cores])
    *theirs, ours = side_by_side(
        teneva_on_one_thread, lambda: teneva.truncate(cores, 1e-4), lambda: train.round(1e-4)
    )
    ranks = int(max(teneva.ranks(teneva.truncate(cores, 1e-4)))), max(train.round(1e-4).rank)
    cells = [f"{ms(s)} ({rank})" for s, rank in zip((min(theirs), ours), ranks, strict=True)]
    row = "sum of four", *cells, times(min(theirs) / ours)
    table("round(1e-4), in ms (rank)", ["case", "teneva", "ours", "gain"], [row])


def backends(inputs: Inputs) -> None:
    import jax
    import torch

    def on(backend: str, call: Callable[[], Any]) -> Callable[[], Any]:
        def run() -> Any:
            with tl.backend_context(backend):
                return call()

        return run

    def row(name: str, x: np.ndarray, rank: list[int]) -> Row:
        decompose = functools.partial(tubal_tensor_train, rank=rank)
        in_torch, in_jax, jitted = (
            torch.tensor(x),
            on("jax", lambda: tl.tensor(x))(),
            jax.jit(decompose),
        )
        under_jit = on("jax", lambda: jax.block_until_ready(jitted(in_jax)))
        first = timed(under_jit)[0]
        base, *others = side_by_side(
            lambda: decompose(x), on("pytorch", lambda: decompose(in_torch)), under_jit
        )
        return name, ms(base), *(times(each / base) for each in others), f"{first - others[1]:.1f}"

    headings = ["case", "NumPy, ms", "PyTorch", "JAX under jit", "compilation, s"]
    table("Time over NumPy's", headings, [row(n, *c) for n, c in cases(inputs).items()])


FIRST_CALLS: dict[str, tuple[Callable[[Inputs], np.ndarray], Callable[[Any], Any]]] = {
    "tatcu of a photo at 0.15": (
        lambda inputs: inputs.quadtree("kodim23"),
        lambda x: ttt.tatcu(x, rel_error=0.15),
    ),
    "TTT-SVD of it at 0.15": (
        lambda inputs: inputs.quadtree("kodim23"),
        lambda x: tubal_tensor_train(x, rel_error=0.15),
    ),
    "complete of 128 x 128 x 3": (
        lambda inputs: np.where(
            noise(128, 128, 3) > 0.5, inputs.photo("kodim23")[::4, ::4], np.nan
        ),
        ttt.complete,
    ),
    "compress of jasper at 0.05": (
        Inputs.jasper,
        lambda x: ttt.compress(x, rel_error=0.05, verbose=False),
    ),
}


def _first_call(inputs: Inputs, name: str, backend: str) -> float:
    tl.set_backend(backend)
    array_of, call = FIRST_CALLS[name]
    return timed(functools.partial(call, tl.tensor(array_of(inputs))))[0]


def first_calls(inputs: Inputs) -> None:
    def in_new_process(name: str, backend: str) -> str:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return f"{pool.apply(_first_call, (inputs, name, backend)):.2f}"

    names = ("numpy", "pytorch", "jax")
    rows = [[name, *(in_new_process(name, backend) for backend in names)] for name in FIRST_CALLS]
    table("Seconds for the first call in a process", ["call", "NumPy", "PyTorch", "JAX"], rows)


def other_operations(inputs: Inputs) -> None:
    table(
        "Other operations",
        ["operation", "ours, ms", "baseline", "its ms", "gain"],
        _others(inputs),
    )


def _others(inputs: Inputs) -> Iterator[Row]:
    from skimage.metrics import structural_similarity

    def row(name: str, ours: Any, rival: str, theirs: Any, rounds: int = 5) -> Row:
        mine, other = side_by_side(ours, theirs, rounds=rounds)
        return name, ms(mine), rival, ms(other), times(other / mine)

    left, right = noise(2, 1500, 300, 8)
    x = ttt.t_product(left / np.arange(1, 301)[:, None], ttt.t_transpose(right))
    sketched = functools.partial(ttt.t_svd, x, 20, svd="randomized_svd", random_state=0)
    exact = functools.partial(ttt.t_svd, x, 20)
    errors = [
        error(x, ttt.t_product(u, s, ttt.t_transpose(v))) for u, s, v in (sketched(), exact())
    ]
    yield row(
        f"randomized t_svd ({errors[0] / errors[1]:.4f}x the error)",
        sketched,
        'svd="auto"',
        exact,
        2,
    )

    pines = ttt.compress(inputs.pines(), rel_error=0.03, verbose=False)
    yield row("one band by at", lambda: pines.at[:, :, 100], "to_tensor", pines.to_tensor)

    photo = inputs.photo("kodim23")
    noisy = photo + 5 * noise(*photo.shape)
    theirs = functools.partial(structural_similarity, photo, noisy, data_range=255, channel_axis=-1)
    yield row("ssim", lambda: ttt.metrics.ssim(photo, noisy, 255), "scikit-image", theirs)


if __name__ == "__main__":
    run_sections(
        __doc__,
        fixed_rank,
        memory,
        plain_train,
        small_train,
        rounding,
        other_operations,
        backends,
        first_calls,
    )
