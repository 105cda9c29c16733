"""
Missing traces
==============

Three synthetic plane waves cross a grid of 20 x 20 sensors, each of which
records a *trace* of 64 samples with a little noise. About half of the sensors
are dead, at random places.
"""

import math

import matplotlib.pyplot as plt
import numpy as np

import tensorly_ttt as ttt

SIDE, LENGTH, DEAD, NOISE = 20, 64, 0.5, 0.05


def pulse(time):
    return np.exp(-((time / 3) ** 2)) * np.cos(1.2 * time)


rng = np.random.default_rng(0)
i, j, time = np.ogrid[:SIDE, :SIDE, :LENGTH]
waves = (
    pulse(time - 8 - 0.4 * i - 1.3 * j)
    - pulse(time - 44 + 0.5 * i + 0.9 * j)
    + pulse(time - 52 + 0.6 * i - 0.2 * j)
)
alive = rng.random((SIDE, SIDE, 1)) > DEAD
recorded = alive * (waves + rng.normal(0, NOISE * waves.std(), waves.shape))

# %%
# Time is the last axis, and the mask broadcasts along it. For comparison,
# ``smoothness=math.inf`` fills each gap from its neighbours alone.

fills = {
    "smoothing alone": ttt.complete(recorded, alive, smoothness=math.inf),
    "default": ttt.complete(recorded, alive),
}
dead = ~alive[..., 0]
pictures = {"the waves": waves, "recorded": np.where(alive, recorded, np.nan)}
for name, fill in fills.items():
    error = ttt.metrics.relative_error(waves[dead], fill.tensor[dead])
    pictures[f"{name}\n{error:.0%} error in the gaps"] = fill.tensor

figure, axes = plt.subplots(
    1, 4, figsize=(10, 4), layout="constrained", sharey=True
)
for ax, (title, traces) in zip(axes, pictures.items(), strict=True):
    row = traces[SIDE // 2].T
    ax.imshow(row, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    ax.set(title=title, xlabel="sensor", facecolor="0.6")
    ax.set_xticks(range(0, SIDE, 5))
axes[0].set_ylabel("time")
plt.show()

# %%
# What the picture shows
# ----------------------
#
# One row of the grid, with the dead sensors in grey. Smoothing averages
# neighbours at the same instant. It keeps the flat wave best, and breaks up the
# steep ones, whose crests meet their neighbours' troughs.
#
# The default restores all three. In a Fourier slice, a plane wave is a phase
# for the row times a phase for the column: a matrix of rank 1. So every slice
# has rank 3, and the live sensors are enough to fix it, as long as each row and
# column keeps several. Plane waves are the best case; :doc:`/benchmarks` has
# measured data, and :doc:`/completion` the method and its limits.
