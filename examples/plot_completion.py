"""
Completion: low rank or smoothing?
==================================

Two images lose 80% of their entries. One is a synthetic tartan with a little
noise, and the other is SpaceX's photograph of a launch, from scikit-image.
"""

import math

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import tensorly_ttt as ttt

PATH = None  # your own colour image, in place of the photograph

rng = np.random.default_rng(0)
red, blue, green = [190, 30, 40], [20, 40, 110], [20, 110, 60]
yellow, white = [245, 215, 90], [240, 240, 235]
stripes = np.array([red, blue, green, yellow, white])[rng.integers(5, size=96)]
threads = np.repeat(stripes, rng.integers(1, 5, size=96), axis=0)[:96]
tartan = (threads[:, None] + threads) / 2 + rng.normal(0, 2, (96, 96, 3))
if PATH:
    photograph = ttt.io.read_array(PATH)[..., :3]
else:
    photograph = skimage.data.rocket()[40::3, 130:517:3]
images = {"tartan": tartan, "photograph": photograph}

# %%
# ``smoothness=math.inf`` is smoothing alone. ``smoothness=0`` is low rank
# alone, with ranks chosen on held-back entries. The default chooses the
# smoothness too.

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
        psnr = ttt.metrics.psnr(image, out.tensor, 255)
        pictures[f"{title}\n{psnr:.1f} dB"] = out.tensor
    print(f"{name}, by default: rank {out.rank}, smoothness {out.smoothness}")
    for ax, (title, picture) in zip(row, pictures.items(), strict=True):
        ax.imshow(picture.clip(0, 255) / 255)
        ax.set_title(title)
        ax.axis("off")
plt.show()

# %%
# What the picture shows
# ----------------------
#
# Low rank wins on the tartan. Its stripes are too narrow for smoothing, which
# blurs them, but every row is the same pattern plus one colour. That is a train
# of rank 2, and a fifth of the entries fixes it down to the noise.
#
# Smoothing wins on the photograph, whose rows do not repeat. The default is
# told neither, and does about as well as the better of the two on each.
