"""Cases of `complete` for ``estimates.py``: each family of data under each pattern of gaps.

A result is good if its estimate holds, and it has under half the error of a constant. Errors near
the precision of the data count as exact.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

import tensorly_ttt as ttt

Generator = np.random.Generator
SCALES = [(1.0, 0.0, "f8"), (1e-7, 0.0, "f4"), (1e5, 3.0, "f8")]  # factor, offset and dtype


def train(rng: Generator) -> np.ndarray:
    return ttt.random_ttt((14, 14, 12, 4), 2, full=True, random_state=rng)


def image(rng: Generator) -> np.ndarray:
    fields = gaussian_filter(rng.standard_normal((36, 36, 3)), (2, 2, 0.8))
    return fields + 0.03 * fields.std() * rng.standard_normal(fields.shape)


def cube(rng: Generator) -> np.ndarray:
    x = gaussian_filter(rng.standard_normal((28, 28, 3)), (2, 2, 0)) @ rng.random((3, 16))
    return x + 0.02 * x.std() * rng.standard_normal(x.shape)


def ice(rng: Generator) -> np.ndarray:
    fields = gaussian_filter(rng.standard_normal((32, 32, 8)), (3, 3, 1.5))
    return np.maximum(np.tanh(2 * fields / fields.std()), 0)


def arrivals(rng: Generator, grid: tuple[int, ...], bend: float, noise: float) -> np.ndarray:
    places, x = np.moveaxis(np.indices(grid), 0, -1) / grid - 0.5, 0
    for start in rng.uniform(25, 40, 2):
        delay = start + places @ rng.uniform(-20, 20, len(grid)) + bend * (places**2).sum(-1)
        time = np.arange(64) - delay[..., None]
        x = x + np.exp(-((time / rng.uniform(2.5, 5)) ** 2)) * np.cos(rng.uniform(0.6, 1.3) * time)
    return x + noise * x.std() * rng.standard_normal(x.shape)


DATA: list[Callable[[Generator], np.ndarray]] = [
    train,
    image,
    cube,
    ice,
    partial(arrivals, grid=(48,), bend=0, noise=0),
    partial(arrivals, grid=(16, 16), bend=0, noise=0),
    partial(arrivals, grid=(16, 16), bend=15, noise=0.05),
]


def gaps(pattern: str, shape: tuple[int, ...], rng: Generator) -> np.ndarray:
    """True in the gaps. It broadcasts to `shape`."""
    grid = (*shape[:-1], 1)
    axis, index = rng.integers(len(shape) - 1), np.indices(shape, sparse=True)

    def block(starts: np.ndarray, share: float) -> np.ndarray:
        inside = np.zeros(grid, bool)
        firsts = [int(start * size) for start, size in zip(starts, shape[:2], strict=False)]
        sides = [max(round(share * size), 3) for size in shape[:-1]]
        inside[tuple(slice(a, a + b) for a, b in zip(firsts, sides, strict=False))] = True
        return inside

    match pattern:
        case "entries":
            return rng.random(shape) < rng.uniform(0.2, 0.7)
        case "tubes":
            return rng.random(grid) < rng.uniform(0.2, 0.6)
        case "lines":
            return rng.permutation(shape[axis])[index[axis]] < 0.4 * shape[axis]
        case "every second line":
            return index[axis] % 2 == 1
        case "every third line":
            return index[axis] % 3 == 1
        case "checkerboard":
            return sum(index[: len(shape) - rng.integers(2)]) % 2 == 1
        case "runs":
            return (rng.random(shape) < 0.2).take(np.arange(shape[-2]) // 4, axis=-2)
        case "clouds":
            haze = gaussian_filter(rng.standard_normal(shape), [1.5] * (len(shape) - 1) + [0])
            return haze > np.quantile(haze, 0.75)
        case "a block":
            return block(rng.uniform(0.1, 0.6, 2), 0.25)
        case _:
            return block(np.zeros(2), 0.4)


PATTERNS = [
    *("entries", "tubes", "lines", "every second line", "every third line", "checkerboard"),
    *("runs", "clouds", "a block", "a corner"),
]


def inputs(pattern: str, family: int, scale: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng([PATTERNS.index(pattern), family, scale])
    x, (factor, offset, dtype) = DATA[family](rng), SCALES[scale]
    x = (factor * (x + offset * x.std())).astype(dtype)
    return x, np.broadcast_to(gaps(pattern, x.shape, rng), x.shape)


def judged(x: np.ndarray, lost: np.ndarray) -> tuple[bool, bool]:
    out, truth = ttt.complete(x * ~lost, ~lost), x[lost].astype(float)
    error, constant = (
        np.linalg.norm(truth - guess) / np.linalg.norm(truth)
        for guess in (out.tensor[lost], x[~lost].mean())
    )
    exact = np.finfo(x.dtype).eps ** 0.5
    is_miss = error > max(2 * (out.validation_error or 0), exact)
    return bool(is_miss), bool(not is_miss and error < constant / 2)


def cases() -> Iterator[tuple[str, Callable[[], tuple[bool, bool]]]]:
    for case in itertools.product(PATTERNS, range(len(DATA)), range(len(SCALES))):
        yield case[0], partial(judged, *inputs(*case))
