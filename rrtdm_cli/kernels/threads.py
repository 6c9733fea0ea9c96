"""Run pieces of work side by side.

Callers cut their work by the size of the data, never by the number of threads, and combine the pieces in order.
That is why results are identical for any number of threads.
"""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

from rrtdm_cli.machine.cores import available_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_count = 1
_pool: ThreadPoolExecutor | None = None
_worker = threading.local()


def set_threads(count: int | None) -> None:
    """Use `count` threads from now on; None means one for each core."""
    global _count, _pool
    if _pool is not None:
        _pool.shutdown()
    _count = count or available_cores()
    _pool = ThreadPoolExecutor(_count, initializer=setattr, initargs=(_worker, "busy", True)) if _count > 1 else None


def thread_count() -> int:
    return _count


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of every item, in order. A call from inside another runs on its caller's thread."""
    queue = list(items)
    if _pool is None or len(queue) < 2 or hasattr(_worker, "busy"):
        return [function(item) for item in queue]
    results: dict[int, Result] = {}
    waiting = deque(enumerate(queue))

    def drain() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            waiting.clear()

    # The caller works too, which saves a wake-up in the many short steps of a round.
    helpers = [_pool.submit(drain) for _ in range(min(_count, len(queue)) - 1)]
    _worker.busy = True
    try:
        drain()
    finally:
        del _worker.busy
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return [results[index] for index in range(len(queue))]


def stream(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `each`, but lazily, with only a few results in memory at a time."""
    if _pool is None or hasattr(_worker, "busy"):
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(_pool.submit(function, item))
            if len(pending) > _count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        wait([future for future in pending if not future.cancel()])


def spans(length: int, size: int = 1 << 17) -> list[tuple[int, int]]:
    """`range(length)` as (start, stop) pieces of about `size`: at most 64, and an even number if more than one."""
    count = 1 if length <= size else min(64, 2 * -(-length // (2 * size)))
    return list(itertools.pairwise(length * piece // count for piece in range(count + 1)))


def part_count(length: int, least: int) -> int:
    """Into how many parts of at least `least` to cut: a power of two, up to 32."""
    return min(32, 1 << max(0, (length // least).bit_length() - 1))


set_threads(None)
