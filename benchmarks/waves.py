"""Synthetic signals whose tubes are delayed or filtered copies of each other. Time is last."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def _ricker(time: np.ndarray, frequency: float) -> np.ndarray:
    """The usual model of a seismic pulse, centred on time 0."""
    square = (np.pi * frequency * time) ** 2
    return (1 - 2 * square) * np.exp(-square)


# Arrays


def shifts(length: int = 128, size: int = 12, seed: int = 0) -> np.ndarray:
    """Two signals under circular delays that add up over three axes, with 1% noise."""
    rng, x = np.random.default_rng(seed), 0
    for signal in rng.standard_normal((2, length)) * np.exp(-np.arange(length) / 6):
        a, b, c = rng.integers(length, size=(3, size))
        x = (
            x
            + signal[(np.arange(length) - (a[:, None, None] + b[:, None] + c)[..., None]) % length]
        )
    return x + 0.01 * x.std() * rng.standard_normal(x.shape)


def scatterers(
    points: Sequence[tuple[float, float]] = ((9, 39), (-12, 44)),
    slowness: float = 8,
    start: float = 0,
) -> np.ndarray:
    """The echoes of point scatterers between each pair of 32 array elements."""
    elements, x = np.arange(32) - 15.5, 0
    for across, depth in points:
        distance = np.hypot(elements - across, depth)
        time = np.arange(288) - start - slowness * (distance[:, None] + distance - 72)[..., None]
        x = x + np.exp(-((time / 8) ** 2)) * np.cos(1.3 * time)
    return x


def planes(seed: int = 0) -> np.ndarray:
    """The usual test of 5-D seismic interpolation: three plane waves on 10**4 traces."""
    rng, x = np.random.default_rng(seed), 0
    places = np.moveaxis(np.indices((10,) * 4) - 4.5, 0, -1)
    for start, amplitude in ((30, 1), (50, -0.8), (70, 0.6)):
        delay = start + places @ rng.uniform(-1, 1, 4)
        x = x + amplitude * _ricker(np.arange(100) - delay[..., None], 0.1)
    return x


def one_source(*, is_near: bool) -> np.ndarray:
    """One pulse on 12**3 sensors. Only from afar do its delays add up over the axes."""
    places = np.moveaxis(np.indices((12,) * 3), 0, -1)
    source = np.array([-2, 3, 5]) if is_near else np.array([-2, -3, -5]) * 1e6
    distance = np.linalg.norm(places - source, axis=-1)
    return _ricker(np.arange(128) - 20 - 4 * (distance - distance.min())[..., None], 0.08)


def pulses() -> np.ndarray:
    """One clean, short pulse on 8 x 8 x 8 sensors: exactly rank 1 in every slice."""
    i, j, k, time = np.ogrid[:8, :8, :8, :64]
    time = time - 10 - i - 2 * j - 3 * k
    return np.exp(-((time / 2) ** 2)) * np.cos(1.5 * time)


def line(count: int = 64) -> np.ndarray:
    """One clean plane wave on a single line of traces."""
    time = np.arange(count + 64) - 30 - np.arange(count)[:, None]
    return np.exp(-((time / 4) ** 2)) * np.cos(0.8 * time)


def wall(size: int = 32) -> np.ndarray:
    """The echo of a flat wall between each pair of array elements, which their distance sets."""
    sender, receiver, time = np.ogrid[:size, :size, :128]
    time = time - 3 * np.hypot(sender - receiver, 12)
    return np.exp(-((time / 5) ** 2)) * np.cos(1.2 * time)


def spiked(x: np.ndarray, share: float) -> np.ndarray:
    """That share of the samples is replaced by uniform noise up to the peak."""
    rng = np.random.default_rng(0)
    return np.where(rng.random(x.shape) < share, rng.uniform(-1, 1, x.shape) * abs(x).max(), x)


def noisy(x: np.ndarray, level: float) -> np.ndarray:
    """With white noise of `level` times the data's standard deviation."""
    return x + level * x.std() * np.random.default_rng(2).standard_normal(x.shape)


def recorded(x: np.ndarray, missing: float, seed: int = 1) -> np.ndarray:
    """True for the traces that were recorded. It broadcasts along time."""
    return np.random.default_rng(seed).random(x.shape[:-1])[..., None] >= missing


def every_second(x: np.ndarray) -> np.ndarray:
    """Traces 1, 3, 5, ... along the last axis before time are missing, but never the last."""
    known = np.ones((*x.shape[:-1], 1), bool)
    known[..., 1:-1:2, :] = False
    return known


def snr(x: np.ndarray, estimate: np.ndarray, known: np.ndarray) -> float:
    """In dB, on the missing traces."""
    gaps = ~known[..., 0]
    return 10 * np.log10(np.sum(x[gaps] ** 2) / np.sum((x - estimate)[gaps] ** 2))


# Simulators: indices (runs, parameters), each from 0 to 15, give time series (runs, 128)


def echoes(indices: np.ndarray) -> np.ndarray:
    """A pulse and its echo through 8 layers, whose delays add up."""
    p, time = np.asarray(indices) / 15, np.arange(128) / 128
    weights = 1 / (1 + 0.3 * np.arange(p.shape[1]))
    weights /= weights.sum()
    first, second = 0.15 + 0.25 * p @ weights, 0.45 + 0.35 * p @ weights[::-1]
    pulse = _ricker(time - first[:, None], 14) / (1 + p.mean(1))[:, None]
    return pulse - 0.5 * _ricker(time - second[:, None], 14)


def cable(indices: np.ndarray) -> np.ndarray:
    """A pulse through a transmission line of 8 mismatched sections, of uncertain lengths."""
    p, k = np.asarray(indices) / 15, np.arange(65)
    voltage = current = np.ones((len(p), 65), complex)
    for section in range(p.shape[1]):
        impedance = 1 + 0.25 * (-1) ** section
        phase = 2 * np.pi * k * (0.02 + 0.05 * p[:, [section]])
        voltage, current = (
            np.cos(phase) * voltage + 1j * impedance * np.sin(phase) * current,
            1j * np.sin(phase) / impedance * voltage + np.cos(phase) * current,
        )
    return 10 * np.fft.irfft(2 / (voltage + current) * np.exp(-((k / 14) ** 2)), 128)


def oscillator(indices: np.ndarray) -> np.ndarray:
    """A damped mass on two springs, with 6 parameters. Nothing here is a delay."""
    p, time = np.asarray(indices).T[..., None] / 15, np.linspace(0, 4, 128)
    mass, stiffness, start = 1 + 0.5 * p[0], 20 + 10 * p[1] + 5 * p[2], 1 + 0.2 * p[4]
    decay = (0.3 + 0.4 * p[3]) / (2 * mass)
    rate = np.sqrt(stiffness / mass - decay**2)
    swing = start * np.cos(rate * time) + (p[5] + decay * start) / rate * np.sin(rate * time)
    return np.exp(-decay * time) * swing
