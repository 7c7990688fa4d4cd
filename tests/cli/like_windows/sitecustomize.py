"""On PYTHONPATH, this takes from every Python process what Windows lacks, and adds its refusals.

filelock, psutil and the standard library have their own code for Windows, so they keep what they
need to run here.
"""

import errno
import multiprocessing.popen_fork
import multiprocessing.resource_tracker
import os
import re
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import filelock
import psutil

for module in (multiprocessing.popen_fork, multiprocessing.resource_tracker, subprocess):
    module.signal = SimpleNamespace(**vars(signal))
psutil.virtual_memory()
with tempfile.TemporaryFile() as file:
    filelock.lock_descriptor(file.fileno())

for name in ("fcntl", "resource", "pwd", "grp", "termios"):
    sys.modules[name] = None
for name in (
    *("fork", "forkpty", "pread", "preadv", "pwrite", "pwritev", "sysconf", "killpg", "setsid"),
    *("sched_getaffinity", "mkfifo", "fdatasync", "posix_fadvise", "O_DIRECTORY"),
):
    with suppress(AttributeError):
        delattr(os, name)
for name in ("SIGHUP", "SIGKILL", "SIGPIPE", "SIGALRM", "SIGCHLD", "SIGUSR1", "SIGQUIT", "alarm"):
    delattr(signal, name)

_FORBIDDEN = re.compile(r'[<>:"\\|?*]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)', re.IGNORECASE)


def _require_valid(path):
    if not isinstance(path, int) and _FORBIDDEN.search(Path(os.fsdecode(path)).name):
        raise OSError(errno.EINVAL, "Windows allows no such name", path)


def _require_closed(path):
    """Neither an open file nor a folder that holds one can be removed or renamed."""
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(FileNotFoundError):
            if descriptor.readlink().is_relative_to(Path(os.fsdecode(path)).absolute()):
                raise PermissionError(errno.EACCES, "It is in use", path)


def _refuse(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & os.O_CREAT):
        _require_valid(arguments[0])
    elif event == "os.remove":
        _require_closed(arguments[0])
    elif event == "os.rename":
        _require_valid(arguments[1])
        _require_closed(arguments[0])
        _require_closed(arguments[1])


sys.addaudithook(_refuse)
