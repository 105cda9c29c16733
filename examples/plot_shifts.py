"""
Delayed signals
===============

A grid of 12 x 12 x 12 sensors records two synthetic bursts that repeat every
128 samples. Each arrives with a delay that is a sum of one delay for each axis,
so every record is a sum of two circular shifts.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import CenteredNorm

import tensorly_ttt as ttt

SIDE, LENGTH, NOISE = 12, 128, 0.01

rng = np.random.default_rng(0)
records = np.zeros((SIDE, SIDE, SIDE, LENGTH))
for signal in rng.standard_normal((2, LENGTH)) * np.exp(-np.arange(LENGTH) / 6):
    a, b, c = rng.integers(LENGTH, size=(3, SIDE))
    delay = a[:, None, None] + b[:, None] + c
    records += signal[(np.arange(LENGTH) - delay[..., None]) % LENGTH]
records += NOISE * records.std() * rng.standard_normal(records.shape)

# %%
# The error against the size, as the ranks grow. With a tube of length 1, a TTT
# is a plain TT.

models = {
    "TTT, Fourier tube": (records, "fft", [1, 2, 3, 4]),
    "TTT, DCT tube": (records, "dct", [1, 2, 4, 6, 8]),
    "plain TT": (records[..., None], "fft", [4, 8, 16, 32, 64, 96, 128]),
}
figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 3.8), layout="constrained"
)
for name, (tensor, transform, ranks) in models.items():
    sizes, errors = [], []
    for rank in ranks:
        train = ttt.tubal_tensor_train(tensor, rank, transform=transform)
        sizes.append(train.n_params)
        errors.append(ttt.metrics.relative_error(tensor, train.to_tensor()))
    right.loglog(sizes, errors, "o-", label=name)
    best = ttt.tatcu(tensor, rel_error=2 * NOISE, transform=transform)
    print(f"{name:18} {best.n_params:8,} numbers at 2% error, rank {best.rank}")
right.axvline(
    records.size, color="gray", linestyle=":", label="size of the data"
)
right.set(xlabel="numbers stored", ylabel="relative error")
right.legend()
left.imshow(records[0, 0], cmap="RdBu", norm=CenteredNorm(), aspect="auto")
left.set(xlabel="time", ylabel="sensor", title="one row of sensors")
plt.show()

# %%
# What the picture shows
# ----------------------
#
# On the left, each sensor sees the same two bursts at other times. On the
# right, the Fourier TTT reaches the noise at rank 2, where the plain TT needs
# about twenty times as many numbers, as many as the data itself.
#
# The t-product multiplies tubes by circular convolution. A delay is a
# convolution with a spike, and delays add when spikes are convolved. So each
# burst is a t-product of one tube for each axis: a TTT of rank 1. To a plain
# TT, each shift of a burst is a new vector, and the last rank grows to the
# length of the tube. The DCT does not turn a shift into a product, so it gains
# little. The lead needs shifts that wrap around; :doc:`plot_video` has some
# that do not.
