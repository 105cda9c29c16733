"""Computing Dask's lazy values, on the scheduler that the user chose."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any


def compute(*values: Any) -> tuple[Any, ...]:
    """As ``dask.compute``, but serial once the main thread has ended and pools take no work."""
    import dask

    try:
        return _compute_and_wait(values)
    except RuntimeError:
        if _pools_take_work():
            raise
    return tuple(dask.compute(*values, scheduler="synchronous"))


def _pools_take_work() -> bool:
    """Only a trial can tell, since pools may close while the main thread still counts as alive."""
    try:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(lambda: None)
    except RuntimeError:
        return False
    return True


def _compute_and_wait(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Leave no task running on Dask's threads, even after an error.

    Dask reports a failed task at once, while others may still be reading. If the caller's ``with``
    block then closes a netCDF file under them, the process crashes. Closing a pool waits for its
    tasks, so we bring our own, unless the user has set one.
    """
    import dask.threaded

    threaded = dask.base.get_scheduler(collections=values) is dask.threaded.get
    if not threaded or dask.config.get("pool", None) is not None:
        return tuple(dask.compute(*values))
    # Where Dask has a pool class of its own, that one hands context variables on to the tasks.
    pool_class = getattr(dask.threaded, "ContextAwareThreadPoolExecutor", ThreadPoolExecutor)
    with pool_class(dask.config.get("num_workers", None) or dask.system.CPU_COUNT) as pool:
        return tuple(dask.compute(*values, pool=pool))
