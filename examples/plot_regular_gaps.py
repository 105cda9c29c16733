"""
Every second trace
==================

A line of sensors records three synthetic arrivals, and every second trace is
missing. From one recorded trace to the next, the steep arrival moves by more
than half a period: it is *aliased*, and seems to run the other way.
"""

import matplotlib.pyplot as plt
import numpy as np

import tensorly_ttt as ttt


def pulse(time):
    return np.exp(-((time / 4) ** 2)) * np.cos(0.9 * time)


sensor, time = np.ogrid[:41, :160]
waves = (
    pulse(time - 12 - 0.3 * sensor)
    - pulse(time - 36 - 2 * sensor)
    + pulse(time - 100 - np.hypot(1.2 * (sensor - 10), 30))
)
recorded = sensor % 2 == 0

out = ttt.complete(waves * recorded, recorded)
print(f"model {out.model!r}, estimated error {out.validation_error:.0%}")

linear = waves * recorded
linear[1::2] = (waves[:-1:2] + waves[2::2]) / 2

pictures = {"the waves": waves, "recorded": np.where(recorded, waves, np.nan)}
for name, fill in {"linear": linear, "complete": out.tensor}.items():
    error = ttt.metrics.relative_error(waves[1::2], fill[1::2])
    pictures[f"{name}\n{error:.0%} error in the gaps"] = fill

figure, axes = plt.subplots(
    1, 4, figsize=(10, 4), layout="constrained", sharey=True
)
for ax, (title, traces) in zip(axes, pictures.items(), strict=True):
    ax.imshow(traces.T, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    ax.set(title=title, xlabel="sensor", facecolor="0.6")
axes[0].set_ylabel("time")
plt.show()

# %%
# What the picture shows
# ----------------------
#
# Linear interpolation keeps the flat arrival, and breaks up the steep one.
# ``complete`` restores both: an arrival has one slope at all frequencies, while
# its aliases do not, so the low frequencies tell which slope is the true one.
#
# The estimate is pessimistic, since it can only be measured across gaps that
# are twice as wide. :doc:`/benchmarks` has measured data and f-x prediction.
