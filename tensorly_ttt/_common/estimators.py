"""What scikit-learn expects of an estimator, without depending on it."""

from __future__ import annotations

import importlib
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from .. import _backend
from .._backend import Tensor
from . import checks

# The user keeps these arguments in order to see what a fit does to them, so a clone shares them.
_SHARED_BY_CLONES = ("cache", "callback")
_NAMES_SHOWN = 5  # of the wrong columns in an error; a table of spectra has hundreds
_OUTPUT = "_sklearn_output_config"  # scikit-learn's name for what `set_output` chose


@dataclass(eq=False)
class Estimator:
    """The fields of a subclass are its arguments."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments by name, as scikit-learn expects. None of them is an estimator."""
        given = vars(self)  # a pickle from an earlier release may lack the newer ones
        return {each.name: given.get(each.name, each.default) for each in fields(self)}

    def set_params(self, **params: Any) -> Self:
        """Change arguments, and return the estimator."""
        known = self.get_params()
        if unknown := sorted(params.keys() - known.keys()):
            raise ValueError(
                f"{type(self).__name__} has no parameter {unknown[0]!r}. "
                f"Choose from {', '.join(known)}."
            )
        vars(self).update(params)
        return self

    def __sklearn_tags__(self) -> Any:
        """Only scikit-learn asks for these, so it is imported already."""
        utils = sys.modules["sklearn.utils"]
        return utils.Tags(estimator_type=None, target_tags=utils.TargetTags(required=False))

    def __sklearn_clone__(self) -> Self:
        clone = sys.modules["sklearn.base"].clone
        params = {
            name: value if name in _SHARED_BY_CLONES else clone(value, safe=False)
            for name, value in self.get_params().items()
        }
        twin = type(self)(**params)
        if hasattr(self, _OUTPUT):
            setattr(twin, _OUTPUT, dict(getattr(self, _OUTPUT)))
        return twin


class Transformer(Estimator, ABC):
    """An estimator whose ``transform`` gives a table of features."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        utils = sys.modules["sklearn.utils"]
        tags.transformer_tags = utils.TransformerTags(preserves_dtype=["float64", "float32"])
        return tags

    @abstractmethod
    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the columns of that table."""

    def set_output(self, *, transform: str | None = None) -> Self:
        """Make ``transform`` return a "pandas" or "polars" DataFrame, or the "default" tensor."""
        if transform is not None:
            checks.check_choice("transform", transform, ("default", "pandas", "polars"))
            setattr(self, _OUTPUT, {"transform": transform})
        return self

    def _as_output(self, features: Tensor, samples: Any) -> Any:
        """`features` in the container that `set_output` or scikit-learn's configuration names."""
        container = getattr(self, _OUTPUT, {}).get("transform")
        if container is None and "sklearn" in sys.modules:
            container = sys.modules["sklearn"].get_config()["transform_output"]
        if container in (None, "default"):
            return features
        library, values = importlib.import_module(container), _backend.to_host(features)
        names = self.get_feature_names_out()
        if container == "polars":
            return library.DataFrame(values, schema=list(names), orient="row")
        index = samples.index if isinstance(samples, library.DataFrame) else None
        return library.DataFrame(values, index=index, columns=names)


def not_fitted(estimator: Estimator) -> Exception:
    """scikit-learn's own error if that is imported, and otherwise the ValueError that it is."""
    kind = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", ValueError)
    return kind(f"This {type(estimator).__name__} is not fitted yet. Call fit first.")


def column_names(table: Any) -> list[str] | None:
    """Those of a DataFrame, if they all are text."""
    names = list(getattr(table, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def remember_columns(estimator: Estimator, table: Any) -> None:
    """Set ``feature_names_in_`` after a fit, or remove that of an earlier one."""
    vars(estimator).pop("feature_names_in_", None)
    if (names := column_names(table)) is not None:
        vars(estimator)["feature_names_in_"] = np.array(names, dtype=object)


def check_columns(estimator: Estimator, table: Any) -> None:
    """Refuse other columns than those of the fit. scikit-learn's checks fix the wording."""
    given, fitted = column_names(table), list(getattr(estimator, "feature_names_in_", ()))
    if given is None or not fitted or given == fitted:
        return
    differences = {
        "unseen at fit time": {*given} - {*fitted},
        "seen at fit time, yet now missing": {*fitted} - {*given},
    }
    cause = "".join(
        f"Feature names {kind}:\n" + "".join(f"- {name}\n" for name in sorted(names)[:_NAMES_SHOWN])
        for kind, names in differences.items()
        if names
    )
    raise ValueError(
        "The feature names should match those that were passed during fit.\n"
        + (cause or "Feature names must be in the same order as they were in fit.\n")
        + "Pass X[estimator.feature_names_in_]."
    )
