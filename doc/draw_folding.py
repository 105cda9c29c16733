"""The figure of doc/folding.rst: where a quadtree puts the pixels of an 8 x 8 image."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap

import tensorly_ttt as ttt

ROW, COLUMN = 5, 3
COLOURS = ListedColormap(["#e8f1fa", "#a9cdea", "#fdebcf", "#f6c381"])
PICKS = ["a quarter", "a quarter of that", "a pixel"]

folding = ttt.Folding.quadtree((8, 8))
indices = np.indices(folding.folded_shape)
figure, axes = plt.subplots(1, 3, figsize=(7.5, 2.9), layout="constrained")
for mode, ax in enumerate(axes):
    index = folding.unfold(indices[mode])
    ax.imshow(index, cmap=COLOURS)
    for (row, column), value in np.ndenumerate(index):
        ax.text(column, row, f"{value:.0f}", ha="center", va="center", size=8)
    side = 4 >> mode
    corner = COLUMN // side * side - 0.5, ROW // side * side - 0.5
    ax.add_patch(plt.Rectangle(corner, side, side, fill=False, lw=2, clip_on=False))
    ax.add_patch(plt.Circle((COLUMN, ROW), 0.38, fill=False, color="#c22", lw=1.5))
    ax.set(xticks=range(8), yticks=range(8), xlabel="column", frame_on=False)
    ax.tick_params(length=0, labelsize=8)
    ax.set_title(f"mode {mode} picks {PICKS[mode]}", size=10)
axes[0].set_ylabel("row")
