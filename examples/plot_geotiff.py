"""
A GeoTIFF with no data, to a file and back
==========================================

A scene seldom fills its rectangle. Here 50 bands of Indian Pines (AVIRIS,
published by Purdue University) get a slanted border and a cloud of no data, and
made-up map coordinates.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import rasterio
from tensorly.datasets import load_indian_pines

import tensorly_ttt as ttt

PATH = None  # your own GeoTIFF of several bands
MAX_ERROR = 50

temporary = tempfile.TemporaryDirectory()
folder = Path(temporary.name)
source = Path(PATH or folder / "scene.tif")
if not PATH:
    cube = load_indian_pines().tensor[..., 10:60].astype("int16")
    y, x = np.indices(cube.shape[:2])
    border = (x < 30 - y / 5) | (x > 144 - y / 5)
    cloud = np.hypot(x - 85, 1.5 * (y - 50)) < 18
    cube[border | cloud] = -9999
    place = {
        "crs": rasterio.CRS.from_epsg(32616).to_wkt(),
        "transform": [20, 0, 5e5, 0, -20, 4.48e6],
    }
    ttt.io.write(source, cube, {"nodata": -9999, **place})

# %%
# The ``.ttt`` file carries the gaps and the metadata, so it is all that the way
# back needs.

original = ttt.io.read(source)
compressed = ttt.compress(original, max_error=MAX_ERROR, verbose=False)
ttt.save(folder / "scene.ttt", compressed)
ttt.io.write(folder / "back.tif", ttt.load(folder / "scene.ttt"))

# %%
# Another program finds the same place, dtype and fill value in both.

for path in source, folder / "back.tif":
    with rasterio.open(path) as file:
        print(path.name, file.dtypes[0], file.nodata)
        print(" ", file.crs, file.transform[:6])

before, after = original.array, ttt.io.read(folder / "back.tif").array
errors = after.astype(float) - before
moved = np.sum(np.ma.getmaskarray(before) != np.ma.getmaskarray(after))
print(f"largest error: {abs(errors).max():g}")
print(f"entries that became or ceased to be gaps: {moved}")
sizes = [path.stat().st_size / 1000 for path in (source, folder / "scene.ttt")]
temporary.cleanup()

figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.5), layout="constrained")
band = before.shape[-1] // 3
low, high = before[..., band].min(), before[..., band].max()
axes[0].imshow(before[..., band], cmap="gray", vmin=low, vmax=high)
axes[1].imshow(after[..., band], cmap="gray", vmin=low, vmax=high)
limits = {"vmin": -MAX_ERROR, "vmax": MAX_ERROR}
figure.colorbar(axes[2].imshow(errors[..., band], cmap="PuOr", **limits))
titles = (
    f"GeoTIFF, {sizes[0]:,.0f} kB",
    f"from .ttt, {sizes[1]:,.0f} kB",
    "difference",
)
for ax, title in zip(axes, titles, strict=True):
    ax.set(title=title, xticks=[], yticks=[], facecolor="skyblue")
plt.show()

# %%
# What the picture shows
# ----------------------
#
# One band before and after, with no data in blue. The border and the cloud come
# back pixel for pixel, and the fill value of -9999 does not bleed into the
# pixels beside them: the difference is as small there as anywhere. No entry is
# off by more than 50, in values of several thousand, and the ``.ttt`` file is
# about a seventh of the GeoTIFF.
