"""
Three backends, and gradient descent
====================================

One call gives one result on NumPy, PyTorch and JAX; a backend that is not
installed is skipped. The photograph of a cat is Stefan van der Walt's, from
scikit-image.
"""

import importlib.util

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import tensorly as tl

import tensorly_ttt as ttt

PATH = None  # your own colour image

if PATH:
    image = ttt.io.read_array(PATH)[..., :3] / 255
else:
    image = skimage.data.chelsea()[30:286:2, 120:376:2] / 255
folding = ttt.Folding.quadtree(image.shape)

packages = {"numpy": "numpy", "pytorch": "torch", "jax": "jax"}
for backend, package in packages.items():
    if importlib.util.find_spec(package):
        with tl.backend_context(backend):
            tensor = folding.fold(tl.tensor(image))
            train = ttt.tubal_tensor_train(tensor, 12)
            error = ttt.metrics.relative_error(tensor, train.to_tensor())
            print(f"{backend:8}{float(error):.10f}")

# %%
# Gradients flow to the cores, so any loss can be minimised. Here 15% of the
# pixels are noise. They spoil the least-squares fit of TTT-SVD, and an L1 loss
# sees through them. This part needs PyTorch.

import torch  # noqa: E402

rng = np.random.default_rng(0)
is_wild = rng.random((*image.shape[:2], 1)) < 0.15
noisy = np.where(is_wild, rng.integers(0, 2, image.shape), image)
pictures = {"noisy": noisy}

with tl.backend_context("pytorch"):
    target = folding.fold(tl.tensor(noisy))
    train = ttt.tubal_tensor_train(target, 12)
    pictures["TTT-SVD"] = folding.unfold(train.to_tensor()).numpy()
    # Adam takes steps of one size, so give all cores one scale.
    sizes = torch.stack([core.std() for core in train])
    scale = sizes.log().mean().exp()
    cores = [
        (core * scale / size).requires_grad_()
        for core, size in zip(train, sizes, strict=True)
    ]
    optimiser, losses = torch.optim.Adam(cores, lr=0.01 * float(scale)), []
    for _ in range(150):
        optimiser.zero_grad()
        loss = (ttt.ttt_to_tensor(cores) - target).abs().mean()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    fitted = ttt.ttt_to_tensor(cores).detach()
    pictures["L1 descent"] = folding.unfold(fitted).numpy()

figure, axes = plt.subplots(1, 4, figsize=(11, 3), layout="constrained")
for ax, (name, picture) in zip(axes, pictures.items(), strict=False):
    ax.imshow(picture.clip(0, 1))
    ax.set_title(f"{name}, {ttt.metrics.psnr(image, picture, 1):.1f} dB")
    ax.axis("off")
axes[3].plot(losses)
axes[3].set(xlabel="step", ylabel="L1 loss")
plt.show()

# %%
# What the picture shows
# ----------------------
#
# Both trains have the same ranks. TTT-SVD minimises squares, so the wild pixels
# pull on it and leave coloured speckles. Descent on the L1 loss starts from
# that train, removes most of them and gains over 4 dB. The blocks that remain
# come from the low ranks on a quadtree. The loss levels off far above zero,
# since the wild pixels stay unexplained, as they should.
