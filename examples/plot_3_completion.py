"""
Completion: low rank or smoothing?
==================================

Two images lose 80% of their entries. One is a synthetic tartan with a little noise, and the other
is SpaceX's photograph of a launch, from scikit-image.
"""

import math

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import tensorly_ttt as ttt

PATH = None  # your own colour image, in place of the photograph

rng = np.random.default_rng(0)
dyes = np.array([[190, 30, 40], [20, 40, 110], [20, 110, 60], [245, 215, 90], [240, 240, 235]])
threads = np.repeat(dyes[rng.integers(5, size=96)], rng.integers(1, 5, size=96), axis=0)[:96]
images = {
    "tartan": (threads[:, None] + threads[None, :]) / 2 + rng.normal(0, 2, (96, 96, 3)),
    "photograph": (
        ttt.io.read_array(PATH)[..., :3] if PATH else skimage.data.rocket()[40::3, 130:517:3]
    ),
}

# %%
# ``smoothness=math.inf`` is smoothing alone. ``smoothness=0`` is low rank alone, with ranks chosen
# on held-back entries. The default chooses the smoothness too.

settings = {
    "smoothing alone": {"smoothness": math.inf},
    "low rank alone": {"smoothness": 0},
    "default": {},
}
figure, axes = plt.subplots(2, 5, figsize=(11, 5.2), layout="constrained")
for row, (name, image) in zip(axes, images.items(), strict=True):
    mask = rng.random(image.shape) > 0.8
    pictures = {name: image, "observed": image * mask}
    for title, options in settings.items():
        out = ttt.complete(image, mask, **options)
        pictures[f"{title}\n{ttt.metrics.psnr(image, out.tensor, 255):.1f} dB"] = out.tensor
    print(f"The default on the {name}: rank {out.rank}, smoothness {out.smoothness}")
    for ax, (title, picture) in zip(row, pictures.items(), strict=True):
        ax.imshow(picture.clip(0, 255) / 255)
        ax.set_title(title)
        ax.axis("off")
plt.show()

# %%
# What the picture shows
# ----------------------
#
# Low rank wins on the tartan. Its stripes are too narrow for smoothing, which blurs them, but every
# row is the same pattern plus one colour. That is a train of rank 2, and a fifth of the entries
# fixes it down to the noise.
#
# Smoothing wins on the photograph, whose rows do not repeat. The default is told neither, and does
# about as well as the better of the two on each.
