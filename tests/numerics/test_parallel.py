import threading

import numpy as np
import pytest

from ddgame.numerics.parallel import map_states, map_threads

VALUES = np.arange(1_000_000.0).reshape(-1, 100)


@pytest.mark.parametrize("jobs", [1, 2, 3, 8])
def test_runs_of_states_join_in_order(jobs):
    found = map_threads(lambda k: map_states(lambda x: [k * x, x.sum(axis=1)], [(VALUES, 1)]), range(5), jobs, 1e9)
    for k, (scaled, sums) in enumerate(found):
        assert np.array_equal(scaled, k * VALUES)
        assert np.array_equal(sums, VALUES.sum(axis=1))


def test_a_spare_thread_joins_in_and_its_error_is_raised():
    helped = threading.Event()

    def item(_):
        owner = threading.current_thread()

        def run(values):
            if threading.current_thread() is not owner:
                helped.set()
                raise ZeroDivisionError
            helped.wait(30)
            return [values]

        return map_states(run, [(VALUES, 1)])

    with pytest.raises(ZeroDivisionError):
        map_threads(item, [0], 2, 1e9)
