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
#: Numbers in the largest input of one run of `map_states`: 2 MiB. Smaller runs spend their time handing the
#: interpreter lock from one thread to another.
_CHUNK = 262_144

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

    With more jobs than items, each item has the spare threads for its calls of `map_states`.
    """
    if jobs == 1 or work < _THREAD_WORK or _helpers.get() is not None:
        return [function(item) for item in items]
    pool = joblib.Parallel(n_jobs=min(jobs, len(items)), backend="threading")
    return pool(joblib.delayed(_with_helpers)(jobs // len(items), function, item) for item in items)


def _with_helpers(helpers: int, function: Callable[[Item], Out], item: Item) -> Out:
    token = _helpers.set(helpers)
    try:
        return function(item)
    finally:
        _helpers.reset(token)


def map_states(
    function: Callable[..., Sequence[Array]], inputs: Sequence[tuple[Array, int]], size: int = 1
) -> list[Array]:
    """Apply ``function`` to cache-sized runs of exogenous states, and join its outputs.

    Each input comes with its number of trailing axes; the axes before those are broadcast, and flattened into one. The
    runs do not depend on the number of threads, so neither do the results. ``size`` is the number of
    outputs per state, where that is more than the inputs.
    """
    lead = np.broadcast_shapes(*(array.shape[:-trailing] for array, trailing in inputs))
    flat = [np.broadcast_to(a, (*lead, *a.shape[-k:])).reshape(-1, *a.shape[-k:]) for a, k in inputs]
    return [
        output.reshape(*lead, *output.shape[1:])
        for output in _map_chunks(function, flat, max(size, *(each[0].size for each in flat)))
    ]


def _map_chunks(function: Callable[..., Sequence[Array]], inputs: Sequence[Array], size: int) -> list[Array]:
    rows, step = len(inputs[0]), max(_CHUNK // size, 1)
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
