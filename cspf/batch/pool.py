"""Local worker processes. One that dies costs only the scan that it had."""

import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import cast

from cspf.batch.job import Job, run_job, tidy_after
from cspf.batch.outcome import Outcome
from cspf.formats.read import open_scan
from cspf.mri.phantom import simulate_kspace
from cspf.pipeline.settings import Settings
from cspf.recon.run import reconstruct_scan
from cspf.resources import available_cores, available_memory, tune_memory
from cspf.signals import stop_signals

# A job's news: the fraction done, and at last its outcome.
Events = Generator[tuple[Job, Outcome | float], None, None]
Work = Callable[[Job, Callable[[float], None]], Outcome]

# A cautious guess at a worker's peak memory: so many bytes, and a multiple of its input.
_WORKER_BYTES = 400 << 20
_BYTES_PER_INPUT_BYTE = 6
_PROGRESS_SECONDS = 0.25
_KILLED = -9
# A fork inherits the loaded kernels. It is not safe on macOS, and Windows has none.
_FORK = sys.platform == "linux" and hasattr(os, "fork")
# Windows can wait for about so many pipes at once.
_MOST_WORKERS = 60 if sys.platform == "win32" else math.inf


def run_locally(jobs: Sequence[Job]) -> Events:
    """Run the jobs, largest first. Closing the generator kills the workers."""
    with closing(Pool(jobs[0].settings)) as pool:
        for job in sorted(jobs, key=lambda job: -job.size):
            pool.submit(job)
        while pool.busy:
            yield from pool.poll()


class Pool:
    """Worker processes that stay warm, and take jobs at any time, in the order of submission.

    It is for one thread, which keeps it going by calling `poll`.

    Args:
        settings: give the number of cores, and the model whose kernels are loaded beforehand.
        work: the module-level function that a worker calls with each job. It raises nothing.
        resident: for a program with threads or sockets, which a fork must not inherit. One worker
            starts at once, so that the first job finds it ready.
    """

    def __init__(self, settings: Settings, work: Work = run_job, resident: bool = False) -> None:
        self._cores, self._memory = settings.threads or available_cores(), available_memory()
        self._waiting: deque[Job] = deque()
        self._backlog: deque[Job] = deque()
        self._workers: list[_Worker] = []
        self._bytes_left = 0
        forking = _FORK and not resident
        self._new_worker = partial(_Worker, work, None if forking else settings)
        if forking:
            _load_kernels(settings)
        elif resident:
            self._workers.append(self._new_worker())

    @property
    def busy(self) -> bool:
        """Whether any job has yet to give its outcome."""
        return bool(self._waiting or self._backlog) or any(worker.job for worker in self._workers)

    def submit(self, job: Job, backlog: bool = False) -> None:
        """Queue a job, for `poll` to start. One of the backlog starts only if no other waits."""
        (self._backlog if backlog else self._waiting).append(job)
        self._bytes_left += job.size

    def poll(self, timeout: float | None = None) -> list[tuple[Job, Outcome | float]]:
        """Start what can be started, and wait for news of the running jobs, if there are any."""
        while queue := self._waiting or self._backlog:
            if sum(bool(worker.job) for worker in self._workers) >= _MOST_WORKERS:
                break
            free = self._cores - sum(worker.threads for worker in self._workers)
            size = queue[0].size
            if not (threads := cores_for(size, self._bytes_left, self._cores, free, self._memory)):
                break
            self._idle_worker().begin(queue.popleft(), threads)
        running = {worker.connection: worker for worker in self._workers if worker.job}
        ready = wait(list(running), timeout) if running else []
        events = [running[cast(Connection, connection)].receive() for connection in ready]
        self._bytes_left -= sum(job.size for job, news in events if isinstance(news, Outcome))
        return events

    def close(self) -> None:
        """Kill the workers, and clear away what they leave behind."""
        for worker in self._workers:
            worker.process.kill()
        for worker in self._workers:
            worker.reap()

    def _idle_worker(self) -> "_Worker":
        self._workers = [one for one in self._workers if one.job or one.process.is_alive()]
        if all(worker.job for worker in self._workers):
            self._workers.append(self._new_worker())
        return next(worker for worker in self._workers if not worker.job)


def cores_for(size: int, bytes_left: int, cores: int, free: int, memory: int) -> int:
    """How many of the free cores a scan gets, or 0 if it has to wait.

    It holds at least as large a share of the cores as it needs of the memory, so the running scans
    fit. Beyond that it gets its share of the work that is left: many small scans get one core each.
    """
    need = _WORKER_BYTES + _BYTES_PER_INPUT_BYTE * size
    least = min(cores, math.ceil(cores * need / max(memory, 1)))
    if least > free:
        return 0
    return max(least, min(free, round(cores * size / max(bytes_left, 1))))


def _load_kernels(settings: Settings) -> None:
    """Solve a tiny scan first, so that the workers don't each load or compile the same kernels."""
    tiny = Settings(mask="lines", burden=0.6, pf=0.75, iterations=2, threads=1)
    scan = open_scan(simulate_kspace((1, 32, 32), coils=2)[:, 0], axes="coil,ky,kx")
    reconstruct_scan(scan, replace(tiny, model=settings.model, solver=settings.solver))


class _Worker:
    """The parent's side of one process, which takes one job at a time.

    Given settings, it is a fresh interpreter that loads their kernels, and otherwise a fork.
    """

    def __init__(self, work: Work, settings: Settings | None) -> None:
        context = (
            multiprocessing.get_context("spawn")
            if settings
            else multiprocessing.get_context("fork")
        )
        self.connection, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end, work, settings), daemon=True)
        self.job: Job | None = None
        self.threads = 0
        self.process.start()
        far_end.close()

    def begin(self, job: Job, threads: int) -> None:
        self.job, self.threads = job, threads
        # If it has just died, `receive` finds out.
        with suppress(OSError):
            self.connection.send(replace(job, settings=replace(job.settings, threads=threads)))

    def receive(self) -> tuple[Job, Outcome | float]:
        job = cast(Job, self.job)
        try:
            news: Outcome | float = self.connection.recv()
        except (EOFError, OSError):
            self.reap()
            news = Outcome("failed", _exit_message(self.process.exitcode or 0), transient=True)
        if isinstance(news, Outcome):
            self.job, self.threads = None, 0
        return job, news

    def reap(self) -> None:
        self.process.join()
        self.connection.close()
        if self.job:
            tidy_after(self.job)


def _exit_message(status: int) -> str:
    if status == _KILLED:
        return "Its worker was killed, perhaps for lack of memory. Try it again with cspf recon."
    cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return f"Its worker died ({cause})."


def _serve(connection: Connection, work: Work, settings: Settings | None) -> None:
    # Ctrl-C reaches the whole process group, and is for the parent to act on.
    for number in stop_signals():
        signal.signal(number, signal.SIG_IGN if number == signal.SIGINT else signal.SIG_DFL)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    if settings:
        tune_memory()
        _load_kernels(settings)
    with suppress(EOFError, OSError):  # The parent is gone.
        while True:
            connection.send(work(connection.recv(), _reporter(connection)))


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _reporter(connection: Connection) -> Callable[[float], None]:
    lock, last = threading.Lock(), time.monotonic()

    def report(fraction: float) -> None:
        nonlocal last
        with lock:
            if time.monotonic() - last > _PROGRESS_SECONDS:
                last = time.monotonic()
                connection.send(float(fraction))

    return report
