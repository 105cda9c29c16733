"""The surrogates that engineers use. Each is ``rival(X, Y) -> predict``, for `X` in ``[0, 1]^d``.

Both learn the weights of the responses' principal components, which is known as POD.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from sklearn.decomposition import PCA
from sklearn.preprocessing import PolynomialFeatures

Predict = Callable[[np.ndarray], np.ndarray]

_GROUP_ENDS = [2, 5, 10, 20]  # Later components vary faster, so each group has its own kernel.
_TUNING_RUNS = 400  # The kernels are learned from this many runs.
_TRAINING_STEPS = 10_000
_WIDTH = 96


def _kernel(a: torch.Tensor, b: torch.Tensor, logs: torch.Tensor) -> torch.Tensor:
    """Rational quadratic. `logs` are of a weight for each parameter, the shape and the nugget."""
    weights, shape = logs[:-2].exp(), logs[-2].exp()
    squares = (a**2 @ weights)[:, None] + b**2 @ weights - 2 * (a * weights) @ b.T
    return torch.exp(-shape * torch.log1p(squares / shape))


def _cholesky(points: torch.Tensor, logs: torch.Tensor) -> torch.Tensor:
    nugget = logs[-1].exp() * torch.eye(len(points))
    return torch.linalg.cholesky(_kernel(points, points, logs) + nugget)


def _most_likely(points: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    def loss(guess: np.ndarray) -> tuple[float, np.ndarray]:
        logs = torch.tensor(guess, requires_grad=True)
        factor = _cholesky(points, logs)
        whitened = torch.linalg.solve_triangular(factor, values, upper=False)
        value = whitened.square().sum(0).log().mean() + 2 * factor.diagonal().log().mean()
        return value.item(), torch.autograd.grad(value, logs)[0].numpy()

    count = points.shape[1]
    start, bounds = [-1.0] * count + [1, -9], [(-9, 5)] * count + [(-1, 5), (-22, 1)]
    found = scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, options={"maxfun": 40})
    return torch.tensor(found.x)


def gaussian_process(X: np.ndarray, Y: np.ndarray) -> Predict:
    pod, points, groups = PCA(1 - 1e-9).fit(Y), torch.tensor(X), []
    for values in torch.tensor(pod.transform(Y)).tensor_split(_GROUP_ENDS, dim=1):
        if values.numel():
            logs = _most_likely(points[:_TUNING_RUNS], values[:_TUNING_RUNS])
            groups.append((logs, torch.cholesky_solve(values, _cholesky(points, logs))))

    def predict(new: np.ndarray) -> np.ndarray:
        parts = [_kernel(torch.tensor(new), points, logs) @ weights for logs, weights in groups]
        return pod.inverse_transform(torch.hstack(parts).numpy())

    return predict


def network(X: np.ndarray, Y: np.ndarray) -> Predict:
    """Three hidden layers of SiLU units, trained by AdamW with one cycle of the learning rate."""
    pod = PCA(1 - 1e-9).fit(Y)
    scale = np.sqrt(pod.explained_variance_.sum()) / 2
    torch.manual_seed(0)
    layers = []
    for size in (X.shape[1], _WIDTH, _WIDTH):
        layers += [torch.nn.Linear(size, _WIDTH), torch.nn.SiLU()]
    model = torch.nn.Sequential(*layers, torch.nn.Linear(_WIDTH, pod.n_components_))

    def standard(points: np.ndarray) -> torch.Tensor:
        return torch.tensor(np.sqrt(12) * (points - 0.5)).float()

    inputs, targets = standard(X), torch.tensor(pod.transform(Y) / scale).float()
    optimiser = torch.optim.AdamW(
        model.parameters(), betas=(0.9, 0.99), weight_decay=0.02, fused=True
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 0.012, _TRAINING_STEPS, pct_start=0.1, cycle_momentum=False
    )
    for batch in torch.randint(len(X), (_TRAINING_STEPS, 96)):
        optimiser.zero_grad()
        torch.linalg.norm(model(inputs[batch]) - targets[batch]).backward()
        optimiser.step()
        schedule.step()
    return lambda new: pod.inverse_transform(scale * model(standard(new)).detach().double().numpy())


def aligned(rival: Callable[[np.ndarray, np.ndarray], Predict]) -> Callable[..., Predict]:
    """The same rival, on responses from which a delay that is quadratic in `X` was removed."""

    def fit(X: np.ndarray, Y: np.ndarray) -> Predict:
        length, spectra = Y.shape[1], np.fft.rfft(Y)
        rates = 2 * np.pi * np.fft.rfftfreq(length)
        terms = PolynomialFeatures(2).fit_transform

        # The turn of the phase from one frequency to the next gives each delay roughly. Newton's
        # steps then match each response to the mean of all.
        turns = np.vecdot(spectra[:, :-1], spectra[:, 1:])
        delays, weights = -np.angle(turns / turns.sum()) / rates[1], 0
        for _ in range(16):
            weights = weights + np.linalg.lstsq(terms(X), delays)[0]
            moved = spectra * np.exp(1j * np.outer(terms(X) @ weights, rates))
            mean = moved.mean(axis=0)
            delays = -(moved * mean.conj()).imag @ rates / np.sum(np.abs(rates * mean) ** 2)
        inner = rival(X, np.fft.irfft(moved, length))

        def predict(new: np.ndarray) -> np.ndarray:
            back = np.exp(-1j * np.outer(terms(new) @ weights, rates))
            return np.fft.irfft(np.fft.rfft(inner(new)) * back, length)

        return predict

    return fit
