"""
A train of four billion tubes, by cross approximation
=====================================================

A pulse and its echo pass through eight layers, each of which has one of 16
thicknesses. That makes four billion simulations. Cross approximation builds the
train of them all from a few thousand.
"""

import matplotlib.pyplot as plt
import numpy as np

import tensorly_ttt as ttt

LAYERS, LEVELS = 8, 16
TIME = np.arange(128) / 128


def pulse(delay):
    square = (40 * (TIME - delay[:, None])) ** 2
    return (1 - 2 * square) * np.exp(-square)


def simulate(indices):
    thickness = indices / (LEVELS - 1)
    direct = pulse(0.2 + 0.1 * thickness[:, :4].mean(axis=1))
    echo = pulse(0.5 + 0.3 * thickness.mean(axis=1))
    return (direct - 0.6 * echo) / (1 + thickness.mean(axis=1, keepdims=True))


train, info = ttt.tubal_tensor_train_cross(
    simulate,
    (LEVELS,) * LAYERS + TIME.shape,
    rel_error=1e-3,
    random_state=0,
    return_info=True,
)
runs, error = info["n_evaluations"], info["validation_error"]
print(f"{runs:,} runs, estimated error {error:.1e}")

# %%
# The mean and the variance over the whole grid come from the cores. For
# comparison, the same number of random runs gives a Monte Carlo estimate.

layers = tuple(range(LAYERS))
mean, spread = train.mean(axis=layers), np.sqrt(train.var(axis=layers))
rng = np.random.default_rng(1)
samples = simulate(rng.integers(LEVELS, size=(runs, LAYERS)))
between = rng.uniform(0, LEVELS - 1, size=(1, LAYERS))

figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 3.8), layout="constrained", sharey=True
)
left.fill_between(
    TIME,
    mean - spread,
    mean + spread,
    alpha=0.3,
    label="one standard deviation",
)
left.plot(TIME, mean, label="mean of the train")
left.plot(TIME, samples.mean(axis=0), "k.", markersize=3, label="Monte Carlo")
left.set(xlabel="time", ylabel="response", title="all thicknesses")
right.plot(TIME, train.interpolate(between)[0], label="train")
right.plot(TIME, simulate(between)[0], "k.", markersize=3, label="simulator")
right.set(xlabel="time", title="one point between those of the grid")
left.legend()
right.legend()
plt.show()

# %%
# What the picture shows
# ----------------------
#
# The echo crosses all the layers, so its time varies most: it nearly cancels in
# the mean, and shows in the spread. On the right, the train predicts a run that
# is not on the grid.
#
# A delay is a phase in each Fourier slice, and the phases of the layers
# multiply. So the ranks stay low, and few runs are needed. The error is an
# estimate, not a bound, and covers only the grid; see :doc:`/cross`.
