"""
A small object, lost and kept
=============================

``rel_error`` bounds a sum over all entries, and ``max_error`` bounds each of
them. To see the difference, four pixels of Indian Pines (AVIRIS, published by
Purdue University) get a synthetic peak in their spectrum, as from a material
that occurs nowhere else.
"""

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_indian_pines

import tensorly_ttt as ttt

ROW, COLUMN, BAND = 40, 24, 125

cube = load_indian_pines().tensor[:64, :64].astype(float)
peak = 800 * np.exp(-(((np.arange(cube.shape[-1]) - BAND) / 2) ** 2))
cube[ROW : ROW + 2, COLUMN : COLUMN + 2] += peak.round()

# %%
# Both files get the same relative error, but only one has a bound on each
# entry.

kept = ttt.compress(cube, max_error=200, verbose=False)
reached = float(ttt.metrics.relative_error(cube, kept.to_tensor()))
lost = ttt.compress(cube, rel_error=reached, minimize="bytes", verbose=False)

pictures = {"original": cube}
results = {f"rel_error={reached:.3f}": lost, "max_error=200": kept}
for name, result in results.items():
    decoded = result.to_tensor()
    pictures[f"{name}, {result.nbytes / 1000:.0f} kB"] = decoded
    largest = abs(decoded - cube).max()
    print(f"{name:16} {result.nbytes:7,} bytes, largest error {largest:.0f}")

figure, axes = plt.subplot_mosaic(
    [list(pictures), ["spectrum"] * 3],
    figsize=(9, 5.6),
    height_ratios=[3, 2],
    layout="constrained",
)
bands = np.arange(BAND - 15, BAND + 16)
for name, values in pictures.items():
    limits = {"vmin": cube[..., BAND].min(), "vmax": cube[..., BAND].max()}
    axes[name].imshow(values[..., BAND], cmap="gray", **limits)
    axes[name].add_patch(
        plt.Circle((COLUMN + 0.5, ROW + 0.5), 5, color="red", fill=False)
    )
    axes[name].set_title(name)
    axes[name].axis("off")
    axes["spectrum"].plot(bands, values[ROW, COLUMN, bands], label=name)
axes["spectrum"].set(xlabel="band", ylabel="value at the object")
axes["spectrum"].legend()
plt.show()

# %%
# What the picture shows
# ----------------------
#
# With ``rel_error`` the object in the red circle is gone, and its spectrum has
# no peak. The bound still holds, because four pixels of 4,096 add almost
# nothing to a sum. With ``max_error`` every entry is within 200, so a peak of
# 800 must survive. That costs about a tenth more bytes. Use ``max_error`` when
# what you look for is small, and set it well below the object's contrast.
