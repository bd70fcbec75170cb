"""How much memory a process holds and its host has left, as far as Linux tells. Else 0."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path


def held() -> list[int]:
    """This process's resident bytes, those in tensors on its device, and that device's size."""
    resident = _number("/proc/self/statm", r"^\d+ (\d+)") * os.sysconf("SC_PAGE_SIZE")
    with suppress(Exception):  # such as a torch that is half imported
        if (cuda := sys.modules["torch"].cuda).is_initialized():
            totals = {i: cuda.memory_allocated(i) for i in range(cuda.device_count())}
            index = max(totals, key=totals.__getitem__)  # a thread's current device is the first
            return [resident, totals[index], cuda.get_device_properties(index).total_memory]
    return [resident, 0, 0]


def room() -> int:
    """The bytes that this host, or this job's cgroup, can still give."""
    left = [_number("/proc/meminfo", r"MemAvailable:\s*(\d+)") << 10]
    for group in _cgroups():
        if limit := _number(group / "memory.max") or _number(group / "memory.limit_in_bytes"):
            left.append(limit - _number(group / "memory.stat", r"^(?:anon|total_rss) (\d+)"))
    return max(min(left), 0)


def kills() -> int:
    """How many processes of this cgroup the kernel has killed for memory."""
    names = "memory.events", "memory.oom_control"  # of cgroups 2 and 1
    return sum(_number(g / name, r"^oom_kill (\d+)") for g in _cgroups()[:1] for name in names)


def _cgroups() -> list[Path]:
    """This process's, and those above it."""
    with suppress(OSError):
        own = Path("/proc/self/cgroup").read_text()
        for root, pattern in [("/memory", r"\bmemory\b.*:(/.*)"), ("", r"(?m)^0::(/.*)")]:
            if found := re.search(pattern, own):
                paths = Path(found[1]), *Path(found[1]).parents
                return [p for path in paths if (p := Path(f"/sys/fs/cgroup{root}{path}")).is_dir()]
    return []


def _number(path: str | Path, pattern: str = r"^(\d+)") -> int:
    with suppress(OSError):
        if found := re.search(pattern, Path(path).read_text(), re.MULTILINE):
            return int(found[1])
    return 0
