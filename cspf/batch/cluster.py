"""The same jobs on Dask distributed, over a shared file system."""

import logging
import queue
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from cspf.batch.job import Job, run_job, tidy_after
from cspf.batch.outcome import Outcome
from cspf.batch.pool import Events
from cspf.errors import CspfError

_CONNECT_SECONDS = 10
_POLL_SECONDS = 2.0
# Enough to keep a large cluster busy, without a future for each scan of a very large batch.
_MOST_SUBMITTED = 2000


def connect(address: str) -> Any:
    """A client of the scheduler. TLS is set up in Dask's own configuration."""
    try:
        import distributed
    except ImportError:
        raise CspfError(
            "--scheduler needs Dask, from the extra cspf[cluster]: pip install distributed"
        ) from None
    # Failures are reported scan by scan, without Dask's tracebacks.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    dask: Any = distributed
    try:
        return dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise CspfError(f"Can't reach a Dask scheduler at {address}: {error}") from None


def run_on_cluster(
    client: Any, sentinel: Path, say: Callable[[str], None], jobs: Sequence[Job]
) -> Events:
    """Dask gives a lost worker's job to another. `sentinel` is a file that lasts for the run."""
    waiting = deque(sorted(jobs, key=lambda job: -job.size))
    running: dict[Any, Job] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    staffed = True
    while waiting or running:
        if client.status != "running":
            lost = Outcome("failed", "The connection to the Dask scheduler was lost.")
            yield from ((job, lost) for job in (*running.values(), *waiting))
            return
        while waiting and len(running) < _MOST_SUBMITTED:
            job = waiting.popleft()
            future = client.submit(_run_remotely, job, sentinel, pure=False)
            running[future] = job
            future.add_done_callback(finished.put)
        try:
            future = finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            was_staffed, staffed = staffed, _has_workers(client)
            if was_staffed and not staffed:
                say("The scheduler has no workers. Waiting for one to join.")
            continue
        job = running.pop(future)
        yield job, _outcome(future, job)


def _has_workers(client: Any) -> bool:
    try:
        return bool(client.nthreads())
    except (OSError, AttributeError):  # The connection is going, which the caller finds out next.
        return True


def _outcome(future: Any, job: Job) -> Outcome:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    try:
        outcome: Outcome = future.result()
    except KilledWorker:
        tidy_after(job)
        return Outcome("failed", "Every worker that took it died, perhaps for lack of memory.")
    except (Exception, CancelledError) as error:
        return Outcome("failed", f"The cluster did not run it: {error}")
    return outcome


def _run_remotely(job: Job, sentinel: Path) -> Outcome:
    if not (sentinel.exists() and job.source.parent.exists()):
        return Outcome(
            "failed",
            f"The worker can't see {job.source.parent} or {sentinel.parent}. Every worker needs"
            " both, under the same paths.",
        )

    def stop_if_abandoned(_fraction: float) -> None:
        # Dask can't interrupt a task, so after Ctrl-C it has to notice for itself.
        if not sentinel.exists():
            raise CspfError("The batch was stopped.")

    # Dask counts a task as one thread. The limit stays, since other tasks share this process.
    threadpool_limits(1)
    settings = replace(job.settings, threads=job.settings.threads or 1)
    return run_job(replace(job, settings=settings), stop_if_abandoned)
