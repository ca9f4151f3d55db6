"""How the scripts measure time."""

from collections.abc import Callable
from statistics import median
from time import perf_counter

import ddgame as dg
from ddgame.estimation.methods import METHODS
from ddgame.estimation.problem import Problem

BARE = dg.Options(se="none", checks=False)


def repeated(measure: Callable[[], float], seconds: float = 2.0) -> float:
    """The median of at least three measurements, and of as many more as fit in ``seconds``."""
    began, found = perf_counter(), [measure() for _ in range(3)]
    while perf_counter() - began < seconds:
        found.append(measure())
    return median(found)


def timed(work: Callable[[], object], seconds: float = 2.0) -> float:
    def measure() -> float:
        began = perf_counter()
        work()
        return perf_counter() - began

    return repeated(measure, seconds)


def design_seconds(problem: Problem, method: str, seconds: float = 2.0) -> float:
    """The ``design`` time that `ddgame estimate` reports: beliefs, transitions, weights, ``H`` and ``h``."""
    return repeated(lambda: METHODS[method].estimator(problem).seconds["design"], seconds)
