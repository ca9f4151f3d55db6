"""Refuse work that would not fit in memory, before any of it is allocated."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

from ddgame.errors import InputError

#: An environment variable with a limit in GiB, for a shared machine or a batch job.
LIMIT_VARIABLE = "DDGAME_MAX_MEMORY"
#: Smaller needs are not worth asking the system about.
_TRIVIAL = 32 << 20


def available_bytes() -> float:
    """The least of what is free, a container's limit, an address-space limit and the user's own."""
    limits = [float(psutil.virtual_memory().available)]
    with suppress(OSError, ValueError):
        limits.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
    if hasattr(psutil, "RLIMIT_AS") and (space := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(space)
    try:
        return min(*limits, float(os.environ.get(LIMIT_VARIABLE) or "inf") * 2**30)
    except ValueError:
        raise InputError(f"{LIMIT_VARIABLE}: give a number of GiB, such as 8.") from None


def fits(needed: float) -> bool:
    return needed < _TRIVIAL or needed <= available_bytes()


def require_memory(needed: float, cause: str, remedy: str) -> None:
    if not fits(needed):
        raise InputError(
            f"about {needed / 2**30:,.2f} GiB of memory is needed for {cause}, and {available_bytes() / 2**30:,.2f} "
            f"GiB is available. {remedy}"
        )
