"""
Completion at 70% missing
=========================

The paper's iteration with a T-SVD and with a TTT, and the default, which adds smoothing and
tunes itself. The photograph is NASA's, from scikit-image.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import tensorly_ttt as ttt

PATH = None  # your own colour image

image = ttt.io.read_array(PATH)[..., :3] if PATH else skimage.data.astronaut()[:256, 100:356]
mask = np.random.default_rng(0).random(image.shape) > 0.7

plain = {"smoothness": 0, "transform": "fft", "tol": 1e-3}
quadtree = ttt.Folding.quadtree(image.shape)
default = ttt.complete(image, mask)
print(default)
results = {
    "T-SVD, rank 12": ttt.complete(image, mask, 12, model="tsvd", **plain),
    "TTT, rank 16": ttt.complete(image, mask, 16, folding=quadtree, **plain),
    "default": default,
}

pictures = {"original": image, "observed": image * mask}
for name, out in results.items():
    pictures[f"{name}\n{ttt.metrics.psnr(image, out.tensor, 255):.1f} dB"] = out.tensor
figure, axes = plt.subplots(1, 5, figsize=(11, 2.8), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture.clip(0, 255) / 255)
    ax.set_title(title)
    ax.axis("off")
plt.show()
