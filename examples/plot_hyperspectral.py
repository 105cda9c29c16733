"""
A hyperspectral cube
====================

The paper's five metrics and its maps of the spectral angle (SAM), for three
trains of one size. The cube is Indian Pines (AVIRIS, published by Purdue
University), which comes with TensorLy.
"""

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_indian_pines

import tensorly_ttt as ttt

PATH = None  # your own cube, with the bands last
RATIO = 100

cube = ttt.io.read_array(PATH) if PATH else load_indian_pines().tensor
cube = cube.astype(float)
budget = cube.size // RATIO

# %%
# The spectrum is the tube. With a tube of length 1 instead, a TTT is a plain
# TT.

trains = {
    "TTT, Fourier tube": ttt.tatcu(cube, max_params=budget),
    "TTT, learned tube": ttt.tatcu(cube, max_params=budget, transform="pca"),
    "plain TT": ttt.tatcu(cube[..., None], max_params=budget),
}
maps = {}
for name, train in trains.items():
    estimate = train.to_tensor().reshape(cube.shape)
    maps[name] = ttt.metrics.sam_map(cube, estimate)
    report = ttt.metrics.hsi_report(cube, estimate)
    print(f"{name}, {train.n_params:,} numbers")
    print("", *(f"{key} {value:.4g}" for key, value in report.items()))

# %%
# SAM is the angle between the true and the rebuilt spectrum of a pixel. The
# second row subtracts the map of the plain TT, so that blue is better than TT
# and red is worse.

figure, axes = plt.subplots(2, 3, figsize=(10, 6.4), layout="constrained")
plain = maps["plain TT"]
for ax, (name, angles) in zip(axes[0], maps.items(), strict=True):
    picture = ax.imshow(angles, cmap="magma", vmin=0, vmax=3 * plain.mean())
    ax.set_title(f"{name}\nmean SAM {angles.mean():.2f}°")
figure.colorbar(picture, ax=axes[0], label="SAM, degrees", extend="max")
for ax, name in zip(axes[1, :2], maps, strict=False):
    change, limit = maps[name] - plain, plain.mean()
    picture = ax.imshow(change, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.set_title(f"better than TT in {np.mean(change < 0):.0%} of pixels")
figure.colorbar(
    picture, ax=axes[1], label="SAM minus TT's, degrees", extend="both"
)
axes[1, 2].imshow(cube[..., cube.shape[-1] // 7], cmap="gray")
axes[1, 2].set_title("one band of the scene")
for ax in axes.flat:
    ax.axis("off")
plt.show()

# %%
# What the picture shows
# ----------------------
#
# The transform matters more than the format. The Fourier tube has twice the
# angle of the plain TT, and loses almost everywhere. These spectra are mixtures
# of a few materials, not shifts of one another, so they spread over many
# frequencies, and each frequency needs its own train.
#
# The learned ("pca") tube gathers the spectra into a few slices. It has a
# smaller angle than the plain TT in two pixels of three, and gains most in the
# few fields that stand out in blue. In PSNR the two are level. Both are worst
# on the roads and small bright spots, whose detail low ranks cannot hold.
