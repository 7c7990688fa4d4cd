"""How the program starts and ends: threads of libraries, signals, and a quick exit."""

import atexit
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from cspf.resources import tune_memory
from cspf.signals import stop_signals

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Seconds that a run gets to tidy up after a signal.
_GRACE = 1.2


def run_as_program(command: Callable[[], object]) -> None:
    """Run a command that ends in SystemExit."""
    # cspf spreads whole images over the cores, and threads within BLAS would only compete.
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    tune_memory()
    for number in stop_signals():
        signal.signal(number, _stop)
    status = 1
    # Registered first, so run last: it skips only the freeing of the modules.
    atexit.register(lambda: _leave(status))
    try:
        command()
    except SystemExit as ending:
        status = ending.code if isinstance(ending.code, int) else int(ending.code is not None)
        raise
    except _Stopped as stop:
        status = stop.status
        with suppress(OSError):
            print("\nStopped.", file=sys.stderr)
        _leave(status)


class _Stopped(BaseException):
    """Unlike KeyboardInterrupt, it passes through click, and carries the signal's status."""

    def __init__(self, status: int) -> None:
        self.status = status


def _stop(number: int, _frame: object) -> None:
    # A thread that is compiling a kernel can't be interrupted, and would be waited for.
    deadline = threading.Timer(_GRACE, os._exit, [128 + number])
    deadline.daemon = True
    deadline.start()
    raise _Stopped(128 + number)


def _leave(status: int) -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
    os._exit(status)
