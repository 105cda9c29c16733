"""`tubal_surrogate`: run a simulator in growing batches, until its surrogate is good enough."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, MutableMapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from .._common import checks
from .._common.errors import ConvergenceWarning
from .._common.progress import QUIET_SECONDS
from .._common.types import RandomState
from . import tables
from .estimator import TubalSurrogate, fitted, surrogate_of
from .parameters import design, parse

_FIRST_RUNS = 32  # With fewer, the held-out runs say too little to stop on.
_FIRST_RUNS_PER_PARAMETER = 8
# A batch aims at the target as if the error fell in proportion to the runs, which it about does on
# smooth simulators. But it multiplies them by a factor within these limits: each costs a fit.
_LEAST_GROWTH = 1.3
_MOST_GROWTH = 2.0
_PATIENCE = 10  # If this many runs fail before any succeeds, the fault is in the call.
_VECTOR = 64  # runs in a vectorized call: workers can share a batch, and a crash loses little
_INTERRUPTIONS = (BrokenExecutor, CancelledError, KeyboardInterrupt, SystemExit)


def _call(simulate: Callable[..., Any], values: dict[str, Any]) -> np.ndarray:
    """What a worker runs. An executor could mistake a parameter's name for its own keyword."""
    if (response := simulate(**values)) is None:
        raise TypeError("simulate returned None. It must return the response.")
    return tables.numbers_of(response, "The response of simulate")


class _Runner:
    """Makes the runs, and keeps each as soon as it has finished."""

    def __init__(
        self,
        simulate: Callable[..., Any],
        names: list[str],
        executor: Executor | None,
        cache: MutableMapping[str, Any],
        *,
        vectorized: bool,
    ) -> None:
        self._simulate, self._names, self._executor = simulate, names, executor
        self._cache, self._vectorized = cache, vectorized
        self._raised: set[str] = set()  # These are not cached, so a second call tries them again.
        self.first_error: BaseException | None = None

    def _key(self, point: np.ndarray) -> str:
        """Text, as a shelf needs it. The last digits may differ between machines."""
        return ", ".join(
            f"{name}={x:.12g}" for name, x in sorted(zip(self._names, point, strict=True))
        )

    def responses(self, points: np.ndarray, tick: Callable[[int], object]) -> np.ndarray:
        """One for each point, with NaN for a run that failed."""
        keys = list(map(self._key, points))
        missing = points[[key not in self._cache and key not in self._raised for key in keys]]
        step = _VECTOR if self._vectorized else 1
        jobs = [missing[n : n + step] for n in range(0, len(missing), step)]
        while jobs:
            again: list[np.ndarray] = []
            for job, error in self._finished(jobs):
                self.first_error = self.first_error or error
                if error is not None and len(job) > 1:
                    again += np.array_split(job, 2)  # One bad run must not take the others along.
                    continue
                self._raised.update(map(self._key, job) if error is not None else ())
                tick(len(job))
                self._check_first_runs(keys)
            jobs = again
        self._check_first_runs(keys)
        found = [np.asarray(self._cache[key]) if key in self._cache else None for key in keys]
        shapes = {each.shape for each in found if each is not None and np.isfinite(each).all()}
        if len(shapes) > 1:
            raise ValueError(
                f"The responses differ in shape: {sorted(shapes)}. Sample them at the same times, "
                "and use one cache for one simulator."
            )
        failure = np.full(shapes.pop() if shapes else (), np.nan)
        return np.array([x if x is not None and np.isfinite(x).all() else failure for x in found])

    def _check_first_runs(self, keys: list[str]) -> None:
        def has_failed(key: str) -> bool:
            return key in self._raised or (
                key in self._cache and not np.isfinite(self._cache[key]).all()
            )

        if all(map(has_failed, keys[:_PATIENCE])):
            raise self.first_error or ValueError(
                f"The first runs all gave NaN or inf. Check simulate({keys[0]})."
            )

    def _task(self, job: np.ndarray) -> Callable[[], np.ndarray]:
        columns = job.T.copy() if self._vectorized else job[0].tolist()
        return functools.partial(
            _call, self._simulate, dict(zip(self._names, columns, strict=True))
        )

    def _keep(self, job: np.ndarray, responses: np.ndarray) -> None:
        if self._vectorized and responses.shape[:1] != (len(job),):
            raise ValueError(
                f"With vectorized=True, simulate must return one response for each of the "
                f"{len(job)} runs, along the first axis; got shape {responses.shape}."
            )
        for point, response in zip(
            job, responses if self._vectorized else [responses], strict=True
        ):
            self._cache[self._key(point)] = response
        if hasattr(self._cache, "sync"):  # A shelf may hold back what it has been given.
            self._cache.sync()

    def _finished(
        self, jobs: list[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, BaseException | None]]:
        """Each job, with the exception that it raised, if any."""
        if self._executor is not None:
            yield from self._finished_on(self._executor, jobs)
            return
        for job in jobs:
            try:
                responses = self._task(job)()
            except Exception as error:
                yield job, error
            else:
                self._keep(job, responses)
                yield job, None

    def _finished_on(
        self, executor: Executor, jobs: list[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, BaseException | None]]:
        pending: dict[Future[np.ndarray], np.ndarray] = {}
        try:
            for job in jobs:
                pending[executor.submit(self._task(job))] = job
            for future in as_completed(list(pending)):
                if (error := future.exception()) is None:
                    self._keep(pending[future], future.result())
                elif isinstance(error, _INTERRUPTIONS):
                    raise error  # The runs are not at fault.
                yield pending.pop(future), error
        finally:
            for future, job in pending.items():
                if not future.cancel() and future.done() and future.exception() is None:
                    self._keep(job, future.result())


def tubal_surrogate(
    simulate: Callable[..., Any],
    parameters: dict[str, Any],
    *,
    rel_error: float = 1e-2,
    max_runs: int = 1000,
    vectorized: bool = False,
    executor: Executor | None = None,
    cache: MutableMapping[str, Any] | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
) -> TubalSurrogate:
    """Run a simulator until a surrogate of it is good enough, and return that `TubalSurrogate`.

    The runs follow a Sobol sequence, in growing batches with a fit after each. A run that raises
    or gives NaN is left out, with a warning. If the first ten all fail, their exception is raised.

    Parameters
    ----------
    simulate : function
        ``simulate(**values)`` returns one response: a number, ``(T,)`` or ``(*channels, T)``.
    parameters : dict
        For each name, a range ``(low, high)`` or a continuous distribution of ``scipy.stats``.
    rel_error : float
        The ``error_`` to reach. It is relative to the responses' spread, and is an estimate.
    max_runs : int
        The most runs, cached and failed ones included. Reaching it gives a `ConvergenceWarning`.
    vectorized : bool
        Pass each value as an array over up to 64 runs, and expect their responses along axis 0.
    executor : concurrent.futures.Executor, optional
        Such as a process pool, or ``client.get_executor()`` for Dask.
    cache : dict or shelve.Shelf, optional
        Receives each run once it is finished, so that a second call resumes the first. Use one
        cache for one simulator.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        Seeds the design. None is seed 0, so that a second call asks for the same runs.
    verbose : bool
        Always show progress. Without it, only long calls in a terminal do.

    Examples
    --------
    >>> def simulate(gain, delay):
    ...     return gain * np.cos(np.arange(16) * np.pi / 8 - delay)
    >>> s = ttt.tubal_surrogate(simulate, {"gain": (1, 2), "delay": (0, 1)})
    >>> s.converged_, len(s.X_)
    (True, 32)
    """
    parsed, rel_error = parse(parameters), checks.check_rel_error(rel_error)
    max_runs = checks.check_count("max_runs", max_runs, tables.FEWEST_RUNS)
    if not callable(simulate):
        raise TypeError("simulate must be a function. For runs that exist, use TubalSurrogate.fit.")
    if not (executor is None or hasattr(executor, "submit")):
        raise TypeError(f"executor must be one of concurrent.futures, or None; got {executor!r}.")
    if not (cache is None or isinstance(cache, MutableMapping)):
        raise TypeError(f"cache must be a dict, or shelve.open(path); got {cache!r}.")
    if hasattr(executor, "get_executor"):  # Dask's client has futures of its own kind.
        executor = executor.get_executor()  # type: ignore[union-attr]
    generator = checks.random_generator(0 if random_state is None else random_state)
    seed = int.from_bytes(generator.bytes(4))
    runner = _Runner(
        simulate, list(parameters), executor, {} if cache is None else cache, vectorized=vectorized
    )

    count = min(max(_FIRST_RUNS, _FIRST_RUNS_PER_PARAMETER * len(parsed)), max_runs)
    quiet: dict[str, Any] = {} if verbose else {"disable": None, "delay": QUIET_SECONDS}
    with tqdm(desc="simulator", unit=" runs", **quiet) as bar:
        while True:
            bar.total, X = count, design(parsed, count, seed)
            Y = runner.responses(X, bar.update)
            bar.update(count - bar.n)  # the runs that were in the cache
            error, n_good = math.inf, np.isfinite(Y.reshape(count, -1)).all(axis=1).sum()
            if n_good >= _FIRST_RUNS / 2 or count == max_runs:
                study = fitted(tables.checked_table(X, Y, parameters), "auto", random_state)
                error = study.validation.errors.max()
                bar.set_postfix(error=f"{error:.2g}", refresh=False)
            if error <= rel_error or count == max_runs:
                break
            growth = np.clip(error / (rel_error or math.ulp(1)), _LEAST_GROWTH, _MOST_GROWTH)
            count = min(math.ceil(growth * count), max_runs)

    tables.warn_of_gaps(study.table, runner.first_error)
    if error > rel_error:
        checks.warn(
            f"The estimated error is {error:.3g} after max_runs={max_runs} runs, above "
            f"rel_error={rel_error:g}. Raise either; cache= keeps the runs.",
            ConvergenceWarning,
        )
    converged = bool(error <= rel_error)
    return surrogate_of(
        study, converged=converged, parameters=parameters, random_state=random_state
    )
