"""The one place that starts threads and processes.

Every task runs with one BLAS thread. That keeps BLAS from competing with joblib for the cores, and makes results
the same to the last bit for any number of jobs.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from time import perf_counter
from typing import TypeVar

import joblib
import scipy.linalg  # noqa: F401 - SciPy's own BLAS must be loaded before the controller looks for libraries
from threadpoolctl import ThreadpoolController

from ddgame.numerics.progress import silenced, task

Item = TypeVar("Item")
Out = TypeVar("Out")

#: Below this many floating-point operations per item, threads cost more than they save.
_THREAD_WORK = 2e7
#: Processes take over a second to start, so shorter work stays in this one.
_PROCESS_SECONDS = 4.0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS to one thread, in a block or as a decorator."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


def resolve_jobs(jobs: int | None) -> int:
    """The number of workers; ``None`` means one per core."""
    return joblib.cpu_count() if jobs is None else jobs


def map_threads(function: Callable[[Item], Out], items: Sequence[Item], jobs: int, work: float) -> list[Out]:
    """Map over threads, which share memory. ``work`` is a rough count of operations per item."""
    if jobs == 1 or len(items) == 1 or work < _THREAD_WORK:
        return [function(item) for item in items]
    pool = joblib.Parallel(n_jobs=min(jobs, len(items)), require="sharedmem")
    return pool(joblib.delayed(function)(item) for item in items)


def map_processes(function: Callable[[Item], Out], items: Sequence[Item], jobs: int, label: str) -> list[Out]:
    """Map over processes, in order and with progress. The first item is timed to see whether processes pay."""
    with task(label, len(items)) as advance:
        began = perf_counter()
        results = _run_batch(function, items[:1])
        seconds = perf_counter() - began
        advance(1)
        rest = items[1:]
        serial = jobs == 1 or seconds * len(rest) < _PROCESS_SECONDS
        # About half a second of work in a batch, so that the task's data is not sent again for every item.
        size = 1 if serial else max(1, min(int(0.5 / seconds), len(rest) // (4 * jobs)))
        batches = [rest[first : first + size] for first in range(0, len(rest), size)]
        pool = joblib.Parallel(n_jobs=1 if serial else jobs, return_as="generator")
        for batch in pool(joblib.delayed(_run_batch)(function, batch) for batch in batches):
            results += batch
            advance(len(batch))
    return results


def _run_batch(function: Callable[[Item], Out], batch: Sequence[Item]) -> list[Out]:
    with single_threaded(), silenced():
        return [function(item) for item in batch]
