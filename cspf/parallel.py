"""Running solves on threads: many side by side, or a lone one on all threads together.

The kernels and the DFTs release the interpreter lock. No result may depend on how work is divided.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from itertools import pairwise
from typing import Self, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class ThreadPool:
    """The calling thread and `size - 1` more, which divide the loops of one solve."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._pool = ThreadPoolExecutor(size - 1) if size > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown()

    def parallel_for(self, count: int, work: Callable[..., object], *arguments: object) -> None:
        """Call work(start, stop, *arguments) on ranges that together make range(count)."""
        parts = min(self.size, count)
        if self._pool is None or parts < 2:
            work(0, count, *arguments)
            return
        own, *others = pairwise(count * part // parts for part in range(parts + 1))
        pending = [self._pool.submit(work, *bounds, *arguments) for bounds in others]
        work(*own, *arguments)
        for future in pending:
            future.result()

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The result for each item, in order. `work` must not use this pool itself."""
        results: dict[int, Result] = {}

        def some(start: int, stop: int) -> None:
            results.update((place, work(items[place])) for place in range(start, stop))

        self.parallel_for(len(items), some)
        return [results[place] for place in range(len(items))]


ONE_THREAD = ThreadPool()


@dataclass(frozen=True)
class Task:
    """What the executor gives one solve.

    Attributes:
        threads: those that it may use.
        on_iteration: to be called at each iteration. It reports progress, and raises an error to
            end the solve if another has failed.
    """

    threads: ThreadPool = ONE_THREAD
    on_iteration: Callable[[object], None] | None = None


ALONE = Task()


class _StoppedError(Exception):
    """Ends a solve because another has failed, or the user has interrupted."""


class Executor:
    """Runs lists of tasks, with one count of progress and one way to stop them.

    Args:
        iterations: about how many a task takes.
        progress: gets the fraction done, from one thread at a time.
    """

    def __init__(
        self, threads: int, iterations: int, progress: Callable[[float], None] | None
    ) -> None:
        self._threads, self._iterations, self._progress = threads, iterations, progress
        self._stop, self._lock, self._done = threading.Event(), threading.Lock(), 0.0

    def map(
        self,
        work: Callable[[Item, Task], Result],
        items: Sequence[Item],
        fraction: float,
        most: int | None = None,
    ) -> list[Result]:
        """The result for each item, in order. Together they are this fraction of all work.

        At `most` so many run side by side. They share out the threads that are left over.
        """
        each, workers = fraction / len(items), min(self._threads, len(items), most or len(items))

        def run(item: Item) -> Result:
            with ThreadPool(self._threads // workers) as threads:
                return self._run(work, item, threads, each)

        if workers == 1:
            return list(map(run, items))
        with ThreadPoolExecutor(workers) as pool:
            try:
                futures = [pool.submit(run, item) for item in items]
                for future in as_completed(futures):
                    future.result()
            except BaseException:
                self._stop.set()
                pool.shutdown(cancel_futures=True)
                raise
        return [future.result() for future in futures]

    def _run(
        self, work: Callable[[Item, Task], Result], item: Item, threads: ThreadPool, fraction: float
    ) -> Result:
        left = fraction

        def on_iteration(_: object) -> None:
            nonlocal left
            if self._stop.is_set():
                raise _StoppedError
            step = min(fraction / self._iterations, left / 10)
            left -= step
            self._advance(step)

        result = work(item, Task(threads, on_iteration))
        self._advance(left)
        return result

    def _advance(self, step: float) -> None:
        if self._progress:
            with self._lock:
                self._done = min(self._done + step, 1.0)
                self._progress(self._done)
