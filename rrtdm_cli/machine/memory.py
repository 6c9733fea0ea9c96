"""How much memory this process can still take."""

import os
import resource
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rrtdm_cli.errors import InputError
from rrtdm_cli.machine.control_groups import control_groups


@dataclass(frozen=True)
class MemoryGuard:
    """The solvers' `Allowance`."""

    what: str
    cure: str

    def require(self, size: int) -> None:
        require_memory(size, self.what, self.cure)


def require_memory(needed: int, what: str, cure: str, root: Path = Path("/")) -> None:
    available, holder = min(_limits(root))
    if needed > available:
        raise InputError(
            f"{what} needs about {_size(needed)} of memory, and {holder} has {_size(available)} free; {cure}"
        )


def _size(count: int) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{max(count, 0) / 1e6:.0f} MB"


def _table(path: Path) -> dict[str, str]:
    try:
        rows = [
            line.replace(":", " ").split() for line in path.read_text(encoding="utf-8", errors="replace").splitlines()
        ]
    except OSError:
        return {}
    return {row[0]: row[1] if len(row) > 1 else "" for row in rows if row}


def _limits(root: Path) -> Iterator[tuple[int, str]]:
    free = _table(root / "proc/meminfo").get("MemAvailable")
    yield int(free) * 1024 if free else os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "the machine"
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        yield limit - 1024 * int(_table(root / "proc/self/status").get("VmSize", 0)), "the process's limit (ulimit -v)"
    for folder in control_groups("memory", root):
        for name, in_use in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
            if (text := next(iter(_table(folder / name)), "")).isdigit():
                yield int(text) - int(_table(folder / "memory.stat").get(in_use, 0)), "its control group"
