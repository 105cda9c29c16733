"""One call from an array to its smallest train."""

from __future__ import annotations

import functools
from collections.abc import Collection
from dataclasses import replace
from typing import Literal, TypeAlias

from ... import _backend
from ..._common import checks, progress
from ..._common.targets import ArrayTarget
from ..._common.types import AutoTransform, Data, is_named
from ..._folding import AutoFolding, check_folding
from ..._folding.search import check_transform_name
from ..._transforms import named_if_fourier
from ..codec.target import recorded
from .compressed import CompressedArray
from .exact import with_exact_entries, with_exact_values, without_rounding
from .fewest_bytes import compress_to_bytes
from .fewest_numbers import compress_to_numbers
from .inputs import Input

Minimize: TypeAlias = Literal["auto", "numbers", "bytes"]


@_backend.lending
def compress(
    array: Data,
    *,
    rel_error: float | None = None,
    ratio: float | None = None,
    rmse: float | None = None,
    max_error: float | Data | None = None,
    max_bytes: int | None = None,
    minimize: Minimize = "auto",
    nodata: float | None = None,
    exact: float | Collection[float] | None = None,
    folding: AutoFolding = "auto",
    transform: AutoTransform = "auto",
    verbose: bool = True,
) -> CompressedArray:
    r"""Compress an image, a video, a cube or any other array.

    Give exactly one target. Each refers to the :math:`n` entries that hold data, and is verified
    on the decoded result :math:`Y`:

    .. math::

       \|X - Y\|_F &\le \mathtt{rel\_error} \cdot \|X\|_F \\
       \|X - Y\|_F &\le \mathtt{rmse} \cdot \sqrt{n} \\
       \max |X - Y| &\le \mathtt{max\_error}

    No real entry decodes outside the range of `array`, unless that is a Dask array.

    It searches the folding and the tube. A plain TT is among the candidates, and so is `tatcu` on
    the array as it is; see :doc:`/folding`.

    Parameters
    ----------
    array : tensor, masked array, io.Dataset or Dask array
        Of any shape. NaN and masked entries are no data, and inf is kept as if by `exact`. For a
        file, pass ``io.read(path)``.
    rel_error : float, optional
        It bounds a sum, so single entries can be off by tens of times the typical error, and a
        small object can vanish. It is also relative to any offset: 1% of a temperature in kelvin
        is 3 K, which erases the weather. Use `rmse` for such data, and `max_error` for objects.
    ratio : float, optional
        The least error in at most ``1 / ratio`` of the array's numbers, or of its bytes.
    rmse : float, optional
        The root mean squared error, in the data's units.
    max_error : float or array, optional
        A bound on every entry. Whole numbers decode to whole numbers, and 0 is lossless. An array
        broadcasts against `array`: ``[2, 2, 0]`` keeps the last of three bands exactly.
    max_bytes : int, optional
        The least error in a file of at most this size.
    minimize : "auto", "numbers" or "bytes"
        "numbers" gives the smallest train of floats, by `tatcu`. "bytes" gives the smallest file,
        by quantising and coding the cores. "auto" is bytes for `max_error` and `max_bytes`, and
        numbers otherwise.
    nodata : float, optional
        Entries of this value are no data too, and all gaps decode to it instead of to NaN.
    exact : float or several, optional
        Entries of these values come back exactly, such as the 0 of dry ground. They are data, but
        count neither in the bound nor in the error that is reported.
    folding : "auto", Folding or None
        None takes the array as it is, with its last axis as the tube.
    transform : "auto", "fft", "dct", "pca" or matrix
        See `tubal_tensor_train`. With a name, only foldings that have a tube are searched. A matrix
        needs its `folding`. For bytes it is "pca" or "fft".
    verbose : bool
        Print what a search chose, and show the progress of a long run in a terminal.

    Returns
    -------
    CompressedArray

    Examples
    --------
    >>> waves = np.sin(np.add.outer(np.arange(200), np.arange(300)) / 20)
    >>> c = ttt.compress(waves, max_error=1e-3, verbose=False)
    >>> print(f"{waves.nbytes / 1000:.0f} kB to {c.nbytes / 1000:.1f} kB")
    480 kB to 0.4 kB
    >>> print(abs(c.to_tensor() - waves).max() <= 1e-3)
    True
    >>> c.at[10, :3].round(2)
    array([0.48, 0.52, 0.56])
    """
    target = ArrayTarget.of(
        rel_error=rel_error, ratio=ratio, rmse=rmse, max_error=max_error, max_bytes=max_bytes
    )
    compressed = compress_input(
        Input.of(array, nodata),
        target,
        minimize,
        folding,
        transform,
        exact=exact,
        shows_progress=verbose,
    )
    if verbose and any(is_named(each, "auto") for each in (folding, transform)):
        print(compressed)
    return compressed


def compress_input(
    source: Input,
    target: ArrayTarget,
    minimize: Minimize,
    folding: AutoFolding = "auto",
    transform: AutoTransform = "auto",
    *,
    exact: float | Collection[float] | None = None,
    shows_progress: bool = False,
) -> CompressedArray:
    run = compress_to_bytes if _is_in_bytes(target, minimize) else compress_to_numbers
    given = check_folding(folding, source.shape)
    check_transform_name(transform)
    transform = named_if_fourier(transform)
    source = with_exact_entries(with_exact_values(source, exact), target)
    if run is compress_to_numbers and source.source_dtype in ("float64", "complex128"):
        source = replace(source, lost=None)  # A train of floats has the backend's precision.
    left, lost = without_rounding(source, target)
    with progress.patient_bar("compress", shown=shows_progress) as bar:
        result = run(source, left, given, transform, functools.partial(progress.announce, bar))
    return replace(result, rel_error=result.rel_error + lost, target=recorded(target))


def _is_in_bytes(target: ArrayTarget, minimize: Minimize) -> bool:
    checks.check_choice("minimize", minimize, ("auto", "numbers", "bytes"))
    if minimize == "numbers" and target.needs_bytes:
        raise ValueError(
            f'{target.name} needs a result in bytes. Leave out minimize="numbers", or give '
            "rel_error, rmse or ratio."
        )
    return minimize == "bytes" or target.needs_bytes
