"""
A colour image
==============

The same budget of numbers for a TTT and for TensorLy's TT and TR, on the
paper's quadtree folding. The photograph is NASA's, from scikit-image.
"""

import matplotlib.pyplot as plt
import skimage.data

import tensorly_ttt as ttt

PATH = None  # your own colour image
RATIO = 20

image = ttt.io.read_array(PATH) if PATH else skimage.data.astronaut()
image = image[..., :3]
folding = ttt.Folding.quadtree(image.shape)
budget = image.size // RATIO

# %%
# ``compare`` searches each rival's ranks, so that the budget is spent well for
# all.

table = ttt.compare(
    image,
    n_params=budget,
    methods=["tatcu", "tt_allocated", "tt", "tr"],
    metrics=["psnr", "ssim"],
    folding=folding,
    verbose=False,
)
print(table)

# %%
# Each row keeps its decomposition, so the table can draw them. Here is a part
# of each picture, above its error.

height, width = image.shape[:2]
rows = slice(height // 16, 7 * height // 16)
columns = slice(width // 4, 5 * width // 8)
table.plot_reconstructions(image, index=(rows, columns))
plt.show()

# %%
# What the picture shows
# ----------------------
#
# The formats are close: the TTT leads TensorLy's TT by about 0.4 dB, and its TR
# by 1.5 dB. The tube is the three colours, and its transform is a DCT, which
# ``compare`` chose over the paper's Fourier transform. The DCT parts brightness
# from colour, and the two colour slices get by with lower ranks. The table
# shows that a plain TT with the same way of choosing ranks makes up about a
# third of the lead.
#
# All of them leave speckles on the face. To store a photograph, an image codec
# is better; see :doc:`../bytes`.
