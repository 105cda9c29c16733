"""Functions for cross approximation. Each takes rows of indices from 0 to 15."""

from __future__ import annotations

import numpy as np

LEVELS, LENGTH = 16, 128  # the values of each parameter, and the samples of a time series


def _ricker(time: np.ndarray, frequency: float) -> np.ndarray:
    square = (np.pi * frequency * time) ** 2
    return (1 - 2 * square) * np.exp(-square)


def echoes(indices: np.ndarray) -> np.ndarray:
    """A pulse and its echo through 8 layers, whose delays add up."""
    p, time = indices / (LEVELS - 1), np.arange(LENGTH) / LENGTH
    weights = 1 / (1 + 0.3 * np.arange(p.shape[1]))
    weights /= weights.sum()
    first, second = 0.15 + 0.25 * p @ weights, 0.45 + 0.35 * p @ weights[::-1]
    pulse = _ricker(time - first[:, None], 14) / (1 + p.mean(1))[:, None]
    return pulse - 0.5 * _ricker(time - second[:, None], 14)


def cable(indices: np.ndarray) -> np.ndarray:
    """A pulse through a transmission line of 8 mismatched sections, of uncertain lengths."""
    p, k = indices / (LEVELS - 1), np.arange(LENGTH // 2 + 1)
    voltage = current = np.ones((len(p), len(k)), complex)
    for section in range(p.shape[1]):
        impedance = 1 + 0.25 * (-1) ** section
        phase = 2 * np.pi * k * (0.02 + 0.05 * p[:, [section]])
        voltage, current = (
            np.cos(phase) * voltage + 1j * impedance * np.sin(phase) * current,
            1j * np.sin(phase) / impedance * voltage + np.cos(phase) * current,
        )
    return 10 * np.fft.irfft(2 / (voltage + current) * np.exp(-((k / 14) ** 2)), LENGTH)


def oscillator(indices: np.ndarray) -> np.ndarray:
    """A damped mass on two springs, with 6 parameters. Nothing here is a delay."""
    p, time = indices.T[..., None] / (LEVELS - 1), np.linspace(0, 4, LENGTH)
    mass, stiffness, start = 1 + 0.5 * p[0], 20 + 10 * p[1] + 5 * p[2], 1 + 0.2 * p[4]
    decay = (0.3 + 0.4 * p[3]) / (2 * mass)
    rate = np.sqrt(stiffness / mass - decay**2)
    swing = start * np.cos(rate * time) + (p[5] + decay * start) / rate * np.sin(rate * time)
    return np.exp(-decay * time) * swing


def reciprocal(indices: np.ndarray) -> np.ndarray:
    """``1 / (1 + sum(x))`` on the unit cube, as a tube of length 1."""
    return 1 / (1 + indices.sum(axis=1, keepdims=True) / (LEVELS - 1))


def borehole(indices: np.ndarray) -> np.ndarray:
    """The flow of water through a borehole (Harper and Gupta, 1983), with 8 parameters."""
    low = np.array([0.05, 100, 63_070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50_000, 115_600, 1110, 116, 820, 1680, 12_045])
    values = low + (high - low) * indices / (LEVELS - 1)
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = values.T[..., None]
    log = np.log(reach / radius)
    resistance = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (log * resistance)
