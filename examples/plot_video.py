"""
A video, frame by frame
=======================

PSNR and SSIM of each frame, at one size. Without a file, the clip is not a real
video but a synthetic pan over Rachel Michetti's photograph of a cup, from
scikit-image.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import tensorly_ttt as ttt

PATH = None  # your own video
RATIO = 10

if PATH:
    video = ttt.io.read_array(PATH, gray=True).astype(float)
else:
    photo = skimage.data.coffee()[::2, ::2].mean(axis=2)
    frames = [photo[10:138, 60 + t : 188 + t] for t in range(48)]
    video = np.stack(frames, axis=-1)
budget = video.size // RATIO

methods = ["tatcu", "tt", "t_svd"]
table = ttt.compare(video, n_params=budget, methods=methods, verbose=False)
print(table)

# %%
# Each row gives its video back.

names = [f"TTT ({table.transform.upper()} tube)", "TensorLy TT", "T-SVD"]
results = {
    name: row.to_tensor() for name, row in zip(names, table.rows, strict=True)
}

pictures = {
    "original" if PATH else "original (synthetic pan)": video,
    **results,
}
figure, axes = plt.subplot_mosaic(
    [list(pictures), ["PSNR"] * 2 + ["SSIM"] * 2],
    figsize=(10, 5.5),
    layout="constrained",
)
for name, frames in pictures.items():
    middle = frames[..., video.shape[-1] // 2]
    axes[name].imshow(middle, cmap="gray", vmin=0, vmax=255)
    axes[name].set_title(name)
    axes[name].axis("off")
for name, frames in results.items():
    psnr = ttt.metrics.psnr(video, frames, 255, per_band=True)
    axes["PSNR"].plot(psnr, label=name)
    axes["SSIM"].plot(ttt.metrics.ssim(video, frames, 255, per_band=True))
axes["PSNR"].set(xlabel="frame", ylabel="PSNR, dB")
axes["SSIM"].set(xlabel="frame", ylabel="SSIM")
axes["PSNR"].legend()
plt.show()

# %%
# What the picture shows
# ----------------------
#
# The plain TT wins here, by over 8 dB. Every frame is a shifted copy of one
# photograph, and a TT stores what the frames share once, in cores that serve
# them all. A TTT keeps a separate train for each slice of its tube, so it pays
# for much the same photograph in each. Left to choose its own folding,
# ``compress`` tries a plain TT too.
#
# The TTT is ahead of the T-SVD, most of all in the first and last frames: the
# T-SVD's Fourier transform treats the clip as a loop, and this one jumps where
# its ends meet. For shifts that do wrap around, see :doc:`plot_shifts`.
