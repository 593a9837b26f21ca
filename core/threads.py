"""A `map` that works ahead in threads, so that array work can use a second core.

Array code releases the GIL, so threads suffice, and no process or port is opened. Unlike
`ThreadPoolExecutor.map`, it takes only a few items ahead, so a large input does not fill memory.
"""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
THREADS = 2  # more would wait for the GIL, and each holds a batch in memory


def in_threads(
    function: Callable[[_Item], _Result], items: Iterable[_Item], threads: int = THREADS
) -> Generator[_Result, None, None]:
    """Works like `map`, but computes a few items ahead in other threads.

    Results and errors come in the order in which `map` would give them.
    """
    pending: deque[Future[_Result]] = deque()
    source = iter(items)
    yield from map(function, itertools.islice(source, 1))  # most inputs need no thread
    with ThreadPoolExecutor(threads) as pool:
        while True:
            try:
                item = next(source)
            except StopIteration:
                break
            except Exception:  # The source failed. Yield its earlier items' results first.
                yield from (future.result() for future in pending)
                raise
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
