"""Run kernels on every core, with results that do not depend on how many there are."""

import contextvars
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import islice
from typing import TypeVar

from fastew._base.errors import InputError
from fastew._kernels.scratch import release_pages

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_SMALLEST_PART = 1 << 18  # rows, below which a thread costs more than it saves
_MOST_PARTS = 16  # fixed, so that the number of cores cannot change a sum
_BLOCK = 1 << 18  # rows, whose temporary copies stay in the processor's cache
_LONGEST_READ = 5  # seconds, which is far more than one item takes
_limit: int | None = None


def set_threads(count: int | None) -> None:
    """Limit the threads that fastew uses. Results are bit-identical for any count.

    `None` restores the default: `FASTEW_THREADS` if that is set, else every available core.

    Examples:
        >>> import fastew
        >>> fastew.set_threads(1)
        >>> fastew.set_threads(None)
    """
    global _limit
    if count is not None and (not isinstance(count, int) or count < 1):
        raise InputError(f"The thread count must be a whole number from 1 up, not {count!r}.")
    _limit = count


def thread_count() -> int:
    if _limit is not None:
        return _limit
    if setting := os.environ.get("FASTEW_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"FASTEW_THREADS must be a whole number from 1 up, not {setting!r}.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="fastew")


def in_parallel(work: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> list[_Result]:
    """The results of `work`, in the order of the tasks."""
    if len(tasks) < 2 or (threads := thread_count()) == 1:
        return [work(task) for task in tasks]
    waiting, results = deque(enumerate(tasks)), {}

    def drain() -> None:
        try:
            while True:
                try:
                    at, task = waiting.popleft()
                except IndexError:
                    return
                results[at] = work(task)
        finally:
            waiting.clear()  # after an error or Ctrl-C, the others stop too

    # The caller works too, and never waits for a helper that has not started, so calls may nest.
    pool = _pool(threads - 1, os.getpid())
    helpers = [pool.submit(drain) for _ in range(min(threads, len(tasks)) - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[at] for at in range(len(tasks))]


def parts(length: int, buffer: int = 0, smallest: int = _SMALLEST_PART) -> list[slice]:
    """Split rows by their number alone, into parts that outweigh the buffer that each fills."""
    if length < 2 * max(smallest, buffer):
        return [slice(0, length)]
    wanted = min(max(length // max(smallest, 8 * buffer), 2), _MOST_PARTS)
    count = 1 << (int(wanted).bit_length() - 1)
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def blocks(part: slice) -> Iterator[slice]:
    """Pieces of a part whose temporary copies stay in the cache, and whose pages are not kept."""
    for start in range(part.start, part.stop, _BLOCK):
        yield slice(start, min(start + _BLOCK, part.stop))
        release_pages()


def read_ahead(items: Iterable[_Result]) -> Iterator[_Result]:
    """The items, each made on another thread while the one before it is in use."""
    if thread_count() == 1:
        yield from items
        return
    waiting, context = iter(items), contextvars.copy_context()

    def fetch() -> list[_Result]:
        return context.run(list, islice(waiting, 1))

    helper = ThreadPoolExecutor(1, thread_name_prefix="fastew-read")
    coming = helper.submit(fetch)
    try:
        while found := coming.result():
            coming = helper.submit(fetch)
            yield found[0]
    finally:
        # The garbage collector may end this on any thread, even while that holds a lock which
        # joining the helper needs. So the wait is bounded, and there is no join.
        wait([coming], _LONGEST_READ)
        helper.shutdown(wait=False)
        waiting = iter(())  # so that the helper does not keep a file open
