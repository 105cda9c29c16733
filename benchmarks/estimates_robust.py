"""Seeded cases for `tubal_robust_pca`, whose warnings estimates.py counts.

The repair is ``tensor - sparse``, and its error is relative to the norm of the data before it was
spoiled. A *miss* has an error more than 0.1 above that of its input. A *good* repair at least
halves the error of its input, or stays within 0.02, which is all that clean data allows.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

import tensorly_ttt as ttt

_SEEDS = 4
_MISS, _UNHARMED = 0.1, 0.02

Generator = np.random.Generator


def _train(rng: Generator, dtype: str = "f8") -> np.ndarray:
    shape = [(14, 14, 14, 4), (24, 20, 12), (6, 6, 6, 6, 6), (6, 7, 4)][rng.integers(4)]
    options = {"transform": str(rng.choice(["fft", "dct"])), "dtype": np.dtype(dtype)}
    seed = int(rng.integers(1000))
    return ttt.random_ttt(shape, int(rng.integers(1, 4)), full=True, random_state=seed, **options)


def _bordered(rng: Generator) -> np.ndarray:
    x = ttt.random_ttt((16, 12, 12, 6), 2, full=True, random_state=int(rng.integers(1000)))
    x[: rng.integers(8, 13)] = 0
    return x


def _matrix(rng: Generator) -> np.ndarray:
    rank = rng.integers(1, 5)
    return rng.standard_normal((80, rank)) @ rng.standard_normal((rank, 50))


def _pulses(rng: Generator, modes: tuple[int, ...], bend: float = 0.0) -> np.ndarray:
    """One to three wavefronts of random width and pitch, flat unless they `bend`."""
    places = np.moveaxis(np.indices(modes), 0, -1) / max(modes) - 0.5
    x = np.zeros((*modes, 64))
    for _ in range(rng.integers(1, 4)):
        delay = places @ rng.uniform(-14, 14, len(modes)) + bend * np.linalg.norm(places, axis=-1)
        time = np.arange(64) - rng.uniform(20, 40) - delay[..., None]
        width, pitch = rng.uniform(1.5, 6), rng.uniform(0.3, 1.6)
        x += rng.uniform(0.5, 1) * np.exp(-((time / width) ** 2)) * np.cos(pitch * time)
    return x


def _noisy_pulses(rng: Generator) -> np.ndarray:
    x = _pulses(rng, (16, 16))
    return x + rng.choice([0.01, 0.1]) * x.std() * rng.standard_normal(x.shape)


def _cube(rng: Generator) -> np.ndarray:
    """Four materials with smooth spectra, mixed in patches, with a little noise."""
    shares = np.exp(8 * gaussian_filter(rng.standard_normal((24, 24, 4)), (2, 2, 0)))
    spectra = gaussian_filter(rng.random((4, 24)), (0, 2))
    x = shares / shares.sum(-1, keepdims=True) @ spectra
    return x + 0.003 * rng.standard_normal(x.shape)


def _counts(rng: Generator) -> np.ndarray:
    rates = np.einsum("i,j,k", rng.random(24), rng.random(24), rng.random(20))
    return rng.poisson(rng.uniform(0.5, 5) * rates).astype(float)


def _spikes(rng: Generator, x: np.ndarray, share: float) -> np.ndarray:
    return np.where(rng.random(x.shape) < share, rng.uniform(-1, 1, x.shape) * abs(x).max(), x)


def _hot_pixels(rng: Generator, x: np.ndarray) -> np.ndarray:
    return x + (rng.random(x.shape) < 0.003) * abs(x).max() * 10 ** rng.uniform(0.5, 3)


def _stripes(rng: Generator, x: np.ndarray) -> np.ndarray:
    shape = list(x.shape)
    shape[rng.integers(x.ndim)] = 1
    return x + (rng.random(shape) < 0.05) * rng.choice([-0.5, 0.5], shape) * abs(x).max()


_DATA: dict[str, Callable[[Generator], np.ndarray]] = {
    "trains": _train,
    "complex trains": partial(_train, dtype="c16"),
    "zero borders": _bordered,
    "matrices": _matrix,
    "a line of traces": partial(_pulses, modes=(48,)),
    "plane waves": partial(_pulses, modes=(7, 7, 7)),
    "curved waves": partial(_pulses, modes=(16, 16), bend=15),
    "noisy waves": _noisy_pulses,
    "cubes": _cube,
    "counts": _counts,
}
_OUTLIERS: dict[str, Callable[[Generator, np.ndarray], np.ndarray]] = {
    "clean": lambda _, x: x,
    "1% spikes": partial(_spikes, share=0.01),
    "5% spikes": partial(_spikes, share=0.05),
    "15% spikes": partial(_spikes, share=0.15),
    "hot pixels": _hot_pixels,
    "stripes": _stripes,
}


def errors(data: str, outliers: str, seed: int) -> tuple[float, float]:
    """Before and after the repair. Every third real case is in single precision."""
    rng = np.random.default_rng(seed)
    x = _DATA[data](rng) * 10 ** rng.uniform(-8, 8)
    spoiled = _OUTLIERS[outliers](rng, x)
    if seed % 3 == 0 and np.isrealobj(x):
        spoiled = spoiled.astype(np.float32)
    repaired = spoiled - ttt.tubal_robust_pca(spoiled)[1]
    before, after = (np.linalg.norm(y - x) / np.linalg.norm(x) for y in (spoiled, repaired))
    return float(before), float(after)


def _verdict(data: str, outliers: str, seed: int) -> tuple[bool, bool]:
    before, after = errors(data, outliers, seed)
    return not after <= before + _MISS, after <= max(before / 2, _UNHARMED)


def cases() -> Iterator[tuple[str, Callable[[], tuple[bool, bool]]]]:
    """Each family's name, and a call that returns ``(is_miss, is_good)``."""
    for seed, (data, outliers, _) in enumerate(itertools.product(_DATA, _OUTLIERS, range(_SEEDS))):
        yield data, partial(_verdict, data, outliers, seed)
