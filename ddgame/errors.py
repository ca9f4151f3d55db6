"""What ddgame raises and warns with."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class DdgameError(Exception):
    """Base class of every error that ddgame raises on purpose."""


class InputError(DdgameError, ValueError):
    """A scenario, panel or argument cannot be used. ``faults`` has one message for each thing to fix."""

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        return "\n".join(self.faults)


class IdentificationError(InputError):
    """The model or the sample cannot tell some parameters apart."""


class SampleIdentificationError(IdentificationError):
    """The sample is at fault, so another sample from the same model may do."""


class ConvergenceError(DdgameError):
    """An iteration that later work depends on stopped short of its tolerance."""


class DdgameWarning(UserWarning):
    """A result was computed, and there is a reason to doubt it."""


class Faults:
    """Gathers input faults, so that the user sees all of them in one run."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, message: str) -> None:
        if message not in self.messages:
            self.messages.append(message)

    @contextmanager
    def at(self, place: str = "") -> Iterator[None]:
        """Record, rather than raise, an `InputError` from the block."""
        try:
            with located(place):
                yield
        except InputError as error:
            for fault in error.faults:
                self.add(fault)

    def raise_any(self) -> None:
        if self.messages:
            raise InputError(*self.messages)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file name or key in front of every fault that the block raises.

    A place that ends in a dot is a table, and the faults begin with keys of it.
    """
    try:
        yield
    except InputError as error:
        if not place:
            raise
        prefix = place if isinstance(place, str) and place.endswith(".") else f"{place}: "
        raise type(error)(*(f"{prefix}{fault}" for fault in error.faults)) from None


def suggest(name: object, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or lists the valid ones."""
    names = list(valid)
    lowered = {candidate.lower(): candidate for candidate in names}
    if nearest := get_close_matches(str(name).lower(), lowered, n=1):
        return f"Did you mean '{lowered[nearest[0]]}'?"
    if not names:
        return "There is none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else '.'}"
