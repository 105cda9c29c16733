"""
A colour image
==============

The same budget of numbers for a TTT and for TensorLy's TT and TR, on the
paper's quadtree folding. The photograph is NASA's, from scikit-image.
"""

import matplotlib.pyplot as plt
import skimage.data
from tensorly.decomposition import tensor_ring, tensor_train

import tensorly_ttt as ttt

PATH = None  # your own colour image
RATIO = 20

image = ttt.io.read_array(PATH) if PATH else skimage.data.astronaut()
image = image[..., :3].astype(float)
folding = ttt.Folding.quadtree(image.shape)
tensor, budget = folding.fold(image), image.size // RATIO

# %%
# ``compare`` searches each rival's ranks, so that the budget is spent well for
# all.

methods = ["tatcu", "tt_allocated", "tt", "tr"]
table = ttt.compare(
    image, n_params=budget, methods=methods, folding=folding, verbose=False
)
print(table)

# %%
# Each row has the ranks that were found.

rank = {row.method: list(row.rank) for row in table.rows}
results = {
    f"TTT ({table.transform.upper()} tube)": ttt.tatcu(
        tensor, max_params=budget, transform=table.transform
    ),
    "TensorLy TT": tensor_train(tensor, rank["tt"]),
    "TensorLy TR": tensor_ring(tensor, rank["tr"]),
}
pictures = {"original": image}
for name, result in results.items():
    picture = folding.unfold(result.to_tensor())
    psnr = ttt.metrics.psnr(image, picture, 255)
    pictures[f"{name}\n{psnr:.1f} dB"] = picture

figure, axes = plt.subplots(2, 4, figsize=(10, 5.6), layout="constrained")
height, width = image.shape[:2]
rows = slice(height // 16, 7 * height // 16)
columns = slice(width // 4, 5 * width // 8)
for (whole, zoom), title in zip(axes.T, pictures, strict=True):
    picture = pictures[title].clip(0, 255) / 255
    whole.imshow(picture)
    zoom.imshow(picture[rows, columns])
    whole.set_title(title)
for ax in axes.flat:
    ax.axis("off")
figure.suptitle(f"{RATIO} times fewer numbers")
plt.show()

# %%
# What the picture shows
# ----------------------
#
# The three are close: the TTT leads TensorLy's TT by about 0.4 dB, and its TR
# by 1.5 dB. The tube is the three colours, and its transform is a DCT, which
# ``compare`` chose over the paper's Fourier transform. The DCT parts brightness
# from colour, and the two colour slices get by with lower ranks. The table
# shows that a plain TT with the same way of choosing ranks makes up about a
# third of the lead.
#
# All three leave speckles on the face. To store a photograph, an image codec is
# better; see :doc:`../bytes`.
