"""Whether an ensemble fits in this machine's memory. Importing this module does not import JAX."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from jaxepi.errors import ModelError

_SMALL = 50_000_000  # bytes that are not worth asking the system about


def drawing_bytes(drawn: int) -> int:
    """For each member of so many drawn numbers, with the working arrays of SciPy's samplers."""
    return 8 * (4 * drawn + 4)


def results_bytes(drawn: int, output_bytes: int) -> int:
    """For each member: its outputs, its index, and its draws both by name and as a table."""
    return output_bytes + 8 * (2 * drawn + 2)


def in_words(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def require_memory(members: int, bytes_each: int) -> None:
    """Refuse now what the system would end later, with no message."""
    needed = int(members) * bytes_each
    if needed > _SMALL and needed > (free := available()):
        raise ModelError(
            f"{members:,} members need about {in_words(needed)} of memory, and {in_words(free)} "
            f"is available: at most {int(free // bytes_each):,} would fit. Use fewer members, or "
            "keep less of each."
        )


def available() -> float:
    """The bytes that this process can still take; infinite if the system does not say."""
    limits = [math.inf]
    for source in (_physical, _unused, _address_space, _control_groups):
        with suppress(OSError, ValueError, KeyError, AttributeError, ImportError):
            limits.extend(source())
    return max(0, min(limits))


def _physical() -> Iterator[int]:
    yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _unused() -> Iterator[int]:
    system = _kilobyte_fields("/proc/meminfo")
    yield system["MemAvailable"] + system["SwapFree"]


def _address_space() -> Iterator[int]:
    import resource

    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        yield limit - _kilobyte_fields("/proc/self/status")["VmSize"]


def _control_groups() -> Iterator[int]:
    """The limits of a container or a batch job, in either version of Linux's interface."""
    used = _kilobyte_fields("/proc/self/status")["VmRSS"]
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controller, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        name = "memory.limit_in_bytes" if controller else "memory.max"
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such limit, or "max"
                yield int(Path("/sys/fs/cgroup", controller, level, name).read_text()) - used


def _kilobyte_fields(file: str) -> dict[str, int]:
    fields = re.findall(r"(\w+):\s+(\d+) kB", Path(file).read_text())
    return {name: 1024 * int(size) for name, size in fields}
