"""How much memory this process may really use, and refusing work that needs more."""

import math
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

#: The most that one dense block of a set-up may take, in bytes: a 16384 × 16384 float64 matrix.
BLOCK_LIMIT = 2 * 2**30
#: Less than this is granted without asking the system.
_TRIVIAL = 64 * 2**20
#: A control group of the first version with no limit states one above this. Its use is slow to read.
_UNLIMITED = 2**62
#: glibc's allocator adapts to blocks of up to 32 MiB, with their headers.
_ADAPTIVE = 31 * 2**20


def check_block(what: str, entries: int, remedy: str, copies: float = 2.0) -> None:
    """Refuse a dense float64 block past `BLOCK_LIMIT`, or one with no room for the `copies` that it takes."""
    if 8 * entries > BLOCK_LIMIT:
        raise ValueError(
            f"{what} would take {_gib(8 * entries)}, past the memory limit of {_gib(BLOCK_LIMIT)}; {remedy}."
        )
    check_room(what, 8 * entries * copies, remedy)


def check_room(what: str, size: float, remedy: str) -> None:
    """Refuse work that needs `size` more bytes than this process can get."""
    if size <= _TRIVIAL:
        return
    room = available()
    if size > room:
        raise ValueError(
            f"{what} needs about {_gib(size)} of memory, but this process can get only {_gib(room)}; {remedy}."
        )


def fits(size: float) -> bool:
    """Tell whether optional work may take `size` more bytes: at most half of what is left."""
    return size <= _TRIVIAL or 2 * size <= available()


def keep_on_heap(size: int) -> None:
    """Have the allocator keep freed arrays of about `size` bytes in all, for a loop that makes them anew in each step.

    glibc returns free memory to the system once there is twice as much as the largest block that it has freed, and each
    page then faults again. So this frees a larger block, whose pages are never touched.
    """
    np.empty(min(size // 2, _ADAPTIVE), np.uint8)


def available() -> float:
    """Return the least of what the machine, the container and the process's own limits leave, in bytes."""
    return max(min(_machine(), _container(), _process()), 0)


def _machine() -> float:
    fields = _fields(Path("/proc/meminfo"))
    if "MemAvailable" in fields:
        return 1024 * (fields["MemAvailable"] + fields.get("SwapFree", 0))
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _container(root: Path = Path("/sys/fs/cgroup"), groups: Path = Path("/proc/self/cgroup")) -> float:
    """Return the least room in this process's control group and its parents. Only the page cache can be freed."""
    room = math.inf
    for _, controllers, name in (line.split(":", 2) for line in _text(groups).splitlines()):
        if controllers not in ("", "memory"):
            continue
        group = Path(name.lstrip("/"))
        for folder in (root / controllers / part for part in (group, *group.parents)):
            limit = _text(folder / ("memory.limit_in_bytes" if controllers else "memory.max")).strip()
            if limit.isdigit() and int(limit) < _UNLIMITED:
                used = _fields(folder / "memory.stat")
                held = ("total_rss", "total_shmem") if controllers else ("anon", "shmem")
                room = min(room, int(limit) - sum(used.get(name, 0) for name in held))
    return room


def _process() -> float:
    try:
        import resource
    except ImportError:  # Windows
        return math.inf
    limits = {
        "VmSize": resource.getrlimit(resource.RLIMIT_AS)[0],
        "VmData": resource.getrlimit(resource.RLIMIT_DATA)[0],
    }
    limits = {name: limit for name, limit in limits.items() if limit != resource.RLIM_INFINITY}
    used = _fields(Path("/proc/self/status")) if limits else {}
    return min((limit - 1024 * used.get(name, 0) for name, limit in limits.items()), default=math.inf)


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="replace")
    return ""


def _fields(path: Path) -> dict[str, int]:
    rows = (line.replace(":", " ").split() for line in _text(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _gib(size: float) -> str:
    return f"{size / 2**30:.3g} GiB"
