"""Threads, for players and for runs of states. `replications` spreads work over processes.

Every task runs with one BLAS thread. That keeps BLAS from competing with joblib for the cores, and makes results
the same to the last bit for any number of jobs.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from threading import Lock
from typing import TypeVar

import joblib
import numpy as np
import scipy.linalg  # noqa: F401 - SciPy's own BLAS must be loaded before the controller looks for libraries
from threadpoolctl import ThreadpoolController

from ddgame.errors import InputError
from ddgame.numerics.arrays import Array

Item = TypeVar("Item")
Out = TypeVar("Out")

#: Below this many floating-point operations per item, threads cost more than they save.
_THREAD_WORK = 2e7
#: Numbers in one temporary of `map_chunks`: 256 KiB.
_CHUNK = 32_768

#: How many threads the running item of `map_threads` may use; ``None`` outside one.
_helpers: ContextVar[int | None] = ContextVar("helpers", default=None)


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
    if jobs is not None and jobs < 1:
        raise InputError("jobs: give a positive whole number, or None for one per core.")
    return joblib.cpu_count() if jobs is None else jobs


def map_threads(function: Callable[[Item], Out], items: Sequence[Item], jobs: int, work: float) -> list[Out]:
    """Map over threads, which share memory. ``work`` is a rough count of operations per item.

    Items that would leave most workers idle at the end go one at a time instead, and share them by `map_chunks`.
    """
    if jobs == 1 or work < _THREAD_WORK or _helpers.get() is not None:
        return [function(item) for item in items]
    spare = int(len(items) % jobs == 1)
    together, results = items[: len(items) - spare], []
    if together:
        pool = joblib.Parallel(n_jobs=min(jobs, len(together)), backend="threading")
        results = pool(joblib.delayed(_with_helpers)(1, function, item) for item in together)
    return results + [_with_helpers(jobs, function, item) for item in items[len(together) :]]


def _with_helpers(helpers: int, function: Callable[[Item], Out], item: Item) -> Out:
    token = _helpers.set(helpers)
    try:
        return function(item)
    finally:
        _helpers.reset(token)


def map_chunks(function: Callable[..., Sequence[Array]], inputs: Sequence[Array], row_size: int) -> list[Array]:
    """Apply ``function`` to cache-sized runs of the inputs' rows, and join its outputs.

    Its temporaries, of about ``row_size`` numbers a row, then stay in cache. The runs do not depend on the number of
    threads, so neither do the results.
    """
    rows, step = len(inputs[0]), max(_CHUNK // row_size, 1)
    if rows <= step:
        return list(function(*inputs))
    outputs: list[Array] = []
    lock = Lock()

    def run(first: int) -> None:
        parts = function(*(each[first : first + step] for each in inputs))
        with lock:
            outputs.extend([np.empty((rows, *part.shape[1:])) for part in parts[len(outputs) :]])
        for output, part in zip(outputs, parts, strict=True):
            output[first : first + step] = part

    # joblib polls its threads every 10 ms, which is too coarse for work this short.
    with ThreadPoolExecutor(helpers) if (helpers := _helpers.get() or 1) > 1 else nullcontext() as pool:
        list((map if pool is None else pool.map)(run, range(0, rows, step)))
    return outputs
