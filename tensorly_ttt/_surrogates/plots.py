"""The picture of a study: the response with its band, the indices, and the held-out runs."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._common import checks
from .parameters import design
from .statistics import mean_of
from .study import Study

_BAND = (0.05, 0.95)
_SAMPLES = 2048  # for the band; with more, it moves by less than a line's width
_MOST_DOTS = 5000  # More would only hide each other, and make a large file.


def draw(study: Study, channel: int, axes: Any) -> Any:
    if axes is None:
        pyplot = checks.import_extra("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")[1]
    _draw_band(study, channel, axes[0])
    _draw_indices(study, channel, axes[1])
    _draw_validation(study, channel, axes[2])
    return axes


def _draw_band(study: Study, channel: int, ax: Any) -> None:
    expansion = study.expansion
    samples = expansion.at(design(expansion.parameters, _SAMPLES, seed=0))[:, channel].real
    mean, label = mean_of(expansion)[channel].real, f"{_BAND[0]:.0%} to {_BAND[1]:.0%}"
    if len(mean) == 1:
        ax.hist(samples[:, 0], bins=40, density=True, alpha=0.6)
        ax.axvspan(*np.quantile(samples, _BAND), alpha=0.15, label=label)
        ax.axvline(mean[0], label="mean")
    else:
        ax.fill_between(
            range(len(mean)), *np.quantile(samples, _BAND, axis=0), alpha=0.3, label=label
        )
        ax.plot(mean, label="mean")
        ax.set_xlabel("sample")
    ax.set_title("Response, real part" if np.iscomplexobj(expansion.offset) else "Response")
    ax.legend(fontsize="small")


def _draw_indices(study: Study, channel: int, ax: Any) -> None:
    variances = study.variances
    indices = variances.shares(variances.total_order)[:, channel]
    # Matplotlib would read the text between two dollar signs as a formula.
    names = [each.name.replace("$", r"\$") for each in study.expansion.parameters]
    if indices.shape[1] == 1:
        ax.barh(range(len(names)), indices[:, 0], tick_label=names)
        ax.invert_yaxis()
    else:
        # Where the response varies no more than the surrogate errs, its indices mean nothing.
        deviations = np.sqrt(variances.whole[channel]) * variances.scales[channel]
        is_resolved = deviations > 3 * study.validation.deviations[channel]
        lines = ax.plot(np.where(is_resolved, indices, np.nan).T)
        ax.legend(lines, names, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        ax.set(xlabel="sample", xlim=(0, len(deviations) - 1), ylim=(0, 1.02))
    ax.set_title("Total Sobol indices")


def _draw_validation(study: Study, channel: int, ax: Any) -> None:
    runs, predictions, errors, *_ = study.validation
    truth = study.table.Y[runs].reshape(predictions.shape)[:, channel].real.ravel()
    shown = np.random.default_rng(0).permutation(len(truth))[:_MOST_DOTS]
    ax.axline((truth[0], truth[0]), slope=1, color="grey", linewidth=0.8)
    ax.plot(truth[shown], predictions[:, channel].real.ravel()[shown], ".", markersize=3)
    ax.set(
        xlabel="simulator", ylabel="surrogate", title=f"Held-out runs: error {errors[channel]:.2g}"
    )
