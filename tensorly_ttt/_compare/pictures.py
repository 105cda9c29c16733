"""Reconstructions side by side, on one scale, each above its error."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _backend
from .._backend import Tensor

_COLUMNS = 6  # More pictures than this in a row would be too small on a page.
_PANEL_INCHES = 2.5
_SHORTEST_SIDE = 16  # A shorter axis makes a strip rather than a picture.
_MOST_ELONGATED = 2  # A longer picture, such as one of traces, is squeezed to fill its panel.
_ERROR_PERCENTILE = 99.5  # The colours end here, or a few large errors would leave the rest black.


def default_index(shape: tuple[int, ...]) -> tuple[Any, ...]:
    if len(shape) <= 2 or _is_colour(shape):
        return (...,)
    middle = [size // 2 for size in shape]
    sides = [min(size, _SHORTEST_SIDE) for size in shape]
    if math.prod(sides[:2]) < math.prod(sides[-2:]):
        return (*middle[:-2], ...)
    return (..., *middle[2:])


def _is_colour(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[2] == 3


def part_of(tensor: Tensor, index: Any) -> np.ndarray:
    """A copy, so that the whole reconstruction can be freed."""
    part = np.array(_backend.to_host(tensor)[index])
    if part.ndim not in (1, 2) and not _is_colour(part.shape):
        raise ValueError(
            f"index must pick a line, an image or a colour image, but it gives shape {part.shape}. "
            "For one band of a cube, pass index=np.s_[:, :, 30]."
        )
    return part


def draw(figure: Any, parts: list[tuple[str, np.ndarray]], original: np.ndarray | None) -> None:
    """`parts` are the reconstructions, each with its title."""
    panels = parts if original is None else [("original", original), *parts]
    places = _grid(figure, len(panels), depth=1 if original is None else 2)
    first = _real(panels[0][1])
    for (title, part), axes in zip(panels, places, strict=False):
        _show(axes[0], _real(part), first.min(), first.max(), "gray")
        axes[0].set_title(title, fontsize="medium")
    if original is None:
        return
    errors = [abs(part - original) for _, part in parts]
    errors = [error.max(axis=2) if error.ndim == 3 else error for error in errors]
    limit = np.percentile(errors, _ERROR_PERCENTILE)
    for error, axes in zip(errors, places[1:], strict=False):
        drawn = _show(axes[1], error, 0, limit, "magma")
        axes[1].set_title("absolute error", fontsize="medium")
    if original.ndim > 1:  # The place below the original is free for the scale.
        bar = places[0][1].inset_axes((0.6, 0.05, 0.07, 0.9))
        figure.colorbar(drawn, cax=bar, label="absolute error", extend="max", ticklocation="left")


def _grid(figure: Any, count: int, depth: int) -> np.ndarray:
    """For each of at least `count` panels, `depth` blank axes above one another."""
    rows = math.ceil(count / _COLUMNS)
    columns = math.ceil(count / rows)
    figure.set_size_inches(_PANEL_INCHES * columns, _PANEL_INCHES * (depth + 0.2) * rows)
    axes = figure.subplots(rows * depth, columns, squeeze=False)
    for ax in axes.flat:
        ax.axis("off")
    return np.reshape(axes.reshape(rows, depth, columns).swapaxes(1, 2), (-1, depth))


def _real(part: np.ndarray) -> np.ndarray:
    return abs(part) if np.iscomplexobj(part) else part


def _show(ax: Any, part: np.ndarray, low: float, high: float, colours: str) -> Any:
    high = high if high > low else low + 1
    if part.ndim == 1:
        margin = 0.1 * (high - low)
        ax.axis("on")
        ax.set_ylim(low - margin, high + margin)
        return ax.plot(part)
    aspect = "auto" if max(part.shape[:2]) > _MOST_ELONGATED * min(part.shape[:2]) else "equal"
    if part.ndim == 3:
        return ax.imshow(np.clip((part - low) / (high - low), 0, 1), aspect=aspect)
    return ax.imshow(part, cmap=colours, vmin=low, vmax=high, aspect=aspect)
