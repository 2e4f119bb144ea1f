"""How much more memory this process can get: the least that any limit on it leaves."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_PROC_SELF = Path("/proc/self")
# By the type of the mount: the files of the limit and of the use, and the prefix in memory.stat.
_CGROUP_FILES = {
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    "cgroup2": ("memory.max", "memory.current", ""),
}


def free_bytes() -> int:
    """Within the machine's memory, cgroups (containers, SLURM), SLURM's grant and `ulimit`."""
    machine = psutil.virtual_memory()
    left = (*_left_by_cgroups(machine.total), *_left_by_slurm(), *_left_by_ulimits())
    return max(0, min([machine.available, *left]))


def _left_by_cgroups(total: int) -> Iterator[int]:
    for kind, folder in _cgroup_folders():
        limit_file, usage_file, prefix = _CGROUP_FILES[kind]
        with suppress(OSError, ValueError):  # no such file, or the limit is "max"
            limit = int((folder / limit_file).read_text())
            if limit < total:
                used = int((folder / usage_file).read_text())
                yield limit - used + _file_cache(folder, prefix)


def _file_cache(folder: Path, prefix: str) -> int:
    """Cached files count as used, but the kernel drops them when memory is needed."""
    with suppress(OSError, ValueError):
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return sum(int(counts.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
    return 0


def _cgroup_folders() -> Iterator[tuple[str, Path]]:
    """This process's memory cgroups and their parents: SLURM sets its limit on a parent."""
    try:
        groups, mounts = (
            (_PROC_SELF / name).read_text(errors="replace").splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:  # not Linux
        return
    own = {}
    for line in groups:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in mounts:
        mount, _, system = (part.split() for part in line.partition(" - "))
        kind = system[0] if system else ""
        if kind in own and (kind == "cgroup2" or "memory" in system[-1].split(",")):
            root, top = mount[3], Path(mount[4])
            # A container may see the host's name of its group, and only that group mounted.
            visible = own[kind].is_relative_to(root)
            below = own[kind].relative_to(root) if visible else PurePosixPath()
            yield from ((kind, top / group) for group in (below, *below.parents))


def _left_by_slurm() -> Iterator[int]:
    """Clusters without cgroups watch a job's memory and end it when it passes the grant."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    mebibytes = number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE")
    if mebibytes:
        yield mebibytes * 2**20 - psutil.Process().memory_info().rss


def _left_by_ulimits() -> Iterator[int]:
    """`ulimit -v` and `ulimit -d`, which Windows lacks and macOS does not enforce."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        for resource, use in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            limit = process.rlimit(resource)[0]
            if limit != psutil.RLIM_INFINITY:
                yield limit - getattr(process.memory_info(), use)
