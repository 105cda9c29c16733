"""
An array larger than memory
===========================

Scaled down: a synthetic wave field of 256 MiB, made chunk by chunk and never
held whole. The same call works on a cluster; see :doc:`../large_data`.
"""

import dask
import dask.array as da
import matplotlib.pyplot as plt

import tensorly_ttt as ttt

PATH = None  # your own Zarr store of height x width x frames

if PATH:
    field = da.from_zarr(PATH)
else:
    line = da.linspace(-1, 1, 2048, chunks=256)
    y, x, time = line[:, None, None], line[None, :, None], da.arange(8) / 8
    distances = da.hypot(x + 0.3, y - 0.1), da.hypot(x - 0.35, y + 0.15)
    field = sum(da.cos(50 * r - 6.283 * time) / (1 + 4 * r) for r in distances)

# Work as if only 64 MiB fitted in memory.
with dask.config.set({"array.chunk-size": "16MiB"}):
    compressed = ttt.compress(field, rel_error=0.01)

# %%
# ``at`` decodes only what is asked for, and ``to_dask`` gives the whole back
# lazily.

print(compressed.to_dask())
view = slice(None, None, 4), slice(None, None, 4), 0
original, decoded = field[view].compute(), compressed.at[view]
pictures = {
    "original": original,
    f"{compressed.compression_ratio:.0f} times fewer numbers": decoded,
    "difference, magnified 20 times": 20 * (decoded - original),
}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
limit = abs(original).max()
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture, cmap="RdBu", vmin=-limit, vmax=limit)
    ax.set_title(title)
    ax.axis("off")
plt.show()

# %%
# What the picture shows
# ----------------------
#
# The decoded field looks like the original, from about a thousand times fewer
# numbers. Magnified, the 1% of error lies along the edges of the folding's
# blocks and at the two sources, where the field has a sharp tip. Smooth
# synthetic data is the best case; measured data has noise and shrinks far less.
#
# The search chose a plain TT, as the printed line says. All eight frames are
# mixtures of the same two pictures, so one bond of rank 2 holds the time axis,
# and a tube has nothing to add.
