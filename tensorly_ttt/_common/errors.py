"""The public warnings, and the errors that one part of the package raises and another catches.

Code tells them apart by class, never by their text. The errors that reach a user are ValueErrors.
"""

from __future__ import annotations

PACKAGE = __name__.partition(".")[0]


class ConvergenceWarning(UserWarning):
    """An iteration ran out of steps or runs before it met its target. More of them may help."""


class AccuracyWarning(UserWarning):
    """A result may be less accurate than was asked or reported, and more steps would not help.

    The method does not suit the data, the precision or a cap on the ranks forbids the target, or
    the error could not be estimated.
    """


# A warning that is pickled, as by a Dask worker, then names no private module.
ConvergenceWarning.__module__ = AccuracyWarning.__module__ = PACKAGE


class UnreachableTargetError(ValueError):
    """The arguments are sound, but no result of this format meets the target."""


class TooFineError(ArithmeticError):
    """A step of quantisation is so small that the integers would not fit."""


class ForeignFileError(ValueError):
    """A saved file is not for this release. `load` puts the file's name before the message."""

    @classmethod
    def newer(cls, version: int) -> ForeignFileError:
        return cls(
            f"has format version {version}, newer than this release reads. Upgrade tensorly_ttt."
        )


class HoldsSurrogateError(ForeignFileError):
    """A saved file was read as an array or a train, but holds a surrogate."""


class BadFileError(ValueError):
    """A reader knows what is wrong with a user's file.

    `read` puts "Cannot read <path>:" before the message. It takes any other error of a reader to
    come from a library that has met a damaged file.
    """
