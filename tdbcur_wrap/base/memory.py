"""Refuse work that cannot fit in memory before starting it."""

import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from tdbcur_wrap.errors import InputError

OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# Below this many bytes, it is not worth asking the system what the process holds.
SMALL = 2**20
# The share of the memory that an unasked-for n × s array may take.
FALLBACK_MEMORY = 0.5


@cache
def memory_limit() -> float:
    """Bytes that this process may hold: the least of physical memory, its cgroups' limits and its ulimits."""
    return min(_caps().values())


def may_hold(size: float) -> bool:
    """Whether a run that has found no low rank may keep every sample, in `size` bytes."""
    return size <= FALLBACK_MEMORY * memory_limit()


def require_memory(needed: float, what: str, remedy: str) -> None:
    room = memory_limit()
    if needed > SMALL:
        import psutil  # slow to import

        held = psutil.Process().memory_info()
        room = max(min(room, *(cap - getattr(held, measure, 0) for measure, cap in _caps().items())), 0)
    if needed > room:
        raise InputError(f"{what} needs {_size(needed)} of memory, and this process has {_size(room)} left. {remedy}")


def _caps() -> dict[str, float]:
    """The limits, by psutil's name for what each one counts."""
    caps = {"rss": _resident_cap()}
    if sys.platform != "win32":
        import resource

        for measure, kind in ("vms", resource.RLIMIT_AS), ("data", resource.RLIMIT_DATA):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                caps[measure] = cap
    return caps


@cache
def _resident_cap() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _group_limits():
        with suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min(limits)


def _group_limits() -> list[Path]:
    """The files for this process's cgroup and those above it. A container sees its own as the root; a batch job not."""
    groups = {PurePosixPath("/")}
    with suppress(OSError):
        for line in OWN_GROUPS.read_text().splitlines():
            controllers, _, group = line.partition(":")[2].partition(":")
            if not controllers or "memory" in controllers.split(","):
                groups |= {PurePosixPath(group), *PurePosixPath(group).parents}
    forms = "./{}/memory.max", "memory/{}/memory.limit_in_bytes"
    return [GROUPS / form.format(group) for group in groups for form in forms]


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.0f} MB"
