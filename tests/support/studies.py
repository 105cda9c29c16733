"""Small simulators for the tests of surrogates."""

import functools
import itertools
import os

import numpy as np

import tensorly_ttt as ttt

RANGES = {"near": (0, 1), "far": (0, 1), "gain": (0, 1)}


def uniform(count, seed=0):
    return np.random.default_rng(seed).random((count, 3))


def pulse(x):
    """Two of the parameters only delay it, so that a trace shows no more than their sum."""
    time = np.arange(24) - 9 - x[:, :2] @ [[3], [2]]
    return (1 + x[:, 2:]) * np.exp(-((time / 2.5) ** 2))


@functools.cache
def fitted_pulse():
    return ttt.TubalSurrogate(RANGES).fit(uniform(80), pulse(uniform(80)))


def wave(key, delay):
    """Workers import it from here. It takes numbers or arrays."""
    return (key * np.cos(np.arange(8)[:, None] * np.pi / 4 - delay)).T.squeeze()


_calls = itertools.count(1)


def dies_at_the_twelfth_run(key, delay):
    return wave(key, delay) if next(_calls) < 12 else os._exit(1)
