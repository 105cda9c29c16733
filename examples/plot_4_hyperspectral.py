"""
A hyperspectral cube
====================

The paper's five metrics and SAM maps, at equal error and at equal size. The cube is Indian
Pines (AVIRIS, published by Purdue University), which comes with TensorLy.
"""

import matplotlib.pyplot as plt
from tensorly.datasets import load_indian_pines
from tensorly.decomposition import tensor_train

import tensorly_ttt as ttt

PATH = None  # your own cube, with the bands last
BOUND = 0.03

cube = (ttt.io.read_array(PATH) if PATH else load_indian_pines().tensor).astype(float)
table = ttt.compare(cube, rel_error=BOUND, methods=["tt"], verbose=False)
folding, (plain,) = table.folding, table.rows
same = {"folding": folding, "transform": table.transform}
trains = {
    "TTT, equal error": ttt.compress(cube, rel_error=BOUND, **same),
    "TTT, equal size": ttt.compress(cube, ratio=cube.size / plain.n_params, **same),
}
rival = tensor_train(folding.fold(cube), list(plain.rank))
results = {"TensorLy TT": (folding.unfold(rival.to_tensor()), plain.n_params)}
results |= {name: (train.to_tensor(), train.n_params) for name, train in trains.items()}

for name, (estimate, n_params) in results.items():
    report = {"error": ttt.metrics.relative_error(cube, estimate)}
    report |= ttt.metrics.hsi_report(cube, estimate)
    print(
        f"{name:17}{n_params:8,}",
        *(f"{key} {value:.4g}" for key, value in report.items()),
        sep="  ",
    )

# %%
# The angle between the true and the rebuilt spectrum of each pixel.

figure, axes = plt.subplots(1, 4, figsize=(11, 3.1), layout="constrained")
axes[0].imshow(cube[..., cube.shape[-1] // 7], cmap="gray")
axes[0].set_title("one band")
maps = {name: ttt.metrics.sam_map(cube, estimate) for name, (estimate, _) in results.items()}
top = 2.5 * maps["TensorLy TT"].mean()
for ax, (name, angles) in zip(axes[1:], maps.items(), strict=True):
    picture = ax.imshow(angles, cmap="magma", vmin=0, vmax=top)
    ax.set_title(f"{name}\n{results[name][1]:,} numbers")
for ax in axes:
    ax.axis("off")
figure.colorbar(picture, label="SAM, degrees", extend="max")
plt.show()
