"""Long computations report their progress here. Nothing is shown unless a caller installs a display."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[int], None]
Display = Callable[[str, int | None], AbstractContextManager[Advance]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def task(label: str, total: int | None = None) -> AbstractContextManager[Advance]:
    """A piece of work with ``total`` steps, or an unknown number. Call the yielded function with the steps done."""
    display = _display.get()
    return nullcontext(lambda steps: None) if display is None else display(label, total)


@contextmanager
def displayed(display: Display | None) -> Iterator[None]:
    """Send the block's tasks to ``display``."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def silenced() -> AbstractContextManager[None]:
    """Hide the block's tasks, as inside one replication of many."""
    return displayed(None)
