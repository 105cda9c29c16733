"""Independent, slow answers in plain NumPy, and small helpers that the tests share."""

import functools
import itertools

import numpy as np
import scipy.fft
import tensorly as tl

TRANSFORMS = ["fft", "dct", "orthogonal", "unitary"]


def host(tensor):
    if hasattr(tensor, "resolve_conj"):
        tensor = tensor.detach().resolve_conj()
    return np.asarray(tl.to_numpy(tensor))


def gaussian(shape, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    array = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        array = array + 1j * rng.standard_normal(shape)
    return array.astype(dtype)


def decaying(shape, dtype=float, seed=0, decades=4, terms=30):
    """A sum of outer products whose weights fall over several decades."""
    total = 0
    for n, weight in enumerate(np.logspace(0, -decades, terms)):
        wide = np.result_type(dtype, float)
        vectors = [gaussian(size, wide, [seed, n, axis]) for axis, size in enumerate(shape)]
        total = total + weight * functools.reduce(np.multiply.outer, vectors)
    return total.astype(dtype)


def smooth_image(height, width, bands=3):
    y, x = np.mgrid[:height, :width]
    pattern = np.sin(x / 7 + y / 11) * np.cos(np.hypot(x, y) / 9)
    return np.stack([2 + pattern * (1 + n / 5) + np.sin(x / 17 + n) / 4 for n in range(bands)], -1)


def error(reference, estimate):
    estimate = host(estimate.to_tensor() if hasattr(estimate, "to_tensor") else estimate)
    assert estimate.shape == reference.shape
    scale = float(np.abs(reference).max()) or 1.0
    wide = np.result_type(estimate, reference, float)
    reference, estimate = reference.astype(wide) / scale, estimate.astype(wide) / scale
    return np.linalg.norm(reference - estimate) / (np.linalg.norm(reference) or 1.0)


def assert_close(actual, expected, tolerance=1e-11):
    assert error(np.asarray(expected), actual) <= tolerance


def transform_argument(name, length):
    if name in ("scaled", "scaled unitary"):
        factor, kind = (7.0, "orthogonal") if name == "scaled" else (0.02, "unitary")
        return factor * transform_argument(kind, length)
    if name in ("invertible", "complex invertible"):
        return gaussian((length, length), float if name == "invertible" else complex, seed=5)
    if name in ("orthogonal", "unitary"):
        return np.linalg.qr(gaussian((length, length), complex if name == "unitary" else float))[0]
    return name


def transform_matrix(transform, length):
    if not isinstance(transform, str):
        return host(transform)
    if transform == "fft":
        return np.fft.fft(np.eye(length), axis=0)
    return scipy.fft.dct(np.eye(length), axis=0, norm="ortho")


def block_circulant(a):
    length = a.shape[2]
    return np.block([[a[:, :, (i - j) % length] for j in range(length)] for i in range(length)])


def product(a, b, transform="fft"):
    """The t-product from its definition."""
    if isinstance(transform, str) and transform == "fft":
        stacked = block_circulant(a) @ np.concatenate(np.moveaxis(b, 2, 0))
        return np.stack(np.split(stacked, a.shape[2]), axis=2)
    matrix = transform_matrix(transform, a.shape[2])
    return np.einsum("ijs,jks->iks", a @ matrix.T, b @ matrix.T) @ np.linalg.inv(matrix).T


def contract(cores, transform="fft"):
    """A train or ring, tube by tube: the trace of a t-product of core slices."""
    cores = [host(core) for core in cores]
    modes = [core.shape[1] for core in cores]
    tubes = [
        np.trace(
            functools.reduce(
                lambda a, b: product(a, b, transform),
                [core[:, i] for core, i in zip(cores, index, strict=True)],
            )
        )
        for index in itertools.product(*map(range, modes))
    ]
    return np.reshape(tubes, (*modes, -1))


def ttt_svd_tails(x, inner_ranks):
    """The squared error of each step of TTT-SVD, by plain SVDs of all Fourier slices."""
    tails = np.zeros(len(inner_ranks))
    for remainder in np.moveaxis(np.fft.fft(x), -1, 0):
        rank = 1
        for n, wanted in enumerate(inner_ranks):
            _, s, vh = np.linalg.svd(remainder.reshape(rank * x.shape[n], -1), full_matrices=False)
            rank = min(wanted, len(s))
            tails[n] += (s[rank:] ** 2).sum() / x.shape[-1]
            remainder = s[:rank, None] * vh[:rank]
    return tails
