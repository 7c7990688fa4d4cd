"""One run at a time in a folder. The system frees the lock when its holder dies."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import lock_descriptor

from cspf.errors import CspfError

_RETRY_SECONDS = 0.04


class BusyError(CspfError):
    """Another run holds the folder."""


@contextmanager
def lock_folder(folder: Path, name: str, wait: bool = False) -> Iterator[None]:
    """Make the folder and hold it by a file of this name. If it stays empty, it goes again.

    `wait` allows up to a minute for another holder, where the lock is only held for a moment.
    """
    made = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        descriptor = _acquire(folder / name, round(60 / _RETRY_SECONDS) if wait else 10)
        try:
            yield
        finally:
            _release(folder / name, descriptor)
    finally:
        with suppress(OSError):
            for path in made:
                path.rmdir()


def is_held(path: Path) -> bool | None:
    """Whether a run holds this lock file, found without writing. None if the system won't say."""
    try:
        with path.open("rb") as file:
            # Another look like this one holds the lock for an instant, and a run for good.
            for _ in range(3):
                if lock_descriptor(file.fileno(), blocking=False):
                    return False
                time.sleep(_RETRY_SECONDS)
    except FileNotFoundError:
        return False
    except OSError:
        return None
    return True


def _release(path: Path, descriptor: int) -> None:
    """Remove the file while it is locked, so that nobody else can be holding it."""
    try:
        path.unlink(missing_ok=True)
    except OSError:
        # Windows removes no file that is open, which also protects the next holder's.
        os.close(descriptor)
        with suppress(OSError):
            path.unlink()
    else:
        os.close(descriptor)


def _acquire(path: Path, attempts: int) -> int:
    folder = path.parent
    for attempts_left in reversed(range(attempts)):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except FileExistsError as error:
            raise CspfError(f"{error.filename} is not a folder. Choose another with -o.") from None
        except OSError as error:
            # A run that failed beside this one may have just taken an empty parent away.
            if isinstance(error, FileNotFoundError) and attempts_left:
                continue
            raise CspfError(f"{folder} can't be written to ({error.strerror}).") from None
        try:
            locked = lock_descriptor(descriptor, blocking=False)
            # The last holder removes the file, and a lock on a removed file guards nothing.
            if locked and os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        except FileNotFoundError:
            pass
        except OSError as error:
            os.close(descriptor)
            raise CspfError(
                f"{folder} can't be locked ({error.strerror}). Choose a file system with locks."
            ) from None
        os.close(descriptor)
        # A run that was just killed needs a moment to let go.
        time.sleep(_RETRY_SECONDS)
    raise BusyError(f"Another cspf is writing to {folder}. Wait for it, or choose another with -o.")
