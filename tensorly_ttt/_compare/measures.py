"""The columns that ``metrics=`` adds to a comparison."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias, get_args

from .. import metrics
from .._backend import Tensor
from .._common import checks

Metric: TypeAlias = Literal["hsi", "psnr", "mpsnr", "ssim", "mse", "rmse", "ergas", "sam", "uiqi"]
Measure: TypeAlias = Callable[[Tensor], dict[str, float]]
METRICS = get_args(Metric)


def measure_against(reference: Any, wanted: Sequence[Metric] | Metric | None) -> Measure:
    """The function from an estimate to its figures."""
    listed = [wanted] if isinstance(wanted, str) else () if wanted is None else wanted
    names = [checks.check_choice("Each of metrics", name, METRICS) for name in listed]

    def measure(estimate: Tensor) -> dict[str, float]:
        figures: dict[str, float] = {}
        for name in names:
            try:
                found = _figures(name, reference, estimate)
            except ValueError as error:
                raise ValueError(
                    f"The metric {name!r} does not suit this array. Leave it out, and call it with "
                    f"your own arguments on a row's to_tensor(). It says: {error}"
                ) from None
            if name == "hsi" and "psnr" in names:  # The two differ, and both were asked for.
                found = {"mpsnr": found.pop("psnr")} | found
            figures |= found
        return figures

    return measure


def _figures(name: str, reference: Any, estimate: Tensor) -> dict[str, float]:
    if name == "hsi":
        return metrics.hsi_report(reference, estimate)
    return {name: float(getattr(metrics, name)(reference, estimate))}
