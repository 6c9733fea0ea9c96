"""How many threads can run at once."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rrtdm_cli.machine.control_groups import control_groups


def own_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def available_cores(root: Path = Path("/")) -> int:
    """A container sees all the host's cores, but may have the time of only a few."""
    return min([len(own_cores()), *_quotas(root)])


def _quotas(root: Path) -> Iterator[int]:
    for folder in control_groups("cpu", root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no such file, or no limit
                quota, period = map(int, b" ".join((folder / name).read_bytes() for name in names).split())
                if quota > 0 and period > 0:
                    yield -(-quota // period)
