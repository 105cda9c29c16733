"""Format version 4, which doc/stream.rst describes: a surrogate as one .npz, without pickles."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
import scipy  # Its stats load on first use.

from ... import _backend
from ..._common import checks
from ..._surrogates.estimator import TubalSurrogate, study_of, surrogate_of
from ..._surrogates.parameters import Parameter
from ..._surrogates.study import Study
from .archive import FORMAT, SURROGATE_VERSION, header_member, opened, read_header


def _described(given: Any) -> Any:
    """A range or a named distribution of SciPy's in JSON's types; None for any other."""
    if not (hasattr(given, "ppf") or hasattr(given, "icdf")):
        return np.asarray(given, float).tolist()
    name = getattr(getattr(given, "dist", None), "name", "")
    if not hasattr(scipy.stats, name) or type(given.dist) is not type(getattr(scipy.stats, name)):
        return None
    keywords = {key: float(value) for key, value in given.kwds.items()}
    return {"name": name, "args": list(map(float, given.args)), "kwds": keywords}


def _rebuilt(description: Any, parameter: Parameter) -> Any:
    if isinstance(description, list):
        return tuple(description)
    if description is None:  # Its code was not saved, so a histogram of its quantiles stands in.
        edges = np.unique(parameter.quantiles)
        return scipy.stats.rv_histogram((np.diff(parameter.cdf(edges)), edges), density=False)()
    family = getattr(scipy.stats, description["name"], None)
    if not isinstance(family, scipy.stats.rv_continuous):
        raise ValueError(f"SciPy has no distribution {description['name']!r}")
    return family(*description["args"], **description["kwds"])


def write_surrogate(surrogate: TubalSurrogate) -> bytes:
    arrays, given = study_of(surrogate).to_arrays(), surrogate.parameters
    tube, seed = surrogate.tube_transform, surrogate.random_state
    if not isinstance(tube, str):
        arrays["tube_transform"] = _backend.to_host(tube)
    header = {
        "format": FORMAT,
        "version": SURROGATE_VERSION,
        "parameters": given and {name: _described(each) for name, each in given.items()},
        "tube_transform": tube if isinstance(tube, str) else None,
        "random_state": int(seed) if checks.is_integer(seed) else None,  # type: ignore[arg-type]
        "converged": surrogate.converged_,
        "named_columns": hasattr(surrogate, "feature_names_in_"),
    }
    file = io.BytesIO()
    np.savez(file, header=header_member(header), **arrays)  # type: ignore[arg-type]
    return file.getvalue()


def read_surrogate(content: bytes) -> TubalSurrogate:
    with opened(io.BytesIO(content)) as members:
        header = read_header(members, SURROGATE_VERSION)
        arrays = {name: members.read(name, "iufcU", None) for name in members.names}
    study, given = Study.from_arrays(arrays), header["parameters"]
    surrogate = surrogate_of(
        study,
        converged=bool(header["converged"]),
        parameters=given and {p.name: _rebuilt(given[p.name], p) for p in study.table.parameters},
        tube_transform=arrays.get("tube_transform", header["tube_transform"]),
        random_state=header["random_state"],
    )
    if header["named_columns"]:
        surrogate.feature_names_in_ = arrays["names"].astype(object)
    return surrogate
