"""The MRD server: a thread for each client, and worker processes that reconstruct."""

import ipaddress
import queue
import socket
import tempfile
import threading
import time
from concurrent.futures import Future
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from cspf.batch.job import Job
from cspf.batch.outcome import Outcome
from cspf.batch.pool import Pool
from cspf.batch.run import for_workers
from cspf.errors import CspfError
from cspf.pipeline.failure import explain
from cspf.pipeline.settings import Settings
from cspf.service.client_config import Choices, Style
from cspf.service.log import Log
from cspf.service.noise_scans import NoiseScans
from cspf.service.reply import SCAN, StreamJob, answer
from cspf.service.session import Limits, NoStreamError, Session, hang_up
from cspf.service.spool import spool_folder
from cspf.service.watchdog import Watchdog

_TICK_SECONDS = 0.05
_MOST_TURNED_AWAY = 64


def serve_forever(
    address: tuple[str, int],
    settings: Settings,
    limits: Limits,
    spool: Path | None,
    style: Style,
    log: Log,
) -> None:
    """Run until interrupted. `settings` and `style` hold unless a client's config differs."""
    if settings.like:
        raise CspfError("like has no use in cspf serve, whose images name no patient.")
    settings = replace(for_workers(settings), dataset=None, axes=None)
    choices = Choices(settings, style)
    choices.check()
    with (
        _listen(*address) as listener,
        spool_folder(spool) as folder,
        closing(Pool(settings, answer, resident=True)) as pool,
    ):
        host, port = listener.getsockname()[:2]
        if not ipaddress.ip_address(host).is_loopback:
            log("MRD has no passwords and no encryption. Use a trusted network.", always=True)
        log(f"Listening for MRD streams on {host}, port {port}.")
        server = _Server(folder, choices, limits, log)
        threading.Thread(target=server.accept, args=(listener,), daemon=True).start()
        server.work(pool)


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (")[0]
        raise CspfError(
            f"cspf can't listen on {host}, port {port} ({cause}). Check --host and --port."
        ) from None


class _Server:
    def __init__(self, folder: Path, choices: Choices, limits: Limits, log: Log) -> None:
        self._folder, self._choices, self._limits, self._log = folder, choices, limits, log
        self._noise = NoiseScans(folder)
        self._places = threading.Semaphore(limits.connections)
        self._farewells = threading.Semaphore(_MOST_TURNED_AWAY)
        self._jobs: queue.SimpleQueue[tuple[Job, Future[Outcome]]] = queue.SimpleQueue()

    def work(self, pool: Pool) -> None:
        """Pass the sessions' jobs to the pool, which is for one thread alone."""
        awaited: dict[Path, Future[Outcome]] = {}
        watchdog = Watchdog()
        watchdog.ready()
        while True:
            watchdog.feed()
            try:
                job, future = self._jobs.get(block=not pool.busy, timeout=10 * _TICK_SECONDS)
            except queue.Empty:
                pass
            else:
                awaited[job.source] = future
                pool.submit(job)
            for job, news in pool.poll(_TICK_SECONDS):
                if isinstance(news, Outcome):
                    awaited.pop(job.source).set_result(news)

    def accept(self, listener: socket.socket) -> None:
        """Give each client a thread, until the listener is closed."""
        while listener.fileno() >= 0:
            try:
                client, (host, port, *_) = listener.accept()
            except OSError:  # The client has gone again, or there are too many open files.
                time.sleep(_TICK_SECONDS)
                continue
            if self._places.acquire(blocking=False):
                task = partial(self._converse, client, host, port)
            else:
                busy = f"The server is busy with its limit of {self._limits.connections} clients."
                self._log(f"{host}:{port} was turned away. {busy}", always=True)
                task = partial(self._part, client, f"{busy} Try again later.")
            threading.Thread(target=task, daemon=True).start()

    def _converse(self, client: socket.socket, host: str, port: int) -> None:
        failure = ""
        try:
            with tempfile.TemporaryDirectory(dir=self._folder, ignore_cleanup_errors=True) as name:
                session = Session(
                    client, host, Path(name), self._limits, self._noise, self._choices
                )
                outcome = session.run(self._reconstruct)
            self._log(f"{host}:{port}: {outcome.message or 'Its images were sent back.'}")
            for warning in outcome.warnings:
                self._log(f"{host}:{port}: Warning: {warning}", always=True)
        except NoStreamError as error:
            failure = str(error)
        except Exception as error:
            failure = explain(error)
            self._log(f"{host}:{port} failed. {failure}", always=True)
        finally:
            self._places.release()
            self._part(client, failure)

    def _part(self, client: socket.socket, failure: str) -> None:
        """Only so many clients are waited for, so that a flood of them can't use up the threads."""
        if self._farewells.acquire(blocking=False):
            hang_up(client, failure)
            self._farewells.release()
        else:
            hang_up(client, failure, linger=0)

    def _reconstruct(self, folder: Path, choices: Choices) -> Outcome:
        future: Future[Outcome] = Future()
        size = (folder / SCAN).stat().st_size
        job = StreamJob(
            folder, folder / "result", choices.settings, size, True, style=choices.style
        )
        self._jobs.put((job, future))
        return future.result()
