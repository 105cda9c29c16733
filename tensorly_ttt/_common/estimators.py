"""What scikit-learn expects of an estimator, without depending on it."""

from __future__ import annotations

import sys
from dataclasses import dataclass, fields
from typing import Any, Self


@dataclass(eq=False)
class Estimator:
    """The fields of a subclass are its arguments."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments by name, as scikit-learn expects. None of them is an estimator."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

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


def not_fitted(estimator: Estimator) -> Exception:
    """scikit-learn's own error if that is imported, and otherwise the ValueError that it is."""
    kind = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", ValueError)
    return kind(f"This {type(estimator).__name__} is not fitted yet. Call fit first.")


def column_names(table: Any) -> list[str] | None:
    """Those of a DataFrame, if they all are text."""
    names = list(getattr(table, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None
