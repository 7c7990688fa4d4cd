"""The random secret that keeps anonymous results' identifiers from being traced to a header."""

import os
import secrets
from contextlib import suppress
from pathlib import Path

import click

from cspf.errors import CspfError
from cspf.pipeline.lock import lock_folder

_BYTES = 32


def secret_at(path: Path) -> bytes:
    """The content of a file that only its owner can read, which is made if it isn't there."""
    with suppress(FileNotFoundError):
        if len(secret := path.read_bytes()) >= _BYTES:
            return secret
    with (
        lock_folder(path.parent, f"{path.name}-lock", wait=True),
        os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b") as file,
    ):
        if len(secret := file.read()) < _BYTES:
            file.seek(0)
            file.write(secret := secrets.token_hex(_BYTES).encode())
    return secret


def users_secret() -> bytes:
    """The one in the user's settings folder. Where that can't be written, one for this run."""
    try:
        return secret_at(Path(click.get_app_dir("cspf"), "secret"))
    except (CspfError, OSError):
        return secrets.token_bytes(_BYTES)
